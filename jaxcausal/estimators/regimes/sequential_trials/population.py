"""The risks that the hazards give to the entries of a population, had all been in one arm."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import tangent_only
from jaxcausal.estimators.regimes.sequential_trials.design import TrialDesign, predicted, products
from jaxcausal.estimators.regimes.sequential_trials.tiles import (
    ByTime,
    ByTrial,
    Tile,
    Tiles,
    Tiling,
    Whole,
)
from jaxcausal.models.design import ARBITRARY


class InArm(ByTrial):
    """The design's columns, of which a tile has one arm's."""

    arm: Array

    def window(self, tile: Tile) -> dict[int, tuple[Array, int]]:
        return {**super().window(tile), 1: (self.arm, 1)}

    def part(self, tile: Tile) -> Array:
        return super().part(tile)[0]


class _EntryCourse(NamedTuple):
    """A tile's entries, as times by subjects. Lists have the event, then any competing event."""

    hazards: list[Array]
    incidences: list[Array]

    @classmethod
    def of(cls, slopes: Array, columns: Array) -> _EntryCourse:
        """A scan, since `product_limit.survival` takes three times as long on these rows."""

        def step(before: list[Array], hazards: list[Array]) -> tuple[Any, Any]:
            at_risk, after = 1 - sum(before), list(before)
            for kind in reversed(kinds):  # a competing event comes first in its period
                after[kind] += at_risk * hazards[kind]
                at_risk *= 1 - hazards[kind]
            return after, after

        kinds = range(slopes.shape[2])
        hazards = [jax.nn.sigmoid(predicted(slopes[:, :, i], columns)) for i in kinds]
        return cls(hazards, jax.lax.scan(step, [0 * x[0] for x in hazards], hazards)[1])

    def slopes(self, kind: int, chosen: Array, steps: Array, columns: Array) -> Array:
        """Of one incidence's total: times by columns by chosen times by the kinds of hazard.

        A rise in the log odds at time s takes the hazard's share from all that comes after it. So
        the slope of the incidence I(t) is that of its step at s, less h(s) (I(t) - I(s)).
        """
        incidence, found = self.incidences[kind], []
        step = jnp.diff(incidence, axis=0, prepend=0.0)
        for other, hazard in enumerate(self.hazards):
            own = step * ((other == kind) - hazard * (other >= kind))
            earlier = (own + hazard * incidence) @ columns.T
            found.append(earlier[:, :, None] - products(hazard, columns, incidence[chosen]))
        return jnp.where((steps <= chosen)[:, None, :, None], jnp.stack(found, axis=3), 0.0)


class Population(NamedTuple):
    design: TrialDesign
    tiles: Tiles
    entries: Array  # trials by subjects, in the design's order
    assigned: Array

    @classmethod
    def of(cls, design: TrialDesign, tiling: Tiling, entries: Array, assigned: Array) -> Population:
        entries = design.order.arranged(entries)
        return cls(design, tiling.tiles(entries, all_times=True), entries, assigned)

    @property
    def _columns(self) -> InArm:
        return InArm(values=self.design.columns, arm=self.assigned.astype(jnp.int32))

    def total(
        self,
        kind: int,
        thetas: Sequence[Array],
        weights: Array,
        factors: Array | None,
        chosen: Array,
        *,
        differentiable: bool,
    ) -> Array:
        """The sum of an incidence at the chosen times, with each entry's times its factor.

        The sweep that gives it also gives its slopes, so a backward pass is two small products.
        """
        design, arranged = self.design, self.design.order.arranged
        slopes = jnp.stack([design.slopes(theta).values for theta in thetas], axis=3)
        counts = self.entries if factors is None else self.entries * arranged(factors)
        slopes, shares = jax.lax.stop_gradient((slopes, arranged(weights)[None]))
        fixed = ByTime(values=slopes), Whole(values=chosen), self._columns, ByTrial(values=shares)

        def of_tile(steps: Array, *parts: Array) -> list[Array]:
            slopes, chosen, columns, shares, counts = parts
            course = _EntryCourse.of(slopes, columns)
            found = [course.incidences[kind][chosen] * counts]
            if differentiable:
                found.append(course.slopes(kind, chosen, steps, columns * (shares * counts)))
            return found

        def of_counts(steps: Array, *parts: Array) -> Array:
            slopes, chosen, columns, shares, counts = parts
            return _EntryCourse.of(slopes, columns).incidences[kind][chosen] @ (shares * counts)

        inputs = (*fixed, ByTrial(values=jax.lax.stop_gradient(counts)))
        by_subject = ByTrial(values=jnp.zeros((1, len(chosen), len(weights))))
        totals = (by_subject, design.zeros(len(chosen), len(thetas)))[: 1 + differentiable]
        terms, *by_slope = self.tiles.swept(of_tile, inputs, totals)
        total = design.order.restored(terms[0]) @ weights
        if differentiable:
            total += jnp.einsum(
                "khi,hi->k", design.total(*by_slope), tangent_only(jnp.stack(thetas))
            )
            if factors is not None:
                inputs, zeros = (
                    (*fixed, ByTrial(values=counts)),
                    Whole(values=jnp.zeros(len(chosen))),
                )
                total += tangent_only(self.tiles.summed(of_counts, inputs, zeros))
        return total

    def is_moved_by(self, change: Array, weights: Array, last: Array) -> Array:
        """Whether it moves a prediction up to `last`, for someone who has weight."""

        def moved(steps: Array, slopes: Array, columns: Array, counted: Array) -> list[Array]:
            large = jnp.abs(predicted(slopes, columns)) > ARBITRARY
            return [jnp.any(large & counted & (steps <= last))]

        counted = ByTrial(values=self.entries & (self.design.order.arranged(weights) > 0))
        inputs = self.design.slopes(change), self._columns, counted
        return self.tiles.swept(moved, inputs, (Whole(values=jnp.int32(0)),))[0] > 0
