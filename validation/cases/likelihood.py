"""The marginal likelihoods."""

from functools import partial

import jaxcausal as jc
from validation.case import Case

trial = jc.simulate.equivalence_trial
likelihood = partial(jc.MarginalLikelihood, covariates={"x": "lag(x)"})
markers = {"covariates": {"x": "lag(x)", "well": "x + lag(well)"}, "outcome": "age"}

CASES = [
    Case(
        "beta_mar, loss integrated out", likelihood(), partial(trial, loss=0.15), 500, "difference"
    ),
    Case(
        "beta_mar, binary outcome",
        jc.MarginalLikelihood(**markers, censoring="x"),
        partial(jc.simulate.marker_trial, distribution="binary", loss=0.15),
        500,
        "mean",
    ),
    Case(
        "beta**_mar",
        likelihood(covariates={"x": "lag(x) + lag(a)"}, blip="1", borrow=True),
        partial(trial, resuming=0.3),
        500,
        "psi[standard, Intercept]",
    ),
    Case(
        "beta**_mar, integrate_loss",
        likelihood(covariates={"x": "lag(x) + lag(a)"}, blip="1", borrow=True, integrate_loss=True),
        partial(trial, loss=0.15),
        500,
        "difference",
    ),
    Case(
        "Likelihood (17), alpha3",
        likelihood(blip="1", propensity="C(time) + x", alpha3=0.03, censoring="x"),
        partial(trial, alpha3=0.03, loss=0.15),
        500,
        "difference",
    ),
]
