"""The labels of variables and of their values, in SAS, Stata and SPSS files."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxcausal.files.levels import flags
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import tidy

# The keys of a frame's `attrs`. Each holds a dict by column.
LABELS, VALUE_LABELS = "labels", "value_labels"


def labels_of(frames: Iterable[pd.DataFrame]) -> dict[Any, Any]:
    """The `attrs` of a table that is made from these. For a column, the first label holds."""
    found: dict[str, dict[str, Any]] = {}
    for frame in frames:
        for key in (LABELS, VALUE_LABELS):
            if isinstance(own := frame.attrs.get(key), dict):
                found[key] = own | found.get(key, {})
    return found


def _kept_as_codes(series: pd.Series, named: dict, options: ReadOptions) -> pd.Series:
    spelled = {f"{code:.15g}": label for code, label in named.items()}
    options.attrs.setdefault(VALUE_LABELS, {})[str(series.name)] = spelled
    return series


def apply_labels(series: pd.Series, labels: dict, options: ReadOptions) -> pd.Series:
    """A labelled numeric column as an analysis needs it.

    Codes of 0 and 1 stay numbers, so that a treatment keeps its reference. Other codes that all
    have labels become a categorical in the order of the codes, so that a model does not take
    them for a quantity.
    """
    codes = sorted(series.dropna().unique().tolist())
    named = {code: tidy(str(labels[code])) for code in codes if code in labels}
    if not named:
        return series
    flag = flags(list(named.values())) if len(named) == len(codes) else None
    if set(codes) <= {0, 1}:
        if flag is not None and flag.tolist() != codes:
            options.warnings.append(
                f"Column {series.name!r} keeps its codes, although its labels {named} run the "
                "other way. Confirm with labels=False."
            )
        return _kept_as_codes(series, named, options)
    if flag is not None:
        return series.map(dict(zip(codes, flag.tolist(), strict=True)))
    if len(named) < len(codes) or len(set(named.values())) < len(codes):
        code = max(named, key=abs)
        options.warnings.append(
            f"Column {series.name!r} stays numeric because not every value has a label of its "
            f"own, but {code:g} is labelled {named[code]!r}. If that means missing, pass "
            f"missing={{{series.name!r}: [{code:g}]}}. Otherwise confirm with labels=False."
        )
        return _kept_as_codes(series, named, options)
    return series.map(named).astype(pd.CategoricalDtype(list(named.values())))
