"""Randomisation as the instrument, where compliance depends on unrecorded prognosis."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

two_active, trial = jc.simulate.two_active_trial, jc.simulate.instrument_trial
simple = {"exposure": "dose", "covariates": "x1 + x2"}
fitted = {"instrument": "z", "propensity": "x", "censoring": "a + x"}
repeated = partial(trial, periods=3, stratified=True, loss=0.15)

CASES = [
    Case("TwoActiveSMM", jc.TwoActiveSMM(**simple), two_active, 250, "difference"),
    Case(
        "TwoActiveSMM, censoring weights",
        jc.TwoActiveSMM(**simple, censoring="dose + x1"),
        partial(two_active, loss=0.15),
        500,
        "psi[A, dose]",
    ),
    Case("SNMM, instrument", jc.SNMM(**fitted), repeated, 1000, "psi[Intercept]"),
    Case(
        "SNMM, instrument, log link",
        jc.SNMM(instrument="z", link="log"),
        partial(trial, link="log"),
        1000,
        "psi[Intercept]",
    ),
    Case("SNDM, instrument", jc.SNDM(**fitted, g="bounded"), repeated, 1000, "psi[Intercept]"),
]
