"""The estimating equations of Murphy et al. (2001) and of Robins (1998), section 7.4.

Each method gives a subject a weight u and a response v, and solves sum u z (v - mu(beta, z)) = 0.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.models.design import Design
from jaxcausal.models.iterated import Outcomes, Regressions
from jaxcausal.models.regression import LINKS
from jaxcausal.models.rescaled import Rescaled
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.staying.model import FollowUp, MeasuredRetention, is_ignorable
from jaxcausal.processes.treatment.chances import RegimeChances, RegimeLaw, Treatment
from jaxcausal.processes.weights.cumulative import bounded, weights_for_history, weights_for_regime
from jaxcausal.processes.weights.notes import FOLLOWER_WEIGHTS
from jaxcausal.processes.weights.quantiles import truncated


class ArmModels(Arrays):
    """The nuisance models of one arm."""

    members: Array
    follow_up: FollowUp
    retained: Array  # rows after which the subject is seen again
    propensity: Treatment | None = None
    tag: str = static(default="")  # ends its models' names where arms are fitted jointly

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """Each subject's weight and response."""
        raise TypeError(f"{type(self).__name__} does not define terms()")

    def retention(self, solve: Solver, weights: Array, sensitivity: Settings) -> MeasuredRetention:
        return self.follow_up.retention(solve, weights, sensitivity, self.retained)


def corrected(first: Array, correction: Array, weights: Array, inside: Array | None) -> Array:
    """By subject. The mean is that of the `first` predictions in the subgroup, plus the correction.

    Subjects outside the subgroup may stand for it, so they too add to the correction.
    """
    if inside is None:
        return first + correction
    return (inside * first + correction) / (weights @ inside)


class RegimeWeights(NamedTuple):
    propensity: Treatment
    regime: RegimeChances


class RegimeModels(ArmModels):
    """(4.5) with a propensity model, (5.9) with outcome models, and (5.7) with both."""

    follows: Array  # rows through which the regime could have given the treatments taken
    inside: Array | None = None  # the subgroup that the estimate is for
    regime: RegimeChances | None = None
    outcome: Regressions | Targeted | Rescaled | None = None
    largest_weight: Array | None = shared(default=None)
    random: bool = static(default=False)

    def weighted(self, weights: RegimeWeights) -> RegimeModels:
        return self.replace(propensity=weights.propensity, regime=weights.regime)

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        y, censoring = self.follow_up.outcome, self.retention(solve, weights, sensitivity)
        regime = None if self.regime is None else self.regime.chances(solve, censoring.by_row)
        w = self._cumulative_weights(solve, censoring, regime)
        if not self.tag:  # it is read only where the arm is fitted alone
            solve.note(FOLLOWER_WEIGHTS, censoring.through[:, -1] * self.follows[:, -1])
        if self.outcome is None:
            unweighted = self.propensity is None and self.inside is not None
            return w[:, -1] * self.inside if unweighted else w[:, -1], y
        mixing = regime.given_natural if self.random and regime is not None else None
        outcomes, drawn = Outcomes(y), weights > 0
        if isinstance(self.outcome, Targeted):  # its regressions are weighted only for phi3
            by_row = weights[:, None] * self.retained * censoring.standing
            targeting = weights[:, None] * w
            fitted, expected = self.outcome.fit(solve, by_row, drawn, outcomes, mixing, targeting)
        else:
            by_row = weights[:, None] * censoring.through
            fitted, expected = self.outcome.fit(solve, by_row, drawn, outcomes, mixing)
        correction = 0.0
        if self.propensity is not None:  # (5.7), with its three sums gathered by period
            correction = (w * (outcomes.following(expected) - fitted)).sum(axis=1)
        return self.members * 1.0, corrected(expected[:, 0], correction, weights, self.inside)

    def _cumulative_weights(
        self, solve: Solver, censoring: MeasuredRetention, regime: RegimeLaw | None
    ) -> Array:
        """W_t, which is for censoring alone if there is no propensity model."""
        if self.propensity is None or regime is None:
            return censoring.through
        w = weights_for_regime(solve, censoring, self.propensity, regime, self.follows, self.tag)
        w = bounded(solve, w, self.largest_weight, self.tag)
        solve.note(SUBJECT_WEIGHTS.in_arm(self.tag), w[:, -1])
        return w


class HistoryModels(ArmModels):
    """Weights for the treatment history that each subject had, stabilised by a `numerator`."""

    numerator: Treatment | None = None

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        censoring, propensity = self.retention(solve, weights, sensitivity), self.propensity
        assert propensity is not None
        w = weights_for_history(solve, censoring, propensity, self.numerator, None, self.tag)[:, 0]
        solve.note(SUBJECT_WEIGHTS.in_arm(self.tag), w)
        return w, self.follow_up.outcome


class MarginalMean(Model):
    """A weighted mean of the arms' responses, or with a `structural` design their regression."""

    arms: tuple[ArmModels, ...]
    structural: Design | None = None  # with one period
    link: str = static(default="identity")
    unit: Array = shared(default=1.0)  # brings the equation to order 1
    truncation: Array | None = shared(default=None)
    encoder: Encoder | None = descriptive(default=None)  # of the structural formula

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        theta = self.coefficients(solve, weights, sensitivity)
        return theta if self.structural is None else self.structural.raw(theta)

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
