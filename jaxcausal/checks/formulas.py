"""Cautions about the columns that a formula reads."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    nearest,
)
from jaxcausal.formulas.regression import text_in
from jaxcausal.formulas.syntax import Formula


def warn_if_it_reads_outcome(cohort: Cohort, setup: Setup, formula: Formula) -> None:
    """For a model of what precedes the last treatment."""
    if (name := cohort.roles.outcome) in formula.expression.columns(current=True):
        setup.account.warnings.append(
            DataWarning(
                f"The {formula.model} model uses {name!r}, whose value in the last period is the "
                "outcome itself, so that period's treatment can have no effect. If it was measured "
                f"after the treatment, use lag({name})."
            )
        )


def warn_if_last_reads_outcome(cohort: Cohort, setup: Setup, model: Any, name: str) -> None:
    """The same for a model that may have a formula for each period."""
    last = text_in(model, len(cohort.periods) - 1)
    warn_if_it_reads_outcome(cohort, setup, cohort.parse(last, name))


def check_covariate(cohort: Cohort, name: str, current: Collection[str], order: list[str]) -> None:
    """A covariate's law may use, of the `current` row, only the covariates listed before it."""
    roles, columns = cohort.roles, cohort.rows.names
    if name not in columns:
        raise DataError(
            f"covariates= names {name!r}, which is not a column. {nearest(name, columns)}"
        )
    if name in (*roles.treatments, roles.time, roles.id, roles.arm):
        raise SpecificationError(
            f"{name!r} cannot be among the covariates: the treatment, the time, the id and the arm "
            "have no law to fit."
        )
    for later in (other for other in order[order.index(name) :] if other in current):
        remedy = "" if later == name else f", or list {later!r} before {name!r}"
        raise SpecificationError(
            f"The model of covariate {name!r} uses the current value of {later!r}, which does not "
            f"come before it. Write lag({later}) or lag(cum({later})){remedy}."
        )
