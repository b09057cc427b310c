"""From `outcome=` and `distribution=` to the law of Y(d)."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.estimators.nested.marginal_likelihood.covariate_models import require_intercept
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.estimators.nested.marginal_likelihood.outcome_law import (
    NumPyroDistribution,
    OutcomeLaw,
)
from jaxcausal.processes.formulas import formula_of


def build_outcome(
    spec: LikelihoodKeywords,
    cohort: Cohort,
    setup: Setup,
    y: np.ndarray,
    known: np.ndarray,
    untreated: np.ndarray,
) -> tuple[str, OutcomeLaw, bool]:
    """The formula, the law, and whether it needs positive values. H is y for the `untreated`."""
    column, levels = cohort.roles.outcome, cohort.distinct(cohort.outcome[known], most=8)
    if len(levels) < 2:
        raise IdentificationError(
            f"The outcome {column!r} is {levels[0]:g} for everyone{cohort.place} whose Y(d) is "
            f"known (see {cohort.where(known)}), so it has no law to fit."
        )
    model = "1" if spec.outcome is None else spec.outcome
    if getattr(model, "per_period", None):
        raise SpecificationError("Y(d) has one value per subject, so outcome= is not per_period.")
    text, stated = formula_of(model, cohort, "outcome", ("normal", "binary"))
    first = cohort.in_period(0)
    design = cohort.matrix(text, first, "outcome", past=True).design(first & known[:, None])
    design = design.on_rows(design.columns[:, :, :1], design.rows[:, :1])
    require_intercept(design)
    family: str | NumPyroDistribution | None = (
        stated if spec.distribution is None else spec.distribution
    )
    if family is None:
        two = len(levels) == 2 and (list(levels) == [0, 1] or cohort.count(known) > 4)
        family = "binary" if two else "normal"
    outcome: OutcomeLaw
    if not isinstance(family, str):
        from jaxcausal.estimators.nested.marginal_likelihood.numpyro_law import numpyro_law

        outcome, positive = numpyro_law(cohort, family, design, y, untreated)
        family = f"{outcome.kind.__name__} with a regression of its {outcome.names[0]}"
    elif family == "binary":
        if len(levels) > 2:
            raise DataError(
                f"distribution='binary' needs two values, but the outcome {column!r} has more "
                f"(see {cohort.where(known & (y > levels[1]))})."
            )
        low, gap, positive = levels[0], levels[1] - levels[0], False
        outcome = OutcomeLaw(design=design, family=family, origin=low, unit=gap, atoms=levels)
    else:
        positive = family == "lognormal"
        if positive and np.any(bad := untreated & (y <= 0)):
            raise DataError(
                f"A log-normal Y(d) is positive, but the outcome {column!r} of {cohort.where(bad)} "
                f"is {y[bad][0]:g}."
            )
        origin, unit = cohort.moments(np.log(y[known & (y > 0)]) if positive else y[known])
        outcome = OutcomeLaw(design=design, family=family, origin=origin, unit=unit)
    if spec._has_blip and outcome.atoms is not None:
        raise SpecificationError(
            f"A blip maps the quantiles of a continuous outcome, but {column!r} is discrete. Leave "
            "out the blip, or use SNMM."
        )
    setup.account.terms["outcome"] = (*design.shown_terms, *outcome.extras)
    setup.account.models["outcome"] = f"{family}, {text}"
    return text, outcome, positive
