"""An estimator, as far as the code below it needs to know: a frozen record of keywords."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Protocol, TypeVar


class Specification(Protocol):
    """A keyword means the same in every estimator that has it, so shared code reads it by name."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]


S = TypeVar("S", bound=Specification)


def changed(estimator: S, **keywords: object) -> S:
    """A copy with these keywords, which are validated as the user's were."""
    return dataclasses.replace(estimator, **keywords)
