"""From one row per subject to one row per subject and visit."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.columns import as_frame, unused
from jaxcausal.errors import DataError, DataWarning, SpecificationError, nearest, warn
from jaxcausal.keywords import Frame
from jaxcausal.wording import counted

Visits = dict[str, list[str | None]]  # for each long name, the wide column at each visit

_SUFFIX = re.compile(r"(?P<mark>[_. ]?)(?P<visit>\d+|(?<=_)-?\d+(?:\.\d+)?)", re.ASCII)


class Long(NamedTuple):
    """A long table, and the names of its subject and visit columns."""

    frame: pd.DataFrame
    id: str
    time: str


def to_long(
    df: Frame,
    *,
    varying: Mapping[str, Sequence[str | None]] | Sequence[str],
    id: str | None = None,
    time: str = "time",
    times: Iterable[Any] | None = None,
    outcome: str | None = None,
) -> Long:
    """Reshape a table with one row per subject and a column per visit.

    A subject has a row for the first visit, and for each later one at which some varying value
    is present. The columns that do not vary are repeated on every row.

    Args:
        df: One row per subject.
        varying: `{long name: [column at each visit]}`, with None where it was not measured. Or a
            list of stubs: `"cd4"` finds `cd4_0`, `cd4.0` or `cd40`, and the number is the visit.
        id: The column that identifies subjects. Without it they are numbered from 1.
        time: The name of the new visit column. If the default is taken, underscores are added.
        times: The time of each visit, increasing. By default the numbers after the stubs, or
            0, 1, 2 and so on.
        outcome: The outcome. If it does not vary, a subject who has it gets a row for the last
            visit, which is where a `Panel` reads it.
    """
    df = as_frame(df)
    if not isinstance(varying, Iterable) or not len(varying):
        raise SpecificationError("varying must name what was measured at each visit.")
    if isinstance(varying, Mapping):
        visits, default = _from_lists(varying, df.columns)
    else:
        stubs = [varying] if isinstance(varying, str) else list(varying)
        visits, default = _from_stubs(stubs, df.columns)
        for name, respelled in in_other_case(stubs, df.columns).items():
            warn(
                DataWarning(
                    f"{name!r} was not read as a visit. If it is one, name it {respelled!r}."
                )
            )
    labels = _visit_times(times, default)

    spent = {column for columns in visits.values() for column in columns}
    fixed = df[[column for column in df.columns if column not in spent]]
    if clash := [name for name in visits if name in fixed]:
        raise DataError(
            f"{clash[0]!r} is both a name in varying and another column. If that column is a "
            f"visit, list it, as in varying={{{clash[0]!r}: [{clash[0]!r}, ...]}}. Else rename it."
        )
    taken = {*fixed.columns, *visits}
    if time != "time" and time in taken:
        raise SpecificationError(f"time={time!r} names the new visit column, but is already taken.")
    time = unused(time, taken)
    if id is None:
        id = unused("id", {*taken, time})
        fixed = fixed.assign(**{id: np.arange(1, len(df) + 1)})
    else:
        _check_ids(df, id, spent)

    subject, visit = np.nonzero(_attended(df, visits, labels, outcome))
    frame = fixed.take(subject).reset_index(drop=True)
    stacked = {name: _stack(df, name, columns, subject, visit) for name, columns in visits.items()}
    leading = pd.DataFrame({id: frame[id], time: pd.Index(labels).take(visit), **stacked})
    return Long(pd.concat([leading, frame.drop(columns=id)], axis=1), id, time)


def _from_lists(varying: Mapping[str, Any], known: pd.Index) -> tuple[Visits, list[Any]]:
    visits: Visits = {}
    for name, columns in varying.items():
        if isinstance(columns, str | set | Mapping) or not isinstance(columns, Iterable):
            raise SpecificationError(f"varying[{name!r}] must be a list with a column per visit.")
        visits[name] = list(columns)
        named = [column for column in visits[name] if column is not None]
        if not named:
            raise SpecificationError(f"varying[{name!r}] lists no column.")
        for column in named:
            _require(column, known, f"varying[{name!r}]")
    lengths = {name: len(columns) for name, columns in visits.items()}
    if len(set(lengths.values())) > 1:
        raise SpecificationError(
            f"The lists in varying need one entry per visit, but their lengths are {lengths}. "
            "Write None where a variable was not measured."
        )
    return visits, list(range(max(lengths.values())))


def in_other_case(stubs: Sequence[Any], known: Collection[Any]) -> dict[str, str]:
    """The columns that would be visits of a stub but for their letter case, each respelled."""
    found, stubs = {}, [stub for stub in stubs if isinstance(stub, str)]
    names = [name for name in known if isinstance(name, str)]
    for stub in stubs:
        visits = {
            name: suffix
            for name in names
            if name[: len(stub)].casefold() == stub.casefold()
            and (suffix := _SUFFIX.fullmatch(name, len(stub)))
        }
        marks = {x["mark"] for name, x in visits.items() if name.startswith(stub)}
        for name, suffix in visits.items():
            alike = not marks or suffix["mark"] in marks
            if alike and name[: len(stub)] not in stubs and stub + suffix[0] not in names:
                found[name] = stub + suffix[0]
    return found


def _from_stubs(stubs: Iterable[str], known: pd.Index) -> tuple[Visits, list[Any]]:
    remedy = "List the columns instead, as in varying={name: [column at each visit]}."
    owners: dict[str, str] = {}
    found: dict[str, dict[float, str]] = {}
    for stub in stubs:
        if not isinstance(stub, str) or not stub:
            raise SpecificationError(f"varying holds {stub!r}, which is not a stub. {remedy}")
        columns = found[stub] = {}
        marks: dict[str, str] = {}
        for column in known:
            starts = isinstance(column, str) and column.startswith(stub)
            if not (suffix := starts and _SUFFIX.fullmatch(column, len(stub))):
                continue
            if owners.setdefault(column, stub) != stub:
                raise DataError(
                    f"The column {column!r} fits both the stubs {owners[column]!r} and {stub!r}. "
                    f"{remedy}"
                )
            visit = float(suffix["visit"])
            marks.setdefault(suffix["mark"], column)
            if visit in columns or len(marks) > 1:
                raise DataError(
                    f"The columns {columns.get(visit, next(iter(marks.values())))!r} and "
                    f"{column!r} both fit the stub {stub!r}, but number its visits in different "
                    f"ways. {remedy}"
                )
            columns[visit] = column
        if not columns:
            raise DataError(
                f"No column is {stub!r} followed by a visit number. {nearest(stub, known)} {remedy}"
            )
    numbers = sorted({visit for columns in found.values() for visit in columns})
    visits: Visits = {stub: [columns.get(n) for n in numbers] for stub, columns in found.items()}
    return visits, [int(number) if number.is_integer() else number for number in numbers]


def _visit_times(times: Iterable[Any] | None, default: list[Any]) -> list[Any]:
    if times is None:
        return default
    if isinstance(times, Sized):
        limits.require_at_most(len(times), limits.PERIODS, "times", "Give one for each visit.")
    labels = list(times) if isinstance(times, Iterable) and not isinstance(times, str) else [times]
    if len(labels) != len(default):
        raise SpecificationError(
            f"times has {counted(len(labels), 'entry', 'entries')}, for "
            f"{counted(len(default), 'visit')}."
        )
    try:
        increasing = all(earlier < later for earlier, later in pairwise(labels))
    except TypeError:
        increasing = False
    if not increasing:
        raise SpecificationError(
            f"times must increase, since periods are taken in sorted order, but is {labels}. "
            "Use numbers, such as the week of each visit."
        )
    return labels


def _require(column: str, known: Collection[str], argument: str) -> None:
    if column not in list(known):
        raise DataError(
            f"{argument} names {column!r}, which is not a column. {nearest(column, known)}"
        )


def _check_ids(df: pd.DataFrame, id: str, spent: set[Any]) -> None:
    _require(id, df.columns, "id")
    if id in spent:
        raise SpecificationError(f"{id!r} cannot be both the id and a column in varying.")
    if df[id].isna().any():
        raise DataError(f"The id {id!r} is missing in row {df[id].isna().argmax() + 1}.")
    if repeated := df[id][df[id].duplicated()].tolist():
        raise DataError(
            f"Subject {repeated[0]!r} has more than one row in {id!r}, but wide data have one row "
            "per subject. Remove the duplicate, or use Panel itself if each row is a visit."
        )


def _attended(
    df: pd.DataFrame, visits: Visits, labels: list[Any], outcome: str | None
) -> np.ndarray:
    """Which visits get a row, as an array of subjects by visits."""
    attended = np.zeros((len(df), len(labels)), bool)
    attended[:, 0] = True
    for name, columns in visits.items():
        if outcome in columns and outcome not in (None, *visits):
            raise SpecificationError(
                f"outcome={outcome!r} is one visit of {name!r}. Pass outcome={name!r}, which is "
                "read at the last visit."
            )
        for visit, column in enumerate(columns):
            if column is not None:
                attended[:, visit] |= df[column].notna().to_numpy()
    if outcome in visits:
        if visits[str(outcome)][-1] is None:
            raise DataError(
                f"The outcome {outcome!r} has no column at the last visit ({labels[-1]}), where "
                "it is read. Leave the later visits out of varying."
            )
    elif outcome is not None:
        _require(outcome, [*df.columns, *visits], "outcome")
        attended[:, -1] |= df[outcome].notna().to_numpy()
    # A visit without rows would vanish, and shift the lags or the time of the outcome.
    if (empty := ~attended.any(axis=0)).any():
        raise DataError(
            f"No subject has a value at visit {labels[empty.argmax()]}. Leave that visit out."
        )
    return attended


def _stack(
    df: pd.DataFrame, name: str, columns: list[str | None], subject: np.ndarray, visit: np.ndarray
) -> pd.Series:
    """One variable's value for each pair of subject and visit."""
    parts = {i: df[c] for i, c in enumerate(columns) if c is not None and df[c].notna().any()}
    if not parts:
        return pd.Series(np.full(len(subject), np.nan))
    kinds = {_kind(part): part.name for part in parts.values()}
    if len(kinds) > 1:
        described = " and ".join(f"{column!r} holds {kind}" for kind, column in kinds.items())
        raise DataError(f"The visits of {name!r} differ in type: {described}. Code them alike.")
    values = list(parts.values())
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in values):
        if any(part.dtype != values[0].dtype for part in values):
            widest = sorted(values, key=lambda part: -len(part.cat.categories))
            levels = list(dict.fromkeys(x for part in widest for x in part.cat.categories))
            values = [part.cat.set_categories(levels).cat.as_unordered() for part in values]
    elif "numbers" in kinds:
        values = [part if part.dtype.kind in "iuf" else part.astype("Float64") for part in values]
        values = [part if part.dtype.kind != "f" else part.astype(float) for part in values]
    start = np.full(len(columns), -1)
    start[list(parts)] = np.arange(len(parts)) * len(df)
    rows = np.where(start[visit] < 0, -1, start[visit] + subject)
    return pd.concat(values, ignore_index=True).reindex(rows).reset_index(drop=True)


def _kind(part: pd.Series) -> str:
    values = part.cat.categories if isinstance(part.dtype, pd.CategoricalDtype) else part
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "boolean", "decimal"):
        return "numbers"
    return "dates" if kind.startswith("date") else "text"
