"""The errors and warnings that jaxcausal raises."""

from __future__ import annotations

import difflib
import functools
import inspect
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from jaxcausal.singulars import in_singular

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


class _Message(Exception):
    def __str__(self) -> str:
        return in_singular(super().__str__())


class JaxCausalError(_Message):
    """Base of every error that jaxcausal raises on purpose."""


class DataError(JaxCausalError, ValueError):
    """The data do not have the form that the analysis needs."""


class SpecificationError(DataError, TypeError):
    """An argument, a formula or a plan asks for something that makes no sense."""


class ConvergenceError(JaxCausalError):
    """An equation has no root, or the solver could not find it."""


class IdentificationError(JaxCausalError):
    """The data cannot determine the quantity asked for."""


class JaxCausalWarning(_Message, UserWarning):
    """Base of every warning that jaxcausal gives."""


class DataWarning(JaxCausalWarning):
    """The data were usable, but may not mean what was assumed."""


class PositivityWarning(JaxCausalWarning):
    """Some subjects had almost no chance of following the regime or of being followed up."""


class IdentificationWarning(JaxCausalWarning):
    """The estimate is weakly identified, or identified by a parametric form alone."""


class ModelWarning(JaxCausalWarning):
    """A model is visibly at odds with the data."""


class ConvergenceWarning(JaxCausalWarning):
    """Some replicates, grid points or chains failed."""


def nearest(name: object, known: Iterable[object]) -> str:
    """A sentence suggesting the known name closest to `name`, or listing a few of them."""
    names = {str(k).lower(): str(k) for k in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    shown = ", ".join(list(names.values())[:15]) or "none"
    return f"Available: {shown}{', ...' if len(names) > 15 else ''}."


def one_of(name: str, value: T, allowed: Iterable[Any]) -> T:
    """`value`, if it is one of those allowed for the argument `name`."""
    allowed = list(allowed)
    if not any(
        value is option or (isinstance(value, str) and value == option) for option in allowed
    ):
        raise SpecificationError(
            f"{name}={value!r} is not known. Use one of {', '.join(map(repr, allowed))}."
        )
    return value


def checked_keywords(function: F) -> F:
    """Make an unknown or missing argument a SpecificationError that suggests the nearest name."""
    signature = inspect.signature(function)
    known = [name for name in signature.parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: Any, **kwargs: Any) -> Any:
        try:
            signature.bind(*args, **kwargs)
        except TypeError as error:
            owner = type(args[0]).__name__ if function.__name__ == "__init__" else function.__name__
            for name in kwargs.keys() - known:
                raise SpecificationError(
                    f"{owner} has no keyword {name!r}. {nearest(name, known)}"
                ) from None
            raise SpecificationError(
                f"{owner}: {error}. Its keywords: {', '.join(known)}."
            ) from None
        return function(*args, **kwargs)

    return checked  # type: ignore[return-value]


def warn(warning: JaxCausalWarning) -> None:
    """Give a warning at the line of the user's code that led to it."""
    package, frame, level = os.path.dirname(__file__) + os.sep, inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(warning, stacklevel=level)
