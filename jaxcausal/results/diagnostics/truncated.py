"""The diagnostics of a fit whose weights are truncated once all its models have given them."""

from __future__ import annotations

import dataclasses

import pandas as pd

from jaxcausal.engine.resampling import effective_number
from jaxcausal.results.diagnostics.diagnostics import Diagnostics

MODEL = "all, after truncation"
REMARK = (
    f"The estimate has the weights of {MODEL!r}. The other rows and the balance are before "
    "truncation; baseline_table() gives the balance after it."
)


def with_truncated(own: Diagnostics, weights: pd.DataFrame) -> Diagnostics:
    """`weights` are those of `Fit.weights`. On Episodes the first of each subject counts."""
    groups = [key for key in ("arm", "regime") if key in own.weights]
    periods = pd.Index(own.weights["period"].unique()).sort_values()
    if "start" in weights:
        weights = weights.drop_duplicates(["id", *groups]).assign(time=periods[0])
    used = weights[weights["time"].isin(periods) & (weights["weight"] > 0)]
    table = (
        used.rename(columns={"time": "period"})
        .groupby([*groups, "period"], sort=False)["weight"]
        .agg(weighted="size", max_weight="max", effective_size=_effective)
        .reset_index()
    )
    both = pd.concat([own.weights, table.assign(model=MODEL)], ignore_index=True)
    return dataclasses.replace(own, weights=both, remark=REMARK)


def _effective(weights: pd.Series) -> float:
    return float(effective_number(weights.to_numpy()))
