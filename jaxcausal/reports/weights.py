"""The diagnostics of the weights that an estimate uses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.processes.names import is_propensity
from jaxcausal.reports.saved import Results
from jaxcausal.results.fit import Fit


def tables(fit: Fit) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those of `Fit.diagnostics`, without the models whose inverse weights nobody."""
    diagnostics = fit.diagnostics()
    for name in ("weights", "balance", "losses"):
        table = getattr(diagnostics, name)
        if name != "losses" and len(table):
            table = table[table["model"].map(lambda model: _weighs(fit, model))]
        yield name, table.assign(arm=table["arm"].map(show)) if "arm" in table else table


def _weighs(fit: Fit, model: str) -> bool:
    """G-estimation uses its propensity model in a test, and an outcome model only to check it."""
    checks = [part.setup.checks for part in fit._parts]
    if all(x.rests_on == "outcome model" for x in checks):
        return False
    if fit._task.data._in_continuous_time:
        return not (hasattr(fit.estimator, "blip") and is_propensity(model))
    return all(x.weighs for own in checks for x in own.weighting_models if x.name == model)


def extremes(results: Results) -> list[dict[str, Any]]:
    """For each model of each estimator and arm, its extremes over the periods."""
    if "weights" not in results.tables:
        return []
    table, balance = results["weights"], results.tables.get("balance")
    keys = [key for key in ("estimator", "arm", "regime", "model") if key in table]
    worst = {}
    if balance is not None:
        balance = balance.reindex(columns=[*keys, "before", "after"]).fillna(
            dict.fromkeys(keys, "")
        )
        for key, rows in pd.concat([balance, balance.assign(model="all")]).groupby(keys):
            worst[key] = rows[["before", "after"]].abs().max().to_dict()
    found = []
    for key, rows in table.fillna(dict.fromkeys(keys, "")).groupby(keys, sort=False):
        last = rows[rows["weighted"] > 0].tail(1)
        found.append(
            {
                "estimator": key[0],
                "group": ", ".join(filter(None, key[1:])),
                "min_probability": rows["min_probability"].min(),
                "max_weight": rows["max_weight"].max(),
                "mean_weight": rows["mean_weight"].iloc[-1],
                "weighted": last["weighted"].sum(),
                "effective_size": last["effective_size"].sum(),
                **worst.get(key, {"before": math.nan, "after": math.nan}),
            }
        )
    return found
