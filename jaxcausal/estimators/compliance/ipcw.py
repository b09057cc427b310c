"""Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10."""

from __future__ import annotations

import functools
import types
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.switching import check_assigned
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.on_protocol import OnProtocol
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    rows_with_followers,
)
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.keywords import Level, Rule, SelectionFunction, SensitivityValue
from jaxcausal.processes.loss.episode_events import WayOut
from jaxcausal.processes.staying.episodes import (
    inverse_adherence,
    leaving_the_regime,
    stabiliser,
    switch_timing,
)
from jaxcausal.processes.staying.panel import adherence_model, describe_departures
from jaxcausal.processes.treatment.episodes import TIMINGS, Timing, TreatmentKeywords
from jaxcausal.processes.weights.truncation import Truncation, truncation_quantiles
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3


class IPCW(OnProtocol):
    """Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10.

    Those who follow the regime to the end are weighted by 1 / prod_m pi_m, where
    logit pi_m = alpha' h(L_m) + alpha3' q(Y(d), L_m) is the log odds of staying on it.

    Args:
        propensity: The formula h. Write C(time) for an intercept per period.
        alpha3: Positive if subjects with a higher Y(d) are likelier to stay. For an event, Y(d) is
            1 if it happens by the horizon. Named regimes each need their own value, in a dict.
        selection: A formula that multiplies Y(d) to give q, or a function q(y, row).
        timing: On Episodes, "rows" if subjects leave only as a row starts, and "continuous" if at
            any moment, for a Cox model of leaving. By default it follows from the data.
        decisions: On Episodes, a 0/1 column that marks the only rows on which they could leave.
        progression: On Episodes, a column with the time from which they could leave. It is missing
            for those who never progress. A Cox model then runs on the time since.
        numerator: On Episodes, a formula in baseline covariates that stabilises the weights of a
            hazard ratio that adjusts for them. For "assigned" they are stabilised by time alone.
        truncate: On Episodes, two quantiles to which the stabilised weights of each arm are pulled
            in, or the share at each end.
        arms: On Episodes, the arms in which subjects are censored. The others stay as observed.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> print(fit.params["difference"].round(1))
        -0.2
    """

    propensity: ModelFormula | None = None
    alpha3: SensitivityValue | None = None
    selection: SelectionFunction = "1"
    timing: Timing | None = None
    decisions: str | None = None
    progression: str | None = None
    numerator: ModelFormula | None = None
    truncate: Truncation = None
    arms: Level | Sequence[Level] | None = None

    _for_cohorts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        one_of("timing", self.timing, TIMINGS)
        truncation_quantiles(self.truncate)
        if isinstance(self.alpha3, str):
            raise SpecificationError("IPCW cannot estimate alpha3: give it a value or a prior.")

    def _censored_arms(self, data: Any) -> tuple[Any, ...]:
        return data._subjects.named_arms(self.arms)

    def _unfitted(self, data: Any, active: frozenset[str]) -> Iterator[tuple[Any, ...]]:
        parts: list[Any] = []
        for arm, regime, setup, model in super()._unfitted(data, active):
            parts.append(types.SimpleNamespace(arm=arm, regime=regime, setup=setup))
            yield arm, regime, setup, model
        settings.require_unopposed_keywords(self, parts)

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        parts = super()._parts(data, devices, active)
        settings.require_unopposed_keywords(self, parts)
        return parts

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        support = followers_of(cohort, setup, self._rule)
        mean = mean_of_followers(support, setup, self._loss_process)
        adherence = adherence_model(
            support, setup, self.propensity, self.selection, support.at_risk
        )
        setup.targets.labels.append(Label("mean"))
        return mean.replace(adherence=adherence)

    def _risk_model(self, cohort: Cohort, setup: Setup) -> Model:
        last = self._last(cohort)
        support = followers_through(cohort, setup, self._rule, last)
        self._declare_risk(cohort, setup, support.follows)
        risk = risk_of_followers(support, setup, self._event_process, last)
        rows = rows_with_followers(support)
        adherence = adherence_model(support, setup, self.propensity, self.selection, rows)
        return risk.replace(adherence=adherence)

    def _episode_regime(self, cohort: Histories) -> Rule | None:
        if cohort.arm not in cohort.subjects.named_arms(self.arms):
            return None
        return super()._episode_regime(cohort)

    def _episode_model(self, cohort: Histories, setup: Setup, last: int) -> Model:
        risk = functools.partial(episode_risk, cohort, setup, self._event_process)
        if self._episode_regime(cohort) is None:
            setup.account.notes.append(
                "Nobody is censored for leaving, since arms= leaves this arm out."
            )
            return risk(np.ones_like(cohort.opens), last)
        support = self._support(cohort, setup, may_allow_any=True)
        risk = functools.partial(risk, support.follows[:, 0], last)
        if self._is_assigned:
            check_assigned(cohort, setup)
        if not support.leaves.any():
            if self.propensity is not None:
                cohort.parse(text_of(self.propensity), "propensity")
            setup.account.notes.append("Nobody leaves the regime, so there are no weights for it.")
            return risk()
        way, selects = self._leaving(cohort, setup, support), ALPHA3 in setup.active
        extent = (
            "the event only as alpha3 says"
            if selects
            else "prognosis only through the measured past"
        )
        setup.account.assumptions.append(
            f"Leaving the regime depends on {extent}, and its model is right."
        )
        if selects and self.truncate is not None:
            raise SpecificationError(
                "Truncation would undo alpha3's part in the weights. Fit again without truncate=."
            )
        weight = inverse_adherence(cohort, setup, support, way)
        if selects:
            describe_departures(support, setup)
            risk = functools.partial(risk, informative=(weight, self.selection))
        if not self._is_assigned and self.numerator is None and self.truncate is None:
            return risk(factors=[weight])
        return risk(
            factors=[weight],
            stabiliser=stabiliser(cohort, setup, support, weight, self.numerator),
            truncation=truncation_quantiles(self.truncate),
        )

    def _leaving(self, cohort: Histories, setup: Setup, support: RegimeSupport) -> WayOut:
        if self.propensity is None:
            raise SpecificationError(
                f"{support.leaves.sum()} subjects{cohort.place} leave the regime, so give "
                "propensity= a formula for staying on it."
            )
        timing = self.timing
        if self._is_assigned and timing is None and self.decisions is None:
            timing = switch_timing(cohort, setup, support, self.propensity)
        keywords = TreatmentKeywords(self.propensity, timing, self.decisions)
        return leaving_the_regime(cohort, setup, support, keywords, self.progression)
