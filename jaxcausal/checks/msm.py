"""Cautions about a marginal structural model and the numerator of its weights."""

from __future__ import annotations

from jaxcausal.checks.covariates import restates_treatment, time_varying
from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import ModelWarning, SpecificationError
from jaxcausal.formulas.regression import text_of
from jaxcausal.regimes.known import Known, TreatmentFormula
from jaxcausal.results.setup import Setup


def check_structural(cohort: Cohort, structural: str) -> None:
    """A marginal model takes the treatment history and baseline covariates alone."""
    roles, expression = cohort.roles, cohort.parse(structural, "structural").expression
    if roles.outcome in expression.after_baseline():
        raise SpecificationError(f"The structural model cannot use the outcome {roles.outcome!r}.")
    for name, cells in time_varying(cohort, expression).items():
        raise SpecificationError(
            f"The structural model uses {name!r}, which changes over time (see "
            f"{cohort.where(cells)}). Conditioning on what treatment may have changed biases "
            f"the effect. Write baseline({name}) for its first value, and past treatment as "
            f"lag({roles.exposure}) or cum({roles.exposure})."
        )


def check_numerator(
    cohort: Cohort, setup: Setup, numerator: TreatmentFormula | None, structural: str
) -> None:
    """The weights leave confounding by whatever the numerator conditions on."""
    if numerator is None or isinstance(numerator, Known):
        return
    roles, expression = cohort.roles, cohort.parse(text_of(numerator), "numerator").expression
    varying = time_varying(cohort, expression)
    for name, cells in varying.items():
        setup.warnings.append(
            ModelWarning(
                f"The numerator uses {name!r}, which changes over time (see "
                f"{cohort.where(cells)}), so the weights do not remove confounding by it and "
                f"the estimates are biased. Remove it, or write baseline({name})."
            )
        )
    adjusted = cohort.parse(structural, "structural").expression.columns()
    exempt = {roles.exposure, roles.time, roles.arm, *varying, *adjusted}
    for name in sorted(name for name in expression.columns() if name not in exempt):
        if not restates_treatment(cohort, name):
            setup.warnings.append(
                ModelWarning(
                    f"The numerator uses {name!r} but the structural model does not, so "
                    "confounding by it remains and the estimates are biased. Put it in both, "
                    "or in neither."
                )
            )


def check_dose(cohort: Cohort, setup: Setup, numerator: TreatmentFormula | None) -> None:
    if numerator is None:
        raise SpecificationError(
            "Unstabilised weights for a dose have infinite variance. Give numerator=, if only '1'."
        )
    share = cohort.count(cohort.coded == 0) / cohort.count(cohort.present)
    if share > 0.5:
        setup.warnings.append(
            ModelWarning(
                f"The dose {cohort.roles.exposure!r} is 0 in {share:.0%} of rows{cohort.place}, "
                "so a normal density cannot describe it. Group it into a few levels."
            )
        )
