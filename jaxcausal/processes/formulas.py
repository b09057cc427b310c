"""A nuisance model as the text of a formula."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import (
    SpecificationError,
)
from jaxcausal.formulas.regression import Regression
from jaxcausal.formulas.syntax import quoted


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
