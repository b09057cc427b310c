"""What a report calls the outcome, the arms, the times and the estimates."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show, show_time
from jaxcausal.data.layout import Layout
from jaxcausal.keywords import Time
from jaxcausal.reports.labelling import UNITS_OF_TIME, Labelling, columns_in_roles
from jaxcausal.wording import capitalised

QUANTITIES = {
    "mean": "mean",
    "risk": "risk",
    "rmst": "restricted mean time",
    "count": "mean count",
    "rate": "rate",
    "difference": "difference",
    "ratio": "ratio",
    "odds_ratio": "odds ratio",
    "hazard_ratio": "hazard ratio",
    "rate_ratio": "rate ratio",
}


@dataclasses.dataclass(frozen=True)
class Vocabulary:
    """Whatever has no label keeps its name in the data."""

    labelling: Labelling = dataclasses.field(default_factory=Labelling)
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)
    clock: str = "time"  # what a fit calls the time
    is_continuous: bool = False

    @classmethod
    def of(cls, data: Layout, stated: Labelling | None = None) -> Vocabulary:
        roles, is_continuous = columns_in_roles(data), data._in_continuous_time
        clock = getattr(data._roles, "time_name", None) or roles.get("time", "period")
        return cls((stated or Labelling()).of(data), roles, clock, is_continuous)

    def label(self, column: str) -> str:
        return self.labelling.labels.get(column, column)

    def with_unit(self, column: str) -> str:
        """As in "Weight (kg)"."""
        label, unit = self.label(column), self.labelling.units.get(column)
        return label if unit is None or label.endswith(f"({unit})") else f"{label} ({unit})"

    def value(self, column: str | None, value: Any) -> str:
        return self.labelling.value_labels.get(column or "", {}).get(show(value), show(value))

    def level(self, subgroup: str | None, level: str) -> str:
        """Of a column, or of a condition such as "age > 65"."""
        text = self.value(subgroup, level)
        return {"True": "yes", "False": "no"}.get(text, text)

    def labelled(self, role: str) -> str | None:
        """The label of the column in this role, if it has one."""
        return self.labelling.labels.get(self.roles.get(role, ""))

    def unit(self, role: str) -> str:
        return self.labelling.units.get(self.roles.get(role, ""), "")

    def in_terms(self, text: str) -> str:
        """Words such as ", given age + sex", with the labels of those columns."""
        return re.sub(r"(?<![\w(])[\w.]+(?![\w(])", lambda x: self.label(x[0]), text)

    def relabelled(self, text: str) -> str:
        """A fit's own sentence, with the labels of the arms and the columns that it quotes."""
        arms = self.labelling.value_labels.get(self.roles.get("arm", ""), {})
        names = {repr(key): repr(x) for key, x in {**self.labelling.labels, **arms}.items()}
        names |= {f"in arm {arm!r}": f"in {self.the_arm(arm)}" for arm in arms}
        pattern = "|".join(map(re.escape, names))
        text = re.sub(pattern, lambda found: names[found[0]], text) if names else text
        return re.sub(r"(?<= )-(?=\d)", "\N{MINUS SIGN}", text)

    # The outcome

    @property
    def outcome(self) -> str:
        """The column that is analysed, whatever its kind."""
        role = next((x for x in ("outcome", "count", "event") if x in self.roles), "")
        return self.label(self.roles.get(role, "the outcome"))

    @property
    def event(self) -> str:
        return self.labelled("event") or "the event"

    @property
    def events(self) -> str:
        """Those that recur."""
        return self.labelled("count") or self.labelled("event") or "events"

    # The groups

    def arm(self, arm: Any) -> str:
        return self.value(self.roles.get("arm"), arm)

    def the_arm(self, arm: Any) -> str:
        """As in "the placebo arm", or "arm B"."""
        name = self.arm(arm)
        if re.search(r"\b(arm|group)\b", name, re.IGNORECASE):
            return name
        return f"the {name} arm" if re.search(r"[^\W\d]{2}", name) else f"arm {name}"

    def among(self, label: Label) -> str:
        """The words that place an estimate in its arm and its regime."""
        arm = "" if label.arm is None else f" in {self.the_arm(label.arm)}"
        return arm + ("" if label.regime is None else f" under \u201c{label.regime}\u201d")

    def group(self, label: Label) -> str:
        """The same, as a short name."""
        arm = None if label.arm is None else self.arm(label.arm)
        return ", ".join(x for x in (arm, label.regime) if x is not None)

    # The time

    def unit_at_risk(self, exposure: str | None) -> str:
        """That of a rate, as in "year". `exposure` is the column of time at risk, if any."""
        unit = self.unit("time") if self.is_continuous else ""
        if exposure is not None:
            unit = self.labelling.units.get(exposure, exposure)
        usual = UNITS_OF_TIME.fullmatch(unit)
        return "unit of time" if usual is None else usual[1].lower()

    @property
    def time_heading(self) -> str:
        """For an axis or a column of times."""
        unit, label = self.unit("time"), self.labelled("time")
        if self.is_continuous and not (unit or label):
            return "Time"
        if unit and (self.is_continuous or not label):
            return f"Time ({unit})"
        if self.labelling.value_labels.get(self.roles.get("time", "")):
            return "Visit"
        return capitalised(self.with_unit(self.roles["time"]) if label else self.clock)

    def time(self, time: Time | str) -> str:
        """Under that heading."""
        return self.value(
            self.roles.get("time"), time if isinstance(time, str) else show_time(time)
        )

    def moment(self, time: Time | str, clock: str | None = None) -> str:
        """As in "week 12" or "3 years". A `clock` other than that of the data keeps its name."""
        text, unit = time if isinstance(time, str) else show_time(time), self.unit("time")
        if clock not in (None, self.clock):
            return f"{clock} {text}"
        if (named := self.time(text)) != text:
            return named
        if self.is_continuous and re.fullmatch(r"[1-9]\d*\.\d{4,}", text):
            text = show_time(round(float(text), 2))  # as days that were turned into years
        if (usual := UNITS_OF_TIME.fullmatch(unit)) is not None:
            word = usual[1].lower()
            return f"{text} {word}{'s' * (text != '1')}" if self.is_continuous else f"{word} {text}"
        if unit:
            return f"{text} {unit}"
        return f"{'time' if self.is_continuous else self.labelled('time') or self.clock} {text}"

    def timed(self, text: str) -> str:
        """A fit's own words, such as "Risk through time 2", with each time as a `moment`."""
        one_time = rf"(?<!\w){re.escape(self.clock)} (-?\d+(?:\.\d+)?)(?![\w.]*\w|, -?\d)"
        return re.sub(one_time, lambda found: self.moment(found[1]), text)

    def title(self, text: str) -> str:
        """That of a derived result."""
        when, *terms = re.split(r"(?=, given |, stratified by )", text, maxsplit=1)
        return self.timed(when) + self.in_terms("".join(terms))
