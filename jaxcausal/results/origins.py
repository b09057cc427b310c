"""How a fit was made from another, so that the same can be done to a fit of other subjects."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar, cast

from jaxcausal.data.functions.snapshots import snapshot

Made = TypeVar("Made")
Method = TypeVar("Method", bound=Callable[..., Any])


class Origin(NamedTuple, Generic[Made]):
    """The call that gave a fit: `source.method(**arguments)`."""

    source: Made
    method: str
    arguments: Mapping[str, Any]


def repeatable(method: Method) -> Method:
    """For each public method of a fit that gives a fit. The call is kept as its `_origin`."""
    positions = list(inspect.signature(method).parameters)[1:]

    @functools.wraps(method)
    def recorded(self: object, *arguments: object, **keywords: object) -> object:
        result = method(self, *arguments, **keywords)
        if result is self:
            return result
        named = dict(zip(positions, arguments, strict=False)) | keywords
        result = copy.copy(result)  # the method may have kept it for other callers
        result._origin = Origin(self, method.__name__, snapshot(named))
        return result

    return cast(Method, recorded)
