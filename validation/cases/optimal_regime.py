"""The optimal regime: where its blips are clear of 0, and where they are all 0."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

MODEL = jc.OptimalRegime(blip="1 + x", propensity="x", censoring="x")
clear = partial(jc.simulate.decision_study, loss=0.15)
tied = partial(clear, psi=(0.0, 0.0))


CASES = [
    Case("OptimalRegime", MODEL, clear, 1000, "mean"),
    Case("OptimalRegime, first blip", MODEL, clear, 1000, "psi[0, x]"),
    Case("OptimalRegime, all blips 0", MODEL, tied, 1000, "mean", most_studies=200, hard=True),
]
