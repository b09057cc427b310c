"""Trials in which a test's hypothesis is true, for ITT and for corrected estimators.

In those for the corrected estimators, the arms differ in how many leave the protocol. So they are
alike only once that is corrected.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.cases.episode_risks import progression

STOPPING = {"control": 0.4, "low": 0.3, "high": 0.2}
MARGIN, RISK_MARGIN = 2.0, 0.1


class Test(NamedTuple):
    name: str
    p_value: Callable[[Any], float]  # of a fit; for a family of tests, the least
    level: float = 0.05


class NullStudy(NamedTuple):
    name: str
    estimator: Any
    study: Callable[..., Study]  # called as study(n, seed=seed)
    n: int  # in each arm
    tests: Sequence[Test]


def trial(n: int, *, seed: int, arms: int, **options: float) -> Study:
    """The `site` raises the outcome alike in all arms."""
    stopping = dict(list(STOPPING.items())[:arms])
    study = jc.simulate.equivalence_trial(n, stopping=stopping, loss=0.15, seed=seed, **options)
    site = np.random.default_rng([seed, 1]).integers(2, size=n * arms)[study.frame["id"]]
    return dataclasses.replace(study, frame=study.frame.assign(site=site, y=study.frame.y + site))


def responders(n: int, *, seed: int, difference: float = 0.0, psi: float = 0.0) -> Study:
    """Half of the controls would respond on protocol, and that plus `difference` of the others."""
    study = jc.simulate.equivalence_trial(
        n, difference=10 * norm.ppf(0.5 + difference), psi=psi, seed=seed
    )
    site = np.random.default_rng([seed, 1]).integers(3, size=2 * n)[study.frame["id"]]
    y = (study.frame["y"] > 50).astype(float).mask(study.frame["y"].isna())
    return dataclasses.replace(study, frame=study.frame.assign(site=site, y=y))


def survival(n: int, *, seed: int, switching: Sequence[float], loss: float) -> Study:
    """Each arm has its own rate of starting a treatment that halves the hazard of death."""
    arms = [
        progression(n, switching=rate, loss=loss, seed=len(switching) * seed + arm)
        for arm, rate in enumerate(switching)
    ]
    frame = pd.concat(
        [x.frame.assign(arm=i, id=x.frame["id"] + i * n) for i, x in enumerate(arms)],
        ignore_index=True,
    )
    roles = {**arms[0].roles, "arm": "arm", "control": 0}
    return Study(frame.assign(site=frame["id"] % 3), pd.Series(), roles, jc.Episodes)


def _p_value(result: Any, label: str) -> float:
    return result.summary().loc[label, "p_value"]


def _least_p(fit: Any, method: str, *order: Sequence[str]) -> float:
    return fit.multiplicity(method, *order)["p_value"].min()


def _interaction(fit: Any) -> float:
    return fit.subgroups(["site"], "difference[high]").table["p_interaction"].dropna().iloc[0]


ORDER = ["difference[high]", "difference[low]"]
OF_THREE_ARMS = [
    Test("Dunnett", lambda fit: _least_p(fit, "dunnett")),
    Test("Holm", lambda fit: _least_p(fit, "holm")),
    Test("Fixed sequence", lambda fit: _least_p(fit, "fixed_sequence", ORDER)),
    Test("Interaction", _interaction),
]
AT_THE_MARGIN = [Test("Non-inferiority", lambda fit: fit.non_inferiority(MARGIN).p_value, 0.025)]
RATIOS = [
    Test("Risk ratio", lambda fit: _p_value(fit.ratio(), "ratio")),
    Test("Odds ratio", lambda fit: _p_value(fit.odds_ratio(), "odds_ratio")),
]
LOGRANK = [
    Test("Log-rank", lambda fit: fit.logrank().p_value),
    Test("Stratified log-rank", lambda fit: fit.logrank("site").p_value),
]
CMH = Test("Cochran-Mantel-Haenszel", lambda fit: fit.mantel_haenszel("site").p_value)
SCORE_LIMITS = [
    Test(
        name,
        lambda fit, strata=strata: (
            fit.miettinen_nurminen(strata).non_inferiority(RISK_MARGIN, "difference").p_value
        ),
        0.025,
    )
    for name, strata in (("Miettinen-Nurminen", None), ("Stratified Miettinen-Nurminen", "site"))
]
COX = Test("Model-based Cox", lambda fit: fit.hazard_ratio(se="model").test().p_value)

models = {"propensity": "x", "censoring": "x"}
OF_MEANS = {  # with the effect of stopping under which the arms are alike
    "ITT": (jc.ITT(censoring="x"), 0.0),
    "IPCW": (jc.IPCW(**models), -4.0),
    "SNMM": (jc.SNMM(**models), -4.0),
}

NULL_STUDIES = [
    *(
        NullStudy(f"{name}, three arms", x, partial(trial, arms=3, psi=psi), 200, OF_THREE_ARMS)
        for name, (x, psi) in OF_MEANS.items()
    ),
    *(
        NullStudy(
            f"{name}, at the margin",
            x,
            partial(trial, arms=2, psi=psi, difference=-MARGIN),
            200,
            AT_THE_MARGIN,
        )
        for name, (x, psi) in OF_MEANS.items()
    ),
    NullStudy("ITT, responders", jc.ITT(), responders, 100, [*RATIOS, CMH]),
    NullStudy(
        "ITT, responders at the margin",
        jc.ITT(),
        partial(responders, difference=-RISK_MARGIN),
        100,
        SCORE_LIMITS,
    ),
    NullStudy(
        "IPCW, responders", jc.IPCW(propensity="x"), partial(responders, psi=-4.0), 200, RATIOS
    ),
    NullStudy(
        "ITT, deaths in three arms",
        jc.ITT(),
        partial(survival, switching=(0.1, 0.1, 0.1), loss=0.08),
        100,
        [*LOGRANK, COX],
    ),
    NullStudy(
        "IPCW, deaths",
        jc.IPCW(**models, horizon=2),
        partial(survival, switching=(0.2, 0.05), loss=0.08),
        200,
        LOGRANK,
    ),
]
