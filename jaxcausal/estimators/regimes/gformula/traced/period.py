"""One period of a batch of paths, while it is traced: its values, predictions, draws and faults."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.terms.nodes import Evaluator
from jaxcausal.estimators.regimes.gformula.traced import draws
from jaxcausal.estimators.regimes.gformula.traced.noise import Noise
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
    design: Array  # rows by paths
    base: Array  # the linear predictors, less their offsets
    offsets: Array

    def law(self, moved: Moved) -> tuple[Array, Array]:
        """The linear predictors and the extras."""
        offsets, count = moved.get(self.terms.question, self.offsets), len(self.base)
        return self.base + offsets[:count].reshape(-1, 1, 1, 1), offsets[count:]


class Drawn(NamedTuple):
    """`under` is as in a `Draw`. A draw that is not `active` has no effect on its path."""

    source: Prediction | None  # None if the chances are known
    statistics: Array
    under: Callable[[Moved], tuple[Array, Array]]
    active: Array


class Period:
    """`answers` are the host's, by question. `faults` marks the paths about which to ask it."""

    def __init__(self, walk: Walk, state: State, number: Array, answers: Mapping[int, Array]):
        self.walk, self.plan, self.before, self.number = walk, walk.plan, state, number
        self.shape, self.is_later = walk.batch.shape, number > 0
        self.known: dict[str, Array] = {"period": number.astype(float), **walk.batch.first}
        self.known |= {f"answer {question}": value for question, value in answers.items()}
        for i, (memory, held) in enumerate(zip(self.plan.memories, state.memories, strict=True)):
            self.known[f"memory {i}"] = held if memory.delay == 1 else held[0]
        self.value = Evaluator(self.plan.constants, self.shape, self.known)
        self.grace = dict(state.grace)
        self.drawn: list[Drawn] = []
        self.faults: dict[int, Array] = {}

    def by_path(self, value: Array) -> Array:
        return jnp.broadcast_to(value, self.shape)

    def noise(self, row: int) -> Noise:
        batch = self.walk.batch
        return Noise(self.plan.keys[row, self.number] + batch.counters, batch.mirrors)

    def predict(self, terms: Terms, needed: Any = True) -> Prediction:
        """Paths that are not `needed` get arbitrary values, and are not checked."""
        slopes, offsets = self.walk.coefficients[terms.law]
        design = self.value(terms.columns) - terms.centre.reshape(-1, 1, 1, 1)
        if needed is not True:
            design = jnp.where(needed, design, 0.0)
        base = jnp.tensordot(slopes, design, 1)
        fault = ~jnp.isfinite(base[0])
        if (support := terms.support) is not None:
            left = jnp.tensordot(support.relations, design, 1).T + support.shifts[self.number]
            fault |= needed & (jnp.abs(left) > support.limits).any(axis=-1).T
        self.known[f"needed {terms.question}"], self.faults[terms.question] = needed, fault
        return Prediction(terms, design, base, offsets[self.number])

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


def at_code(values: Array, code: Array) -> Array:
    if len(values) == 2:
        return jnp.where(code > 0, values[1], values[0])
    return jnp.take(values, code.astype(jnp.int32), mode="clip")
