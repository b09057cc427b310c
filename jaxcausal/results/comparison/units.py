"""Differences that have one label and other units, and so cannot share a table."""

from __future__ import annotations

from collections.abc import Iterable

from jaxcausal.errors import SpecificationError
from jaxcausal.results.meanings import Meaning

QUANTITIES = {"rmst": "restricted means", "rate": "rates"}  # those whose units involve time


def require_one_unit(meanings: Iterable[Meaning], remedy: str) -> None:
    """`remedy` says how to compare their ratios instead."""
    kinds = {x.minuend.partition("[")[0] for x in meanings if x.minuend and x.scale != "log"}
    for kind in sorted(kinds & QUANTITIES.keys()):
        for other in sorted(kinds - {kind}):
            raise SpecificationError(
                f"A difference of {QUANTITIES.get(other, f'{other}s')} and one of "
                f"{QUANTITIES[kind]} have different units, so they cannot share a table. {remedy}"
            )
