"""Models for staying on a regime or in follow-up, and the weights that they give."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, find, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.nuisance.design import Design
from jaxcausal.nuisance.periods import next_period, tail_product
from jaxcausal.nuisance.regression import regress
from jaxcausal.nuisance.selection import Selection


class Staying(Arrays):
    """A logistic model for the log odds of staying: Robins (1998), equations (6) and (19).

    Outside the design's rows, staying is certain. With a `selection`, the log odds also depend on
    the outcome, as in (15).
    """

    design: Design
    leaves: Array
    selection: Selection | None = None
    reports_leaving: bool = static(default=False)  # report the log odds of leaving instead
    learned: Array | None = None  # the odds of leaving, if a learner gave them from the design

    def rows(self, weights: Array) -> Array:
        """The modelled rows, less any period whose leavers all have weight zero in a replicate."""
        if not self.design.per_period:
            return self.design.rows
        return self.design.rows & (weights @ self.leaves.astype(float) > 0)[None, :]

    def odds(self, solve: Solver, weights: Array, row_weights: Array = 1.0) -> Array:
        """The fitted odds of leaving, so that 1 / P(stay) = 1 + odds."""
        if self.learned is not None:
            solve.note(self.design.name, 1 / (1 + self.learned))
            return self.learned
        rows = self.rows(weights)
        fitted_on = jnp.where(rows, weights[:, None] * row_weights, 0.0)
        theta = regress(solve, self.design, 1.0 - self.leaves, fitted_on, "logit")
        return self.noted(solve, self.odds_at(theta, rows, 0.0), theta)

    def odds_at(self, theta: Array, rows: Array, offset: Array) -> Array:
        # Masks multiply here: on a CPU, an exponential inside a `where` is not vectorised.
        log_odds = self.design.predict(theta) + offset
        return rows.astype(float) * jnp.exp(jnp.minimum(-log_odds, 300.0))

    def noted(self, solve: Solver, odds: Array, theta: Array) -> Array:
        solve.note(self.design.name, 1 / (1 + odds))
        solve.report(self.design.name, self.design.raw(-theta if self.reports_leaving else theta))
        return odds

    def start(self, weights: Array) -> Array:
        rate = self.design.average(self.leaves, weights[:, None] * self.design.rows)
        return self.design.constant(jnp.log((1 - rate + 1e-6) / (rate + 1e-6)))

    def centring(self, solve: Solver, offset: Array) -> Array:
        """Coefficients that absorb the bulk of an offset.

        Subtracting their prediction leaves the model as it is, and keeps the remaining
        coefficients near their ignorable values however far the outcome is from zero.
        """
        return jax.lax.stop_gradient(self.design.project(offset, solve.uniform))


def is_ignorable(model: Arrays) -> bool:
    """Whether no way of leaving, anywhere in the model, depends on the outcome."""
    return all(each.selection is None for each in find(Staying, model))


def staying_weights(
    solve: Solver,
    weights: Array,
    stages: Sequence[tuple[Staying | None, Array | None]],
    complete: Array,
    outcome: Array,
) -> Array:
    """W_m = complete / P(stay through every stage in periods m and later).

    `stages` are the ways of leaving, in their order within a period, each with the coefficients of
    its selection function or None if it is ignorable. Ignorable stages are fitted by maximum
    likelihood. The outcome is known only for `complete` subjects, so the others solve

        sum_m h_m [ 1{leaves at m} - complete (1 - pi_m) / prod_{k >= m} pi_k ] = 0.
    """
    models = [(model, value) for model, value in stages if model is not None]
    if not models:
        return complete[:, None] * 1.0
    odds = {i: m.odds(solve, weights) for i, (m, value) in enumerate(models) if value is None}
    if len(odds) < len(models):
        odds = _calibrate(solve, weights, models, odds, complete, outcome)
    return complete[:, None].astype(float) * tail_product(_factor(odds, complete))


def _factor(odds: dict[int, Array], complete: Array, first: int = 0) -> Array:
    factor = jnp.ones_like(odds[0])
    for stage in range(first, len(odds)):
        factor *= 1 + complete[:, None].astype(float) * odds[stage]
    return factor


def _calibrate(
    solve: Solver,
    weights: Array,
    models: list[tuple[Staying, Array | None]],
    fitted: dict[int, Array],
    complete: Array,
    outcome: Array,
) -> dict[int, Array]:
    free = {i: model for i, (model, _) in enumerate(models) if i not in fitted}
    cuts = np.cumsum([model.design.size for model in free.values()])[:-1]
    offsets, absorbed = {}, {}
    for i, model in free.items():
        assert model.selection is not None
        y = jnp.broadcast_to(outcome[:, None], model.leaves.shape)
        offset = model.selection.offset(models[i][1], y)
        absorbed[i] = model.centring(solve, offset)
        offsets[i] = offset - model.design.predict(absorbed[i])

    def all_odds(theta: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        parts = dict(zip(free, jnp.split(theta, cuts), strict=True))
        odds = {i: m.odds_at(parts[i], m.rows(weights), offsets[i]) for i, m in free.items()}
        return fitted | odds, parts

    def equation(theta: Array) -> Array:
        odds, parts = all_odds(theta)
        later = next_period(tail_product(_factor(odds, complete)), 1.0)
        scores = []
        for i, model in free.items():
            expected = complete[:, None] * odds[i] * later * _factor(odds, complete, i + 1)
            scores.append(
                model.design.score(weights[:, None] * (expected - model.leaves), parts[i])
            )
        return jnp.concatenate(scores)

    start = jnp.concatenate([model.start(weights) for model in free.values()])
    name = "outcome-dependent " + " and ".join(model.design.name for model in free.values())
    theta = solve.root(name, equation, start, nuisance=start.size)
    solve.require(  # only the ridge can balance an equation that has no root, and far away
        jnp.abs(theta).max() < 1e4,
        f"The {name} model has no root: no weighting of those who stay can stand for those who "
        "leave. Use fewer terms, or a sensitivity parameter nearer to 0.",
    )
    odds, parts = all_odds(theta)
    for i, model in free.items():
        model.noted(solve, odds[i], parts[i] - absorbed[i])
    return odds


class FollowUp(Arrays):
    """The outcome, who has it, and the model for being followed until it is measured."""

    outcome: Array  # the mean of the seen outcomes stands in where it is not seen
    seen: Array
    model: Staying | None

    def weights(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """W_m, subjects by periods (or by 1 if nobody is lost). Column 0 covers the whole study."""
        stage = (self.model, sensitivity.get("phi3"))
        return staying_weights(solve, weights, [stage], self.seen, self.outcome)
