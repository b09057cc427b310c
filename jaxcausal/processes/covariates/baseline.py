"""What a simulation takes from the data: first rows, and the columns that need no model."""

from __future__ import annotations

import dataclasses
import zlib
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort, Roles
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.rows import Values


def _joined(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], pd.Categorical):
        same = all(part.dtype == parts[0].dtype for part in parts)
        values = np.concatenate([np.asarray(part, object) for part in parts])
        return (
            parts[0]
            if len(parts) == 1
            else pd.Categorical(values, dtype=parts[0].dtype if same else None)
        )
    return np.concatenate(parts)


@dataclasses.dataclass(frozen=True)
class BaselineData:
    """The subjects of all hosts, in an order that depends on their values and not on their ids.

    Every host simulates all of them, so results do not depend on how the data are spread.
    """

    roles: Roles
    periods: pd.Index
    order: np.ndarray  # positions among the hosts' subjects end to end
    ids: np.ndarray
    stream: int  # differs between arms, which must not share random numbers
    first: dict[str, Values]  # each subject's first row, as formulas read it
    timed: dict[str, Values]  # functions of time alone, by period
    time_labels: Values | None  # the time column as C() reads it
    constant: frozenset[str]
    frame: pd.DataFrame  # the constant columns as the user holds them, for a regime's function
    schedule: pd.DataFrame  # the same for the functions of time
    dtypes: dict[str, Any]

    @classmethod
    def read(
        cls, cohort: Cohort, covariates: Sequence[str], used: Collection[str], *, all_columns: bool
    ) -> BaselineData:
        """`used` are the columns that formulas read. A regime's function may read `all_columns`."""
        rows, hosts, roles = cohort.rows, cohort.hosts, cohort.roles
        starts = np.flatnonzero(rows.position == 0)
        longest = np.flatnonzero(rows.subject == np.argmax(cohort.present.sum(axis=1)))
        source = int(np.argmax(hosts.gather(len(longest))))
        modelled = {*covariates, *roles.treatments, roles.exposure, roles.outcome}
        constant, schedule = {}, {}
        for name in rows.names:
            if name in modelled or not (all_columns or name in used or name == roles.time):
                continue
            series = rows.series(name)
            if name != roles.time and not hosts.any(
                _differs(series, series.take(starts[rows.subject]))
            ):
                constant[name] = pd.concat(hosts.gather(series.take(starts)), ignore_index=True)
                continue
            by_period = hosts.gather(series.take(longest))[source].reset_index(drop=True)
            if not hosts.any(_differs(series, by_period.take(rows.position))):
                schedule[name] = by_period
        first, timed = {}, {}
        for name in sorted({*used, *covariates} - set(roles.treatments)):
            values: Any = rows.column(name, labels=name != roles.time)
            if name in schedule:
                timed[name] = hosts.gather(values[longest])[source]
            else:
                first[name] = _joined(hosts.gather(values[starts]))
        outcome = hosts.joined(cohort.outcome)
        keys = [getattr(first[name], "codes", first[name]) for name in covariates]
        ties = [] if cohort.endings is None else [hosts.joined(x) for x in _digests(cohort, used)]
        order = np.lexsort([hosts.joined(cohort.members), *ties, outcome, *keys])
        time_labels = None
        if roles.time in timed:
            values = rows.column(roles.time, labels=True)
            time_labels = hosts.gather(values[longest])[source]
        return cls(
            roles=roles,
            periods=cohort.periods,
            order=order,
            ids=hosts.joined(np.asarray(rows.ids))[order],
            stream=zlib.crc32(np.argsort(outcome[order], kind="stable").astype(np.int64).tobytes()),
            first={name: values[order] for name, values in first.items()},
            timed=timed,
            time_labels=time_labels,
            constant=frozenset(constant),
            frame=pd.DataFrame(constant, pd.RangeIndex(len(order))).take(order),
            schedule=pd.DataFrame(schedule, pd.RangeIndex(len(cohort.periods))),
            dtypes=dict(rows.frame.dtypes),
        )

    def require(self, names: Iterable[str], covariates: Collection[str], model: str) -> None:
        """Refuse a column whose later values the simulation would not know."""
        known = {*covariates, *self.constant, *self.timed, *self.roles.treatments}
        for name in sorted(set(names) - known):
            if name == self.roles.outcome:
                what = "the outcome"
            elif len(self.periods) > 1:
                what = "which changes within subjects"
            else:
                continue
            raise SpecificationError(
                f"The {model} model uses {name!r}, {what}, but it has no model to be simulated "
                f"from. Add it to covariates=, or use baseline({name}). If it is made from other "
                "columns, write it in the formula, with lag() or cum()."
            )

    def where(self, subject: int, period: int) -> str:
        time = self.roles.time
        when = "" if time is None else f", {time} {show(self.periods[period])}"
        return f"subject {show(self.ids[subject])}{when}" + ", as simulated" * (period > 0)


def _digests(cohort: Cohort, names: Collection[str]) -> list[np.ndarray]:
    """Numbers that tell subjects' histories apart, since an event's status leaves many ties."""
    rows, mixing = cohort.rows, np.sqrt(2.5 + np.arange(len(cohort.periods)))
    numeric = [
        x for x in rows.names if x in names and pd.api.types.is_numeric_dtype(rows.series(x))
    ]
    columns = [cohort.spread(np.asarray(rows.column(name), float)) for name in numeric]
    each = [cohort.present, cohort.coded, *columns]
    return [np.asarray(cohort.endings), *((np.nan_to_num(x) * mixing).sum(axis=1) for x in each)]


def _differs(one: pd.Series, other: pd.Series) -> bool:
    if one.dtype == object:
        one, other = one.astype(str), other.astype(str)
    return not one.reset_index(drop=True).equals(other.reset_index(drop=True))
