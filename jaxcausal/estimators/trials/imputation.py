"""Conditional mean imputation from a repeated-measures model, and then analysis of covariance."""

from __future__ import annotations

import enum

import jax.numpy as jnp

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.trials.average import MeansOverVisits
from jaxcausal.models.design import RIDGE
from jaxcausal.models.repeated_measures import REML, FittedVisits, RepeatedMeasures, among_observed
from jaxcausal.sensitivity_parameters import DELTA

REML_ON_EVERYONE = f"{REML}, on everyone"


class Strategy(enum.IntEnum):
    """What a subject's mean is from their intercurrent event on."""

    missing_at_random = 0  # their own arm's
    jump_to_reference = 1  # the control arm's
    copy_reference = 2  # the control arm's, and before the event too
    copy_increments = 3  # their own until then, and the control arm's changes after
    retrieved_dropout = 4  # their own arm's, shifted as in those who stopped and stayed


class ImputedMeans(MeansOverVisits):
    """Each missing outcome becomes m_t + S_to inverse(S_oo) (y_o - m_o), for observed visits o.

    Subjects of one `kind` share their arm, strategy, time of the event, and visits observed.
    The model's terms are the baseline ones, and then any shifts after stopping treatment.
    """

    model: RepeatedMeasures
    in_arm: Array  # subjects by arms by terms
    outcomes: Array  # subjects by visits, 0 where not observed
    kind: Array  # by subject
    steps: Array  # subjects by arms by visits: how many times that arm's delta is added
    anchor: Array | None  # the sampling weights, for information-anchored errors
    arm: Array = shared()  # these are by kind
    strategy: Array = shared()  # missing at random for retrieved_dropout, whose shifts do the rest
    before: Array = shared()  # kinds by visits: before the intercurrent event
    observed: Array = shared()
    control: int = static()

    def affine_in(self) -> tuple[str, ...]:
        return (DELTA,)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        fitted = self.model.fit(solve, weights)
        solve.require_information(lambda: self._knows_the_shifts(weights))
        if self.anchor is None:
            y = self._completed(fitted, self.strategy)
        else:  # Lu's: the departure from missing at random is taken as known
            at_random, fixed = jnp.zeros_like(self.strategy), solve.uniform * self.anchor
            whole = self.model.fit(solve, fixed / fixed.sum(), REML_ON_EVERYONE)
            departure = self._completed(whole, self.strategy) - self._completed(whole, at_random)
            y = self._completed(fitted, at_random) + departure
        y = self.unit * y + self.steps @ self.shares @ sensitivity[DELTA]
        terms = self.model.terms[:, : self._baseline]
        weighted = weights[:, None] * terms
        gram = weighted.T @ terms + RIDGE * jnp.eye(terms.shape[1])
        beta = matrices.inverse(gram) @ (y @ weighted)
        return self.origins @ self.shares + jnp.tensordot(weights, self.in_arm, 1) @ beta

    @property
    def _baseline(self) -> int:
        """The number of baseline terms."""
        return self.in_arm.shape[2]

    def _knows_the_shifts(self, weights: Array) -> Array:
        """Whether each shift that some imputation needs has an outcome to estimate it from."""
        terms, layout = self.model.terms[:, self._baseline :], self.model.layout[self._baseline :]
        seen = self.observed[self.kind]
        retrieved, imputed = (
            jnp.tensordot((weights[:, None] * terms).T @ cells, layout, 2)
            for cells in (seen, (1 - seen) * self.shares)
        )
        return ((retrieved > 0) | (imputed == 0)).all()

    def _completed(self, fitted: FittedVisits, strategy: Array) -> Array:
        """Each subject's outcomes, as observed or as their conditional means, in their shares."""
        mean, covariance = self._means(fitted, strategy), self._covariances(fitted, strategy)
        inverse, _ = among_observed(covariance, self.observed)
        slopes = jnp.einsum("ks,kst->kt", self.shares @ covariance, inverse)
        return mean @ self.shares + (slopes[self.kind] * (self.outcomes - mean)).sum(axis=1)

    def _means(self, fitted: FittedVisits, strategy: Array) -> Array:
        """Subjects by visits: the control arm's, plus what each keeps of their own arm's effect."""
        terms, more = jnp.split(self.model.terms, [self._baseline], axis=1)
        coefficients, shifts = jnp.split(fitted.coefficients, [self._baseline])
        reference = self.in_arm[:, self.control] @ coefficients
        effect = terms @ coefficients - reference
        before, strategy = self.before[self.kind], strategy[self.kind, None]
        latest = before * (1 - jnp.pad(before[:, 1:], ((0, 0), (0, 1))))
        reached = (latest * effect).sum(axis=1, keepdims=True)
        kept = {
            Strategy.missing_at_random: effect,
            Strategy.jump_to_reference: before * effect,
            Strategy.copy_increments: before * effect + (1 - before) * reached,
        }
        own = sum((strategy == key) * value for key, value in kept.items())
        return reference + own + more @ shifts

    def _covariances(self, fitted: FittedVisits, strategy: Array) -> Array:
        """By kind. After the event, the outcomes regress on earlier ones as in the control arm."""
        if len(fitted.covariances) == 1:
            return jnp.broadcast_to(
                fitted.covariances, (len(strategy), *fitted.covariances.shape[1:])
            )
        own, reference = fitted.covariances[self.arm], fitted.covariances[self.control][None]
        as_own = jnp.where((strategy == Strategy.missing_at_random)[:, None], 1.0, self.before)
        as_own *= (strategy != Strategy.copy_reference)[:, None]
        regression = reference @ among_observed(reference, as_own)[0]
        return reference + regression @ (own - reference) @ regression.swapaxes(1, 2)
