"""Iterated regressions for the risk of an event, alone or with weights."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.analysis.timeline import RiskModel, risk_sets_of
from jaxcausal.engine.arrays import Array, find, shared, static
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.recursions import RecursivePath
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.regimes.equations import corrected
from jaxcausal.models.iterated import LearnedRegressions, Outcomes, Regressions
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.confounding.bias import risk_factors
from jaxcausal.processes.confounding.excess import Excess
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers
from jaxcausal.processes.loss.event_follow_up import SEEN, EventFollowUp
from jaxcausal.processes.staying.model import is_ignorable
from jaxcausal.processes.treatment.chances import RegimeChances, Treatment
from jaxcausal.processes.weights.cumulative import bounded, weights_for_regime


class Weighting(NamedTuple):
    """What the models of treatment and censoring give to every period's risk, by row."""

    in_regressions: Array  # the weights of the outcome regressions, apart from `onward`
    onward: Array  # as in `Retention`
    cumulative: Array | None  # W_t, if there is a propensity model
    mixing: Array | None  # a random regime's chance of each level
    g: Array | None = None  # the bias function, under eta
    factors: Array | None = None  # with it, what W_t is multiplied by


class IteratedRisk(RiskModel, RecursivePath, WeightsFollowers):
    """Q_{t+1} is 1 after the event, and 0 after a competing event or the period in question.

    The estimate is the mean of Q_0, plus sum_t W_t (Q_{t+1} - g_t) if there is a propensity model.
    The regressions cover the periods up to the fit's horizon, and the other models cover all.
    """

    follow_up: EventFollowUp
    follows: Array
    inside: Array | None = None  # the subgroup that the estimate is for
    outcome: Regressions | Targeted
    propensity: Treatment | None = None
    regime: RegimeChances | None = None
    excess: Excess | None = None  # under eta
    largest_weight: Array | None = shared(default=None)
    random: bool = static(default=False)
    periods: int = static()  # of the regressions

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def common(self, solve: Solver, weights: Array, sensitivity: Settings) -> Weighting:
        follow_up = self.follow_up
        stayed = follow_up.fitted(solve, weights, sensitivity, self.last)
        censoring = follow_up.retained(stayed, weights)
        regime = None if self.regime is None else self.regime.chances(solve, censoring.by_row)
        in_regressions, mixing, w, factors = censoring.through, None, None, None
        g = None if self.excess is None else self.excess.bias.g(sensitivity)
        if self.random and regime is not None:
            mixing = regime.given_natural[:, :, : self.periods]
        if self.propensity is not None and regime is not None:
            w, natural = weights_for_regime(solve, censoring, self.propensity, regime, self.follows)
            if self.excess is not None:
                factors = risk_factors(self.excess.bias.natural(natural), g)[:, : self.periods]
            solve.note(RISK_WEIGHTS, follow_up.deciding_weights(w, self.last))
        if isinstance(self.outcome, Targeted):  # those who stop are still weighted for
            in_regressions = follow_up.observed * stayed.standing(SEEN)
        return Weighting(in_regressions, censoring.onward, w, mixing, g, factors)

    def value_at(self, solve: Solver, weights: Array, common: Weighting, position: Array) -> Array:
        return self._risk(solve, weights, common, self.follow_up.event, position)

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        common = self.common(solve, weights, sensitivity)
        return self._each_period(solve, "risks", weights, common, self.follow_up.event)

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        common, competing = self.common(solve, weights, sensitivity), self.follow_up.competing
        if competing is not None and any(find(LearnedRegressions, self.outcome)):
            raise SpecificationError(
                "With competing events, a hazard ratio needs their risk too, which the outcome "
                "Learner has not learned. Compare the risks with ratio(), or use a formula."
            )
        risk = self._each_period(solve, "risks", weights, common, self.follow_up.event)
        if competing is None:
            return risk_sets_of(risk, 0.0)
        plain = common._replace(g=None, factors=None)  # eta concerns the event alone
        return risk_sets_of(risk, self._each_period(solve, "competing", weights, plain, competing))

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        weighted = WeightedRisk(
            last=self.last,
            follow_up=self.follow_up,
            follows=self.follows,
            propensity=self.propensity,
            regime=self.regime,
        )
        return weighted.followers(solve, weights, sensitivity)

    @property
    def choice(self) -> Treatment | None:
        return self.propensity

    def _each_period(
        self, solve: Solver, name: str, weights: Array, common: Weighting, event: Array
    ) -> Array:
        def step(solve: Solver, _: None, period: Array) -> tuple[None, Array]:
            value = self._risk(solve, weights, common, event, jnp.minimum(period, self.last))
            solve.reports.clear()
            return None, value

        risks = solve.scan(f"{name} at each time", step, None, jnp.arange(self.periods))[1]
        return jnp.pad(risks, (0, event.shape[1] - self.periods), mode="edge")

    def _risk(
        self, solve: Solver, weights: Array, common: Weighting, event: Array, last: Array
    ) -> Array:
        """The risk of the event that has these rows, through the period at position `last`."""
        follow_up, outcome, used = self.follow_up, self.outcome, slice(self.periods)
        decided = follow_up.ended | ~follow_up.up_to(last - 1)
        continuing = jnp.where(decided, 1.0, common.onward) * follow_up.up_to(last)
        by_row = weights[:, None] * common.in_regressions * continuing
        values = event[:, used] * 1.0
        outcomes = Outcomes(values[:, -1], decided[:, used], values, last)
        inputs = (solve, by_row[:, used], weights > 0, outcomes, common.mixing)
        whole = None
        if common.cumulative is not None:
            whole = bounded(solve, common.cumulative * continuing, self.largest_weight)[:, used]
        if isinstance(outcome, Targeted):
            found = outcome.fit(*inputs, weights[:, None] * whole)
        else:
            found = outcome.fit(*inputs)
        first, later = found.expected[:, 0], outcomes.following(found.expected)
        residuals, excess = later - found.fitted, None if common.g is None else self.excess
        if excess is not None:
            added = excess.added(
                solve, outcome, common.g, by_row[:, used], outcomes, common.mixing, found
            )
            first += added.first
            if (factors := common.factors) is not None:
                residuals += (factors - 1) * (later - found.means[0]) + factors * added.residuals
        correction = 0.0 if whole is None else (whole * residuals).sum(axis=1)
        risk = weights @ corrected(first, correction, weights, self.inside)
        if excess is not None:
            excess.bias.require_possible(solve, common.g, risk, last)
        return risk
