"""The functions that a formula may call."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from jaxcausal.limits import require_at_most

LARGEST_BASIS = 100  # the df or the degree of a spline or a polynomial

# R's names for the same functions.
FROM_R = {"factor": "C", "as.factor": "C", "ifelse": "where", "pmin": "minimum", "pmax": "maximum"}

_NATURAL_SPLINE = "For a natural spline with 3 terms, write cr(x, df=3, constraints='center')."
# What to write for those of R's functions that have no exact twin.
IN_PLACE_OF = {
    **dict.fromkeys(("ns", "rcs", "s"), _NATURAL_SPLINE),
    "c": "Write a list as [1, 2], and a choice of values as (x == 1) | (x == 2).",
    "relevel": "Choose the reference level with C(x, contr.treatment('level')).",
    "cut": "Write a term for each cut, as in I(x > 50) + I(x > 65).",
    "is.na": "Write missing(x).",
    "cumsum": "Write cum(x).",
    "interaction": "Write C(x):C(z).",
    **dict.fromkeys(("as.numeric", "as.integer"), "A condition is a number already: I(x > 0)."),
}


def _limited(name: str, transform: Callable[..., Any]) -> Callable[..., Any]:
    """A basis whose size is checked before it is built."""

    @functools.wraps(transform)
    def limited(x: Any, *arguments: Any, **options: Any) -> Any:
        for size in (*arguments[:1], options.get("df"), options.get("degree")):
            if isinstance(size, int | np.integer):
                remedy = "A few are usually enough."
                require_at_most(int(size), LARGEST_BASIS, f"terms in {name}()", remedy)
        return transform(x, *arguments, **options)

    return limited


def _beside_an_intercept(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A cubic spline's columns add up to 1, so like a factor it drops one for an intercept."""

    @functools.wraps(spline)
    def marked(x: Any, *arguments: Any, **options: Any) -> Any:
        basis = spline(x, *arguments, **options)
        if options.get("constraints") is not None:
            return basis
        return FactorValues(basis, spans_intercept=True, drop_field=1)

    return marked


FUNCTIONS: dict[str, Any] = {
    **{name: value for name, value in TRANSFORMS.items() if name != "lag"},
    **{name: _limited(name, TRANSFORMS[name]) for name in ("bs", "poly")},
    **{name: _limited(name, _beside_an_intercept(TRANSFORMS[name])) for name in ("cr", "cs", "cc")},
    "exp10": lambda x: 10.0**x,  # formulaic's own gives x**10
    "sqrt": np.sqrt,
    "abs": np.abs,
    "log1p": np.log1p,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "where": np.where,
}
