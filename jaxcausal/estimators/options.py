"""Ways to state a nuisance model other than by a bare formula."""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any

from jaxcausal.data.cohort import Cohort
from jaxcausal.data.syntax import Formula, quoted
from jaxcausal.errors import (
    DataError,
    DataWarning,
    SpecificationError,
    checked_keywords,
    nearest,
    one_of,
)
from jaxcausal.results.setup import Setup

FAMILIES = ("normal", "binary", "ordinal", "multinomial", "count", "bounded")


@dataclasses.dataclass(frozen=True, init=False)
class Regression:
    """A formula with its options. It can stand wherever a nuisance model's formula can.

    Args:
        family: "normal", "binary", "ordinal", "multinomial", "count" or "bounded". By default it
            follows from the column that is modelled.
        per_period: True for separate coefficients in each period, False for shared ones. By default
            the formula is read as it stands, except in iterated outcome regressions.
    """

    formula: str
    family: str | None
    per_period: bool | None

    @checked_keywords
    def __init__(
        self, formula: str, *, family: str | None = None, per_period: bool | None = None
    ) -> None:
        self.__dict__.update(
            formula=formula,
            family=one_of("family", family, (None, *FAMILIES)),
            per_period=one_of("per_period", per_period, (None, True, False)),
        )


@dataclasses.dataclass(frozen=True)
class Known:
    """Treatment probabilities fixed by design, in place of a fitted model.

    `probability` is that of treatment 1, as a number or a column. For more levels it is a dict from
    each level to its number or column.
    """

    probability: Any


def text_of(model: Any) -> Any:
    """A model as the user wrote it, less the options of a `Regression`."""
    return model.formula if isinstance(model, Regression) else model


def formula_of(
    model: Any, cohort: Cohort, name: str, families: Sequence[str]
) -> tuple[str, str | None]:
    """A model's formula, expanded if it is `per_period`, and its family if one is stated."""
    if not isinstance(model, Regression):
        return cohort.parse(model, name).text, None
    if model.family is not None and model.family not in families:
        raise SpecificationError(
            f"The {name} model cannot have family={model.family!r}. Use {' or '.join(families)}."
        )
    text, time = cohort.parse(model.formula, name).text.strip().lstrip("~"), cohort.roles.time
    if model.per_period and time is not None:
        period = f"C({quoted(time)})"
        text = period if text.strip() == "1" else f"{period} + {period}:({text})"
    return text, model.family


def warn_if_it_reads_outcome(cohort: Cohort, setup: Setup, formula: Formula) -> None:
    """For a model of what precedes the last treatment."""
    if (name := cohort.roles.outcome) in formula.expression.columns(current=True):
        setup.warnings.append(
            DataWarning(
                f"The {formula.model} model uses {name!r}, whose value in the last period is the "
                "outcome itself, so that period's treatment can have no effect. If it was measured "
                f"after the treatment, use lag({name})."
            )
        )


def check_covariate(cohort: Cohort, name: str, current: Collection[str], order: list[str]) -> None:
    """A covariate's law may use, of the `current` row, only the covariates listed before it."""
    roles, columns = cohort.roles, cohort.rows.names
    if name not in columns:
        raise DataError(
            f"covariates= names {name!r}, which is not a column. {nearest(name, columns)}"
        )
    if name in (roles.exposure, roles.time, roles.id, roles.arm):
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
