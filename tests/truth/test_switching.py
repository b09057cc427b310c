"""A trial whose drug stretches the time that is left, and whose controls switch at progression."""

import itertools
import math

import pandas as pd

import jaxcausal as jc
from tests.truth.studies import assert_true, exact
from tests.truth.world import between


def patients(seed, psi, ratio, unit):
    """x predicts both survival and switching. In controls the effect is `ratio` times psi."""
    for x, wait, kind in itertools.product((0, 1), (1, 2), range(5)):
        share, left = between(1, 2, seed, x, wait), between(0.5, 3, seed, kind) * (1 + x)
        switches, patient = between(0.3, 0.7, seed, x), {"x": x, "progression": wait * unit}
        ends = {
            ("drug", 1, 1): (wait + left) / math.exp(psi),
            ("placebo", 1, switches): wait + left / math.exp(ratio * psi),
            ("placebo", 0, 1 - switches): wait + left,
        }
        for (arm, a, chance), end in ends.items():
            first = {"start": 0, "stop": end * unit, "a": a, "y": 1, "chosen": 0}
            rows = (
                [first | {"progression": None}]
                if arm == "drug"
                else [
                    first | {"stop": wait * unit, "a": 0, "y": 0},
                    first | {"start": wait * unit, "chosen": 1},
                ]
            )
            yield [patient | {"arm": arm, "w": share * chance} | row for row in rows]


def episodes(rows, **roles):
    return jc.Episodes(
        rows, id="id", start="start", stop="stop", treatment="a", event="y", weights="w", **roles
    )


@exact("RPSFTM", "IPE", "TwoStage", "SNFTM")
def test_switching(name, pick, draw):
    psi, unit = pick(-0.5, 0.3, -0.2), pick(30, 1, 0.1)
    ratio = pick(0.6, 1.0) if name in ("RPSFTM", "IPE") else 1.0
    found = patients(pick(*range(1000)), psi, ratio, unit)
    rows = pd.DataFrame([row | {"id": i} for i, patient in enumerate(found) for row in patient])
    rows = rows.astype({"progression": float})
    end = pick(4.5, 50) * unit
    if name in ("IPE", "TwoStage"):  # a parametric law is wrong, and then censoring would bias it
        end = 50 * unit
    rows = rows.assign(y=rows["y"] * (rows["stop"] <= end), stop=rows["stop"].clip(upper=end))
    data, label = episodes(rows, end=end, arm="arm", control="placebo"), "psi[Intercept]"
    law = pick("weibull", "lognormal", "loglogistic")
    if name == "RPSFTM":
        estimator = jc.RPSFTM(effect_ratio=ratio, strata=pick("x", None), recensor="all")
    elif name == "IPE":
        estimator = jc.IPE(effect_ratio=ratio, covariates=pick("x", "1"), distribution=law)
    elif name == "TwoStage":
        estimator = jc.TwoStage(progression="progression", covariates="x", distribution=law)
        label = "psi[placebo, Intercept]"
    else:
        estimator = jc.SNFTM(propensity="x", timing="rows", decisions="chosen")
        data = episodes(rows[rows["arm"] == "placebo"], end=end)
    assert_true(estimator.fit(data).params, {label: psi})
