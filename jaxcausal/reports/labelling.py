"""The labels and units that a user gives to the columns of the data."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import TypeVar

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.layout import Layout
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.files.labels import LABELS, VALUE_LABELS, labels_of

T = TypeVar("T")
UNIT_OF_TIME = re.compile(r"\((?:in )?((?:hour|day|week|month|year)s)\)$", re.IGNORECASE)
UNITS_OF_TIME = re.compile(r"(hour|day|week|month|year)s?", re.IGNORECASE)
TIME_TO = re.compile(r"time to (.+?)( \([^()]*\))?", re.IGNORECASE)
NOT_CENSORED = re.compile(r"CNSR *== *0|1 *- *CNSR", re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class Labelling:
    """By column: what it is called, its unit, and what each of its values is called."""

    labels: Mapping[str, str] = dataclasses.field(default_factory=dict)
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    value_labels: Mapping[str, Mapping[str, str]] = dataclasses.field(default_factory=dict)

    @classmethod
    def stated(cls, labels: object, units: object, value_labels: object) -> Labelling:
        """From the keywords of `report`, or from the tables of a plan."""
        example = "{'drug': 'Drug 10 mg'}"
        by_column = _table("value_labels", value_labels, f"{{'arm': {example}}}")
        return cls(
            _texts("labels", labels, "{'y': 'Pain score'}"),
            _texts("units", units, "{'y': 'mm'}"),
            {x: _texts(f"value_labels of {x!r}", own, example) for x, own in by_column.items()},
        )

    @property
    def keys(self) -> list[str]:
        return [*self.labels, *self.units, *self.value_labels]

    def of(self, data: Layout) -> Labelling:
        """By the columns of these data, with the file's own labels where none is stated."""
        own, frame = _of_file(data), data._frame
        stated = _by_column("value_labels", self.value_labels, data)
        for name, labels in stated.items():
            values = list(map(show, frame[name].dropna().unique()))
            for value in labels.keys() - set(values):
                raise DataError(
                    f"value_labels names {value!r}, which is not a value of the column {name!r}. "
                    f"{nearest(value, values)}"
                )
            if len({labels.get(x, x) for x in values}) < len(values):
                raise SpecificationError(f"value_labels gives two values of {name!r} one label.")
        return Labelling(
            {**own.labels, **_by_column("labels", self.labels, data)},
            {**own.units, **_by_column("units", self.units, data)},
            {**own.value_labels, **stated},
        )


def columns_in_roles(data: Layout) -> dict[str, str]:
    """By role. The `time` of start-stop rows is their stop."""
    found = {role: name for role, name in data._roles.given().items() if name is not None}
    return found | ({"time": found["stop"]} if "stop" in found else {})


def _table(what: str, given: object, example: str) -> dict[str, object]:
    if given is not None and not isinstance(given, Mapping):
        raise SpecificationError(f"{what} must be a table such as {example}, not {given!r}.")
    return {show(key): value for key, value in (given or {}).items()}


def _texts(what: str, given: object, example: str) -> dict[str, str]:
    found = {}
    for key, text in _table(what, given, example).items():
        if not isinstance(text, str) or not text.strip():
            advice = " The values of a column are named in value_labels." * isinstance(
                text, Mapping
            )
            raise SpecificationError(f"In {what}, {key!r} needs text, not {text!r}.{advice}")
        found[key] = " ".join(text.split())
    return found


def _by_column(what: str, given: Mapping[str, T], data: Layout) -> dict[str, T]:
    """A key that is not a column may be a role, such as "outcome"."""
    known = columns_in_roles(data) | {x: x for x in data._frame.columns if isinstance(x, str)}
    if data._in_continuous_time and data._roles.given().get("start") == "time":
        known["time"] = columns_in_roles(data)["time"]  # the visits and the stop share a clock
    for key in given.keys() - known.keys():
        advice = nearest(key, known)
        if key in map(show, data._subjects.arms):
            advice = f"To name an arm, give it in value_labels, under {data._roles.arm!r}."
        raise DataError(f"{what} names {key!r}, which is neither a column nor a role. {advice}")
    return {known[key]: value for key, value in given.items()}


def _of_file(data: Layout) -> Labelling:
    """In an ADaM table the label of AVAL says little, and other columns say what it holds."""
    frame, roles, attrs = data._frame, columns_in_roles(data), labels_of([data._frame])
    labels = {x: str(text) for x, text in attrs.get(LABELS, {}).items() if x in frame}
    values = {x: dict(own) for x, own in attrs.get(VALUE_LABELS, {}).items() if x in frame}
    units = {}
    if parameter := _only_value(frame, "PARAM"):
        changes = {"CHG": "change from baseline in ", "PCHG": "percent change from baseline in "}
        labels |= {x: f"{words}{parameter}" for x, words in ({"AVAL": ""} | changes).items()}
        if (event := TIME_TO.fullmatch(parameter)) and NOT_CENSORED.fullmatch(
            roles.get("event", "")
        ):
            labels[roles["event"]] = event[1]
    if (unit := _only_value(frame, "AVALU")) and not parameter.endswith(f"({unit})"):
        units = dict.fromkeys(("AVAL", "CHG", "BASE"), unit)
    if roles.get("time") == "AVISITN" and "AVISIT" in frame:
        pairs = frame[["AVISITN", "AVISIT"]].dropna().drop_duplicates()
        if pairs["AVISITN"].is_unique and pairs["AVISIT"].is_unique:
            values["AVISITN"] = {show(number): str(x) for number, x in pairs.to_numpy()}
    if (time := roles.get("time")) is not None:
        if named := UNIT_OF_TIME.search(labels.get(time, "")):
            units[time] = named[1].lower()
        elif data._in_days:
            units[time] = "days"
        elif data._in_continuous_time and (named := UNITS_OF_TIME.fullmatch(time)):
            units[time] = f"{named[1].lower()}s"
    return Labelling({x: text for x, text in labels.items() if x in frame}, units, values)


def _only_value(frame: pd.DataFrame, name: str) -> str:
    values = frame[name].dropna().unique() if name in frame else []
    return str(values[0]) if len(values) == 1 else ""
