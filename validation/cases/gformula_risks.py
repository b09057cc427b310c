"""The g-formula's risks and their bands, with loss to follow-up and a competing event."""

from functools import partial

import jaxcausal as jc
from validation.cases.risks import BOTH, cohort, with_band

estimator = partial(
    jc.GFormula,
    covariates={"x": "lag(x) + lag(a)"},
    outcome="x + a",
    regime=BOTH,
    simulations=4000,
)

CASES = [
    with_band("GFormula", estimator(competing="x + a"), cohort, 1000, "difference"),
    with_band(
        "GFormula, direct effect",
        estimator(effect="direct", censoring="x"),
        partial(cohort, effect="direct"),
        1000,
        "risk[never]",
    ),
]
