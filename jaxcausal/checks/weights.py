"""Warnings about fitted models of treatment and loss, and about the weights that they give."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.analysis import Part, place
from jaxcausal.results.diagnostics import covariates_of, design_of
from jaxcausal.results.setup import Setup, WeightingModel

SEPARATED = 1e-4  # a fitted probability below this is taken for zero


def _culprit(part: Part, weighting: WeightingModel, cells: np.ndarray) -> str:
    """The term that contributes most to the linear predictor in the marked cells."""
    design, coefficients = design_of(part, weighting), part.solution.reports.get(weighting.name)
    if design is None or coefficients is None or len(coefficients) != design.size:
        return ""
    marked, at_risk = (part.by_period(x) for x in (cells, weighting.rows))
    if design.per_period and np.all((marked == 0) | (marked == at_risk)):
        return ", through a whole period"
    positions, values = covariates_of(part, design)
    if not len(positions):
        return ""
    contribution = np.abs(coefficients[positions] * part.total(values[:, cells].sum(axis=1)))
    return f", mainly through {design.terms[positions[np.argmax(contribution)]]}"


def weight_warnings(part: Part, cohort: Any) -> Iterator[JaxCausalWarning]:
    """Separation, periods that a model plainly misses, and weights that rest on few subjects."""
    notes = part.solution.notes
    for weighting in part.setup.weighting_models:
        support = notes[weighting.name]
        if part.any(hopeless := weighting.rows & (support < SEPARATED)):
            yield PositivityWarning(
                f"Positivity fails{part.place}: the {weighting.name} model separates the data"
                f"{_culprit(part, weighting, hopeless)}. {part.count(hopeless)} rows (such as "
                f"{cohort.where(hopeless)}) have almost no chance of staying on the regime and in "
                "follow-up, so nobody in the data stands for them. Restrict the population, or "
                "merge rare levels."
            )
        if f"{weighting.name} weight" not in notes:
            quiet = part.by_period(weighting.events) == 0
            yield from missed_period(cohort, weighting.name, quiet, (1 - support) * weighting.rows)
    if "weights" in notes:
        yield from thin_support(notes["weights"], cohort, part.place)


def missed_period(
    cohort: Any, name: str, alike: np.ndarray, otherwise: np.ndarray
) -> Iterator[JaxCausalWarning]:
    """In the periods marked `alike` all do the same. `otherwise` is each row's chance not to."""
    expected = cohort.by_period(otherwise) * alike
    if expected.max() > 12:
        yield ModelWarning(
            f"The {name} model{cohort.place} expects {expected.max():.0f} events"
            f"{cohort.period(int(expected.argmax()))}, where there are none. Give it an "
            f"intercept per period with C({cohort.roles.time})."
        )


def missed_past(
    cohort: Any, name: str, repeats: np.ndarray, own: np.ndarray
) -> Iterator[JaxCausalWarning]:
    """On the rows after a treated one: who `repeats` a binary treatment, and their `own` chance."""
    chance = np.where(repeats, own, 1 - own)
    sums = np.array([len(own), repeats.sum(), chance.sum(), (chance * (1 - chance)).sum()])
    count, seen, expected, variance = cohort.total(sums)
    if abs(seen - expected) > max(6 * np.sqrt(variance), 0.15 * count, 10):
        yield ModelWarning(
            f"Treatment continues{cohort.place} on {seen / count:.0%} of the rows after a treated "
            f"one, but the {name} model expects {expected / count:.0%}. Add "
            f"lag({cohort.roles.exposure}) to it."
        )


def thin_support(
    own: np.ndarray, cohort: Any, place: str | None = None, members: Any = slice(None)
) -> Iterator[JaxCausalWarning]:
    """Warn if the weights, of which `own` are those at hand, rest on few subjects."""
    weights = cohort.everyone(own[members])
    place = cohort.place if place is None else place
    counted, effective = np.count_nonzero(weights), float(effective_number(weights))
    if effective < max(0.1 * counted, min(10, len(weights) / 5)):
        yield PositivityWarning(
            f"Support is thin{place}: {counted} of {len(weights)} subjects carry weight, "
            f"and their effective number is {effective:.1f}. The largest weight is "
            f"{weights.max() / weights.sum():.0%} of the total "
            f"({cohort.rows.who(own == weights.max())}). The estimate and its "
            "standard error are unreliable; see fit.diagnostics()."
        )


def check_weights(
    cohort: Cohort, setup: Setup, tag: str, note: str | None, share: float = 1.0
) -> None:
    """Once fitted, warn of thin support in a joint fit's arm, and if `note` is far from mean 1.

    The weights for a subgroup are first divided by its `share`.
    """
    members = cohort.present[:, 0]

    def check(solution: Solution) -> Iterator[JaxCausalWarning]:
        if tag:
            yield from thin_support(solution.notes[f"weights{tag}"], cohort, cohort.place, members)
        if note is not None:
            yield from _far_from_one(cohort, setup, solution.notes[note + tag] / share)

    setup.checks.append(check)


def check_weights_so_far(support: RegimeSupport, setup: Setup) -> None:
    """The same for an event. Treatment weights keep their mean of 1 wherever follow-up ends."""
    cohort = support.cohort
    rows = support.at_risk & (np.arange(len(cohort.periods)) < len(support.followers))

    def check(solution: Solution) -> Iterator[JaxCausalWarning]:
        weights = np.where(rows, solution.notes["propensity weight"], 1.0).prod(axis=1)
        yield from _far_from_one(cohort, setup, weights / support.share)

    if "phi3" not in setup.active:  # or else the model is of complete cases
        setup.checks.append(check)


def _far_from_one(cohort: Cohort, setup: Setup, own: np.ndarray) -> Iterator[ModelWarning]:
    members = cohort.present[:, 0]
    weights = cohort.everyone(own[members])
    sampling = cohort.everyone(cohort.subjects.weights[cohort.members][members])
    shares = sampling / sampling.sum()
    mean = shares @ weights
    if abs(mean - 1) > max(0.25, 5 * np.linalg.norm(shares * (weights - mean))):
        yield ModelWarning(
            f"The weights{place(cohort.arm, setup.regime)} have mean {mean:.3g} where it should be "
            "1. Either a model for treatment or loss is wrong, or some treatment histories never "
            "occur. See fit.diagnostics()."
        )
