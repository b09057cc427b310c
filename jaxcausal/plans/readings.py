"""A plan's keys that read a fit over time: at, rmst, ratio, hazard_ratio and curve."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

from jaxcausal.errors import SpecificationError
from jaxcausal.plans.keys import typed, within
from jaxcausal.reports.over_time import Reading
from jaxcausal.results.intervals.inference import checked_level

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
    ratio = _hazard_ratio(given)
    return [*found, Reading(**ratio)] if ratio else found


def taken_from(options: dict[str, Any], usual: Any) -> Reading | None:
    """Remove the keys that say what a sensitivity analysis or a posterior is of.

    `hazard_ratio = true` stands for the estimator's `usual` one.
    """
    given = {key: options.pop(key) for key in KEYS if key in options}
    for key in ("at", "rmst"):
        if key in given and (isinstance(given[key], list) or not _times(key, given[key])):
            raise SpecificationError(f"Here {key} takes one time, not {given[key]!r}.")
    if given.get("hazard_ratio") is True and usual:
        given["hazard_ratio"] = usual
    flags = {"ratio": _flag(given, "ratio"), **_hazard_ratio(given)}
    return Reading(**given | flags) if given else None


def _hazard_ratio(given: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of a `Reading`, from true, false or a table of arguments."""
    if not isinstance(options := given.get("hazard_ratio"), Mapping):
        return {"hazard_ratio": True} if _flag(given, "hazard_ratio") else {}
    with within("hazard_ratio"):
        for key, value in options.items():
            for each in value if key == "strata" and isinstance(value, list) else [value]:
                if not isinstance(each, str | int | float):
                    raise SpecificationError(f"{key} takes text or a number, not {value!r}.")
        # Format 1 has this key, though a report gives every interval at the plan's own level.
        checked_level(options.get("level", 0.95))
    arguments = {key: x for key, x in options.items() if key != "level"}
    pairs = ((key, tuple(x) if isinstance(x, list) else x) for key, x in arguments.items())
    return {"hazard_ratio": True, "options": tuple(pairs)}


def _flag(given: Mapping[str, Any], key: str) -> bool:
    return typed(key, given.get(key, False), bool, "true or false")


def _times(key: str, given: Any) -> list[Any]:
    times = [] if given is False else given if isinstance(given, list) else [given]
    for time in times:
        if isinstance(time, list | Mapping) or (isinstance(time, bool) and key == "at"):
            raise SpecificationError(f"{key} takes a time or a list of times, not {given!r}.")
    return times
