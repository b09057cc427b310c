"""The rank test of T(0) between the arms, and its root in psi."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, by_subject, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.survival.score_tests import FailureTimeModel
from jaxcausal.estimators.survival.step_roots import crossing
from jaxcausal.nuisance.cox import fit_cox
from jaxcausal.nuisance.ranks import Ranking


class RankPreserving(FailureTimeModel):
    """T(0) = time off treatment + exp(psi) time on it has the same law in both arms."""

    smooth: ClassVar[bool] = False

    off: Array
    on: Array
    event: Array
    end: Array  # infinite for those who are not recensored
    modifier: Array
    assigned: Array  # 1 in the experimental arm
    stratum: Array
    covariates: Array | None = by_subject(axis=1)  # None for the log-rank test
    stratified: bool = static()

    def times(self, psi: Array, treated: Array = 0.0) -> tuple[Array, Array]:
        """Recensored times and events, had each subject been `treated` (0 or 1) throughout."""
        rate = jnp.exp(self.modifier * psi)
        time, limit = self.off + rate * self.on, self.end * jnp.minimum(1.0, rate)
        event = self.event & (time <= limit * (1 + 1e-13))
        return jnp.minimum(time, limit) / jnp.where(treated > 0, rate, 1.0), event

    def ranking(self, psi: Array, treated: Array, real: Array) -> Ranking:
        time, event = self.times(psi, treated)
        return Ranking.of(time, event & real, self.stratum)

    def columns(self, ranking: Ranking) -> Array:
        """The arm, then any covariates, in sorted order."""
        others = () if self.covariates is None else (self.covariates,)
        return jnp.concatenate([self.assigned[None] - 0.5, *others])[:, ranking.order]

    def statistic(self, solve: Solver, weights: Array, psi: Array) -> tuple[Array, Array]:
        """The score for the arm as a mean over subjects, and its model-based variance."""
        real = solve.uniform > 0
        ranking, count = self.ranking(psi, 0.0, real), real.sum()
        if self.covariates is None:
            score, variance = ranking.log_rank(weights * count, self.assigned, self.stratified)
            return score / count, variance / count**2
        sets, design, weights = ranking.risk_sets(), self.columns(ranking), weights[ranking.order]
        theta = jnp.append(0.0, fit_cox(solve, "covariates", sets, design[1:], weights))
        information = -jax.jacfwd(lambda theta: sets.score(design, theta, weights))(theta)
        rest = information[1:, 1:] + 1e-13 * jnp.eye(len(theta) - 1)
        explained = information[0, 1:] @ jnp.linalg.solve(rest, information[1:, 0])
        return sets.score(design, theta, weights)[0], (information[0, 0] - explained) / count

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        return self.statistic(solve, weights, psi[0])[0][None]

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        def function(psi: Array) -> Array:
            return self.statistic(solve.apart(), weights, psi)[0]

        return crossing(solve, function, self.grid)[None]
