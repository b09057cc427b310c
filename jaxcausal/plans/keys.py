"""Holding a plan's tables against the signatures of the functions that they stand for."""

from __future__ import annotations

import contextlib
import importlib
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from jaxcausal.errors import JaxCausalError, SpecificationError, nearest


def public(module: str = "jaxcausal") -> dict[str, Any]:
    """What a module exports. A plan can name nothing else."""
    imported = importlib.import_module(module)
    return {name: getattr(imported, name) for name in imported.__all__}


def keywords(function: Callable[..., Any], *, skip: int = 0) -> list[str]:
    """The names of a function's arguments, after the first few."""
    parameters = list(inspect.signature(function).parameters.values())[skip:]
    return [x.name for x in parameters if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)]


def table(value: Any, known: Collection[str] | None = None) -> dict[str, Any]:
    """A copy of a TOML table, all of whose keys must be known."""
    if not isinstance(value, Mapping):
        raise SpecificationError(f"This must be a table of keys and values, not {value!r}.")
    for key in value:
        if known is not None and key not in known:
            raise SpecificationError(f"The key {key!r} is not known. {nearest(key, known)}")
    return dict(value)


def chosen(what: str, name: Any, known: Mapping[str, Any]) -> Any:
    if not isinstance(name, str) or name not in known:
        raise SpecificationError(f"There is no {what} {name!r}. {nearest(name, known)}")
    return known[name]


def typed(name: str, value: Any, kind: type, words: str) -> Any:
    if not isinstance(value, kind):
        raise SpecificationError(f"{name} must be {words}, not {value!r}.")
    return value


@contextlib.contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the plan a mistake is. A value of the wrong type is such a mistake too."""
    try:
        yield
    except JaxCausalError as error:
        kind = SpecificationError if isinstance(error, SpecificationError) else type(error)
        raise kind(f"{place}: {error}") from error
    except (TypeError, ValueError, LookupError, AttributeError, ArithmeticError) as error:
        raise SpecificationError(
            f"{place}: A value has the wrong type or size ({type(error).__name__}: {error})."
        ) from error
