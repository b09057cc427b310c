"""Failure time models, and g-estimation in continuous time."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

cohort = partial(jc.simulate.survival_cohort, loss=0.15)
trial = partial(jc.simulate.continuous_trial, loss=0.15)
rows = {"propensity": "x", "censoring": "x"}
moments = {"hazard": "x", "censoring": "x"}
PSI = "psi[Intercept]"

CASES = [
    Case("RPSFTM", jc.RPSFTM(), jc.simulate.switching_trial, 300, PSI),
    Case("SNFTM", jc.SNFTM(**rows), cohort, 1500, PSI),
    Case("SNFTM, indicator", jc.SNFTM(**rows, artificial_censoring="indicator"), cohort, 1500, PSI),
    Case("CoxMSM", jc.CoxMSM(**rows), cohort, 1500, "beta[a]"),
    Case("ContinuousSNMM", jc.ContinuousSNMM(**moments), trial, 700, "mean"),
    Case(
        "ContinuousSNMM, doses",
        jc.ContinuousSNMM(**moments, dose="x"),
        partial(trial, doses=True),
        700,
        PSI,
    ),
    Case(
        "ContinuousSNDM, scale",
        jc.ContinuousSNDM(**moments, scale="1"),
        partial(trial, scale=0.1),
        700,
        "mean",
    ),
]
