"""Splines and polynomials as nodes. Each is a polynomial between its knots, read off formulaic."""

from __future__ import annotations

import ast
from collections.abc import Mapping
from typing import Any

import numpy as np
from formulaic.transforms import basis_spline, stateful_transform

from jaxcausal.estimators.regimes.gformula.terms.arithmetic import (
    Pool,
    UntraceableError,
    literal,
)
from jaxcausal.estimators.regimes.gformula.terms.nodes import Node
from jaxcausal.formulas.transforms import FUNCTIONS

BASES = ("bs", "cr", "cs", "cc", "poly")
HIGHEST_DEGREE = 10  # beyond it, powers lose too many digits


@stateful_transform
def _level_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """bs(), held level beyond its boundary knots unless the formula says how to extrapolate."""
    if options.get("extrapolation", "raise") == "raise":
        x = np.clip(x, _state["lower_bound"], _state["upper_bound"])
    return basis_spline(x, *arguments, _state=_state, **options)


SIMULATED_FUNCTIONS = FUNCTIONS | {"bs": _level_spline}


def basis(
    pool: Pool, call: ast.Call, x: Node, state: Mapping[str, Any], reduced: bool
) -> tuple[Node, int]:
    """The block of a call in `BASES`, and its number of columns."""
    name, arguments = ast.unparse(call.func), list(map(literal, call.args[1:]))
    options = {str(k.arg): literal(k.value) for k in call.keywords if k.arg not in state}
    if len(arguments) > 1:
        raise UntraceableError
    degree = options.get("degree", (*arguments, 1)[0] if name == "poly" else 3)
    if degree > HIGHEST_DEGREE:
        raise UntraceableError
    if name != "bs" and options.get("extrapolation") == "raise":
        options["extrapolation"] = "na"
    knots = np.unique(state.get("knots", []))
    if state.get("cyclic") and options.get("extrapolation", "extend") == "extend":
        x = _wrapped(pool, x, knots[0], knots[-1])
    centres, reaches = _frames(knots, state)
    points = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    samples = (centres + reaches * points[:, None]).ravel()
    built = SIMULATED_FUNCTIONS[name](samples, *arguments, _state=dict(state), **options)
    values = _columns(built, reduced).reshape(-1, len(points), len(centres))
    coefficients = np.einsum("dp,cpi->dci", np.linalg.inv(np.vander(points)), values)
    frames = [centres, np.where(reaches > 0, reaches, 1.0)]
    return ("pieces", *map(pool.table, (knots, frames, coefficients)), x), len(values)


def _frames(knots: np.ndarray, state: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each piece, and how far from that it is sampled."""
    if len(knots):
        span = np.ptp(knots) or 1.0
        ends = np.repeat([knots[0] - span, *knots, knots[-1] + span], 2)[1:-1]
        return (ends[1:] + ends[:-1]) / 2, np.diff(ends) / 2
    if "alpha" not in state:  # raw powers
        return np.zeros(1), np.ones(1)
    return np.array([state["alpha"][0]]), np.sqrt([state["norms2"][1] / state["norms2"][0]])


def _wrapped(pool: Pool, x: Node, low: float, high: float) -> Node:
    start = pool.number(low)
    return ("add", start, ("mod", ("subtract", x, start), pool.number(high - low)))


def _columns(built: Any, reduced: bool) -> np.ndarray:
    if not isinstance(built, dict):
        return np.asarray(built).T
    about = built.__formulaic_metadata__  # type: ignore[attr-defined]
    dropped = about.drop_field if reduced and about.spans_intercept else None
    return np.array([column for field, column in built.items() if field != dropped])
