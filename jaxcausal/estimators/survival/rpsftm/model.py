"""The rank test of T(0) between the arms."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.survival.score_tests import ScoreAtPsi
from jaxcausal.estimators.survival.switching.common_effect import CommonEffect
from jaxcausal.models.cox import fit_cox
from jaxcausal.models.ranks import Ranking

AT_ONCE = 200  # values of psi in one call

# 2 by `AT_ONCE`: the score and its variance at each value of psi, or NaN.
RANK_SCORES = Note[Array]("scores")


class RankPreserving(CommonEffect):
    """The log-rank test; or, with covariates, the score test of the arm in a Cox model."""

    stratified: bool = static()

    def statistic(
        self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array
    ) -> tuple[Array, Array]:
        """The score for the arm as a mean over subjects, and its model-based variance."""
        real, (time, event) = solve.uniform > 0, self.untreated(psi, sensitivity)
        ranking, count = Ranking.of(time, event & real, self.adjustment.stratum), real.sum()
        if self.adjustment.covariates is None:
            score, variance = ranking.log_rank(weights * count, self.assigned, self.stratified)
            return score / count, variance / count**2
        sets, design = self.adjustment.cox(ranking, self.assigned)
        weights = weights[ranking.order]
        theta = jnp.append(0.0, fit_cox(solve, "covariates", sets, design[1:], weights))
        information = -jax.jacfwd(lambda theta: sets.score(design, theta, weights))(theta)
        rest = information[1:, 1:] + 1e-13 * jnp.eye(len(theta) - 1)
        explained = information[0, 1:] @ matrices.inverse(rest) @ information[1:, 0]
        return sets.score(design, theta, weights)[0], (information[0, 0] - explained) / count

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        return self.statistic(solve, weights, sensitivity, psi)[0][None]


class _ModelBasedScores(Model):
    """Notes the score and its log-rank or Cox variance at the first `count` values of psi."""

    smooth: ClassVar[bool] = False
    model: RankPreserving

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        def fill(i: Array, table: Array) -> Array:
            inner, psi = solve.apart(), sensitivity["psi"][i, None]
            pair = jnp.stack(self.model.statistic(inner, weights, sensitivity, psi))
            failed = sum(root.status for root in inner.roots.values())
            return table.at[:, i].set(jnp.where(failed, jnp.nan, pair))

        table = jax.lax.fori_loop(0, sensitivity["count"], fill, jnp.zeros((2, AT_ONCE)))
        solve.note(RANK_SCORES, table)
        return jnp.zeros(1)


def needs_robust_variance(analysis: Analysis) -> bool:
    weights = analysis.subjects.weights[analysis.parts[0].members]
    return analysis.subjects.sample.clusters is not None or bool(np.ptp(weights) > 0)


def rank_scores(
    analysis: Analysis, part: Part, model: RankPreserving, values: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each row of values of psi, the score and its variance."""
    if needs_robust_variance(analysis):
        return analysis.scores(part, part.problem.with_model(ScoreAtPsi(model=model)), values)
    problem, found = part.problem.with_model(_ModelBasedScores(model=model)), []
    for first in range(0, len(values), AT_ONCE):
        chunk = values[first : first + AT_ONCE, 0]
        at = {**part.settings, "psi": np.resize(chunk, AT_ONCE), "count": np.int32(len(chunk))}
        pairs = problem.solve(at).notes[RANK_SCORES].T[: len(chunk)]
        found += [(pair[:1], pair[1:, None]) for pair in pairs]
    return found
