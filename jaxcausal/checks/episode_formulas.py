"""Cautions about the columns that a formula reads from start-stop rows."""

from __future__ import annotations

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.syntax import quoted
from jaxcausal.wording import agreeing


def _changing(cohort: Histories, formula: str, model: str) -> list[str]:
    used = cohort.parse(formula, model, past=False).expression.after_baseline()
    return [name for name in sorted(used) if cohort.is_covariate_that_changes(name)]


def require_marginal(cohort: Histories, structural: str) -> None:
    """A marginal structural model has the treatment, and no covariate that changes over time."""
    for column in _changing(cohort, structural, "structural"):
        raise SpecificationError(
            f"The structural model uses {column!r}, which changes over time "
            f"({cohort.where(cohort.varies(column))}). A marginal model takes only the "
            f"treatment and baseline covariates: use baseline({column}), or SNFTM."
        )
    treatment = cohort.roles.treatment
    if treatment not in cohort.parse(structural, "structural", past=False).expression.columns():
        raise SpecificationError(
            f"The structural model {structural!r} must use the treatment {treatment!r}: the "
            "weights remove confounding, but nobody is censored for changing treatment. Write "
            f"'{structural} + {quoted(treatment)}'."
        )


def require_baseline_numerator(cohort: Histories, numerator: str) -> None:
    """The weights leave confounding by whatever their numerator conditions on."""
    for column in _changing(cohort, numerator, "numerator"):
        raise SpecificationError(
            f"The numerator uses {column!r}, which changes over time, so the weights would "
            f"leave its confounding in. Remove it, or use baseline({column})."
        )


def check_numerator(cohort: Histories, numerator: str, structural: str, strata: list[str]) -> None:
    """The structural model must adjust for what the numerator conditions on."""
    used = cohort.parse(numerator, "numerator").expression.columns()
    require_baseline_numerator(cohort, numerator)
    adjusted = cohort.parse(structural, "structural", past=False).expression.columns() | {*strata}
    extra = [x for x in sorted(used - adjusted) if x != cohort.roles.arm and not cohort.is_time(x)]
    if extra:
        them = agreeing(len(extra), "it", "them")
        raise SpecificationError(
            f"The numerator uses {', '.join(extra)}, but the structural model does not, so "
            f"confounding by {them} would stay in. Add {them} to structural=, or take {them} out "
            "of numerator=."
        )


def refuse_arm_terms(cohort: Histories, formula: str, model: str) -> None:
    """Within one arm, the arm's terms of an effect or of a selection function would vanish."""
    arm, used = cohort.roles.arm, cohort.parse(formula, model, past=False).expression.columns()
    if cohort.arm is not None and arm in used:
        raise SpecificationError(
            f"The {model} model uses the arm {arm!r}, but each arm is fitted apart, so those terms "
            "would vanish. Remove them. Each arm has its own psi, which fit.contrast() compares, "
            "and phi3 may be a dict by arm."
        )
