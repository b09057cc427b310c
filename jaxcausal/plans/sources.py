"""A plan's data: a file, a simulator or a public data set, laid out as a Panel or as Episodes."""

from __future__ import annotations

import contextlib
import dataclasses
import keyword
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from jaxcausal import columns
from jaxcausal.data.episodes import Episodes
from jaxcausal.data.panel import Panel
from jaxcausal.data.wide import in_other_case
from jaxcausal.errors import DataError, JaxCausalError, SpecificationError, one_of
from jaxcausal.files.read import read
from jaxcausal.formulas import restricted
from jaxcausal.formulas.syntax import parse_expression
from jaxcausal.keywords import Frame
from jaxcausal.plans.expression_regime import text_columns
from jaxcausal.plans.keys import chosen, keywords, public, table, typed, within
from jaxcausal.plans.plan import BACKSLASHES, Plan
from jaxcausal.plans.values import strings
from jaxcausal.reports.folder import sha256

DataSource: TypeAlias = str | os.PathLike[str] | Frame

SOURCES = ("file", "simulate", "dataset")
# Each layout, under the key that shows it to be meant, and the class that takes its other options.
LAYOUTS: dict[str, tuple[Any, Any]] = {
    "varying": (Panel.from_wide, Panel),
    "switch": (Episodes.from_switching, Episodes),
    "start": (Episodes, Episodes),
    "stop": (Episodes, Episodes),
}
NOT_COLUMNS = ("control", "gaps", "times")


@dataclasses.dataclass(frozen=True)
class PlanData:
    data: Panel | Episodes
    truth: pd.Series | None
    provenance: dict[str, str]


def load(plan: Plan, replacement: DataSource | None = None) -> PlanData:
    """The plan's data, or a file or a data frame in their place."""
    with within("[data]"):
        given = table(plan.data)
        sources = {key: given.pop(key) for key in SOURCES if key in given}
        options = given.pop("read", {})
        layout, base = next((x for key, x in LAYOUTS.items() if key in given), (Panel, Panel))
        if "simulate" in sources and layout is Panel:
            base = Episodes  # the simulator's roles settle the layout
        roles = table(given, [*keywords(layout, skip=1), *keywords(base, skip=1), *SOURCES, "read"])
        if len(sources) > 1 or not (sources or replacement is not None):
            raise SpecificationError(
                "Give one of file, simulate and dataset, or name the data with --data FILE."
            )
    with within("[data.read]"):
        options = table(options, keywords(read, skip=1))
    truth, study = None, None
    if "simulate" in sources and (replacement is None or not roles):
        with within("[data.simulate]"), restricted.restricted():
            study, words = _simulate(sources["simulate"], plan.seed)
        layout, roles = study.layout, {**study.roles, **roles}
    with within("[data]"):
        if replacement is None and "file" in sources:
            name = typed("file", sources["file"], str, "a path in quotes")
            if set(name) & set("\b\t\n\f\r"):
                raise SpecificationError(f"The file's name was read as {name!r}. {BACKSLASHES}")
            replacement = plan.file.parent / os.path.expanduser(name)
        if isinstance(replacement, str | os.PathLike):
            file = Path(replacement).expanduser()
            wanted = [*_expected(plan, roles), *options.pop("columns", [])]
            frame = read(file, columns=list(dict.fromkeys(wanted)), **options)
            if not isinstance(stubs := roles.get("varying", []), Mapping):
                stubs = stubs if isinstance(stubs, list) else [stubs]
                visits = in_other_case(stubs, frame.columns)
                frame = frame.rename(columns={k: x for k, x in visits.items() if k not in wanted})
            provenance = {"source": file.name, "file_sha256": sha256(file)}
        elif replacement is not None:
            frame, provenance = columns.as_frame(replacement), {"source": "a data frame"}
        elif study is not None:
            frame, truth, provenance = study.frame, study.truth, {"source": f"simulated by {words}"}
        else:
            one_of("dataset", sources["dataset"], ["nhefs"])
            frame, provenance = _nhefs(), {"source": "NHEFS, from the package causaldata"}
        if isinstance(listed := roles.get("varying"), Mapping):  # {} is a visit not measured
            roles["varying"] = {
                name: [x or None for x in each] if isinstance(each, list) else each
                for name, each in listed.items()
            }
        with restricted.restricted(text_columns(frame)):  # a role may be an expression
            return PlanData(layout(frame, **roles), truth, provenance)


def _simulate(given: Any, seed: int) -> tuple[Any, str]:
    options: dict[str, Any] = {"name": given} if isinstance(given, str) else table(given)
    simulators = {k: x for k, x in public("jaxcausal.simulate").items() if not isinstance(x, type)}
    name = options.pop("name", "")
    simulator = chosen("simulator", name, simulators)
    options = table(options, keywords(simulator))
    options.setdefault("seed", seed)
    arguments = ", ".join(f"{key}={value!r}" for key, value in options.items())
    return simulator(**options), f"{name}({arguments})"


def _nhefs() -> pd.DataFrame:
    try:
        from causaldata import nhefs
    except ImportError:
        raise DataError(
            "The NHEFS data come with the package causaldata, which is not installed. Run "
            "'pip install causaldata', or name a copy of the data with --data FILE."
        ) from None
    frame = nhefs.load_pandas().data
    coded = frame.select_dtypes(exclude="number")  # its categories are numbers held as text
    return frame.assign(**{key: pd.to_numeric(x.astype(object)) for key, x in coded.items()})


class _AnyColumns:
    """Stands for the columns of a file that has not been read yet."""

    def __contains__(self, name: object) -> bool:
        return not keyword.iskeyword(str(name))

    def __iter__(self) -> Iterator[str]:
        return iter(())

    def __len__(self) -> int:
        return 0


def _expected(plan: Plan, roles: Mapping[str, Any]) -> Iterator[str]:
    """The names that the plan may use for columns, so that the file's letter case is forgiven."""
    yield from (text for path, text in strings(roles) if path[0] not in NOT_COLUMNS)
    for entry in plan.entries:
        if isinstance(modelled := entry.arguments.get("covariates"), Mapping):
            yield from modelled
        for path, text in strings([entry.arguments, entry.tests]):
            if is_level(path):
                continue
            yield text
            with contextlib.suppress(JaxCausalError), restricted.restricted():
                yield from sorted(parse_expression(text, _AnyColumns(), "").columns())


def is_level(path: tuple[str, ...]) -> bool:
    """Whether the string at these keys of an estimator is a level of the treatment."""
    return path[0] == "regime" and not {"Rule", "RandomRegime", "observed"} & set(path)
