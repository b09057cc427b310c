"""A batch taken a period at a time, so that pandas can answer its questions in between.

A period's draws are the same each time that it is run. So it is run again after each answer, and
whatever comes later in the period then follows from that answer.
"""

from __future__ import annotations

import jax
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.compilation import Program
from jaxcausal.estimators.regimes.gformula.batches import PathBatch
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.planning import Course, Planned
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated, decoded
from jaxcausal.estimators.regimes.gformula.traced import walking
from jaxcausal.estimators.regimes.gformula.traced.period import State
from jaxcausal.estimators.regimes.gformula.traced.plan import Walk
from jaxcausal.formulas.rows import Values


def before_first_period(
    planned: Planned, batch: PathBatch, walk: Walk
) -> tuple[State, dict[int, Array]]:
    """The state, and stand-ins for the answers."""
    shapes = {i: x.shape for i, x in planned.questions.items() if x.shape is not None}
    answers = {i: np.zeros(shape + batch.shape) for i, shape in shapes.items()}
    return batch.put((walking.start(walk, batch.shape, np), answers))


def with_pandas(
    course: Course,
    planned: Planned,
    batch: PathBatch,
    walk: Walk,
    step: Program,
    window: int | None,
) -> walking.Walked:
    """`step` is `through_one_period`. A regime's function is shown the last `window` periods."""

    def as_values(inputs: dict[str, Translated], arrays: list) -> dict[str, Values]:
        pairs = zip(inputs.items(), arrays, strict=True)
        return {key: decoded(batch.fetched(x), value.book) for (key, value), x in pairs}

    paths, records = Paths(course.baseline, batch.subjects, window), None
    state, answers = before_first_period(planned, batch, walk)
    for period in range(course.last + 1):
        paths.period = period
        after, record, asked = step(walk, state, np.uint32(period), answers)
        for number, question in planned.questions.items():
            if number in answers or np.asarray(asked.faults.get(number, False)).any():
                answer = question.answer(as_values(question.inputs, asked.inputs[number]), paths)
                if answer is not None and number in answers:
                    answers[number] = batch.padded(answer)
                    after, record, asked = step(walk, state, np.uint32(period), answers)
        state = after
        if course.regime.reads_table:
            paths.now = as_values(planned.shown, asked.shown)
            paths.past += [paths.now] * (period < course.last)
        if records is None:
            records = jax.tree.map(lambda x: np.empty((course.last + 1, *x.shape), x.dtype), record)
        for whole, own in zip(*map(jax.tree.leaves, (records, record)), strict=True):
            whole[period] = own
    for rule in course.regime.rules:
        rule.verify(paths)
    axis = batch.device_axes
    stacked = jax.tree.map(lambda x: np.moveaxis(x, 0, axis), records)
    return walking.finished(walk, jax.tree.map(np.asarray, state), stacked, axis)
