"""A plan's data: a file, a simulator or a public data set, laid out as a Panel or as Episodes."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import keyword
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxcausal import columns
from jaxcausal.data.conditions import text_columns
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.wide import in_other_case
from jaxcausal.data.records.records import Records
from jaxcausal.data.roles import OPERATOR
from jaxcausal.errors import (
    DataError,
    DataWarning,
    JaxCausalError,
    SpecificationError,
    one_of,
    warn,
)
from jaxcausal.files.labels import labels_of
from jaxcausal.files.read import read
from jaxcausal.formulas import restricted
from jaxcausal.formulas.syntax import parse_expression
from jaxcausal.keywords import Frame
from jaxcausal.plans import imputations, linked_tables, steps, without_rows
from jaxcausal.plans.datasets import dataset
from jaxcausal.plans.keys import chosen, keywords, public, table, typed, within
from jaxcausal.plans.plan import BACKSLASHES, Plan
from jaxcausal.plans.values import strings
from jaxcausal.reports.flow import FlowStage, checksum
from jaxcausal.reports.folder import sha256
from jaxcausal.simulate.study import Study
from jaxcausal.wording import agreeing, counted

DataSource: TypeAlias = str | os.PathLike[str] | Frame

SOURCES = ("file", "simulate", "dataset")
OWN_KEYS = (*SOURCES, "read", "table", "steps", "imputation", "to_panel", "without_rows")
# Each layout, under the keys that show it to be meant, and the class that takes its other options.
LAYOUTS: dict[tuple[str, ...], tuple[Any, Any]] = {
    ("tables",): (Records, Records.to_episodes),
    ("varying",): (Panel.from_wide, Panel),
    ("switch",): (Episodes.from_switching, Episodes),
    ("visits",): (Panel.from_visits, Panel),
    ("start",): (Episodes, Episodes),
    ("stop", "time"): (Episodes.from_visits, Episodes.from_visits),
    ("stop",): (Episodes, Episodes),
}
NOT_COLUMNS = ("control", "better", "gaps", "times", "delayed_entry", "recurrent", "tables")


@dataclasses.dataclass(frozen=True)
class PlanData:
    copies: dict[str, Panel | Episodes]  # by imputation; without any, the data under ""
    truth: pd.Series | None
    provenance: dict[str, Any]
    stages: list[FlowStage]

    @property
    def data(self) -> Panel | Episodes:
        """Of the first imputation, if there are several."""
        return next(iter(self.copies.values()))

    @property
    def imputed(self) -> bool:
        return len(self.copies) > 1


def load(plan: Plan, replacement: DataSource | None = None) -> PlanData:
    """The plan's data, or a file or a data frame in place of its main table."""
    with within("[data]"):
        roles = table(plan.data)
        own = {key: roles.pop(key) for key in OWN_KEYS if key in roles}
        layout = _layout(roles, own, replacement is not None)
        imputation = own.get("imputation")
        typed("imputation", imputation or "", str, "the name of a column")
        if "without_rows" in own:
            one_of("without_rows", own["without_rows"], without_rows.CHOICES)
    with within("[data.read]"):
        options = table(own.get("read", {}), keywords(read, skip=1))
    prepare, study = steps.read_steps(own.get("steps", [])), None
    if "simulate" in own and (replacement is None or not roles):
        with within("[data.simulate]"), restricted.restricted():
            study, words = _simulate(own["simulate"], plan.seed)
        if layout not in (Panel.from_visits, Episodes.from_visits, Records):
            layout, roles = study.layout, {**study.roles, **roles}
    wanted = list(_expected(plan, roles | {"imputation": imputation}, prepare))
    files = _Files(plan, wanted, replacement, study if replacement is None else None)
    with within("[data]"):
        if replacement is None and "file" in own:
            replacement = files.path(own["file"])
        if isinstance(replacement, str | os.PathLike):
            frame, provenance = files.read(Path(replacement).expanduser(), options)
            frame = _with_stubs(frame, roles.get("varying", []), wanted)
        elif replacement is not None:
            frame, provenance = columns.as_frame(replacement), {"source": "a data frame"}
        elif study is not None:
            frame = files.table(own["table"]) if "table" in own else study.frame
            provenance = {"source": f"simulated by {words}"}
        else:
            frame, words = dataset(own["dataset"])
            provenance = {"source": words}
        name = provenance["source"]
        name = name if files.study is None else own.get("table", "the simulated data")
        id, time = roles.get("id"), roles.get("time", roles.get("start"))
        time = None if layout is Records else time  # which is then a column of the other tables
        prepared = steps.Preparation(frame, name, id, time, imputation)
    prepared.apply(prepare, files.joined)
    with within("[data]"):
        outcome = [x for x in map(roles.get, ("outcome", "count")) if isinstance(x, str)]
        start = functools.partial(_start, prepared.frame, roles)
        restored = prepared.restore(own.get("without_rows"), outcome, start)
        parts = {"": prepared.frame}
        if imputation is not None:
            parts = imputations.split(prepared.frame, imputation, id)
            provenance["imputations"] = {"column": imputation, "count": len(parts)}
            provenance["values_sha256"] = checksum(prepared.frame)
    if layout is Records:
        tables = linked_tables.opened(roles["tables"], files.linked)
        layout, roles = linked_tables.from_records, roles | {"tables": tables}
    copies, attrs = {}, _labels([frame, *files.others], prepare)
    for number, part in parts.items():
        part.attrs = attrs
        with within(f"[data], imputation {number}" if number else "[data]"):
            try:
                copies[number] = _laid_out(part, layout, roles, own.get("to_panel"))
            except DataError as error:
                if not restored:
                    raise
                raise DataError(f"{error} {_about_restored(restored)}") from error
            if id is not None and not set(restored) <= set(copies[number]._subjects.ids):
                raise DataError(f"This layout cannot hold them all. {_about_restored(restored)}")
    provenance |= {"joined": files.provenance} if files.provenance else {}
    truth = None if files.study is None else files.study.truth
    return PlanData(copies, truth, provenance, prepared.stages)


def _labels(frames: list[pd.DataFrame], prepare: list[steps.DataStep]) -> dict[Any, Any]:
    """Those of the files, less any of a column that a step has replaced."""
    derived = {made for _, made in steps.inputs(prepare)}
    return {
        key: {name: x for name, x in own.items() if name not in derived}
        for key, own in labels_of(frames).items()
    }


def _start(frame: pd.DataFrame, roles: Mapping[str, Any], subjects: pd.DataFrame) -> Any:
    """The time of the first row of `subjects` who have none in `frame`."""
    origin = roles.get("origin")
    if isinstance(origin, str):
        return subjects.get(origin)
    if origin is not None:
        return origin
    times = frame.get(roles.get("time", roles.get("start")))
    return None if times is None else times.sort_values().iloc[0]


def _about_restored(ids: list[Any]) -> str:
    have, were = agreeing(len(ids), "has", "have"), agreeing(len(ids), "was", "were each")
    return (
        f"{counted(len(ids), 'subject')}, such as {columns.show(ids[0])}, {have} no rows in the "
        f"data, and {were} given a blank one. Add what is needed of them to the joined file, or "
        'leave them out of the analysis with without_rows = "drop" under [data].'
    )


def _layout(roles: Mapping[str, Any], own: Mapping[str, Any], replaced: bool) -> Any:
    """The constructor that the keys of [data] call for."""
    meant = (x for keys, x in LAYOUTS.items() if roles.keys() >= set(keys))
    layout, base = next(meant, (Panel, Panel))
    if "simulate" in own and layout is Panel:
        base = Episodes  # the simulator's roles settle the layout
    if "subjects" in roles:
        raise SpecificationError(
            'A table of subjects is joined in a step: [[data.steps]] and then join = "FILE".'
        )
    if layout is Records and own.get("without_rows") == "keep":
        raise SpecificationError(
            "With tables, the data are the subjects, and those without records stay anyway. Leave "
            "without_rows out."
        )
    table(roles, [*keywords(layout, skip=1), *keywords(base, skip=1), *OWN_KEYS])
    sources = own.keys() & SOURCES
    if len(sources) > 1 or not (sources or replaced):
        raise SpecificationError(
            "Give one of file, simulate and dataset, or name the data with --data FILE."
        )
    if "table" in own and "simulate" not in own:
        raise SpecificationError(
            "table names a table of a simulator. For a worksheet, give sheet under [data.read]."
        )
    return layout


def _with_stubs(frame: pd.DataFrame, stubs: Any, wanted: list[str]) -> pd.DataFrame:
    """With the columns of each visit in the letter case of their stub in `varying`."""
    if isinstance(stubs, Mapping):
        return frame
    visits = in_other_case(stubs if isinstance(stubs, list) else [stubs], frame.columns)
    return frame.rename(columns={k: x for k, x in visits.items() if k not in wanted})


def _laid_out(frame: pd.DataFrame, layout: Any, roles: dict[str, Any], periods: Any) -> Any:
    if isinstance(listed := roles.get("varying"), Mapping):  # {} is a visit not measured
        varying = {
            name: [x or None for x in each] if isinstance(each, list) else each
            for name, each in listed.items()
        }
        roles = roles | {"varying": varying}
    with restricted.restricted(text_columns(frame)):  # a role may be an expression
        data = layout(frame, **roles)
        if periods is None:
            return data
        if not isinstance(data, Episodes):
            raise SpecificationError("to_panel cuts Episodes into periods, but this is a Panel.")
        with within("to_panel"):
            given = periods if isinstance(periods, Mapping) else {"width": periods}
            return data.to_panel(**table(given, keywords(data.to_panel)))


@dataclasses.dataclass
class _Files:
    """Opens the tables that a plan names, and records where the joined ones came from."""

    plan: Plan
    wanted: list[str]
    replacement: DataSource | None
    study: Study | None
    provenance: list[dict[str, str]] = dataclasses.field(default_factory=list)
    others: list[pd.DataFrame] = dataclasses.field(default_factory=list)  # with no rows

    def path(self, name: Any) -> Path:
        if set(typed("file", name, str, "a path in quotes")) & set("\b\t\n\f\r"):
            raise SpecificationError(f"The file's name was read as {name!r}. {BACKSLASHES}")
        return self.plan.file.parent / os.path.expanduser(name)

    def read(self, file: Path, options: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
        names = list(dict.fromkeys([*self.wanted, *options.get("columns", [])]))
        options = options | {"columns": names}
        frame = read(file, **options)
        return frame, {"source": file.name, "file_sha256": sha256(file)}

    def table(self, name: Any) -> pd.DataFrame:
        if self.study is None:
            raise SpecificationError(
                f"The table {name!r} is a simulator's, but the data are not simulated. Name a "
                'file in its place, as in join = "adsl.xpt".'
            )
        return chosen("simulated table", name, self.study.tables)

    def linked(self, source: dict[str, Any]) -> pd.DataFrame:
        if "file" in source:
            options = table(source.get("read", {}), keywords(read, skip=1))
            return self._beside(source["file"], options, "[data.tables]")
        frame, words = dataset(source["dataset"])
        self.provenance.append({"source": words, "values_sha256": checksum(frame)})
        return frame

    def joined(self, step: steps.Join) -> pd.DataFrame:
        if step.simulated:
            return self.table(step.source)
        return self._beside(step.source, step.read, "join")

    def _beside(self, name: Any, options: dict[str, Any], key: str) -> pd.DataFrame:
        """A file other than the main one. `key` is where the plan names it."""
        file = self.path(name)
        frame, provenance = self.read(file, options)
        self.provenance.append(provenance)
        self.others.append(frame.iloc[:0].copy())
        if isinstance(self.replacement, str | os.PathLike):
            other = Path(self.replacement).expanduser().parent / file.name
            if other.is_file() and sha256(other) != provenance["file_sha256"]:
                warn(
                    DataWarning(
                        f"The plan joins {file}, and not the different {other} beside the data "
                        f"that replace its own. To use that one, change {key}."
                    )
                )
        return frame


def simulation(given: Any) -> dict[str, Any]:
    """A plan's `simulate` as a table, though it may be the simulator's name alone."""
    return {"name": given} if isinstance(given, str) else table(given)


def _simulate(given: Any, seed: int) -> tuple[Any, str]:
    options = simulation(given)
    simulators = {k: x for k, x in public("jaxcausal.simulate").items() if not isinstance(x, type)}
    name = options.pop("name", "")
    simulator = chosen("simulator", name, simulators)
    options = table(options, keywords(simulator))
    options.setdefault("seed", seed)
    arguments = ", ".join(f"{key}={value!r}" for key, value in options.items())
    return simulator(**options), f"{name}({arguments})"


class _AnyColumns:
    """Stands for the columns of a file that has not been read yet."""

    def __contains__(self, name: object) -> bool:
        return not keyword.iskeyword(str(name))

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


def _expected(plan: Plan, roles: Mapping[str, Any], prepare: list[steps.DataStep]) -> Iterator[str]:
    """The names that the plan may use for columns, so that the file's letter case is forgiven."""
    derived: set[str | None] = set()
    for text, made in steps.inputs(prepare):
        yield from (name for name in _names(text) if name not in derived)
        derived.add(made)
    derived |= linked_tables.made(roles)
    yield from linked_tables.filtered_on(roles)
    yield from (name for name in _analysed(plan, roles) if name not in derived)


def _analysed(plan: Plan, roles: Mapping[str, Any]) -> Iterator[str]:
    for path, text in strings(roles):
        if path[0] not in NOT_COLUMNS and path[-1] not in ("table", "ties", "default"):
            yield from _names(text) if OPERATOR.search(text) else [text]
    yield from filter(None, [plan.dropout_reason])
    yield from (key for key in plan.labelling.keys if key not in roles and key != "time")
    for entry in plan.entries:
        if isinstance(modelled := entry.arguments.get("covariates"), Mapping):
            yield from modelled
        for path, text in entry.strings:
            if not is_level(path):
                yield from _names(text)


def _names(text: str) -> list[str]:
    """The text itself, and the columns that it reads if it is an expression."""
    with contextlib.suppress(JaxCausalError), restricted.restricted():
        return [text, *sorted(parse_expression(text, _AnyColumns(), "").columns())]
    return [text]


def is_level(path: tuple[str, ...]) -> bool:
    """Whether the string at these keys of an estimator is a level of the treatment."""
    expressions = {"Rule", "RandomRegime", "GracePeriod", "ModifiedRegime", "observed"}
    return path[0] == "regime" and not expressions & set(path)
