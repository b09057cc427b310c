"""Differences that have one label and other units, and so cannot share a table."""

from __future__ import annotations

from collections.abc import Iterable

from jaxcausal.errors import SpecificationError
from jaxcausal.results.meanings import Meaning

QUANTITIES = {"rmst": "restricted means", "rate": "rates"}  # those whose units involve time


def unlike(meanings: Iterable[Meaning]) -> tuple[str, str] | None:
    """Two of the quantities that are subtracted, if their units differ."""
    kinds = {x.minuend.partition("[")[0] for x in meanings if x.minuend and x.scale != "log"}
    for kind in sorted(kinds & QUANTITIES.keys()):
        for other in sorted(kinds - {kind}):
            return QUANTITIES.get(other, f"{other}s"), QUANTITIES[kind]
    return None


def require_one_unit(meanings: Iterable[Meaning], remedy: str, shared: str = "a table") -> None:
    """`remedy` says how to compare their ratios instead."""
    if (pair := unlike(meanings)) is not None:
        raise SpecificationError(
            f"A difference of {pair[0]} and one of {pair[1]} have different units, so they cannot "
            f"share {shared}. {remedy}"
        )
