"""How often a bound on the probabilities acts, and whether that matters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.positivity import BY_OVERLAP, crude_chances
from jaxcausal.checks.unrepresented import FEWEST_SUBJECTS
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import IdentificationError, PositivityWarning, SpecificationError
from jaxcausal.processes.weights.cumulative import UNBOUNDED_WEIGHTS
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import counted

MUCH_REMOVED = 0.2  # of one period's total weight
NEVER_CUT = 100.0  # by default, weights up to here


def checked_bound(bound: float) -> float:
    if isinstance(bound, bool) or not isinstance(bound, int | float) or not 0 <= bound < 1:
        raise SpecificationError(
            f"bound={bound!r} must be one probability from 0 to below 1, such as 0.01."
        )
    return bound


def default_largest_weights(support: RegimeSupport) -> np.ndarray:
    """In each period, sqrt(n) log(n) / 5 times the weight of a typical follower, or 100 if more.

    The bound then shrinks as the study grows, so that its bias vanishes, and as fewer follow.
    """
    size = support.cohort.count(support.cohort.present[:, 0])
    return np.maximum(NEVER_CUT, np.sqrt(size) * np.log(size) / 5 / crude_chances(support))


def largest_weights(
    support: RegimeSupport, setup: Setup, bound: float | None, tag: str = ""
) -> np.ndarray:
    """1 by periods; `bound` is None for the default. Once fitted, the weights cut are counted."""
    cohort = support.cohort
    if bound is None:
        largest = default_largest_weights(support)[None]
        limits = dict.fromkeys(f"{x:.2g}" for x in 1 / largest[0, [0, -1]])
        name = f"default bound of {' to '.join(limits)}"
    else:
        largest, name = np.full((1, len(cohort.periods)), 1 / bound), f"bound of {bound:g}"
    sampling = cohort.subjects.weights[cohort.members][:, None] * cohort.present[:, :1]

    def check(solution: Solution) -> Iterator[PositivityWarning]:
        weights = solution.notes[UNBOUNDED_WEIGHTS.in_arm(tag)]
        rows, cut = cohort.count(weights > 0), weights > largest
        count = cohort.count(cut)
        setup.account.notes.append(
            f"The {name} on the cumulative probabilities acts on {count:,} of the "
            f"{counted(rows, 'row that has', 'rows that have')} a weight "
            f"({count / max(rows, 1):.1%})."
        )
        kept, whole = (cohort.by_period(sampling * np.minimum(weights, x)) for x in (largest, 1e30))
        removed = 1 - np.divide(kept, whole, out=np.ones_like(whole), where=whole > 0)
        # To cut a few stray weights, or those that stand for more than everyone, is its job.
        fails = kept < (1 - MUCH_REMOVED) * np.minimum(
            whole, support.share * cohort.by_period(sampling)
        )
        fails &= cohort.by_period(cut) >= FEWEST_SUBJECTS
        worst = int(fails.argmax() if fails.any() else removed.argmax())
        problem = (
            f"The {name} removes {removed[worst]:.0%} of the weight{cohort.place}"
            f"{cohort.period(worst)} (see {cohort.where(cut)}). For subjects like those, the "
            "estimate rests on the outcome model alone"
        )
        at_entry = worst == 0 and cohort.arm is None and POPULATION not in solution.notes
        if fails.any():
            raise IdentificationError(
                f"{problem}, so it is not doubly robust. Give a smaller bound=, or 0 for none, or "
                "choose a regime that more subjects follow. To rely on the outcome model, use ICE."
                + BY_OVERLAP
                * at_entry
            )
        if removed[worst] > MUCH_REMOVED:
            yield PositivityWarning(f"{problem}. Compare other values of bound=.")

    setup.checks.of_solution.append(check)
    return largest
