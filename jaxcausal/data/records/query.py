"""What the builders of columns share."""

from __future__ import annotations

import abc
import dataclasses
import numbers
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from jaxcausal.data.records.step_function import StepFunction
from jaxcausal.data.records.table import Found, RecordFilter
from jaxcausal.data.records.times import tidy
from jaxcausal.errors import SpecificationError, checked_keywords

Kind = TypeVar("Kind", bound=type)


def with_checked_keywords(kind: Kind) -> Kind:
    """The dataclass, whose unknown or missing arguments are then explained."""
    kind.__init__ = checked_keywords(kind.__init__)  # type: ignore[misc]
    return kind


@dataclasses.dataclass(frozen=True)
class RecordQuery:
    """Some records of one table."""

    table: str
    _: dataclasses.KW_ONLY
    where: RecordFilter = None

    def __post_init__(self) -> None:
        kind = type(self).__name__
        if not isinstance(self.table, str):
            raise SpecificationError(
                f"{kind} takes the name of a table, not a {type(self.table).__name__}. Give the "
                'table itself to Records, as in tables={"labs": frame}.'
            )
        if not isinstance(self.where, str | Mapping | None):
            raise SpecificationError(
                f"where={self.where!r} must be a condition, as in \"test == 'hdl'\", or codes by "
                'column, as in {"code": ["I21*", "I22*"]}.'
            )


@dataclasses.dataclass(frozen=True, kw_only=True)
class RecordColumn(RecordQuery, abc.ABC):
    """A column whose value at any time rests on the records up to that time."""

    lag: float = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_length("lag", self.lag, zero=True)

    def _usable(self, found: Found) -> Found:
        """The records that say something."""
        return found

    @abc.abstractmethod
    def _course(self, found: Found, known: np.ndarray) -> StepFunction:
        """`known` is when each record starts to count, since its subject's time zero."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class LookBack(RecordColumn):
    """Such a column, for which records may grow too old."""

    within: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.within is not None:
            require_length("within", self.within)

    def _expiry(self, known: np.ndarray) -> np.ndarray:
        return tidy(known + (np.inf if self.within is None else self.within))


def require_length(name: str, value: object, *, zero: bool = False) -> None:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and (float(value) > 0 or (zero and value == 0))):  # type: ignore[arg-type]
        least = "0 or more" if zero else "above 0"
        raise SpecificationError(
            f"{name}={value!r} must be a length of time: a number {least}, in days for dates."
        )
