"""Ways to state a nuisance model other than by a bare formula."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import SpecificationError, checked_keywords, one_of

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
        period = f"C({time})" if time.isidentifier() else f"C(`{time}`)"
        text = period if text.strip() == "1" else f"{period} + {period}:({text})"
    return text, model.family
