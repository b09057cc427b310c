"""The g-formula, on everyone and on those who comply, with 15% lost to follow-up."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

CASES = [
    Case(
        "GFormula, two regimes",
        jc.GFormula(
            covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
            outcome="x + z + cum(x) + cum(a)",
            regime={"never": 0, "always": 1},
            simulations=4000,
        ),
        partial(jc.simulate.feedback_study, loss=0.15),
        1000,
        "difference",
    ),
    Case(
        "GFormula, compliers only",
        jc.GFormula(
            covariates={"z": "lag(z)", "x": "lag(x) + z"},
            outcome="x + z + cum(x)",
            regime={"never": 0},
            simulations=4000,
        ),
        partial(jc.simulate.feedback_study, loss=0.15),
        1000,
        "mean[never]",
    ),
]
