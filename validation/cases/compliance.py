"""Weighting and g-estimation on the equivalence trial, with 15% lost to follow-up."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

trial = partial(jc.simulate.equivalence_trial, loss=0.15)
models = {"propensity": "C(time) + x", "censoring": "x"}

CASES = [
    Case(
        "ITT, stopping has no effect",
        jc.ITT(censoring="x"),
        partial(trial, psi=0),
        500,
        "difference",
    ),
    Case(
        "PerProtocol, random stopping",
        jc.PerProtocol(censoring="x"),
        partial(trial, confounding=0, loss=0),
        500,
        "difference",
    ),
    Case("IPCW", jc.IPCW(**models), trial, 500, "difference"),
    Case(
        "IPCW, alpha3, milder weights",
        jc.IPCW(**models, alpha3=0.03),
        partial(trial, alpha3=0.03, confounding=0.4),
        500,
        "difference",
    ),
    Case("SNMM", jc.SNMM(**models), trial, 500, "difference"),
    Case(
        "SNMM, optimal q",
        jc.SNMM(**models, outcome="C(time) + x + cum(x)", q="optimal"),
        trial,
        500,
        "psi[standard, Intercept]",
    ),
    Case("SNMM, phi3", jc.SNMM(**models, phi3=0.03), partial(trial, phi3=0.03), 500, "difference"),
    Case("SNDM, bounded g", jc.SNDM(**models, g="bounded"), trial, 500, "difference"),
    Case(
        "SNDM, alpha3",
        jc.SNDM(**models, alpha3=0.03),
        partial(trial, alpha3=0.03),
        500,
        "difference",
    ),
]
