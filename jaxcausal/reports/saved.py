"""The results of an analysis as plain tables, and their JSON and CSV forms."""

from __future__ import annotations

import dataclasses
import json
import math
import re
import textwrap
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import nearest
from jaxcausal.results import display

if TYPE_CHECKING:
    from jaxcausal.results.fit import Fit
    from jaxcausal.results.pooling.pooled import Pooled
    from jaxcausal.results.posteriors.posterior import Posterior

FORMAT = 1
FILE = "results.json"
PLAIN = ("title", "description", "level", "parameters", "estimators", "provenance")
OPTIONAL = ("estimand", "primary", "conclusion", "labels")  # a file lacks those that are empty


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """What a report holds. `results["estimates"]` is one of its `tables`.

    Attributes:
        level: Of the intervals.
        parameters: Those that the report compares, the main one first.
        estimators: By name, the specification, models, assumptions, priors and further tests.
        provenance: The versions, seed and checksums that reproduce the results.
        fits, posteriors: By name. They are not saved in the JSON file.
        estimand: Its five attributes, if they were stated.
        primary: The name of the primary analysis. None if there are several, and none was named.
        conclusion: That of the primary analysis, in words.
        labels: The `labels`, `units` and `value_labels` that the report uses, by column.
    """

    title: str
    description: str
    level: float
    parameters: list[str]
    estimators: dict[str, dict[str, Any]]
    tables: dict[str, pd.DataFrame]
    provenance: dict[str, Any]
    fits: dict[str, Fit | Pooled] = dataclasses.field(default_factory=dict)
    posteriors: dict[str, Posterior] = dataclasses.field(default_factory=dict)
    estimand: dict[str, str] = dataclasses.field(default_factory=dict)
    primary: str | None = None
    conclusion: str = ""
    labels: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise KeyError(f"There is no table {name!r}. {nearest(name, self.tables)}")
        return self.tables[name]

    @property
    def complete(self) -> bool:
        """False if any part of the analysis failed. The table `messages` says which."""
        return not (self["messages"]["severity"] == "error").any()

    def __repr__(self) -> str:
        table = self["estimates"]
        if self.parameters:
            table = table.loc[table["parameter"].isin(self.parameters)]
        table = table.sort_values("estimator", key=lambda x: x != self.primary, kind="stable")
        table = table[["estimator", "parameter", "estimate", "se", "lower", "upper"]]
        lines = [self.title + ("" if self.complete else " (INCOMPLETE)"), ""]
        lines.append(table.to_string(index=False, float_format=display.NUMBER, na_rep=""))
        lines += ["", f"The limits are those of {100 * self.level:g}% intervals."]
        roles = self.provenance.get("data", {}).get("roles", {})
        if (control := roles.get("control")) is not None:
            lines.append(f"The control arm is {control}.")
        starts = tuple(f"{name} " for name in self.parameters)
        for_each = (
            x.get("sections", {}).get(display.CONTROL, []) for x in self.estimators.values()
        )
        lines += dict.fromkeys(x for own in for_each for x in own if x.startswith(starts))
        arms = self.labels.get("value_labels", {}).get(roles.get("arm"), {})
        lines += [f"Arm {arm} is {label}." for arm, label in arms.items()]
        if self.primary is not None and len(self.estimators) > 1:
            lines += ["", f"The primary analysis is {self.primary}, and the rest are supportive."]
        if self.conclusion:
            lines += ["", textwrap.fill(self.conclusion.replace("\N{MINUS SIGN}", "-"), 100)]
        return "\n".join(lines)


def _kind(column: pd.Series) -> str:
    return {"f": "number", "i": "integer", "u": "integer", "b": "boolean"}.get(
        column.dtype.kind, "text"
    )


def _cell(value: Any, kind: str) -> Any:
    if pd.isna(value):
        return None
    if kind == "text":
        return show(value)
    return str(value) if kind == "number" and math.isinf(value) else value


def to_json(results: Results) -> str:
    """Strict JSON, in which a missing number is null and an infinite one is "inf" or "-inf"."""
    tables = {}
    for name, table in results.tables.items():
        kinds = {key: _kind(column) for key, column in table.items()}
        rows = [{k: _cell(x, kinds[k]) for k, x in row.items()} for row in table.to_dict("records")]
        tables[name] = {"columns": kinds, "rows": rows}
    plain = {name: getattr(results, name) for name in PLAIN}
    plain |= {name: getattr(results, name) for name in OPTIONAL if getattr(results, name)}
    document = {"format": FORMAT, "complete": results.complete, **plain, "tables": tables}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _inert(text: Any) -> Any:
    """Text that a spreadsheet would take for a formula, marked as text by a leading apostrophe.

    A semicolon or a tab starts a new cell in some spreadsheets, so text after one is marked too.
    """
    if not isinstance(text, str):
        return text
    return re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[-=+@\uff0d\uff1d\uff0b\uff20])", r"\1'", text)


def to_csv(table: pd.DataFrame) -> str:
    texts = {key: column.map(_inert) for key, column in table.items() if _kind(column) == "text"}
    return table.assign(**texts).rename(columns=_inert).to_csv(index=False, lineterminator="\r\n")
