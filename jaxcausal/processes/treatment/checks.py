"""Checks on a model of the treatment."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.evidence import is_beyond_chance
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, DataWarning, JaxCausalWarning
from jaxcausal.processes.treatment.chances import PERSISTENCE
from jaxcausal.processes.weights.checks import missed_past


def check_known(
    cohort: Cohort,
    setup: Setup,
    column: str | None,
    level: str,
    taken: np.ndarray,
    known: np.ndarray,
    rows: np.ndarray,
) -> None:
    """A stated probability that is far from the share who have `taken` it is often another's."""
    weights = cohort.subjects.weights[cohort.members][:, None] * rows
    terms = np.sum(
        [weights, weights * taken, weights * np.where(rows, known, 0), weights**2 / 4], 2
    )
    total, seen, stated, variance = cohort.total(terms.sum(axis=1))
    if abs(seen - stated) < max(5 * np.sqrt(variance), 0.1 * total):
        return
    if not is_beyond_chance(cohort, terms[1] - terms[2], terms[0]):
        return
    message = (
        f"The known probability averages {stated / total:.2f}, but {column!r} has {level} on "
        f"{seen / total:.0%} of the rows{cohort.place}. Check which level it is for, or give "
        "propensity= a formula."
    )
    if setup.checks.rests_on == "weights":
        raise DataError(message)
    setup.account.warnings.append(DataWarning(message))


def missed_persistence(
    cohort: Cohort, setup: Setup, name: str, solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Whether the model of a binary treatment misses that it tends to go on."""
    found = solution.notes[PERSISTENCE.of(name)]
    return missed_past(cohort, name, found, refuse=setup.checks.rests_on == "weights")
