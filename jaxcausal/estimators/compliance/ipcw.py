"""Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10."""

from __future__ import annotations

import functools

import numpy as np

from jaxcausal.checks.rules import followers_of_regime
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    rows_with_followers,
)
from jaxcausal.estimators.in_continuous_time import InContinuousTime
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.keywords import Rule, SelectionFunction, SensitivityValue
from jaxcausal.processes.episode_regimes import inverse_adherence, leaving_the_regime
from jaxcausal.processes.episode_treatment import TIMINGS, Timing, TreatmentKeywords
from jaxcausal.processes.staying import adherence_model
from jaxcausal.regimes.kinds import Rules, deterministic
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class IPCW(InContinuousTime):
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
        timing: On Episodes, "rows" if subjects leave only as a row starts, and "continuous" if at
            any moment, for a Cox model of leaving. By default it follows from the data.
        decisions: On Episodes, a 0/1 column that marks the only rows on which they could leave.
    """

    propensity: ModelFormula | None = None
    regime: Rules = 0
    alpha3: SensitivityValue | None = None
    selection: SelectionFunction = "1"
    timing: Timing | None = None
    decisions: str | None = None

    def __post_init__(self) -> None:
        one_of("timing", self.timing, TIMINGS)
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

    def _episode_regime(self, cohort: Histories) -> Rule:
        return deterministic(self.regime, "IPCW")

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        support = self._support(cohort, setup, may_allow_any=True)
        risk = functools.partial(
            episode_risk, cohort, setup, self._event_process, support.follows[:, 0], last
        )
        if not support.leaves.any():
            if self.propensity is not None:
                cohort.parse(text_of(self.propensity), "propensity")
            return risk()
        if self.propensity is None:
            raise SpecificationError(
                f"{support.leaves.sum()} subjects{cohort.place} leave the regime, so give "
                "propensity= a formula for staying on it."
            )
        keywords = TreatmentKeywords(self.propensity, self.timing, self.decisions)
        way, selects = (
            leaving_the_regime(cohort, setup, support, keywords),
            "alpha3" in setup.active,
        )
        extent = (
            "the event only as alpha3 says"
            if selects
            else "prognosis only through the measured past"
        )
        setup.assumptions.append(f"Leaving the regime depends on {extent}, and its model is right.")
        if selects:
            return risk(informative=(way, self.selection))
        return risk(factors=[inverse_adherence(cohort, setup, support, way)])
