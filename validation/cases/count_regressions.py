"""Rates by negative binomial regression, and mean counts by iterated regressions."""

from functools import partial

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.simulate import Study
from validation.case import Case
from validation.cases.risks import truth_of

RATE_RATIO = 0.7
SLOPE = 0.5  # of the log rate, in a standard normal covariate
PAST = "x + I(lag(y) > 0)"


def attacks(n: int, *, dispersion: float = 0.8, seed: int = 0) -> Study:
    """A row for each subject. The sicker are followed for less time, above all on placebo."""
    generator = np.random.default_rng(seed)
    x, treated = generator.normal(size=2 * n), np.arange(2 * n) % 2
    years = np.minimum(generator.exponential(np.exp(1 - x * (1 - treated / 2))) + 0.05, 1.0)
    frailty = generator.gamma(1 / dispersion, dispersion, 2 * n) if dispersion else 1.0
    y = generator.poisson(years * frailty * np.exp(SLOPE * x) * RATE_RATIO**treated)
    arm, placebo = np.where(treated, "drug", "placebo"), np.exp(SLOPE**2 / 2)
    truth = {
        "rate[placebo]": placebo,
        "difference": placebo * (RATE_RATIO - 1),
        "ratio": RATE_RATIO,
    }
    frame = pd.DataFrame({"arm": arm, "x": x, "years": years, "y": y})
    return Study(frame, pd.Series(truth), {"outcome": "y", "arm": "arm", "control": "placebo"})


rates = jc.NegativeBinomial(covariates="x", exposure="years")
exacerbations = partial(jc.simulate.exacerbation_trial, periods=4)

CASES = [
    Case("NegativeBinomial", rates, attacks, 150, "ratio", lambda fit: fit.ratio()),
    Case("NegativeBinomial, one arm's rate", rates, attacks, 150, "rate[placebo]"),
    Case(
        "NegativeBinomial, Poisson counts", rates, partial(attacks, dispersion=0), 60, "difference"
    ),
    Case(
        "ICE, count",
        jc.ICE(outcome="x"),
        partial(exacerbations, frailty=0),
        300,
        "difference",
        curve=truth_of("difference"),
    ),
    Case(
        "DoublyRobust, count",
        jc.DoublyRobust(outcome="x + log1p(cum(lag(y)))", propensity=PAST, censoring=PAST),
        exacerbations,
        300,
        "difference",
        curve=truth_of("difference"),
    ),
    Case(
        "TMLE, count with death prevented",
        jc.TMLE(outcome="x", effect="direct", competing="x + a", propensity=PAST, censoring=PAST),
        partial(exacerbations, effect="direct"),
        300,
        "count[new]",
    ),
]
