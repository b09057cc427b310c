"""The value labels of Stata and SPSS files."""

from __future__ import annotations

import pandas as pd

from jaxcausal.files.levels import flags
from jaxcausal.files.options import ReadOptions
from jaxcausal.files.text_column import tidy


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
        return series
    if flag is not None:
        return series.map(dict(zip(codes, flag.tolist(), strict=True)))
    if len(named) < len(codes) or len(set(named.values())) < len(codes):
        code = max(named, key=abs)
        options.warnings.append(
            f"Column {series.name!r} stays numeric because not every value has a label of its "
            f"own, but {code:g} is labelled {named[code]!r}. If that means missing, pass "
            f"missing={{{series.name!r}: [{code:g}]}}. Otherwise confirm with labels=False."
        )
        return series
    return series.map(named).astype(pd.CategoricalDtype(list(named.values())))
