"""Curves from multiply imputed data sets, combined at each time by Rubin's rules."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcausal.results import scales
from jaxcausal.results.intervals import inference
from jaxcausal.results.over_time.curve import Curve
from jaxcausal.results.pooling.rubins_rules import barnard_rubin

COLUMNS = ["estimate", "se", "lower", "upper"]
NO_BAND = "The curve is pooled at each time alone, so it has no simultaneous band."


def pooled_curve(curves: Sequence[Curve], title: str, complete_df: Mapping[str, float]) -> Curve:
    """`complete_df` has, by label, the degrees of freedom that complete data would give."""
    result, tables = copy.copy(curves[0]), []
    steps = any(not timeline.discrete for timeline in result._timelines.values())
    for name, meaning in result._meanings.items():
        each = [x.table[x.table["parameter"] == name].set_index("time") for x in curves]
        times, (values, errors, lowers, uppers) = _aligned(each, steps)
        between = (1 + 1 / len(curves)) * values.var(axis=0, ddof=1)
        total, estimate = (errors**2).mean(axis=0) + between, values.mean(axis=0)
        complete = complete_df.get(name, np.inf)
        share, se = between / np.maximum(total, 1e-300), np.sqrt(total)
        df = barnard_rubin(share, len(curves), np.full(len(times), complete))
        reach = inference.critical(result.level, df) * se
        lower, upper = scales.intervals([meaning.scale] * len(times), estimate, reach)
        if meaning.scale != "log":  # with few events, a curve's own limits outreach its errors
            lower, upper = np.minimum(lower, lowers.mean(0)), np.maximum(upper, uppers.mean(0))
        found = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        tables.append(pd.DataFrame({"time": times, "parameter": name, **found}))
    result.table = pd.concat(tables, ignore_index=True).reindex(columns=result.table.columns)
    result.notes = [*dict.fromkeys(note for curve in curves for note in curve.notes), NO_BAND]
    result._title = title
    return result


def _aligned(each: list[pd.DataFrame], steps: bool) -> tuple[pd.Index, np.ndarray]:
    """The times that all reach, and the estimates, errors and limits as imputations by times.

    With `steps` each is a function of continuous time, which is 0 before its first time.
    """
    times = each[0].index
    for table in each[1:]:
        times = times.union(table.index) if steps else times[times.isin(table.index)]
    if steps:
        times = times[times <= np.min([table.index.max() for table in each])]
    tables = [
        table[COLUMNS].reindex(times, method="ffill" if steps else None, fill_value=0.0)
        for table in each
    ]
    return times, np.array(tables, float).transpose(2, 0, 1)
