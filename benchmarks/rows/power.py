"""`jc.power` under non-compliance and dropout, against a loop that fits each study in turn."""

from __future__ import annotations

import functools
import os
import warnings

import jaxcausal as jc
from benchmarks.timing import Times, first_and_compiled, timed

STUDIES, SIZE, MARGIN = 1000, 200, 3.5


def of_equivalence() -> Times:
    """Both sides simulate the same studies. The loop's code is optimised, and compiled first."""
    os.environ["JAXCAUSAL_COMPILE"] = "full"
    warnings.simplefilter("ignore", jc.JaxCausalWarning)
    estimator = jc.SNMM(propensity="C(time) + x", censoring="x")
    trial = functools.partial(jc.simulate.equivalence_trial, loss=0.15)
    first, compiled, curve = first_and_compiled(
        lambda: jc.power(
            estimator, trial, SIZE, decision="equivalence", margin=MARGIN, studies=STUDIES
        ),
        1,
    )

    def shown(seed: int) -> bool:
        try:
            return estimator.fit(trial(SIZE, seed=seed).data()).equivalence(MARGIN).equivalent
        except jc.JaxCausalError:
            return False

    loop, verdicts = timed(lambda: [shown(seed) for _, seed in curve.verdicts.index])
    assert verdicts == curve.verdicts["equivalence"].tolist()
    return Times(loop, first, compiled)
