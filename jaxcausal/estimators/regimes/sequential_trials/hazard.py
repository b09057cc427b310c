"""The weighted logistic model of one kind of event, pooled over the trials."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.solver import Solver, in_batches
from jaxcausal.estimators.regimes.sequential_trials.design import (
    TrialDesign,
    in_arm,
    predicted,
    products,
)
from jaxcausal.estimators.regimes.sequential_trials.tiles import (
    ByPeriod,
    ByTrial,
    Inputs,
    Tiles,
    Tiling,
    Whole,
)
from jaxcausal.models.design import RIDGE
from jaxcausal.models.regression import LINKS
from jaxcausal.processes.confounding.bias import relative_survival

LOGIT = LINKS["logit"]


class PooledHazard(Arrays):
    """One kind of event. Arrays are trials by subjects."""

    lengths: Array = by_subject(axis=1)  # the periods at risk
    fails: Array = by_subject(axis=1)  # in the last of them
    start: Array = shared()  # of the coefficients


class TrialWeights(NamedTuple):
    """An entry's weight at a time is `through` at that period times its own `scale`."""

    through: Array  # periods by subjects
    scale: Array  # trials by subjects
    limit: Array | None


class _TileRows(NamedTuple):
    """One tile's. Arrays are times by subjects, but for `columns`, which hold no weight."""

    columns: Array
    at_risk: Array
    event: Array
    of_row: Array  # the weight is in two factors, which makes its derivatives cheap
    of_entry: Array

    @classmethod
    def of(cls, steps: Array, *parts: Array) -> _TileRows:
        both, treated, lengths, fails, of_entry, through, highest = parts
        at_risk, event = steps < lengths, (steps == lengths - 1) & fails
        through = 1.0 if through is None else through
        through = through if highest is None else jnp.minimum(through, highest)
        return cls(
            in_arm(both, treated), at_risk, event, jnp.where(at_risk, through, 0.0), of_entry
        )

    def total(self, values: Array) -> Array:
        return (self.of_row * values) @ (self.columns * self.of_entry).T

    def gram(self, values: Array) -> Array:
        return products(self.of_row * values, self.columns * self.of_entry, self.columns)


def _score(steps: Array, slopes: Array, *parts: Array) -> Array:
    rows = _TileRows.of(steps, *parts)
    return rows.total(rows.event - LOGIT.mean(predicted(slopes, rows.columns)))


def _score_and_gram(steps: Array, slopes: Array, *parts: Array) -> tuple[Array, Array]:
    rows = _TileRows.of(steps, *parts)
    mean = LOGIT.mean(predicted(slopes, rows.columns))
    return rows.total(rows.event - mean), rows.gram(LOGIT.slope(mean))


def _biased_score(
    steps: Array, slopes: Array, unbiased: Array, factors: Array, *parts: Array
) -> Array:
    rows = _TileRows.of(steps, *parts)
    log_odds = predicted(slopes, rows.columns)
    at_risk = relative_survival(log_odds, predicted(unbiased, rows.columns), rows.at_risk, 0)
    return rows.total(rows.event * factors - at_risk * LOGIT.mean(log_odds))


class HazardRows(NamedTuple):
    """The rows of all trials with their weights, for sum W z (dN - expit(beta' z)) = 0.

    Every coefficient is a nuisance, since a time of follow-up may have no event.
    """

    design: TrialDesign
    tiling: Tiling
    weights: Array  # these two have the subjects in the design's order
    inverse: TrialWeights | None

    def fitted(self, solve: Solver, name: str, hazard: PooledHazard) -> Array:
        design, (tiles, inputs) = self.design, self._tiled(hazard)
        scores: dict[int, Array] = {}  # the sweep for a Jacobian also gives the score there

        def jacobian(theta: Array) -> Array:
            totals = design.zeros(), design.zeros(design.width)
            score, pairs = tiles.swept(_score_and_gram, (design.slopes(theta), *inputs), totals)
            scores[id(theta)] = score
            return -design.gram(pairs) - RIDGE * jnp.eye(design.size)

        def equation(theta: Array) -> Array:
            if (score := scores.pop(id(theta), None)) is None:
                score = tiles.summed(_score, (design.slopes(theta), *inputs), design.zeros())
            return design.total(score) - RIDGE * theta

        theta = solve.root(name, equation, hazard.start, jacobian=jacobian, nuisance=design.size)
        solve.report(name, design.transform @ theta)
        return theta

    def under_bias(
        self, solve: Solver, name: str, hazard: PooledHazard, factors: Array, unbiased: Array
    ) -> Array:
        """With the events, by these `factors`, and those at risk as they count under eta."""
        design, (tiles, inputs) = self.design, self._tiled(hazard, all_times=True)
        inputs = (design.slopes(unbiased), ByTrial(values=design.order.arranged(factors)), *inputs)

        def equation(theta: Array) -> Array:
            score = tiles.summed(_biased_score, (design.slopes(theta), *inputs), design.zeros())
            return design.total(score) - RIDGE * theta

        def jacobian(theta: Array) -> Array:
            pull = jax.vjp(equation, theta)[1]
            return in_batches(lambda row: pull(row)[0], jnp.eye(design.size), solve.batch)

        return solve.root(name, equation, unbiased, jacobian=jacobian, nuisance=design.size)

    def undetermined(self, hazard: PooledHazard) -> Array:
        """A change of coefficients that these subjects leave free; see `Design.undetermined`."""
        design, (tiles, inputs) = self.design, self._replace(inverse=None)._tiled(hazard)
        totals = (design.zeros(design.width),)
        (pairs,) = tiles.swept(lambda *parts: [_TileRows.of(*parts).gram(1.0)], inputs, totals)
        return matrices.in_turn(jnp.linalg.solve)(
            design.gram(pairs) + 1e-12 * jnp.eye(design.size), 1e-12 * matrices.generic(design.size)
        )

    def _tiled(self, hazard: PooledHazard, *, all_times: bool = False) -> tuple[Tiles, Inputs]:
        """The tiles in use, and what `_TileRows.of` takes."""
        design = self.design
        treated, lengths, fails = map(
            design.order.arranged, (design.treated, hazard.lengths, hazard.fails)
        )
        tiles = self.tiling.tiles(lengths, all_times=all_times)
        of_entry = self.weights[None]
        through: Whole | None = None
        highest: Whole | None = None
        if (inverse := self.inverse) is not None:
            of_entry = of_entry * inverse.scale
            through = ByPeriod(values=jnp.pad(inverse.through, ((0, tiles.times - 1), (0, 0))))
            if inverse.limit is not None:
                highest = ByTrial(values=inverse.limit / inverse.scale)
        by_trial = (ByTrial(values=x) for x in (design.columns, treated, lengths, fails, of_entry))
        return tiles, (*by_trial, through, highest)
