"""What every layout of the data gives to estimators and results."""

from __future__ import annotations

import abc
import copy
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.conversion import Conversion
from jaxcausal.data.subjects import Subjects
from jaxcausal.data.whole_study import WholeStudy
from jaxcausal.engine.devices import Devices, Hosts
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import Formula
from jaxcausal.keywords import Level, Time

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The columns that play a part. A layout that has no use for a role leaves it None."""

    id: str | None = None
    arm: str | None = None
    cluster: str | None = None
    weights: str | None = None
    treatment: str | None = None
    adherence: str | None = None
    joint: tuple[str, ...] = ()  # several treatments; `treatment` then names their combination
    outcome: str | None = None
    event: str | None = None
    count: str | None = None  # of the events in each period; `event` then names that column too
    competing: str | None = None

    @property
    def named(self) -> set[str]:
        """The roles that the user has named a column for."""
        return {role for role, column in self.given().items() if column is not None}

    def given(self) -> dict[str, str | None]:
        """Each column, by the keyword that named it."""
        return {"cluster": self.cluster, "weights": self.weights}

    @property
    def exposure(self) -> str | None:
        """The column that records treatment, in either coding."""
        return self.adherence if self.treatment is None else self.treatment

    @property
    def treatments(self) -> tuple[str, ...]:
        """The columns that a regime sets, and that formulas read as treatment."""
        return self.joint or (() if self.exposure is None else (self.exposure,))


class Members(WholeStudy):
    """The subjects of one arm that this host holds, or those of all arms if `arm` is None."""

    subjects: Subjects  # the whole study's
    arm: Level | None
    members: np.ndarray  # codes among all the study's subjects

    @property
    def place(self) -> str:
        """Words that locate a message: " in arm 'new'", or nothing."""
        return "" if self.arm is None else f" in arm {show(self.arm)!r}"

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        """For what several regimes would each build alike. `key` is all that it depends on."""
        if self.hosts.any(key not in self._built):
            self._built[key] = build()
        return self._built[key]

    def forget(self) -> None:
        """Let go of all that was built `once`, some of which refers back to this."""
        self._built.clear()

    @functools.cached_property
    def _built(self) -> dict[Hashable, Any]:
        return {}


class Followed(Members, abc.ABC):
    """Such subjects with their rows over time: a `Cohort` or `Histories`."""

    roles: ColumnRoles
    rows: Rows
    outcome: np.ndarray  # one for each subject, NaN if there is none

    @property
    def hosts(self) -> Hosts:
        return self.rows.hosts

    @abc.abstractmethod
    def events_by(self, until: Time | None) -> np.ndarray:
        """The number of events that each subject is seen to have by this time, or for None ever."""

    def has_event(self, until: Time | None) -> np.ndarray:
        """Marks the subjects who have any of those."""
        return self.events_by(until) > 0

    @abc.abstractmethod
    def at_baseline(self, formula: Formula, model: str) -> Matrix:
        """The formula's terms on each subject's first row. `model` names it in messages."""


Arm_co = TypeVar("Arm_co", bound=Members, covariant=True)


class Layout(abc.ABC, Generic[Arm_co]):
    """A study as the user hands it in. Its attributes are private to users, not to the package."""

    _frame: pd.DataFrame
    _roles: ColumnRoles
    _subjects: Subjects
    _notes: list[str]  # on how the rows were read
    _conversions: tuple[Conversion, ...] = ()  # that laid the rows out anew
    _in_days: bool = False  # the times came from dates or durations, and so count in days
    _inside: np.ndarray | None = None  # marks the subjects of a subgroup, if these data are one

    @property
    def _in_continuous_time(self) -> bool:
        """Whether its rows start and stop at any moment, and not in periods."""
        return "stop" in self._roles.named

    def _among(self, inside: np.ndarray) -> Self:
        """These data for the marked subjects. The others keep their rows, and carry no weight.

        So the periods, the arms and the coding of the treatment stay those of the whole study.
        """
        part = copy.copy(self)
        part._inside = inside if self._inside is None else inside & self._inside
        part._subjects = self._subjects.among(inside)
        return part

    @abc.abstractmethod
    def _cohort(self, arm: Level | None) -> Arm_co:
        """One arm as arrays, or for None all subjects together."""

    @abc.abstractmethod
    def _across(self, devices: Devices) -> tuple[Self, Devices]:
        """These data as one host's share of a study, and the devices on which to fit them."""
