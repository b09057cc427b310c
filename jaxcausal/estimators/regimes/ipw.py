"""Inverse probability weighting for a regime: Murphy et al. (2001), equation (4.5)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Self

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.compliance.episode_risk import episode_risk
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.regimes.equations import MarginalMean, RegimeModels
from jaxcausal.estimators.regimes.poor_overlap import PoorOverlap, for_eta, trim_keyword
from jaxcausal.estimators.regimes.regime_mean import (
    RegimeEstimand,
    regime_models,
    regime_weights,
    structural_keyword,
)
from jaxcausal.estimators.regimes.structural import names_the_arm
from jaxcausal.estimators.shared_keywords import events_of, for_episodes, loss_of, quantiles
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect, Link, Population, SelectionFunction, SensitivityValue, Time
from jaxcausal.outcomes.base import Following
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.confounding.episodes import bias_at_entry
from jaxcausal.processes.confounding.panel import RegimeBias, unconfounded
from jaxcausal.processes.loss.episode_followers import checked_on_rows, require_models_of_loss
from jaxcausal.processes.period_formulas import with_period_formulas
from jaxcausal.processes.treatment.episode_population import restraint_on_rows
from jaxcausal.processes.treatment.episode_regimes import regime_over_propensity
from jaxcausal.processes.treatment.episodes import Timing, TreatmentKeywords
from jaxcausal.processes.weights.checks import check_weights
from jaxcausal.processes.weights.truncation import Truncation, truncation_quantiles
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Regimes
from jaxcausal.regimes.known import TreatmentFormulas
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.over_time.fit_over_time import FitOverTime

ASSUMPTION = (
    "The propensity model is right, and gives a chance to every treatment that the regime asks for."
)


class IPW(Estimator[FitOverTime]):
    """The mean, risk or count under a regime, by inverse probability weighting.

    Subjects are weighted by W = prod_t p_t(A_t) / pi_t(A_t), where p is the regime's chance of the
    treatment that they had and pi its chance in the data. The weights are normalised (Murphy et al.
    2001, equation 4.5). For an event, the weights through each period give a Kaplan-Meier or
    Aalen-Johansen curve, and for a count that of Ghosh and Lin (2000).

    A `difference` is a later regime minus the first, or another arm minus the control.

    Args:
        propensity: The model of treatment, which is fitted on everyone. Give a formula, a
            `Regression`, `Known`, or a list with a formula for each period. A positive coefficient
            makes treatment more likely. For several treatments, give a dict with a model for each,
            which may read the current values of those listed before it. One formula serves each of
            them in turn, with those values added. A multinomial `Regression` or a list is instead
            one model of their combinations, of which there may be up to 30.
        truncate: The quantile, such as 0.99, at which each regime's weights are capped in each
            period. You may instead give two quantiles, or the share at each end, such as 0.01. The
            population stays the same, and the estimate gains some bias.
        timing: On Episodes, give "rows" if treatment is chosen as each row starts, and "continuous"
            if it may change at any moment. By default it follows from the data.
        decisions: On Episodes, a 0/1 column that marks the only rows on which treatment could
            change.
        censoring: A formula for the log odds of staying in follow-up after a row, so a positive
            coefficient means less loss. It is fitted on those who still follow the regime, since
            nobody else has a weight. It is fitted on everyone if it mentions the treatment and some
            who left the regime have an outcome. `phi3` needs those who left too, and otherwise
            gives them a model of their own. On Episodes it may be a Cox model of loss, in which a
            positive coefficient means more loss.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> regimes = {"never": 0, "always": 1}
        >>> fit = jc.IPW(regime=regimes, propensity="z + x + lag(a)").fit(data)
        >>> print(fit.params["difference"].round(1))
        -3.1
    """

    regime: Regimes = DEFAULT_REGIME
    propensity: TreatmentFormulas | None = None
    among: str | None = None
    population: Population = "all"
    trim: float | None = trim_keyword()
    truncate: Truncation = keyword(validator=quantiles)
    structural: str | None = structural_keyword()
    structural_link: Link | None = None
    timing: Timing | None = for_episodes()
    decisions: str | None = for_episodes()
    eta: SensitivityValue | None = 0.0
    bias: str = "1"
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    horizon: Time | None = None
    effect: Effect = "total"
    competing: ModelFormula | None = None

    _traits = Traits(
        result=FitOverTime, several_treatments=True, horizon="settles", competing="either"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._estimand.validate()
        self._overlap.validate(self.structural)

    @builds(Measured)
    def _mean(self, outcome: Measured, cohort: Cohort, setup: Setup) -> MarginalMean:
        def arm(support: RegimeSupport, setup: Setup, tag: str) -> RegimeModels:
            setup.account.assumptions.append(ASSUMPTION)
            weights = regime_weights(support, setup, tag, self.propensity, self._overlap)
            loss = loss_of(self)
            check_weights(support.cohort, setup, tag)
            borrows = loss.mentions_treatment(support.cohort)
            follow_up = loss.under_regime(support, setup, borrows=borrows)
            models = regime_models(support, follow_up, tag).weighted(weights)
            return models.replace(bias=bias.under(for_eta(support, setup, weights), setup))

        bias = RegimeBias(self.bias, None, outcome.two_values, self.structural is not None)
        return self._estimand.mean(cohort, setup, arm, of_followers=True)

    @builds(EventByPeriod, CountByPeriod)
    def _risk(self, outcome: EventByPeriod, cohort: Cohort, setup: Setup) -> WeightedRisk:
        last, events = outcome.last(cohort, self._following(cohort)), events_of(self, outcome)
        support = self._estimand.support_through(last, cohort, setup)
        setup.account.assumptions.append(ASSUMPTION)
        weights = regime_weights(support, setup, "", self.propensity, self._overlap)
        outcome.declare_risk(cohort, setup, support.counted)
        follow_up = events.under_regime(support, setup, borrows=events.mentions_treatment(cohort))
        return WeightedRisk(
            last=last,
            follow_up=follow_up,
            follows=support.follows,
            **weights.for_events(follow_up)._asdict(),
            bias=RegimeBias(self.bias, outcome.effect).under(
                for_eta(support, setup, weights), setup
            ),
        )

    @builds(EventInTime, CountInTime)
    def _risk_in_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        if isinstance(self.propensity, Mapping):
            raise SpecificationError(
                "A dict for propensity= is for a Panel with several treatments."
            )
        cohort, last = outcome.declare_risk(cohort, setup, self._following(cohort))
        setup.account.assumptions += [
            unconfounded(setup, "Treatment depends on prognosis only through the measured past."),
            ASSUMPTION,
        ]
        regime = self._estimand.regime_in(cohort)
        support = checked_on_rows(cohort, setup, regime, among=self.among, takes_grace=True)
        keywords = TreatmentKeywords(self.propensity, self.timing, self.decisions)
        factors = regime_over_propensity(cohort, setup, support, keywords, cohort.clock.times[last])
        events, follows = events_of(self, outcome), support.follows[:, 0]
        tilt, shares = self._overlap.tilt(cohort), truncation_quantiles(self.truncate)
        restraint = restraint_on_rows(
            cohort, setup, support, self.propensity, factors, tilt=tilt, truncation=shares
        )
        risk = episode_risk(
            cohort,
            setup,
            events,
            follows,
            last,
            factors=factors,
            support=support,
            restraint=restraint,
        )
        if self.propensity is not None:
            require_models_of_loss(cohort, events, follows)
        bias = bias_at_entry(
            cohort, setup, self.bias, self.propensity, support, outcome.effect, tilt=tilt
        )
        return risk.replace(bias=bias)

    @property
    def _estimand(self) -> RegimeEstimand:
        return RegimeEstimand(self.regime, self.among, self.structural, self.structural_link)

    @property
    def _overlap(self) -> PoorOverlap:
        return PoorOverlap(self.population, self.trim, self.truncate)

    def _for_data(self, data: Layout) -> Self:
        return with_period_formulas(self, data)

    def _spans_arms(self, data: Layout) -> bool:
        return names_the_arm(self.structural, data)

    def _following(self, cohort: Members) -> Following:
        return self._estimand.following(cohort)
