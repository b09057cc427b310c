"""Trials with switching, for the tests of the estimators that adjust for it."""

import numpy as np
from scipy import optimize, stats
from statsmodels.duration.hazard_regression import PHReg

import jaxcausal as jc
from validation.cases import switching

TRIAL = switching.at_progression(
    160
)  # the size of the common examples, so it shares their programs


def with_frame(frame, **roles):
    return jc.Episodes(frame, **TRIAL.roles | roles)


def cox_ratio(times, treated, covariates=None, strata=None):
    """By statsmodels, from a table of counterfactual times."""
    others = [] if covariates is None else [covariates]
    columns = np.column_stack([times["arm"] == treated, *others]).astype(float)
    model = PHReg(times["time"].round(8), columns, times["event"], strata=strata, ties="efron")
    return np.exp(model.fit().params[0])


def failure_time_slope(distribution, columns, time, event):
    """The first column's coefficient, from SciPy's densities and optimiser."""
    law = {"lognormal": stats.norm, "loglogistic": stats.logistic}.get(distribution, stats.gumbel_l)
    design = np.column_stack([columns, np.ones(len(time))]).astype(float)

    def loss(theta):
        scale = 1.0 if distribution == "exponential" else np.exp(theta[-1])
        point = (np.log(time), design @ theta[:-1], scale)
        return -np.where(event, law.logpdf(*point), law.logsf(*point)).mean()

    return optimize.minimize(loss, np.zeros(design.shape[1] + 1), tol=1e-9).x[0]
