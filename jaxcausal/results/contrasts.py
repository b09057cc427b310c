"""A user's function of the estimates, with its Jacobian for the delta method."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Map
from jaxcausal.analysis.labels import Label
from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.keywords import Named, Terms
from jaxcausal.results.contrast_meanings import contrast_meanings
from jaxcausal.results.meanings import Meanings

# It reads the estimates by label, and returns a number, or several in a list or a dict.
ContrastFunction: TypeAlias = Callable[[Named], Terms | pd.Series]


class Contrast(NamedTuple):
    labels: list[Label]
    evaluate: Map
    meanings: Meanings

    @classmethod
    def of(
        cls, function: ContrastFunction, params: pd.Series, se: np.ndarray, meanings: Meanings
    ) -> Contrast:
        """A function of estimates that have these standard errors and meanings."""
        if not callable(function):
            raise SpecificationError(
                f"contrast needs a function of the estimates, as in lambda p: 2 * "
                f"p[{params.index[-1]!r}], not {function!r}."
            )
        names, evaluate = _differentiated(snapshot(function), params, se)
        found = contrast_meanings(names, evaluate, params.to_numpy(), se, meanings)
        return cls([Label(name) for name in names], evaluate, found)


class _Params(dict):
    def __missing__(self, key: Any) -> Any:
        raise SpecificationError(f"The fit has no parameter {key!r}. {nearest(key, self)}")


def _named(result: Any) -> dict[str, Any]:
    if isinstance(result, Mapping | pd.Series):
        return {str(name): value for name, value in result.items()}
    if isinstance(result, list | tuple) or np.ndim(result) == 1:
        return {f"contrast[{i}]": value for i, value in enumerate(result)}
    return {"contrast": result}


def _differentiated(
    function: Callable[[Any], Any], params: pd.Series, se: np.ndarray
) -> tuple[list[str], Map]:
    """The labels of `function(params)`, and the map that evaluates and differentiates it.

    A function that JAX cannot trace (it calls NumPy or pandas) gets central differences.
    """
    names: Sequence[str] = list(params.index)
    labels: list[str] = []

    def traced(values: Any) -> tuple[Any, Any]:
        result = _named(function(_Params(zip(names, values, strict=True))))
        labels[:] = result
        stacked = jnp.stack([jnp.asarray(value, float).reshape(()) for value in result.values()])
        return stacked, stacked

    compiled = jax.jit(jax.jacfwd(traced, has_aux=True))

    def by_jax(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with computing():
            jacobian, value = compiled(values)
        return np.asarray(value), np.asarray(jacobian)

    def plain(values: np.ndarray) -> np.ndarray:
        with computing(), np.errstate(all="ignore"):
            result = _named(function(pd.Series(values, names)))
            labels[:] = result
            return np.array([float(value) for value in result.values()])

    def by_differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        steps = np.diag(1e-4 * se + 1e-8 * np.abs(values) + 1e-300)
        slopes = [(plain(values + h) - plain(values - h)) / (2 * h.sum()) for h in steps]
        return plain(values), np.array(slopes).T

    chosen: Map = by_jax
    try:
        value, jacobian = chosen(params.to_numpy())
    except SpecificationError:
        raise
    except (TypeError, AttributeError, KeyError, ValueError):
        chosen = by_differences
        value, jacobian = chosen(params.to_numpy())
    if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
        raise SpecificationError("The contrast, or its derivative, is not finite at the estimate.")
    return list(labels), chosen
