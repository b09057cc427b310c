"""Iterated regressions for a risk or a mean count, alone or with weights."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.analysis.timeline import RiskModel, risk_sets_of
from jaxcausal.engine.arrays import Array, find, shared, static
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.recursions import RecursivePath
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.compliance.weighted_risk import WeightedRisk
from jaxcausal.estimators.regimes.equations import corrected
from jaxcausal.models.iterated import LearnedRegressions, Outcomes, Predictions, Regressions
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.confounding.bias import risk_factors
from jaxcausal.processes.confounding.excess import Excess
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers
from jaxcausal.processes.loss.event_follow_up import SEEN, EventFollowUp
from jaxcausal.processes.staying.model import is_ignorable
from jaxcausal.processes.treatment.chances import RegimeChances, Treatment
from jaxcausal.processes.weights.cumulative import bounded, weights_for_regime
from jaxcausal.processes.weights.notes import note_row_weights
from jaxcausal.processes.weights.restraint import Restraint


class Weighting(NamedTuple):
    """What the models of treatment and censoring give to every period's risk, by row."""

    in_regressions: Array  # the weights of the outcome regressions, apart from `onward`
    onward: Array  # as in `Retention`
    cumulative: Array | None  # W_t, if there is a propensity model
    mixing: Array | None  # a random regime's chance of each level
    g: Array | None = None  # the bias function, under eta
    factors: Array | None = None  # with it, what W_t is multiplied by
    tilt: Array | None = None  # by subject


class Regressed(NamedTuple):
    """One run of the regressions. Arrays are by row."""

    found: Predictions
    by_row: Array  # the weights with which they were fitted
    whole: Array | None  # W_t, if there is a propensity model
    residuals: Array

    def correction(self, residuals: Array) -> Array:
        """Each subject's weighted sum of these."""
        return 0.0 if self.whole is None else (self.whole * residuals).sum(axis=1)


class IteratedRisk(RiskModel, RecursivePath, WeightsFollowers):
    """g_t predicts N_t + Q_{t+1}: the events of period t, and those to come.

    Q_{t+1} is 0 once follow-up has ended in an event of either kind, and after the period in
    question. The estimate is the mean of Q_0, plus sum_t W_t (N_t + Q_{t+1} - g_t) if there is a
    propensity model. The regressions cover the periods up to the fit's horizon, and the other
    models cover all.

    A subject who is censored after period t has a count there, but no Q_{t+1}. So that those events
    are used, N_t is first regressed among all who are seen. Its prediction then takes its place,
    and its weighted residuals join the sum.
    """

    follow_up: EventFollowUp
    follows: Array
    inside: Array | None = None  # the subgroup that the estimate is for
    outcome: Regressions | Targeted
    propensity: Treatment | None = None
    regime: RegimeChances | None = None
    restraint: Restraint | None = None
    excess: Excess | None = None  # under eta
    largest_weight: Array | None = shared(default=None)
    random: bool = static(default=False)
    periods: int = static()  # of the regressions
    smooths_counts: bool = static(default=False)  # by that first regression

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def common(self, solve: Solver, weights: Array, sensitivity: Settings) -> Weighting:
        follow_up = self.follow_up
        stayed = follow_up.fitted(solve, weights, sensitivity, self.last)
        censoring = follow_up.retained(stayed, weights)
        regime = None if self.regime is None else self.regime.chances(solve, censoring.by_row)
        in_regressions, mixing, w, factors, tilt = censoring.through, None, None, None, None
        g = None if self.excess is None else self.excess.bias.g(sensitivity)
        if self.random and regime is not None:
            mixing = regime.given_natural[:, :, : self.periods]
        if self.propensity is not None and regime is not None:
            w, natural, tilt = weights_for_regime(
                solve, censoring, self.propensity, regime, self.follows, self.restraint, weights
            )
            if self.excess is not None:
                factors = risk_factors(self.excess.bias.natural(natural), g)[:, : self.periods]
            solve.note(RISK_WEIGHTS, follow_up.deciding_weights(w, self.last))
            largest = self.largest_weight
            note_row_weights(solve, w if largest is None else jnp.minimum(w, largest))
        if isinstance(self.outcome, Targeted):  # those who stop are still weighted for
            in_regressions = follow_up.observed * stayed.standing(SEEN)
        return Weighting(in_regressions, censoring.onward, w, mixing, g, factors, tilt)

    def value_at(self, solve: Solver, weights: Array, common: Weighting, position: Array) -> Array:
        follow_up, used = self.follow_up, slice(self.periods)
        decided = follow_up.ended | ~follow_up.up_to(position - 1)
        continuing = jnp.where(decided, 1.0, common.onward) * follow_up.up_to(position)
        events, correction = follow_up.events[:, used] * 1.0, 0.0
        if self.smooths_counts:
            seen = follow_up.up_to(position)
            alone = Outcomes(events[:, -1], jnp.ones(events.shape, bool), events, position)
            with solve.in_passing():
                own = self._regressed(solve, _apart(self.outcome), weights, common, seen, alone)
            events, correction = own.found.means[0], own.correction(own.residuals)
        outcomes = Outcomes(events[:, -1], decided[:, used], events, position)
        regressed = self._regressed(solve, self.outcome, weights, common, continuing, outcomes)
        first, residuals = regressed.found.expected[:, 0], regressed.residuals
        excess = None if common.g is None else self.excess
        if excess is not None:
            inputs = (regressed.by_row, outcomes, common.mixing, regressed.found)
            added = excess.added(solve, self.outcome, common.g, *inputs)
            first += added.first
            if common.factors is not None:
                residuals += common.factors * added.residuals
        correction += regressed.correction(residuals)
        value = weights @ corrected(first, correction, weights, self.inside, common.tilt)
        if excess is not None:
            excess.bias.require_possible(solve, common.g, value, position)
        return value

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self._each_period(solve, "risks", weights, self.common(solve, weights, sensitivity))

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return 1 - self._competing(solve, weights, self.common(solve, weights, sensitivity))

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        common = self.common(solve, weights, sensitivity)
        path = self._each_period(solve, "risks", weights, common)
        competing = self._competing(solve, weights, common)
        if self.follow_up.counts is None:
            return risk_sets_of(path, competing)
        return jnp.diff(path, prepend=0.0), risk_sets_of(competing, 0.0)[1]

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        weighted = WeightedRisk(
            last=self.last,
            follow_up=self.follow_up,
            follows=self.follows,
            propensity=self.propensity,
            regime=self.regime,
            restraint=self.restraint,
        )
        return weighted.followers(solve, weights, sensitivity)

    @property
    def choice(self) -> Treatment | None:
        return self.propensity

    def _competing(self, solve: Solver, weights: Array, common: Weighting) -> Array:
        """The risk of the competing event through each period, by regressions on the same terms."""
        follow_up = self.follow_up
        if follow_up.competing is None:
            return jnp.zeros(follow_up.event.shape[1])
        if any(find(LearnedRegressions, self.outcome)):
            wanted, path = ("a hazard ratio", "risks")
            if follow_up.counts is not None:
                wanted, path = "a rate", "mean counts"
            raise SpecificationError(
                f"With competing events, {wanted} needs their risk too, which the outcome "
                f"Learner has not learned. Compare the {path} with ratio(), or use a formula."
            )
        swapped = self.replace(
            follow_up=follow_up.replace(
                event=follow_up.competing, competing=follow_up.event, counts=None
            ),
            outcome=_of_risk(self.outcome),
            smooths_counts=False,
        )
        plain = common._replace(g=None, factors=None)  # eta concerns the event alone
        return swapped._each_period(solve, "competing", weights, plain)

    def _each_period(self, solve: Solver, name: str, weights: Array, common: Weighting) -> Array:
        def step(solve: Solver, _: None, period: Array) -> tuple[None, Array]:
            value = self.value_at(solve, weights, common, jnp.minimum(period, self.last))
            solve.reports.clear()
            return None, value

        path = solve.scan(f"{name} at each time", step, None, jnp.arange(self.periods))[1]
        return jnp.pad(path, (0, self.follow_up.event.shape[1] - self.periods), mode="edge")

    def _regressed(
        self,
        solve: Solver,
        regressions: Regressions | Targeted,
        weights: Array,
        common: Weighting,
        rows: Array,
        outcomes: Outcomes,
    ) -> Regressed:
        """`rows` multiplies the weight that each row has for being seen."""
        used = slice(self.periods)
        by_row = (weights[:, None] * common.in_regressions * rows)[:, used]
        if self.follow_up.counts is not None:  # so that the equations are of order 1
            by_row /= jax.lax.stop_gradient(jnp.maximum((by_row * outcomes.values).sum(), 1.0))
        inputs, whole = (solve, by_row, weights > 0, outcomes, common.mixing), None
        if common.cumulative is not None:
            whole = bounded(solve, common.cumulative * rows, self.largest_weight)[:, used]
        if isinstance(regressions, Targeted):
            found = regressions.fit(*inputs, weights[:, None] * whole)
        else:
            found = regressions.fit(*inputs)
        later = outcomes.following(found.expected)
        residuals = later - found.fitted
        if common.factors is not None:
            residuals += (common.factors - 1) * (later - found.means[0])
        return Regressed(found, by_row, whole, residuals)


def _apart(outcome: Regressions | Targeted) -> Regressions | Targeted:
    """The same regressions, for each period's own count."""
    plain = outcome.regressions if isinstance(outcome, Targeted) else outcome
    assert not isinstance(plain, LearnedRegressions)
    plain = plain.named("of one period")
    return outcome.replace(regressions=plain) if isinstance(outcome, Targeted) else plain


def _of_risk(outcome: Regressions | Targeted) -> Regressions | Targeted:
    """The same regressions, with the logit in place of a count's log."""
    plain = outcome.regressions if isinstance(outcome, Targeted) else outcome
    assert not isinstance(plain, LearnedRegressions)
    plain = plain.replace(link="logit") if plain.link == "log" else plain
    if isinstance(outcome, Targeted):
        return outcome.replace(regressions=plain, scale="logit")
    return plain
