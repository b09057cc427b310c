"""The estimating equations of Murphy et al. (2001) and of Robins (1998), section 7.4.

Each method gives a subject a weight u and a response v, and solves sum u z (v - mu(beta, z)) = 0.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, descriptive, find, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Settings, Solver, in_arm
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.models.design import Design
from jaxcausal.models.iterated import Outcomes, Regressions
from jaxcausal.models.regression import LINKS
from jaxcausal.models.rescaled import Rescaled
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.confounding.bias import Bias, Possible
from jaxcausal.processes.confounding.excess import Excess
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers, chance_taken
from jaxcausal.processes.loss.event_follow_up import EventFollowUp
from jaxcausal.processes.staying.model import FollowUp, MeasuredRetention, is_ignorable
from jaxcausal.processes.treatment.chances import RegimeChances, RegimeLaw, Treatment
from jaxcausal.processes.weights.cumulative import (
    RegimeWeighted,
    bounded,
    weights_for_history,
    weights_for_regime,
)
from jaxcausal.processes.weights.notes import FOLLOWER_WEIGHTS, note_row_weights
from jaxcausal.processes.weights.quantiles import truncated
from jaxcausal.processes.weights.restraint import Restraint
from jaxcausal.sensitivity_parameters import ETA


class ArmModels(Arrays):
    """The nuisance models of one arm."""

    members: Array
    follow_up: FollowUp
    retained: Array  # rows after which the subject is seen again
    propensity: Treatment | None = None
    bias: Bias | None = None  # under eta, if the estimate rests on the weights alone
    tag: str = static(default="")  # ends its models' names where arms are fitted jointly

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """Each subject's weight and response."""
        raise TypeError(f"{type(self).__name__} does not define terms()")

    def retention(self, solve: Solver, weights: Array, sensitivity: Settings) -> MeasuredRetention:
        return self.follow_up.retention(solve, weights, sensitivity, self.retained)


def corrected(first: Array, correction: Array, weights: Array, *factors: Array | None) -> Array:
    """By subject. The mean is the population's of the `first` predictions, plus the correction.

    The `factors`, such as a subgroup's marks and a tilt, say how much each subject counts in that
    population. Those outside it may stand for it, so they too add to the correction.
    """
    if not (given := [x for x in factors if x is not None]):
        return first + correction
    population = math.prod(given)
    return (population * first + correction) / (weights @ population)


class RegimeWeights(NamedTuple):
    propensity: Treatment
    regime: RegimeChances
    restraint: Restraint | None

    def for_events(self, follow_up: EventFollowUp) -> RegimeWeights:
        """Truncation must know whose follow-up has ended in an event."""
        if self.restraint is None or self.restraint.truncation is None:
            return self
        return self._replace(restraint=self.restraint.replace(ended=follow_up.ended))


class RegimeModels(ArmModels):
    """(4.5) with a propensity model, (5.9) with outcome models, and (5.7) with both."""

    follows: Array  # rows through which the regime could have given the treatments taken
    inside: Array | None = None  # the subgroup that the estimate is for
    regime: RegimeChances | None = None
    restraint: Restraint | None = None
    outcome: Regressions | Targeted | Rescaled | None = None
    excess: Excess | None = None  # under eta, with outcome models
    largest_weight: Array | None = shared(default=None)
    random: bool = static(default=False)

    def weighted(self, weights: RegimeWeights) -> RegimeModels:
        return self.replace(**weights._asdict())

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        y, censoring = self.follow_up.outcome, self.retention(solve, weights, sensitivity)
        regime = None if self.regime is None else self.regime.chances(solve, censoring.by_row)
        w, natural, tilt = self._cumulative_weights(solve, censoring, regime, weights)
        if not self.tag:  # it is read only where the arm is fitted alone
            followed = censoring.through[:, -1] * self.follows[:, -1]
            solve.note(FOLLOWER_WEIGHTS, followed if tilt is None else followed * (tilt > 0))
        if self.outcome is None:
            if self.bias is not None and regime is not None:
                counted = weights if tilt is None else weights * tilt
                y = y + _shift_under(self.bias, regime, natural, counted, sensitivity)
            unweighted = self.propensity is None and self.inside is not None
            return w[:, -1] * self.inside if unweighted else w[:, -1], y
        mixing = regime.given_natural if self.random and regime is not None else None
        outcomes, drawn = Outcomes(y), weights > 0
        if isinstance(self.outcome, Targeted):  # its regressions are weighted only for phi3
            by_row = weights[:, None] * self.retained * censoring.standing
            found = self.outcome.fit(solve, by_row, drawn, outcomes, mixing, weights[:, None] * w)
        else:
            by_row = weights[:, None] * censoring.through
            found = self.outcome.fit(solve, by_row, drawn, outcomes, mixing)
        first, residuals = found.expected[:, 0], outcomes.following(found.expected) - found.fitted
        if self.excess is not None:
            g = self.excess.bias.g(sensitivity)
            added = self.excess.added(solve, self.outcome, g, by_row, outcomes, mixing, found)
            first, residuals = first + added.first, residuals + added.residuals
        # (5.7), with its three sums gathered by period
        correction = 0.0 if self.propensity is None else (w * residuals).sum(axis=1)
        return self.members * 1.0, corrected(first, correction, weights, self.inside, tilt)

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        assert self.propensity is not None and self.regime is not None
        censoring, taken = self.retention(solve, weights, sensitivity), self.propensity.taken
        regime = self.regime.chances(solve, censoring.by_row)
        w, natural, _ = self._cumulative_weights(solve, censoring, regime, weights)
        mass, staying = weights * w[:, -1], chance_taken(natural, taken, self.follows)
        return Followers(mass / mass.sum(), self.follow_up.outcome, staying, taken)

    def _cumulative_weights(
        self, solve: Solver, censoring: MeasuredRetention, regime: RegimeLaw | None, weights: Array
    ) -> RegimeWeighted:
        """W_t, which is for censoring alone if there is no propensity model."""
        if self.propensity is None or regime is None:
            return RegimeWeighted(censoring.through, None)
        found = weights_for_regime(
            solve,
            censoring,
            self.propensity,
            regime,
            self.follows,
            self.restraint,
            weights,
            self.tag,
        )
        w = bounded(solve, found.cumulative, self.largest_weight, self.tag)
        solve.note(SUBJECT_WEIGHTS.in_arm(self.tag), w[:, -1])
        note_row_weights(solve, w, self.tag)
        return found._replace(cumulative=w)


def _shift_under(
    bias: Bias, regime: RegimeLaw, natural: Array, weights: Array, sensitivity: Settings
) -> Array:
    """What eta adds to the outcome of each follower."""
    g = bias.g(sensitivity)
    shifts = bias.natural(natural).shift(g)
    own = g[:, 0] * (bias.taken[:, 0] - bias.levels @ regime.given_natural[:, :, 0])
    return bias.in_first_period(weights, own, shifts[:, 0]) + shifts[:, 1:].sum(axis=1)


class HistoryModels(ArmModels):
    """Weights for the treatment history that each subject had, stabilised by a `numerator`."""

    numerator: Treatment | None = None

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        censoring, propensity = self.retention(solve, weights, sensitivity), self.propensity
        assert propensity is not None
        found = weights_for_history(solve, censoring, propensity, self.numerator, None, self.tag)
        w, y = found.cumulative[:, 0], self.follow_up.outcome
        solve.note(SUBJECT_WEIGHTS.in_arm(self.tag), w)
        if (bias := self.bias) is None:
            return w, y
        g = bias.g(sensitivity)
        shifts, own = bias.natural(found.natural).shift(g), g[:, 0] * bias.taken[:, 0]
        first = bias.in_first_period(weights, own, shifts[:, 0] + own) - own
        return w, y + first + shifts[:, 1:].sum(axis=1)


class MarginalMean(WeightsFollowers):
    """A weighted mean of the arms' responses, or with a `structural` design their regression."""

    arms: tuple[ArmModels, ...]
    structural: Design | None = None  # with one period
    link: str = static(default="identity")
    unit: Array = shared(default=1.0)  # brings the equation to order 1
    truncation: Array | None = shared(default=None)
    encoder: Encoder | None = descriptive(default=None)  # of the structural formula

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def affine_in(self) -> tuple[str, ...]:
        return (ETA,) if self.link == "identity" and not any(find(Possible, self.arms)) else ()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        theta = self.coefficients(solve, weights, sensitivity)
        for possible in find(Possible, self.arms):
            possible.require(solve, sensitivity[ETA], theta[0])
        return theta if self.structural is None else self.structural.raw(theta)

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        (arm,) = self.arms
        assert isinstance(arm, RegimeModels)
        return arm.followers(solve, weights, sensitivity)

    @property
    def choice(self) -> Treatment | None:
        return self.arms[0].propensity

    def coefficients(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        mass = response = jnp.zeros_like(weights)
        for i, arm in enumerate(self.arms):
            u, v = arm.terms(solve, weights, in_arm(sensitivity, i, len(self.arms)))
            mass, response = jnp.where(arm.members, u, mass), jnp.where(arm.members, v, response)
        if self.truncation is not None:
            mass = truncated(solve, mass, weights, self.truncation)
            solve.note(SUBJECT_WEIGHTS, mass)
        mass = weights * mass / (weights @ mass)
        mean, design, link = (mass @ response)[None], self.structural, LINKS[self.link]
        if design is None:
            return mean
        if self.link != "identity":
            mean = jnp.clip(mean, 1e-3 * self.unit, 0.999 if self.link == "logit" else None)

        def equation(theta: Array) -> Array:
            residuals = response[:, None] - link.mean(design.predict(theta))
            return design.total(mass[:, None] * residuals / self.unit)

        start = design.constant(link.start(mean / self.unit) + jnp.log(self.unit))
        return solve.root("structural", equation, start, linear=self.link == "identity")
