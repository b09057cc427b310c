"""Users' JAX functions. A trial call shows which columns and parameters a function reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.data.functions import elementwise
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import JaxCausalError, SpecificationError, nearest
from jaxcausal.models.selection import Selection, UserFunction, as_terms


class _Recorder(dict):
    """Answers every key with ones, and so remembers the keys."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape = shape

    def __missing__(self, key: Any) -> Any:
        return self.setdefault(key, jnp.ones(self.shape))


def trial_call(
    function: Callable[..., Any], signature: str, model: str
) -> tuple[tuple[Any, ...], tuple[str, ...], tuple[str, ...]]:
    """The keys read from `psi`, the keys read from `row`, and the names of the results.

    `signature` lists the arguments, as in "psi, a, row". All but `psi` and `row` are arrays.
    """
    psi, row = _Recorder(()), _Recorder((2, 3))
    names: list[str] = []

    def call() -> None:
        special = {"psi": psi, "row": row}
        result = function(*(special.get(name, jnp.ones((2, 3))) for name in signature.split(", ")))
        count = len(as_terms(result))
        for term in as_terms(result):
            jnp.broadcast_to(term, (2, 3))
        names.extend(map(str, result if isinstance(result, Mapping) else range(count)))

    try:
        with computing():
            jax.eval_shape(call)
    except JaxCausalError:
        raise
    except Exception as error:
        raise SpecificationError(
            f"The {model} function must take ({signature}), work element by element and use "
            "jax.numpy. Read a parameter as psi['name'] and a column as row['name']. "
            f"Calling it gave {type(error).__name__}: {str(error).splitlines()[0]}"
        ) from error
    keys = tuple(sorted(psi)) if all(isinstance(key, int) for key in psi) else tuple(psi)
    if "psi" in signature and not keys:
        raise SpecificationError(f"The {model} function reads no parameter from psi.")
    _require_subjects_apart(function, signature, model, keys, tuple(row))
    return keys, tuple(row), tuple(names)


def _require_subjects_apart(
    function: Callable[..., Any],
    signature: str,
    model: str,
    parameters: Iterable[Any],
    columns: Iterable[str],
) -> None:
    """A mean over the subjects would take in the padding, and would not move in a bootstrap."""

    def call(values: Any, parameter: Any) -> list[Any]:
        special = {
            "psi": dict.fromkeys(parameters, parameter),
            "row": dict.fromkeys(columns, values),
        }
        return as_terms(function(*(special.get(name, values) for name in signature.split(", "))))

    with computing():
        inputs = (jax.ShapeDtypeStruct(shape, float) for shape in (elementwise.SHAPE, ()))
        try:
            mixes = elementwise.mixes_elements(jax.make_jaxpr(call)(*inputs))
        except (TypeError, ValueError):  # it took the trial's shape, but takes no other
            mixes = True
    if mixes:
        raise SpecificationError(
            f"The {model} function must work element by element, but its value for one subject "
            "depends on the others, as with y.mean(). Compute such numbers beforehand."
        )


def user_function(
    cohort: Cohort,
    function: Callable[..., Any],
    signature: str,
    rows: np.ndarray,
    model: str,
    *,
    past: bool = True,
) -> tuple[UserFunction, tuple[str, ...]]:
    """The function with the columns that it reads on `rows`, and the names of its results."""
    parameters, keys, names = trial_call(function, signature, model)
    row = {key: cohort.numbers(key, rows, model, past=past) for key in keys}
    return UserFunction(row=row, function=function, parameters=parameters), names


def starting_values(start: Any, parameters: tuple[Any, ...], reader: str) -> np.ndarray:
    """`start=` in the order of a function's parameters, with 0 for those that it leaves out."""
    start = start or {}
    if not isinstance(start, Mapping):
        raise SpecificationError(f"start={start!r} must be a dict by parameter.")
    for key in start.keys() - set(parameters):
        raise SpecificationError(
            f"start names {key!r}, which {reader} never reads. {nearest(key, parameters)}"
        )
    return np.array([start.get(key, 0.0) for key in parameters], float)


def selection(cohort: Cohort, q: Any, rows: np.ndarray, model: str, *, past: bool) -> Selection:
    """A selection function from a formula that multiplies the outcome, or from q(y, row)."""
    if hasattr(q, "_selection"):  # a function made from a fit, which reads the cohort itself
        return q._selection(cohort)
    if callable(q):
        function, names = user_function(cohort, q, "y, row", rows, model, past=past)
        return Selection(function=function, terms=names)
    if isinstance(q, str) and q.strip() == "1":
        return Selection()
    matrix = cohort.matrix(q, rows, model, past=past)
    return Selection(columns=matrix.dense(), terms=matrix.names)
