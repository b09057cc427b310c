"""The checks on fitted models of treatment and loss, and on the weights that they give."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.evidence import is_beyond_chance
from jaxcausal.data.layout import Followed, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import (
    IdentificationError,
    JaxCausalWarning,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.processes.treatment.chances import Persistence
from jaxcausal.processes.weights.mean_weights import check_mean_weights
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.processes.weights.remedies import for_large_weights
from jaxcausal.processes.weights.separation import check_hidden_separation, check_separation
from jaxcausal.processes.weights.steps import WeightSteps, without_selection
from jaxcausal.wording import agreeing


def weight_warnings(part: Part, cohort: Members) -> Iterator[JaxCausalWarning]:
    """The cautions about fitted weights. It raises if they cannot stand for the population."""
    if not _is_weighted_by_time(part.setup):
        yield from _check_support(part, None)
    if SUBJECT_WEIGHTS in (notes := part.solution.notes):
        assert isinstance(cohort, Followed)
        yield from thin_support_of(part, notes[SUBJECT_WEIGHTS], lambda: cohort)


def thin_support_of(
    part: Part, own: np.ndarray, cohort: Callable[[], Followed]
) -> Iterator[JaxCausalWarning]:
    """`thin_support` for a solved part, with its ways forward."""
    weights, tilt = part.everyone(own), part.solution.notes.get(POPULATION)
    if is_thin(weights, None if tilt is None else part.everyone(tilt)):
        for warning in thin_support(own, cohort(), part.place):
            yield PositivityWarning(f"{warning}{for_large_weights(part, weights)}")


def weights_so_far(part: Part, last: int) -> Iterator[JaxCausalWarning]:
    """The cautions about the weights of a risk, in every period up to the one at `last`."""
    for position, reason in sorted(part.setup.checks.unsupported):
        if position <= last:
            raise IdentificationError(reason)
    if _is_weighted_by_time(part.setup):
        yield from _check_support(part, last)


def _check_support(part: Part, last: int | None) -> Iterator[JaxCausalWarning]:
    part = without_selection(part)
    arms = list(WeightSteps.of(part))
    yield from check_separation(part, arms, last)
    if part.setup.checks.rests_on != "outcome model" and part.setup.checks.weight_table is None:
        yield from check_mean_weights(arms, last)
        check_hidden_separation(arms, last)


def _is_weighted_by_time(setup: Setup) -> bool:
    """Whether a risk needs only the weights up to its time. A pooled hazard needs them all."""
    pooled = setup.checks.weight_table is not None or any(
        x.contrast for x in setup.checks.weighting_models
    )
    return setup.targets.timeline is not None and not pooled


def missed_past(
    cohort: Cohort, name: str, found: Persistence, *, refuse: bool = True
) -> Iterator[JaxCausalWarning]:
    """Whether a binary treatment goes on much more or less often than its model expects."""
    weights = cohort.subjects.weights[cohort.members]
    by_subject = weights * np.array(found._replace(variance=weights * found.variance))
    count, seen, expected, variance = cohort.total(by_subject.sum(axis=1))
    ten_rows = 10 * count / max(cohort.total(found.rows.sum()), 1)
    if abs(seen - expected) <= max(6 * np.sqrt(variance), 0.15 * count, ten_rows):
        return
    message = (
        f"Treatment continues{cohort.place} on {seen / count:.0%} of the rows after a treated "
        f"one, but the {name} model expects {expected / count:.0%}. Add "
        f"lag({cohort.roles.exposure}) to it."
    )
    if refuse and is_beyond_chance(cohort, by_subject[1] - by_subject[2], by_subject[0]):
        raise SpecificationError(message)
    yield ModelWarning(message)


def is_thin(weights: np.ndarray, tilt: np.ndarray | None = None) -> bool:
    """A `tilt` makes the weights unequal by design, which is no fault of theirs."""
    count = np.count_nonzero(weights) if tilt is None else effective_number(tilt * (weights > 0))
    least = max(0.1 * count, min(10, len(weights) / 5))
    return bool(effective_number(weights) < least)


def thin_support(
    own: np.ndarray,
    cohort: Followed,
    place: str | None = None,
    members: np.ndarray | slice = slice(None),
) -> Iterator[JaxCausalWarning]:
    """Warn if the weights, of which `own` are those at hand, rest on few subjects."""
    weights = cohort.everyone(own[members])
    place = cohort.place if place is None else place
    if is_thin(weights):
        weighted, effective = np.count_nonzero(weights), float(effective_number(weights))
        yield PositivityWarning(
            f"Support is thin{place}: {weighted} of {len(weights)} "
            f"{agreeing(len(weights), 'subject', 'subjects')} "
            f"{agreeing(weighted, 'carries', 'carry')} weight, and their effective number is "
            f"{effective:.1f}. The largest weight is {weights.max() / weights.sum():.0%} of the "
            f"total ({cohort.rows.who(own == weights.max())}). The estimate is fragile; see "
            "fit.diagnostics()."
        )


def check_weights(cohort: Cohort, setup: Setup, tag: str) -> None:
    """Once fitted, warn of thin support in an arm of a joint fit."""
    members = cohort.present[:, 0]

    def check(solution: Solution) -> Iterator[JaxCausalWarning]:
        return thin_support(
            solution.notes[SUBJECT_WEIGHTS.in_arm(tag)], cohort, cohort.place, members
        )

    if tag:
        setup.checks.of_solution.append(check)
