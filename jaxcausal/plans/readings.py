"""A plan's keys that derive a result from a fit, such as at, rmst and hazard_ratio."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any, get_args

from jaxcausal.errors import SpecificationError
from jaxcausal.plans.keys import typed, within
from jaxcausal.reports.readings import OVER_FOLLOW_UP, Measure, Reading
from jaxcausal.results.intervals.inference import checked_level

TIMED = ("at", "rmst", "rate")
SPANS = (*TIMED, "average")
MEASURES: tuple[Measure, ...] = get_args(Measure)
KEYS = (*SPANS, *MEASURES)


def listed(given: Mapping[str, Any]) -> list[Reading]:
    """For an estimator's table, in which `at`, `rmst` and `rate` may list several times."""
    spans = [Reading(**{key: time}) for key in TIMED for time in _times(key, given.get(key, []))]
    spans += [Reading(average=visits)] if (visits := _averaged(given)) else []
    measures = _measures(given)
    found = [x for x in measures if x.measure not in OVER_FOLLOW_UP]
    for span in spans:
        suited = ("ratio",) if span.at is None else ("ratio", "odds_ratio")
        ratios = (x.measure for x in measures if x.measure in suited)
        found += [span, *(dataclasses.replace(span, measure=x) for x in ratios)]
    return found + [x for x in measures if x.measure in OVER_FOLLOW_UP]


def taken_from(options: dict[str, Any], usual: Mapping[str, Any]) -> Reading:
    """Remove the keys that say which result an analysis is of.

    `hazard_ratio = true` stands for the one that is `usual` in the estimator's own table.
    """
    given = {key: options.pop(key) for key in KEYS if key in options}
    for key in TIMED:
        if key in given and (isinstance(given[key], list) or not _times(key, given[key])):
            raise SpecificationError(f"Here {key} takes one time, not {given[key]!r}.")
    given |= {x: usual[x] for x in MEASURES if given.get(x) is True and usual.get(x)}
    if given.get("hazard_ratio", False) is not False and _flag(given, "ratio"):
        del given["ratio"]  # format 1 allows both, and means the hazard ratio
    first, *others = _measures(given) or [Reading()]
    if others:
        raise SpecificationError(f"Choose one of {first.measure} and {others[0].measure}.")
    span: dict[str, Any] = {key: given.get(key) for key in TIMED} | {"average": _averaged(given)}
    if span["average"] and given.keys() & TIMED:
        raise SpecificationError(
            "average is over several visits, so it cannot go with at, rmst or rate."
        )
    return dataclasses.replace(first, **span)


def _measures(given: Mapping[str, Any]) -> list[Reading]:
    """Each is true, false or, if its method has any, a table of arguments."""
    found = []
    for name in MEASURES:
        if name not in ("ratio", "odds_ratio") and isinstance(given.get(name), Mapping):
            with within(name):
                found.append(Reading(measure=name, options=_arguments(given[name])))
        elif _flag(given, name):
            found.append(Reading(measure=name))
    return found


def _arguments(options: Mapping[str, Any]) -> tuple[tuple[str, Any], ...]:
    for key, value in options.items():
        for each in value if key == "strata" and isinstance(value, list) else [value]:
            if not isinstance(each, str | int | float):
                raise SpecificationError(f"{key} takes text or a number, not {value!r}.")
    # Format 1 has this key, though a report gives every interval at the plan's own level.
    checked_level(options.get("level", 0.95))
    arguments = {key: x for key, x in options.items() if key != "level"}
    return tuple((key, tuple(x) if isinstance(x, list) else x) for key, x in arguments.items())


def _averaged(given: Mapping[str, Any]) -> tuple[Any, ...] | bool:
    if isinstance(visits := given.get("average", False), bool):
        return visits
    if not (isinstance(visits, list) and visits):
        raise SpecificationError(f"average must be true or a list of visits, not {visits!r}.")
    return tuple(_times("average", visits))


def _flag(given: Mapping[str, Any], key: str) -> bool:
    return typed(key, given.get(key, False), bool, "true or false")


def _times(key: str, given: Any) -> list[Any]:
    times = [] if given is False else given if isinstance(given, list) else [given]
    for time in times:
        if isinstance(time, list | Mapping) or (isinstance(time, bool) and key == "at"):
            raise SpecificationError(f"{key} takes a time or a list of times, not {given!r}.")
    return times
