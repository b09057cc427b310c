"""A user's function(params, data): which arrays it reads, in what types, and what it returns."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Container, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.keywords import Named
from jaxcausal.shared_state import own_filters

# From the parameters and the data to each subject's contributions.
SubjectFunction: TypeAlias = Callable[[Named, Named], ArrayLike | Sequence[ArrayLike]]

TRIAL_SUBJECTS = 101  # the same for all data, so that the function traces alike and compiles once


def as_columns(result: Array, subjects: int) -> Array:
    """What the function returned, as subjects by contributions."""
    pieces = list(result) if isinstance(result, tuple | list) else [result]
    for piece in pieces:
        if jnp.shape(piece)[:1] != (subjects,):
            raise SpecificationError(
                f"The function returned shape {jnp.shape(piece)}. It must return each subject's "
                "own contribution, with subjects along the first axis, not a sum over subjects."
            )
    return jnp.concatenate([piece.reshape(subjects, -1) for piece in pieces], axis=1)


class FunctionInputs(NamedTuple):
    arrays: dict[str, np.ndarray]
    width: int  # how many contributions it gives each subject


class _OnDemand(dict):
    def __init__(self, make: Callable[[str], Array]) -> None:
        self.make = make

    def __missing__(self, name: str) -> Array:
        return self.setdefault(name, self.make(name))


def function_inputs(
    function: SubjectFunction, start: dict[str, np.ndarray], data: SubjectArrays
) -> FunctionInputs:
    """The arrays that the function reads, found by trial calls. The others may be missing.

    Integers overflow, and True + True is True. So each array becomes floats, unless the function
    then fails because it indexes by that array or applies ~, & or | to it.
    """
    stored = functools.cache(data.array)

    def trial(kinds: str, floats: Container[str]) -> FunctionInputs:
        """The arrays of these NumPy `kinds` keep their type, apart from those named in `floats`."""

        def typed(name: str) -> np.ndarray:
            keeps = stored(name).dtype.kind in kinds and name not in floats
            return stored(name) if keeps else stored(name).astype(float, copy=False)

        arrays = _OnDemand(typed)

        def stand_in(name: str) -> Array:
            return jnp.zeros((TRIAL_SUBJECTS, *arrays[name].shape[1:]), arrays[name].dtype)

        def call(params: Named) -> Array:
            return as_columns(function(params, _OnDemand(stand_in)), TRIAL_SUBJECTS)

        try:
            with computing(), own_filters():
                warnings.filterwarnings("error", ".*should be integer-typed")
                width = jax.eval_shape(call, start).shape[1]
        except JaxCausalError:
            raise
        except Exception as error:
            first_line = str(error).partition("\n")[0]
            raise SpecificationError(
                "The function must take (params, data), use jax.numpy, and read subjects' values "
                f"only from data. Calling it gave {type(error).__name__}: {first_line}"
            ) from error
        return FunctionInputs(dict(arrays), width)

    def attempt(kinds: str, floats: Container[str]) -> FunctionInputs | None:
        try:
            return trial(kinds, floats)
        except SpecificationError:
            return None

    inputs = attempt("", ()) or attempt("i", ()) or trial("ib", ())
    for name in [name for name, array in inputs.arrays.items() if array.dtype != float]:
        floats = {name, *(other for other, x in inputs.arrays.items() if x.dtype == float)}
        inputs = attempt("ib", floats) or inputs
    return inputs
