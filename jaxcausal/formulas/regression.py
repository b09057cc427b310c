"""A formula with its options."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, TypeAlias, get_args

from jaxcausal.errors import (
    checked_keywords,
    one_of,
)

Family: TypeAlias = Literal["normal", "binary", "ordinal", "multinomial", "count", "bounded"]
FAMILIES: tuple[Family, ...] = get_args(Family)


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
    family: Family | None
    per_period: bool | None

    @checked_keywords
    def __init__(
        self, formula: str, *, family: Family | None = None, per_period: bool | None = None
    ) -> None:
        self.__dict__.update(
            formula=formula,
            family=one_of("family", family, (None, *FAMILIES)),
            per_period=one_of("per_period", per_period, (None, True, False)),
        )


ModelFormula: TypeAlias = str | Regression


def text_of(model: Any) -> Any:
    """A model as the user wrote it, less the options of a `Regression`."""
    return model.formula if isinstance(model, Regression) else model
