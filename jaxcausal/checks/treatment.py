"""Cautions about a model of the treatment."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.checks.weights import missed_past, missed_period
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    DataWarning,
    JaxCausalWarning,
)


def contradicted(
    cohort: Cohort, column: str | None, value: np.ndarray, known: np.ndarray, rows: np.ndarray
) -> list[DataWarning]:
    """A stated probability that is far from the observed share is often the other level's."""
    weights = cohort.subjects.weights[cohort.members][:, None] * rows
    sums = [weights, weights * value, weights * known, weights**2 / 4]
    total, seen, stated, variance = cohort.total(np.sum(sums, axis=(1, 2)))
    if abs(seen - stated) < max(5 * np.sqrt(variance), 0.1 * total):
        return []
    return [
        DataWarning(
            f"The known probability averages {stated / total:.2f}, but {column!r} has the level "
            f"coded 1 on {seen / total:.0%} of the rows{cohort.place}. Check which level it is for."
        )
    ]


def treatment_misfits(
    cohort: Cohort, name: str, taken: np.ndarray, rows: np.ndarray, solution: Solution
) -> Iterator[JaxCausalWarning]:
    counts = [(rows & (taken == level)).sum(axis=0) for level in range(len(cohort.levels))]
    alike = np.count_nonzero(cohort.total(np.array(counts)), axis=0) == 1
    own = solution.notes[f"{name} taken"]
    yield from missed_period(cohort, name, alike, rows * (1 - own))
    if len(cohort.levels) == 2:
        after = rows[:, 1:] & (taken[:, :-1] == 1)
        yield from missed_past(cohort, name, taken[:, 1:][after] == 1, own[:, 1:][after])
