"""A plan's keys that read a fit over time: at, rmst, ratio, hazard_ratio and curve."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxcausal.errors import SpecificationError
from jaxcausal.plans.keys import typed
from jaxcausal.reports.over_time import Reading

KEYS = ("at", "rmst", "ratio", "hazard_ratio")


def listed(given: Mapping[str, Any]) -> list[Reading]:
    """For an estimator's table, in which `at` and `rmst` may list several times."""
    plain = [Reading(at=time) for time in _times("at", given.get("at", []))]
    plain += [Reading(rmst=time) for time in _times("rmst", given.get("rmst", []))]
    found = []
    for reading in plain:
        found.append(reading)
        if _flag(given, "ratio"):
            found.append(dataclasses.replace(reading, ratio=True))
    if _flag(given, "ratio"):
        found.insert(0, Reading(ratio=True))
    return [*found, Reading(hazard_ratio=True)] if _flag(given, "hazard_ratio") else found


def taken_from(options: dict[str, Any]) -> Reading | None:
    """Remove the keys that say what a sensitivity analysis or a posterior is of."""
    given = {key: options.pop(key) for key in KEYS if key in options}
    for key in ("at", "rmst"):
        if key in given and (isinstance(given[key], list) or not _times(key, given[key])):
            raise SpecificationError(f"Here {key} takes one time, not {given[key]!r}.")
    flags = {key: _flag(given, key) for key in ("ratio", "hazard_ratio")}
    return Reading(**given | flags) if given else None


def _flag(given: Mapping[str, Any], key: str) -> bool:
    return typed(key, given.get(key, False), bool, "true or false")


def _times(key: str, given: Any) -> list[Any]:
    times = [] if given is False else given if isinstance(given, list) else [given]
    for time in times:
        if isinstance(time, list | Mapping) or (isinstance(time, bool) and key == "at"):
            raise SpecificationError(f"{key} takes a time or a list of times, not {given!r}.")
    return times
