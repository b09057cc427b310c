"""One period of a batch of paths, while it is traced: its values, predictions, draws and faults."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.terms.nodes import (
    Evaluator,
    as_block,
    at_period,
    stacked,
)
from jaxcausal.estimators.regimes.gformula.traced import draws
from jaxcausal.estimators.regimes.gformula.traced.noise import Noise, once
from jaxcausal.estimators.regimes.gformula.traced.plan import Terms, Variable, Walk

LARGEST = 1e100  # of a draw

# Other offsets for some predictions, by their questions. All derivatives are taken in these.
Moved: TypeAlias = Mapping[int, Array]


class State(NamedTuple):
    """What passes from one period to the next, by path."""

    memories: tuple[Array, ...]
    treatments: dict[str, Array]  # coded
    grace: dict[str, tuple[Array, Array]]  # periods since the condition held, and who has started
    so_far: tuple[Array, ...]  # see `outputs`
    scores: dict[int, Array]  # by law; see `slopes`
    outside: dict[str, Array]  # counts a covariate's draws beyond its observed range
    faulty: Array


class Prediction(NamedTuple):
    terms: Terms
    blocks: list[Array]
    needed: Any
    base: Array  # the linear predictors, less their offsets
    offsets: Array

    def law(self, moved: Moved) -> tuple[Array, Array]:
        """The linear predictors and the extras."""
        offsets, count = moved.get(self.terms.question, self.offsets), len(self.base)
        own, extras = lax.split(offsets, (count, len(offsets) - count))
        return self.base + lax.broadcast_in_dim(own, self.base.shape, (0,)), extras

    def design(self) -> Array:
        """Rows by paths. It is 0 where it is not needed, and so may not be finite."""
        blocks = self.blocks
        if self.needed is not True:
            blocks = [blocks[0], *(jnp.where(self.needed, x, 0.0) for x in blocks[1:])]
        return stacked(blocks, self.base.shape[1:])


class Drawn(NamedTuple):
    """`under` is as in a `Draw`. A draw that is not `active` has no effect on its path."""

    source: Prediction | None  # None if the chances are known
    statistics: Array
    under: Callable[[Moved], tuple[Array, Array]]
    active: Array


class Period:
    """`answers` and `faults` are by question. A fault marks the paths about which to ask it."""

    def __init__(
        self, walk: Walk, state: State, number: Array, answers: Mapping[int, Array]
    ) -> None:
        self.walk, self.plan, self.before, self.number = walk, walk.plan, state, number
        self.shape, self.is_later = walk.batch.shape, number > 0
        self.known: dict[str, Array] = {"period": number.astype(float), "period number": number}
        self.known |= walk.batch.first
        self.known |= {f"answer {question}": value for question, value in answers.items()}
        for i, (memory, held) in enumerate(zip(self.plan.memories, state.memories, strict=True)):
            self.known[f"memory {i}"] = held if memory.delay == 1 else held[0]
        self.value = Evaluator(self.plan.constants, self.shape, self.known)
        self.grace = dict(state.grace)
        self.drawn: list[Drawn] = []
        self.faults: dict[int, Array] = {}

    def by_path(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.shape)

    def once(self, value: Array) -> Array:
        """By path, for a value that has many uses."""
        return once(value, self.walk.batch.ones)

    def noise(self, row: int) -> Noise:
        batch = self.walk.batch
        return Noise(at_period(self.plan.keys[row], self.number) + batch.counters, batch.ones)

    def predict(self, terms: Terms, needed: Any = True) -> Prediction:
        """Paths that are not `needed` get arbitrary values, and are not checked."""
        slopes, offsets = self.walk.coefficients[terms.law]
        blocks = [as_block(self.value(node)) for node in terms.blocks]
        base = _combined(slopes, blocks)
        base = jnp.broadcast_to(base, (len(base), *self.shape))
        fault = ~jnp.isfinite(base[0])
        if (support := terms.support) is not None:
            left = _combined(support.relations, blocks).T + at_period(support.shifts, self.number)
            fault |= (jnp.abs(left) > support.limits).any(axis=-1).T
        if needed is not True:
            base, fault = jnp.where(needed, base, 0.0), fault & needed
        self.known[f"needed {terms.question}"], self.faults[terms.question] = needed, fault
        return Prediction(terms, blocks, needed, base, at_period(offsets, self.number))

    def draw(self, variable: Variable, active: Array) -> Array:
        """On the column's own scale."""
        terms, source = variable.terms, self.predict(variable.terms, active)
        response, statistics, under = draws.draw(
            terms.family, *source.law({}), self.noise(variable.noise)
        )
        self.drawn.append(Drawn(source, statistics, lambda x: under(*source.law(x)), active))
        self.known[f"response {variable.question}"] = response
        if variable.levels is not None:
            return at_code(variable.levels, response)
        self.faults[variable.question] = active & ~(jnp.abs(response) < LARGEST)
        return terms.origin + terms.unit * response


def _combined(coefficients: Array, blocks: list[Array]) -> Array:
    """`coefficients @ design`, without laying the design out."""
    each = lax.split(coefficients, [len(x) for x in blocks], axis=1)
    terms = [
        own.reshape(-1, 1, 1, 1) * block if len(block) == 1 else jnp.tensordot(own, block, 1)
        for own, block in zip(each, blocks, strict=True)
    ]
    return sum(terms[1:], terms[0])


def at_code(values: Array, code: Array) -> Array:
    if len(values) == 2:
        return jnp.where(code > 0, values[1], values[0])
    return jnp.take(values, code.astype(jnp.int32), mode="clip")
