"""TMLE, with formulas and with the default stack."""

import jaxcausal as jc
from validation.case import Case
from validation.cases import regimes, risks

STACK = jc.Learner("default", "x + z")

CASES = [
    Case(
        "TMLE, dynamic regime",
        jc.TMLE(regime=regimes.during_flare, outcome=regimes.OUTCOME, **regimes.flares),
        regimes.cohort,
        1000,
        "mean",
    ),
    Case(
        "TMLE, wrong outcome model",
        jc.TMLE(regime=regimes.during_flare, outcome="z", **regimes.flares),
        regimes.cohort,
        1000,
        "mean",
    ),
    risks.with_band(
        "TMLE", jc.TMLE(**risks.weights, outcome="x * a"), risks.cohort, 2000, "difference"
    ),
    Case(
        "TMLE, linear formulas that miss the confounding",
        jc.TMLE(regime=risks.BOTH, propensity="x + z", outcome="x + z"),
        jc.simulate.nonlinear_study,
        1000,
        "difference",
        sound=False,
    ),
    Case(
        "TMLE, the default stack in their place",
        jc.TMLE(regime=risks.BOTH, propensity=STACK, outcome=STACK),
        jc.simulate.nonlinear_study,
        1000,
        "difference",
        most_studies=200,
    ),
]
