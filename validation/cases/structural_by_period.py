"""Structural models of the outcome of every visit, and of the count of every period."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

symptoms = partial(jc.simulate.symptom_study, loss=0.2, missed=0.1)
PROPENSITY, PAST = "x + lag(a)", "x + I(lag(y) > 0)"

CASES = [
    Case(
        "MSM, repeated outcomes",
        jc.MSM(
            structural="C(time) + a + lag(a)",
            propensity=PROPENSITY,
            numerator="lag(a)",
            censoring="x",
            repeated=True,
        ),
        symptoms,
        500,
        "beta[lag(a)]",
    ),
    Case(
        "SNMM, repeated outcomes",
        jc.SNMM(
            blip="C(elapsed)", propensity=PROPENSITY, outcome="x", censoring="x", repeated=True
        ),
        symptoms,
        500,
        "psi[C(elapsed)[T.1]]",
    ),
    Case(
        "MSM, count",
        jc.MSM(structural="C(time) + a + lag(a)", propensity=PAST, censoring=PAST),
        partial(jc.simulate.exacerbation_trial, periods=3),
        500,
        "difference",
        result=lambda fit: fit.predict(0),
    ),
]
