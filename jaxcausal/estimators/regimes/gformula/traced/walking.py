"""A batch of paths through one period, and through them all."""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.traced import outputs, slopes, treatments
from jaxcausal.estimators.regimes.gformula.traced.period import Period, State
from jaxcausal.estimators.regimes.gformula.traced.plan import Batch, PlannedCount, Walk
from jaxcausal.estimators.regimes.gformula.traced.sharing import on_each_device


class PathRows(NamedTuple):
    shown: list[Array]  # see `PeriodPlan`
    predicted: list[Array]  # see `Outputs`
    watched: list[Array]  # their chances


class Record(NamedTuple):
    """What is kept of a period. Once the periods are stacked, each array has an axis for them."""

    values: Array | None = None  # of the outputs, as kinds by paths
    residuals: Array | None = None  # the draws' statistics less their means, by real paths
    slopes: slopes.PeriodSlopes | None = None
    scores: dict[int, Array] | None = None  # of the draws so far
    rows: PathRows | None = None


class Walked(NamedTuple):
    """The `values` and `scores` of a measured outcome are those of the last period alone."""

    records: Record
    outside: dict[str, Array]
    faulty: Array


class Asked(NamedTuple):
    inputs: list[list[Array]]  # of each question
    faults: dict[int, Array]
    shown: list[Array]


def start(walk: Walk, shape: tuple[int, ...], xp: ModuleType) -> State:
    """Before the first period, for paths of this shape, as arrays of NumPy or of JAX."""
    plan, is_random = walk.plan, shape[0] > 1
    rules = () if plan.regime is None else plan.regime.rules
    zeros, nobody, scores = xp.zeros(shape), xp.zeros(shape, bool), {}
    if walk.wanted == "slopes":
        for terms in (*(plan.drawn if is_random else ()), *plan.carried):
            predictors, width = walk.coefficients[terms.law].slopes.shape
            scores[terms.law] = xp.zeros((predictors * (width - 1), *shape))
    counted = [x.name for x in plan.covariates if x.extent is not None and walk.wanted == "slopes"]
    return State(
        memories=tuple(
            xp.full(shape if memory.delay == 1 else (memory.delay, *shape), plan.starts[i])
            for i, memory in enumerate(plan.memories)
        ),
        treatments=dict.fromkeys(plan.treatments, zeros + np.nan),
        grace={rule.treatment: (zeros, nobody) for rule in rules if rule.grace is not None},
        so_far=(zeros + 1,) * (1 + (plan.bias is not None)) if plan.has_events else (zeros,),
        scores=scores,
        outside=dict.fromkeys(counted, zeros),
        faulty=zeros,
    )


def _advanced(period: Period) -> tuple[State, Record]:
    plan, before, known = period.plan, period.before, period.known
    outside = dict(before.outside)
    for covariate in plan.covariates:
        name, drawn = covariate.name, period.draw(covariate, period.is_later)
        known[f"drawn {name}"] = drawn = period.once(
            jnp.where(period.is_later, drawn, known[f"first {name}"])
        )
        if name in outside and (extent := covariate.extent) is not None:
            outside[name] += period.is_later & ((drawn < extent[0]) | (drawn > extent[1]))
    for natural in plan.naturals:
        treatments.take_naturally(period, natural)
    chances = None if plan.regime is None else treatments.follow(period, plan.regime)
    found = outputs.of_events(period) if plan.has_events else outputs.of_outcome(period, chances)
    if plan.count is not None:
        _close_count(period, plan.count, found.predicted[0])
    record, scores = _recorded(period, found)
    memories = []
    for memory, held in zip(plan.memories, before.memories, strict=True):
        kept = period.by_path(period.value(memory.kept))
        memories.append(kept if memory.delay == 1 else jnp.concatenate([held[1:], kept[None]]))
    return State(
        memories=tuple(memories),
        treatments={name: period.by_path(known[f"given {name}"]) for name in plan.treatments},
        grace=period.grace,
        so_far=found.so_far,
        scores=scores,
        outside=outside,
        faulty=jnp.where(
            functools.reduce(operator.or_, period.faults.values()), 1.0, before.faulty
        ),
    ), record


def _close_count(period: Period, count: PlannedCount, mean: Array) -> None:
    """Check the period's mean count, and draw the count that later periods read."""
    period.known[f"mean {count.question}"] = mean
    period.faults[count.question] = mean > count.limit
    if count.drawn is not None:
        is_read = (period.number < period.plan.last) | (period.walk.wanted == "rows")
        period.known[f"drawn {count.name}"] = period.once(period.draw(count.drawn, is_read))


def _recorded(period: Period, found: outputs.Outputs) -> tuple[Record, dict[int, Array]]:
    """With the scores so far."""
    plan, walk = period.plan, period.walk
    if walk.wanted == "rows":
        watched = (period.predict(terms, period.number <= last) for terms, last in plan.watched)
        chances = [lax.logistic(x.law({})[0][0]) for x in watched]
        shown = [period.by_path(period.value(node)) for node in plan.shown]
        return Record(rows=PathRows(shown, found.predicted, chances)), {}
    values = found.at({})[0] if plan.has_events else None
    drawn = period.drawn if walk.batch.mirrors > 1 else []
    real = walk.batch.real > 0
    each = [jnp.where(x.active & real, x.statistics - x.under({})[1], 0.0) for x in drawn]
    residuals = lax.concatenate(each, 0) if each else None
    if walk.wanted == "means":
        return Record(values, residuals), {}
    own, scores = slopes.of_period(period, found, values)
    of_draws = {law: scores[law] for law in own.likelihood} if plan.has_events else None
    return Record(values, residuals, own, of_draws), scores


def finished(walk: Walk, state: State, records: Record, axis: int = 0) -> Walked:
    """From the state after the last period, and the records of them all along this axis."""

    def inside(x: Array, axes: int) -> Array:
        return x.reshape(*x.shape[:axis], *[1] * axes, *x.shape[axis:])

    if not walk.plan.has_events and walk.wanted != "rows":
        scores = {law: inside(x, 1) for law, x in state.scores.items()}
        records = records._replace(values=inside(state.so_far[0], 2), scores=scores)
    return Walked(records, state.outside, state.faulty)


def scanned(walk: Walk) -> Walked:
    """On one device."""

    def step(state: State, number: Array) -> tuple[State, Record]:
        return _advanced(Period(walk, state, number, {}))

    numbers = np.arange(walk.plan.last + 1, dtype=np.uint32)
    return finished(walk, *lax.scan(step, start(walk, walk.batch.shape, jnp), numbers))


def through_all_periods(walk: Walk) -> Walked:
    """For a plan that needs no answers from pandas."""

    def own(common: Walk, batch: Batch) -> Walked:
        return scanned(common.replace(batch=batch))

    return on_each_device(own, walk.batch.mesh, walk.replace(batch=None), walk.batch)


def through_one_period(
    walk: Walk, state: State, number: Array, answers: Mapping[int, Array]
) -> tuple[State, Record, Asked]:
    def own(common: Any, batch: Batch, state: State, answers: Any) -> tuple[State, Record, Asked]:
        period, plan = Period(common[0].replace(batch=batch), state, common[1], answers), walk.plan
        state, record = _advanced(period)
        values = [list(map(period.value, nodes)) for nodes in (*plan.asked, plan.shown)]
        return state, record, Asked(values[:-1], period.faults, values[-1])

    common = walk.replace(batch=None), number
    return on_each_device(own, walk.batch.mesh, common, walk.batch, state, answers)
