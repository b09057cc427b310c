"""A user's functions, lists and dicts, as they stood when a fit was made.

A fit calls its functions again for a bootstrap or a sensitivity curve, perhaps after a loop has
moved their variables on. So it keeps a copy of each. What a copy cannot hold still, such as a
module's attribute or a file, is caught by a fingerprint of the function's behaviour. The same
fingerprint tells whether compiled code can be used again.
"""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from jaxcausal.data.functions.copies import detached, is_ours
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import SpecificationError

T = TypeVar("T")

PROBE_ROWS = 2000


class FrozenFunction:
    """The user's own function while `live`, and afterwards its copy, checked before each call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function, updated=())
        self.original, self.live = function, True
        if isinstance(function, jax.stages.Wrapped):  # jax.jit would serve its own stale code
            function = getattr(function, "__wrapped__", function)
        self._current, self.copy = function, detached(function)
        self._probe: tuple[Any, ...] | None = None  # arguments like those of the first call
        self._fingerprint: str | None = None

    def __call__(self, *arguments: Any) -> Any:
        function = self._current if self.live else self.copy
        if not self.live and self._fingerprint is not None:
            self._require_unchanged()
        result = function(*arguments)
        if self._probe is None:
            self._probe = tuple(map(_example, arguments))
            self._fingerprint = _fingerprint(function, self._probe)
        return result

    def _require_unchanged(self) -> None:
        assert self._probe is not None
        if _fingerprint(self.copy, self._probe) != self._fingerprint:
            raise SpecificationError(
                f"The function {getattr(self, '__name__', self.original)!r} no longer gives what "
                "it gave when the fit was made: something that it reads has changed, such as an "
                "attribute of a module or of a class. Restore that value, or fit again."
            )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FrozenFunction):
            return other is self.original
        return self is other or (
            self.original is other.original
            and self._fingerprint is not None
            and self._fingerprint == other._fingerprint
        )

    def __hash__(self) -> int:
        return id(self.original)

    def __repr__(self) -> str:
        return repr(self.original)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the original by name, and the fingerprint that it must still have."""
        state = {"live": False, "_probe": self._probe, "_fingerprint": self._fingerprint}
        return FrozenFunction, (self.original,), state


def _example(argument: Any) -> Any:
    """The first rows of a table, or else the shapes of JAX arrays."""
    if isinstance(argument, pd.DataFrame | pd.Series):
        return argument.iloc[:PROBE_ROWS].copy()
    if isinstance(argument, Mapping):
        return {key: _example(value) for key, value in argument.items()}
    return jax.ShapeDtypeStruct(np.shape(argument), getattr(argument, "dtype", float))


def _fingerprint(function: Callable[..., Any], probe: tuple[Any, ...]) -> str | None:
    """Of its answer for a table, or of the program that it traces to. None if the call fails."""
    try:
        if any(isinstance(argument, pd.DataFrame | pd.Series) for argument in probe):
            text = answer_as_text(function(*(argument.copy() for argument in probe)))
        else:
            text = _program(function, probe)
    except Exception:
        return None
    return hashlib.sha256(text.encode()).hexdigest()


def answer_as_text(answer: Any) -> str:
    """What a function of the data frame returned, in full, so that two answers can be compared."""
    if isinstance(answer, Mapping | pd.DataFrame):
        return repr([(key, answer_as_text(value)) for key, value in answer.items()])
    return repr(np.asarray(answer).tolist())


def _program(function: Callable[..., Any], shapes: tuple[Any, ...]) -> str:
    def traced(*arguments: Any) -> Any:  # new each time, so JAX cannot remember it
        result = function(*arguments)
        return list(result.values()) if isinstance(result, Mapping) else result

    with computing():
        lowered = jax.jit(traced, keep_unused=True).lower(*shapes)
    return f"{lowered.in_tree} {lowered.out_tree} {lowered.as_text()}"


@contextlib.contextmanager
def fixed_afterwards(value: T) -> Iterator[T]:
    """A snapshot whose functions are the user's own inside the block, and their copies after it."""
    functions: list[FrozenFunction] = []
    try:
        yield _frozen(value, functions)
    finally:
        for function in functions:
            function.live = False


def snapshot(value: T) -> T:
    """`value`, out of reach of later changes to it or to anything that its functions read."""
    with fixed_afterwards(value) as result:
        return result


def _frozen(value: Any, functions: list[FrozenFunction]) -> Any:
    if is_ours(value):
        return _frozen_fields(value, functions) if dataclasses.is_dataclass(value) else value
    if isinstance(value, Mapping):
        return {key: _frozen(item, functions) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_frozen(item, functions) for item in value)
    if callable(value) and not isinstance(value, type):
        functions.append(FrozenFunction(value))
        return functions[-1]
    return detached(value)


def _frozen_fields(specification: Any, functions: list[FrozenFunction]) -> Any:
    """An estimator or a regime with each keyword frozen; itself, if none could change."""
    fields = {name: _frozen(value, functions) for name, value in vars(specification).items()}
    if all(value is getattr(specification, name) for name, value in fields.items()):
        return specification
    result = copy.copy(specification)
    vars(result).update(fields)
    return result
