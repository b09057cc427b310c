"""How a fit was made from another, so that the same can be done to a fit of other subjects."""

from __future__ import annotations

import copy
import functools
import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.results.estimates import Estimates

Made = TypeVar("Made")

_GIVES_FIT = re.compile(r"Fit|Self|Read|Estimates")  # in the annotation of a method's result


class Origin(NamedTuple, Generic[Made]):
    """The call that gave a fit: `source.method(**arguments)`."""

    source: Made
    method: str
    arguments: Mapping[str, Any]


class Traceable(Estimates):
    """Estimates that know the call that made them. No method of a subclass has code for that."""

    _origin: Origin[Any] | None = None  # None for an estimator's own fit

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, method in inspect.getmembers_static(cls, inspect.isfunction):
            gives_fit = _GIVES_FIT.search(str(method.__annotations__.get("return")))
            if gives_fit and not name.startswith("_") and not hasattr(method, "_is_traced"):
                setattr(cls, name, _traced(name, method))


def _traced(name: str, method: Callable[..., object]) -> Callable[..., object]:
    """The method, with its call kept as the `_origin` of the fit that it returns."""
    positions = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def traced(self: Traceable, *arguments: object, **keywords: object) -> object:
        result = method(self, *arguments, **keywords)
        if result is self or not isinstance(result, Traceable):
            return result
        named = dict(zip(positions, arguments, strict=False)) | keywords
        result = copy.copy(result)  # the method may have kept it for other callers
        result._origin = Origin(self, name, snapshot(named))
        return result

    traced._is_traced = True  # type: ignore[attr-defined]
    return traced
