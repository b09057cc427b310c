"""From `outcome=` and `distribution=` to the law of Y(d), and a starting value of psi."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.estimators.nested.blips import Blip, FormulaBlip
from jaxcausal.estimators.nested.marginal_likelihood.covariates import require_intercept
from jaxcausal.estimators.nested.marginal_likelihood.outcomes import Outcome
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results.setup import Setup


def distinct(cohort: Cohort, known: np.ndarray) -> np.ndarray:
    """The distinct known outcomes, or a few of them if there are many."""
    return cohort.distinct(cohort.outcome[known], most=8)


def build_outcome(
    cohort: Cohort, setup: Setup, spec: Any, y: np.ndarray, known: np.ndarray, untreated: np.ndarray
) -> tuple[str, Outcome, bool]:
    """The formula, the law, and whether it needs positive values. H is y for the `untreated`."""
    column, levels = cohort.roles.outcome, distinct(cohort, known)
    if len(levels) < 2:
        raise IdentificationError(
            f"The outcome {column!r} is {levels[0]:g} for everyone{cohort.place} whose Y(d) is "
            f"known (see {cohort.where(known)}), so it has no law to fit."
        )
    if getattr(spec.outcome, "per_period", None):
        raise SpecificationError("Y(d) has one value per subject, so outcome= is not per_period.")
    text, stated = formula_of(spec.outcome, cohort, "outcome", ("normal", "binary"))
    first = cohort.in_period(0)
    design = cohort.matrix(text, first, "outcome", past=True).design(first & known[:, None])
    design = design.replace(columns=design.columns[:, :, :1], rows=design.rows[:, :1])
    require_intercept(design)
    family = stated if spec.distribution is None else spec.distribution
    if family is None:
        two = len(levels) == 2 and (list(levels) == [0, 1] or cohort.count(known) > 4)
        family = "binary" if two else "normal"
    outcome: Outcome
    if not isinstance(family, str):
        from jaxcausal.estimators.nested.marginal_likelihood.distributions import numpyro_outcome

        outcome, positive = numpyro_outcome(cohort, family, design, y, untreated)
        family = f"{outcome.kind.__name__} with a regression of its {outcome.names[0]}"
    elif family == "binary":
        if len(levels) > 2:
            raise DataError(
                f"distribution='binary' needs two values, but the outcome {column!r} has more "
                f"(see {cohort.where(known & (y > levels[1]))})."
            )
        low, gap, positive = levels[0], levels[1] - levels[0], False
        outcome = Outcome(design=design, family=family, origin=low, unit=gap, atoms=levels)
    else:
        positive = family == "lognormal"
        if positive and np.any(bad := untreated & (y <= 0)):
            raise DataError(
                f"A log-normal Y(d) is positive, but the outcome {column!r} of {cohort.where(bad)} "
                f"is {y[bad][0]:g}."
            )
        origin, unit = cohort.moments(np.log(y[known & (y > 0)]) if positive else y[known])
        outcome = Outcome(design=design, family=family, origin=origin, unit=unit)
    if spec._has_blip and outcome.atoms is not None:
        raise SpecificationError(
            f"A blip maps the quantiles of a continuous outcome, but {column!r} is discrete. Leave "
            "out the blip, or use SNMM."
        )
    setup.terms["outcome"] = (*design.shown_terms, *outcome.extras)
    setup.models["outcome"] = f"{family}, {text}"
    return text, outcome, positive


def linear_start(
    cohort: Cohort, blip: Blip | None, y: np.ndarray, known: np.ndarray, positive: bool
) -> tuple[Blip | None, np.ndarray | None]:
    """For H = y - exposure psi: the blip started at least squares, and the exposure.

    If H must be `positive`, the start is moved until it is.
    """
    if not isinstance(blip, FormulaBlip):
        return blip, None
    exposure = blip.size * np.einsum("knt,nt->nk", blip.columns, blip.dose)
    centre, spread = cohort.moments(y[known])
    design = np.column_stack([np.ones(len(y)), exposure / spread])[known]
    gram, moments = map(cohort.total, (design.T @ design, design.T @ (y[known] - centre) / spread))
    start = np.linalg.lstsq(gram, moments, rcond=1e-10)[0][1:]
    if not positive:
        return blip.replace(start=start), exposure
    shifts = [sign * 2.0**k * np.eye(len(start))[0] for k in range(-4, 5) for sign in (-1, 1)]
    for candidate in (start, 0 * start, *shifts):
        if not cohort.any(y - exposure @ candidate <= 0):
            return blip.replace(start=candidate), exposure
    raise DataError(
        f"Y(d) must be positive, but no shift makes the outcome {cohort.roles.outcome!r} of "
        f"{cohort.where(y <= 0)} so. Use another distribution."
    )
