"""Iterated regressions for the risk of an event, alone or with weights."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, find, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.equations import corrected
from jaxcausal.nuisance.event_follow_up import EventFollowUp
from jaxcausal.nuisance.iterated import LearnedRegressions, Outcomes, Regressions, SharedRegression
from jaxcausal.nuisance.targeted import Targeted
from jaxcausal.nuisance.treatment import (
    RegimeChances,
    Treatment,
    bounded,
    log_ratios,
    running_product,
)
from jaxcausal.results.timeline import RiskModel, risk_sets_of

# From a solver, the rows of an event and the position of a period, to the risk through it.
RiskThrough = Callable[[Solver, Array, Array], Array]


class IteratedRisk(RiskModel):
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
    largest_weight: Array | None = shared(default=None)
    random: bool = static(default=False)
    periods: int = static()  # of the regressions

    solves_each_time: ClassVar[bool] = True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        risk = self._risk_through(solve, weights, sensitivity)
        return risk(solve, self.follow_up.event, self.last)[None]

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        risk = self._risk_through(solve, weights, sensitivity)
        return self._each_period(solve, "risks", risk, self.follow_up.event)

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        risk, competing = self._risk_through(solve, weights, sensitivity), self.follow_up.competing
        if competing is not None and any(find(LearnedRegressions, self.outcome)):
            raise SpecificationError(
                "With competing events, a hazard ratio needs their risk too, which the outcome "
                "Learner has not learned. Compare the risks with ratio(), or use a formula."
            )
        return risk_sets_of(
            self._each_period(solve, "risks", risk, self.follow_up.event),
            0.0 if competing is None else self._each_period(solve, "competing", risk, competing),
        )

    def _each_period(self, solve: Solver, name: str, risk: RiskThrough, event: Array) -> Array:
        def step(solve: Solver, _: None, period: Array) -> tuple[None, Array]:
            value = risk(solve, event, jnp.minimum(period, self.last))
            solve.reports.clear()
            return None, value

        risks = solve.scan(f"{name} at each time", step, None, jnp.arange(self.periods))[1]
        return jnp.pad(risks, (0, event.shape[1] - self.periods), mode="edge")

    def _risk_through(self, solve: Solver, weights: Array, sensitivity: Settings) -> RiskThrough:
        """Fit the models that all periods share, and give the function that fits the rest."""
        follow_up, used = self.follow_up, slice(self.periods)
        kept, onward, by_row = follow_up.retention(solve, weights, sensitivity, self.last)
        wanted = None if self.regime is None else self.regime.chances(solve, by_row)
        mixing = wanted.given_natural[:, :, used] if self.random and wanted is not None else None
        ratio = None
        if self.propensity is not None and wanted is not None:
            logs = log_ratios(solve, self.propensity, by_row, wanted, self.follows, "")
            ratio = running_product(logs, self.follows)
            solve.note("risk weights", (ratio * kept * follow_up.deciding(self.last)).sum(axis=1))
        outcome = self.outcome
        regressions = outcome.regressions if isinstance(outcome, Targeted) else outcome
        if isinstance(outcome, Targeted) and not follow_up.selects:
            in_regressions = follow_up.observed * 1.0  # those who stop are still weighted for
        else:
            in_regressions = kept

        def risk(solve: Solver, event: Array, last: Array) -> Array:
            within = follow_up.up_to(last)
            decided = follow_up.ended | ~follow_up.up_to(last - 1)
            continuing = jnp.where(decided, 1.0, onward)
            by_row = weights[:, None] * in_regressions * continuing
            if isinstance(regressions, SharedRegression):
                by_row *= within
            else:  # a later period has a regression of its own, which nothing reads
                by_row = jnp.where(within, by_row, solve.uniform[:, None])
            values = event[:, used] * 1.0
            outcomes = Outcomes(values[:, -1], decided[:, used], values, last)
            inputs = (solve, by_row[:, used], weights > 0, outcomes, mixing)
            if ratio is None:
                _, expected = regressions.fit(*inputs)
                return weights @ corrected(expected[:, 0], 0.0, weights, self.inside)
            whole = bounded(solve, ratio * kept * continuing * within, self.largest_weight)[:, used]
            if isinstance(outcome, Targeted):
                fitted, expected = outcome.fit(*inputs, weights[:, None] * whole)
            else:
                fitted, expected = outcome.fit(*inputs)
            residuals = outcomes.following(expected) - fitted
            correction = (whole * residuals).sum(axis=1)
            return weights @ corrected(expected[:, 0], correction, weights, self.inside)

        return risk
