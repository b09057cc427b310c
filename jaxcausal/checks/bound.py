"""How often a bound on the probabilities acts, and whether that matters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import PositivityWarning, SpecificationError
from jaxcausal.results.setup import Setup

MUCH_REMOVED = 0.2  # of one period's total weight


def checked_bound(bound: float) -> float:
    if isinstance(bound, bool) or not isinstance(bound, int | float) or not 0 <= bound < 1:
        raise SpecificationError(
            f"bound={bound!r} must be one probability from 0 to below 1, such as 0.01."
        )
    return bound


def watch_bound(cohort: Cohort, setup: Setup, bound: float, tag: str = "") -> float:
    """The largest weight. Once fitted, the summary says how many weights were cut to it."""
    largest = 1 / bound
    sampling = cohort.subjects.weights[cohort.members][:, None]

    def check(solution: Solution) -> Iterator[PositivityWarning]:
        weights = solution.notes[f"unbounded weights{tag}"]
        rows, cut = cohort.count(weights > 0), weights > largest
        count = cohort.count(cut)
        setup.notes.append(
            f"The bound of {bound:g} on the cumulative probabilities acts on {count:,} of the "
            f"{rows:,} rows that have a weight ({count / max(rows, 1):.1%})."
        )
        kept, whole = (cohort.by_period(sampling * np.minimum(weights, x)) for x in (largest, 1e30))
        removed = 1 - np.divide(kept, whole, out=np.ones_like(whole), where=whole > 0)
        if removed.max() > MUCH_REMOVED:
            yield PositivityWarning(
                f"The bound of {bound:g} removes {removed.max():.0%} of the weight{cohort.place}"
                f"{cohort.period(int(removed.argmax()))} (see {cohort.where(cut)}). For subjects "
                "like those, the estimate rests on the outcome model alone, and its interval may "
                "be too narrow. Compare other values of bound=, or choose a regime that more "
                "subjects follow."
            )

    setup.checks.append(check)
    return largest
