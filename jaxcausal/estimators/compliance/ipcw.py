"""Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.checks.switching import check_assigned
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.non_response import (
    Missing,
    missing_keyword,
    require_one_rule,
    rule_for_missing,
)
from jaxcausal.estimators.compliance.protocol import is_assigned, protocol_of, rule_in
from jaxcausal.estimators.compliance.weighted_mean import followers_of, mean_of_followers
from jaxcausal.estimators.compliance.weighted_risk import (
    followers_through,
    risk_of_followers,
    rows_with_followers,
)
from jaxcausal.estimators.compliance.weighted_spans import WeightedSpans
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.shared_keywords import events_of, for_episodes, quantiles
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.keywords import Effect, Level, Rule, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.base import EVERYONE, Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.episodes import bias_at_entry
from jaxcausal.processes.confounding.panel import RegimeBias, unconfounded
from jaxcausal.processes.loss.episode_events import CensoringCause
from jaxcausal.processes.loss.episode_followers import checked_on_rows, require_models_of_loss
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.staying.episodes import (
    inverse_adherence,
    leaving_the_regime,
    stabiliser,
    switch_timing,
)
from jaxcausal.processes.staying.panel import adherence_model, describe_departures
from jaxcausal.processes.treatment.episodes import Timing, TreatmentKeywords
from jaxcausal.processes.weights.truncation import Truncation, truncation_quantiles
from jaxcausal.regimes.kinds import Rules
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.sensitivity_parameters import ALPHA3
from jaxcausal.wording import agreeing, counted


def _not_estimated(name: str, value: object) -> None:
    if isinstance(value, str):
        raise SpecificationError(f"IPCW cannot estimate {name}: give it a value or a prior.")


class IPCW(Estimator[FitOverTime]):
    """Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10.

    It estimates the mean outcome, or the risk, had everyone stayed on protocol. Those who did stay
    are weighted by one over their chance of doing so. By default the treatment is 0 on protocol and
    1 off it. `difference` is the other arm minus the control.

    Args:
        regime: What counts as the protocol. It may be a level of the treatment, one level for each
            period, a function from the data frame to levels, a dict by arm, or a dict of named
            regimes. On Episodes, "assigned" keeps each arm on its own treatment, and is the default
            if the data show which that is. Otherwise the default is 0, and the fit asks if the data
            leave that in doubt.
        propensity: A formula for the log odds of staying on protocol, among those who are still on
            it. A positive coefficient therefore means that such subjects are less likely to leave.
            In a Cox model (see `timing`) it means the opposite, since that models the hazard of
            leaving. Write `C(time)` for an intercept in each period. It is not needed if nobody
            leaves.
        alpha3: A sensitivity parameter, which adds alpha3 times Y(d), the outcome on protocol, to
            the log odds of staying. It is positive if subjects with a higher Y(d) are likelier to
            stay. For an event, Y(d) is 1 if it happens by the horizon, and for a count it is the
            number by then. A dict gives each arm its own value, and named regimes each need their
            own.
        selection: A formula whose terms multiply Y(d) there, each with its own alpha3, or a
            function q(y, row) that replaces Y(d).
        timing: On Episodes, "rows" says that subjects leave only as a row starts, and gives a
            logistic model that reads that row. "continuous" says that they leave at any moment, and
            gives a Cox model that reads the row that ends then. By default it follows from the
            data, and the fit asks if they leave it in doubt.
        decisions: On Episodes, a column of 0s and 1s that marks the only rows on which a subject
            could leave.
        progression: On Episodes, a column with the time from which a subject could leave. It is
            missing for those who never progress. A Cox model then runs on the time since
            progression.
        numerator: On Episodes, a formula in baseline covariates for the numerator of stabilised
            weights. They are used by a hazard ratio that adjusts for the same covariates. Without
            it, the weights of "assigned" are stabilised by time alone. The numerator ignores
            `progression` and `decisions`, since both carry information about prognosis.
        truncate: On Episodes, two quantiles at which each arm's stabilised weights are capped, such
            as (0.01, 0.99), or 0.01 for the same. It cannot be combined with `alpha3`.
        arms: On Episodes, the arms in which subjects are censored when they leave. By default that
            is all of them. The others stay as they were observed.
        missing: With "non_response", a missing outcome of 0s and 1s counts as the worse of the two
            values, which the data's `better` identifies. This takes the place of `censoring`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> print(fit.params["difference"].round(1))
        -0.2
    """

    regime: Rules | None = None
    propensity: ModelFormula | None = None
    alpha3: SensitivityValue | None = keyword(validator=_not_estimated)
    selection: SelectionFunction = "1"
    timing: Timing | None = for_episodes()
    decisions: str | None = for_episodes()
    progression: str | None = for_episodes()
    numerator: ModelFormula | None = for_episodes()
    truncate: Truncation = for_episodes(quantiles)
    arms: Level | Sequence[Level] | None = for_episodes()
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    missing: Missing | None = missing_keyword()
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(result=FitOverTime, horizon="settles", competing="either")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_one_rule(self)

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        support = followers_of(cohort, setup, self._rule(cohort))
        mean = mean_of_followers(support, setup, rule_for_missing(self, setup))
        adherence = adherence_model(
            support, setup, self.propensity, self.selection, support.at_risk
        )
        setup.targets.labels.append(Label("mean"))
        bias = RegimeBias(self.bias, None, outcome.two_values).of_leaving(support, setup)
        return mean.replace(adherence=adherence, bias=bias)

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> Model:
        last = outcome.last(cohort, self._following(cohort))
        support = followers_through(cohort, setup, self._rule(cohort), last)
        outcome.declare_risk(cohort, setup, support.follows)
        risk = risk_of_followers(support, setup, events_of(self, outcome), last)
        rows = rows_with_followers(support)
        adherence = adherence_model(support, setup, self.propensity, self.selection, rows)
        bias = adherence and RegimeBias(self.bias, outcome.effect).of_leaving(support, setup)
        return risk.replace(adherence=adherence, bias=bias)

    @builds(EventInTime, CountInTime)
    def _risk_in_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        following, events = self._following(cohort), events_of(self, outcome)
        cohort, last = outcome.declare_risk(cohort, setup, following)
        if following.regime is None:
            setup.account.notes.append(
                "Nobody is censored for leaving, since arms= leaves this arm out."
            )
            follows = np.ones_like(cohort.opens)
            risk = episode_risk(cohort, setup, events, follows, last)
        else:
            support = checked_on_rows(cohort, setup, following.regime, may_allow_any=True)
            follows = support.follows[:, 0]
            risk = self._weighted_for_leaving(cohort, setup, support, events, last)
            if support.leaves.any():
                given = (self.bias, self.propensity, support, outcome.effect)
                risk = risk.replace(bias=bias_at_entry(cohort, setup, *given, models_leaving=True))
        if self.propensity is not None:
            require_models_of_loss(cohort, events, follows)
        return risk

    def _for_data(self, data: Layout) -> Self:
        arms = data._subjects.named_arms(self.arms)
        return changed(self, regime=protocol_of(self.regime, data, arms, for_cohorts=True))

    def _following(self, cohort: Members) -> Following:
        censored = cohort.arm in cohort.subjects.named_arms(self.arms)
        return Following(self._rule(cohort)) if censored else EVERYONE

    def _rule(self, cohort: Members) -> Rule:
        return rule_in(cohort, self.regime, "IPCW")

    def _weighted_for_leaving(
        self,
        cohort: Histories,
        setup: Setup,
        support: RegimeSupport,
        events: EventProcess,
        last: int,
    ) -> WeightedSpans:
        risk = functools.partial(episode_risk, cohort, setup, events, support.follows[:, 0], last)
        if is_assigned(self.regime):
            check_assigned(cohort, setup)
        if not support.leaves.any():
            if self.propensity is not None:
                cohort.parse(text_of(self.propensity), "propensity")
            setup.account.notes.append("Nobody leaves the regime, so there are no weights for it.")
            return risk()
        way, selects = self._leaving(cohort, setup, support), ALPHA3 in setup.active
        extent = (
            "the outcome only as alpha3 says"
            if selects
            else unconfounded(setup, "prognosis only through the measured past.")[:-1]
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
        if not is_assigned(self.regime) and self.numerator is None and self.truncate is None:
            return risk(factors=[weight])
        return risk(
            factors=[weight],
            stabiliser=stabiliser(cohort, setup, support, weight, self.numerator),
            truncation=truncation_quantiles(self.truncate),
        )

    def _leaving(self, cohort: Histories, setup: Setup, support: RegimeSupport) -> CensoringCause:
        if self.propensity is None:
            raise SpecificationError(
                f"{counted(support.leaves.sum(), 'subject')}{cohort.place} "
                f"{agreeing(support.leaves.sum(), 'leaves', 'leave')} the regime, so give "
                "propensity= a formula for staying on it."
            )._about_regime()
        timing = self.timing
        if is_assigned(self.regime) and timing is None and self.decisions is None:
            timing = switch_timing(cohort, setup, support, self.propensity)
        keywords = TreatmentKeywords(self.propensity, timing, self.decisions)
        return leaving_the_regime(cohort, setup, support, keywords, self.progression)
