"""A formula with its options."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, get_args

from jaxcausal.errors import (
    checked_keywords,
    one_of,
)

Family: TypeAlias = Literal[
    "normal", "binary", "ordinal", "multinomial", "count", "negative_binomial", "bounded"
]
FAMILIES: tuple[Family, ...] = get_args(Family)


@dataclasses.dataclass(frozen=True, init=False)
class Regression:
    """A formula with its options. It can stand wherever a supporting model's formula can.

    Args:
        formula: The right-hand side of the regression.
        family: "normal" is linear with a constant variance, "binary" is logistic, and "multinomial"
            is a multinomial logit. "count" is Poisson and "negative_binomial" allows for more
            spread, both with a log link. "bounded" is a beta law with a logit link, from 0 to 1
            unless the estimator has other `bounds`. "ordinal" has proportional odds: the log odds
            of a level or a higher one are the linear predictor minus that level's `cut`, which is 0
            for the second level. By default the family follows from the column.
        per_period: True gives each period its own coefficients, and False shares them. By default
            they are shared, except in the iterated regressions of `ICE`, `DoublyRobust` and `TMLE`
            and in `OptimalRegime`.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> marker = jc.Regression("lag(x) + lag(cum(x))", per_period=True)
        >>> fit = jc.GFormula(covariates={"x": marker}, outcome="x + cum(x)").fit(data)
        >>> print(fit.params["difference"].round(1))
        0.0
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


@dataclasses.dataclass(frozen=True, init=False)
class PeriodFormulas(Regression):
    """A user's list, with a formula for each period. `formula` has the terms of them all."""

    formulas: tuple[str, ...]

    def __init__(self, formulas: Sequence[str]) -> None:
        formulas = tuple(text.strip().removeprefix("~").strip() for text in formulas)
        super().__init__(" + ".join(dict.fromkeys(formulas)), per_period=True)
        self.__dict__.update(formulas=formulas)


ModelFormula: TypeAlias = str | Regression

# The same, or a list with a formula for each period.
ModelFormulas: TypeAlias = ModelFormula | Sequence[str]


def text_in(model: Any, period: int) -> Any:
    """The formula of the period at this position."""
    return model.formulas[period] if isinstance(model, PeriodFormulas) else text_of(model)


def described(model: Any, text: str) -> str:
    """The `text` of a model for its summary, or else its formula in each period."""
    if not isinstance(model, PeriodFormulas):
        return text
    return " | ".join(model.formulas) if len(set(model.formulas)) > 1 else model.formula


def text_of(model: Any) -> Any:
    """A model as the user wrote it, less the options of a `Regression`."""
    return model.formula if isinstance(model, Regression) else model
