"""Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10."""

from __future__ import annotations

import numpy as np

from jaxcausal.checks.rules import followers_of_regime
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    rows_with_followers,
)
from jaxcausal.estimators.over_time import OverTime
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import SelectionFunction, SensitivityValue
from jaxcausal.processes.staying import adherence_model
from jaxcausal.regimes.kinds import Rules, deterministic
from jaxcausal.results.fit_over_time import FitOverTime
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class IPCW(OverTime[FitOverTime]):
    """Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10.

    Those who follow the regime to the end are weighted by 1 / prod_m pi_m, where
    logit pi_m = alpha' h(L_m) + alpha3' q(Y(d), L_m) is the log odds of staying on it.

    Args:
        propensity: The formula h. Write C(time) for an intercept per period.
        regime: A level, one level per period, a function from the data frame to levels, or a dict
            of named regimes.
        alpha3: Positive if subjects with a higher Y(d) are likelier to stay. With a number, even
            0, alpha solves the calibration equations instead of the likelihood. For an event, Y(d)
            is 1 if it happens by the horizon.
        selection: A formula that multiplies Y(d) to give q, or a function q(y, row).
    """

    propensity: ModelFormula | None = None
    regime: Rules = 0
    alpha3: SensitivityValue | None = None
    selection: SelectionFunction = "1"

    def __post_init__(self) -> None:
        if isinstance(self.alpha3, str):
            raise SpecificationError("IPCW cannot estimate alpha3: give it a value or a prior.")

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        support = followers_of(cohort, setup, deterministic(self.regime, "IPCW"))
        mean = mean_of_followers(support, setup, self._loss_process)
        rows = support.at_risk if mean.stays is None else support.at_risk & cohort.seen[:, None]
        adherence = adherence_model(support, setup, self.propensity, self.selection, rows)
        setup.labels.append(Label("mean"))
        return mean.replace(adherence=adherence)

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        last = self._last(cohort)
        support = followers_through(cohort, setup, deterministic(self.regime, "IPCW"), last)
        self._declare_risk(cohort, setup, support.follows)
        risk = risk_of_followers(support, setup, self._event_process, last)
        rows = rows_with_followers(support)
        adherence = adherence_model(support, setup, self.propensity, self.selection, rows)
        return risk.replace(adherence=adherence)

    def _followers(self, cohort: Cohort) -> np.ndarray:
        return followers_of_regime(cohort, deterministic(self.regime, "IPCW"))
