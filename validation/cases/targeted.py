"""TMLE, with formulas."""

import jaxcausal as jc
from validation.case import Case
from validation.cases import regimes, risks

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
]
