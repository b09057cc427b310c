"""Trials with dropout, and baseline adjustment."""

import dataclasses
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case

dropout = jc.simulate.dropout_trial


def one_visit(n: int, *, seed: int = 0) -> Study:
    """A binary outcome that a covariate predicts well. The working model is wrong."""
    generator = np.random.default_rng(seed)
    x, arm = generator.normal(size=n), generator.integers(2, size=n)
    frame = pd.DataFrame({"x": x, "arm": arm, "y": generator.random(n) < _chance(x, arm)})
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    effect = weights @ (_chance(nodes, 1) - _chance(nodes, 0)) / weights.sum()
    return Study(frame, pd.Series({"difference": effect}), {"outcome": "y", "arm": "arm"})


def _chance(x: np.ndarray, arm: np.ndarray | int) -> np.ndarray:
    return expit(-0.5 + 1.5 * x + 0.4 * x**2 + 0.6 * arm)


def survival(n: int, *, seed: int = 0) -> Study:
    """Two risk groups of equal size, and censoring at random."""
    generator, rates = np.random.default_rng(seed), np.array([[0.2, 2.0], [0.12, 1.2]])
    x, arm = generator.integers(2, size=(2, n))
    failure, censoring = generator.exponential(1 / rates[arm, x]), generator.uniform(0.5, 3, n)
    frame = pd.DataFrame({"x": x, "arm": arm, "t": np.minimum(failure, censoring)})
    risks = (1 - np.exp(-rates)).mean(axis=1)
    roles = {"stop": "t", "event": "d", "arm": "arm"}
    truth = pd.Series({"difference": risks[1] - risks[0]})
    return Study(frame.assign(d=failure <= censoring), truth, roles, jc.Episodes)


def averaged(n: int, *, seed: int = 0) -> Study:
    """The effect grows in four equal steps, so its average is five eighths of the last."""
    study = dropout(n, seed=seed)
    return dataclasses.replace(study, truth=study.truth[["difference"]] * 5 / 8)


mmrm = jc.MMRM(covariates="base")
risk = Case("ITT, risk at a time", jc.ITT(horizon=1), survival, 400, "difference")
nested = Case(
    "SNMM, unadjusted",
    jc.SNMM(propensity="C(time) + x"),
    jc.simulate.equivalence_trial,
    300,
    "difference",
)

CASES = [
    Case("MMRM", mmrm, dropout, 50, "difference"),
    Case(
        "ReferenceBased",
        jc.ReferenceBased(covariates="base"),
        partial(dropout, strategy="jump_to_reference"),
        150,
        "difference",
    ),
    Case(
        "ReferenceBased, retrieved dropouts",
        jc.ReferenceBased(covariates="base", strategy="retrieved_dropout"),
        partial(dropout, dropout=0.3, strategy="jump_to_reference", retrieved=0.5),
        150,
        "difference",
    ),
    Case("MMRM, averaged over visits", mmrm, averaged, 50, "difference", lambda fit: fit.average()),
    Case("ITT, covariates", jc.ITT(covariates="x"), one_visit, 400, "difference"),
    risk,
    dataclasses.replace(risk, name=f"{risk.name}, adjusted", result=lambda fit: fit.adjusted("x")),
    nested,
    dataclasses.replace(
        nested, name="SNMM, adjusted", result=lambda fit: fit.adjusted("baseline(x)")
    ),
]
