"""Warnings about fitted models of treatment and loss, and about the weights that they give."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.data.whole_study import WholeStudy
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.results.analysis import Part, place
from jaxcausal.results.diagnostics import covariates_of, design_of, weight_factors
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
            sampling = cohort.subjects.weights[cohort.members][members]
            weights = solution.notes[note + tag][members, None] / share
            if (mean := means_far_from_one(cohort, sampling, weights)[0]) != 1:
                yield _not_one(place(cohort.arm, setup.regime), mean)

    setup.checks.append(check)


def weights_so_far(part: Part, last: int) -> Iterator[ModelWarning]:
    """The same for a risk through the period at `last`, which rests on every period up to it.

    Treatment weights keep their mean of 1 wherever follow-up ends.
    """
    setup = part.setup
    if setup.mean_weight is None or setup.timeline is None:
        return
    if setup.parameters:  # the models are then of those whose status at `last` is known
        weights = part.solution.notes["risk weights"][:, None]
    else:
        (weighting,) = (x for x in setup.weighting_models if x.name == "propensity")
        weights = weight_factors(part, weighting)[:, : last + 1].cumprod(axis=1)
    sampling = part.problem.fetch(part.problem.sampling)
    means = means_far_from_one(part, sampling, weights / setup.mean_weight)
    if means[worst := int(np.argmax(np.abs(means - 1)))] != 1:
        when = setup.timeline.when(last if setup.parameters else worst)
        yield _not_one(part.place, means[worst], f" by {when},")


def means_far_from_one(
    study: WholeStudy, sampling: np.ndarray, weights: np.ndarray, near: float = 0.25
) -> np.ndarray:
    """The mean of each column of weights, with 1 for one that is `near` 1 or could be chance."""
    shares = sampling / study.total(sampling.sum())
    means = study.total(shares @ weights)
    se = np.sqrt(study.total(shares**2 @ (weights - means) ** 2))
    return np.where(np.abs(means - 1) > np.maximum(near, 5 * se), means, 1.0)


def _not_one(where: str, mean: float, when: str = "") -> ModelWarning:
    return ModelWarning(
        f"The weights{where} have mean {mean:.3g}{when} where it should be 1. Either a model for "
        "treatment or loss is wrong, or some treatment histories never occur. See "
        "fit.diagnostics()."
    )
