"""Trials with switching, for the tests of the estimators that adjust for it."""

import numpy as np
from scipy import optimize, stats
from statsmodels.duration.hazard_regression import PHReg

import jaxcausal as jc
from validation.cases import switching

BASELINE = "agerand + `sex.f` + tt_Lnum + `rmh_alea.c` + `pathway.f`"
CONFOUNDERS = f"{BASELINE} + ps + ttc + tran"
ROWS = {"id": "id", "start": "tstart", "time": "tstop", "event": "event"}
TRIAL = switching.at_progression(
    160
)  # the size of the common examples, so it shares their programs


def shiva(reference):
    roles = {"arm": "bras.f", "switch": "dco", "end": "dcut", "control": "CT"}
    return jc.Episodes.from_switching(reference.frame("shilong"), **ROWS, **roles)


def simulated_by_peer(frame):
    roles = {"arm": "trtrand", "switch": "xotime", "end": "censor_time", "control": 0}
    return jc.Episodes.from_switching(frame, **ROWS, **roles)


def peers_spline(frame, time):
    """A natural spline with its knots at the thirds of the times of switching."""
    low, *knots, high = frame.groupby("id")["xotime"].first().quantile([0, 1 / 3, 2 / 3, 1])
    bounds = f"lower_bound={low}, upper_bound={high}, extrapolation='extend'"
    return f"cr({time}, knots={knots}, {bounds})"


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
