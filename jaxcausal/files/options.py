"""The keyword options of `read`, validated, and what is gathered while reading."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from jaxcausal.errors import SpecificationError


@dataclass(frozen=True)
class ReadOptions:
    """What the caller stated. `None` leaves the matter to the file."""

    columns: list[str] | None
    text: list[str]
    missing: list[str] | dict[str, list[str]]
    skip: frozenset[int] | None
    sheet: str | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    dates: str | None
    labels: bool
    warnings: list[str] = field(default_factory=list)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)  # for the frame: its labels

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise SpecificationError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.dates not in (None, "dmy", "mdy", "ymd"):
            raise SpecificationError(f'dates must be "dmy", "mdy" or "ymd", not {self.dates!r}.')
        if not isinstance(self.labels, bool):
            raise SpecificationError(f"labels must be True or False, not {self.labels!r}.")
        separator = self.separator
        if separator is not None and (
            not isinstance(separator, str) or len(separator) != 1 or separator in '"\r\n'
        ):
            raise SpecificationError(
                f'separator must be one character, such as ";", not {separator!r}.'
            )
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, TypeError):
                raise SpecificationError(
                    f'encoding={self.encoding!r} is not known. Try "utf-8" or "cp1252".'
                ) from None


def listed(value: Any) -> list[str]:
    """One value or several, as a list of stripped strings."""
    if value is None:
        return []
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [str(item).strip() for item in (value if several else [value])]


def markers(missing: Any) -> list[str] | dict[str, list[str]]:
    """The `missing` option: markers for every column, or for named columns."""
    if isinstance(missing, Mapping):
        return {str(name): listed(values) for name, values in missing.items()}
    return listed(missing)


def line_numbers(skip: Any) -> frozenset[int] | None:
    """The `skip` option. A bare number is refused: it could be a count or a line."""
    if skip is None:
        return None
    lines = listed(skip)
    if isinstance(skip, str | int) or not all(s.isdecimal() and int(s) > 0 for s in lines):
        raise SpecificationError(
            f"skip must list line numbers counted from 1, such as skip=[1, 2], not {skip!r}."
        )
    return frozenset(map(int, lines))
