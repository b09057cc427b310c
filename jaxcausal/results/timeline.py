"""The times at which a fit has a risk, and what is known of each."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Collection
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.columns import first, show, show_time
from jaxcausal.data.periods import as_numbers, period_at
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.devices import bucket
from jaxcausal.engine.paths import PathModel
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import PositivityWarning, SpecificationError
from jaxcausal.keywords import Time

NOBODY_LEFT = "nobody is still at risk and on the regime"
FEW_FOLLOWED = 10

# Stands among the `active` parameters to ask for the whole path of a model that is `horizon_only`.
EVERY_TIME = "every time"


class RiskModel(PathModel):
    """Its path is the risk of the event through each time."""

    selects_on_status: ClassVar[bool] = True  # alpha3 and phi3 concern the event by `last`

    def for_hazard_ratio(self, given: Collection[str]) -> RiskModel:
        """With the weights that suit a Cox model which adjusts for these columns."""
        return self

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        """The share of the subjects who have the event at each time, and who are at risk of it."""
        return risk_sets_of(self.path(solve, weights, sensitivity), 0.0)


def risk_sets_of(risk: Array, competing: Array | float) -> tuple[Array, Array]:
    """The same from the cumulative incidences, as they would be with no censoring."""
    return jnp.diff(risk, prepend=0.0), 1 - jnp.pad((risk + competing)[:-1], (1, 0))


@dataclasses.dataclass(frozen=True)
class Timeline:
    """The times of one part's path. All the parts of a fit have the same `times`.

    In discrete time they are the periods. In continuous time the first is the origin.
    """

    name: str  # of the column that holds the time
    times: pd.Index
    discrete: bool
    at_risk: np.ndarray  # the number of subjects who are in each risk set, and on the regime
    events: np.ndarray  # among them
    reach: int  # the position of the last time at which the part has an estimate
    ends_because: str  # why it has none after that
    can_extend: bool = False  # by a fit with a later horizon
    followed: tuple[np.ndarray, np.ndarray] | None = None  # the entries and exits, each in order
    visits: tuple[int, ...] = ()  # in continuous time, the positions at which all rows start
    horizon_only: bool = False  # its learners were trained for the horizon, and for no other time

    @classmethod
    def continuous(
        cls,
        name: str,
        times: pd.Index,
        entries: np.ndarray,
        exits: np.ndarray,
        failures: np.ndarray,
        *,
        ends_because: str,
    ) -> Timeline:
        """From times that are each in order. It ends where the risk set first becomes empty."""
        clock = times.to_numpy()
        entries = np.where(entries <= clock[0], -np.inf, entries)
        at_risk = _at_risk(entries, exits, clock)
        events = np.bincount(np.searchsorted(clock, failures), minlength=len(clock))
        emptied = np.append((at_risk == 0) & (np.cumsum(at_risk) > 0), True)
        reach = first(emptied) - 1 if at_risk.any() else 0
        return cls(
            name, times, False, at_risk, events, reach, ends_because, False, (entries, exits)
        )

    @functools.cached_property
    def clock(self) -> np.ndarray:
        """The times as numbers."""
        return as_numbers(self.times) if self.discrete else self.times.to_numpy()

    @property
    def size(self) -> int:
        """The length of a path. In continuous time it is padded, so that fits share programs."""
        return len(self.times) if self.discrete else bucket(len(self.times))

    @property
    def origin(self) -> float:
        """Where a restricted mean starts: at 0, if periods are named by the time that they end."""
        clock = self.clock
        longest = np.diff(clock).max() if len(clock) > 1 else clock[0]
        return 0.0 if self.discrete and 0 < clock[0] <= longest else float(clock[0])

    def position(self, time: Time) -> int:
        """Of the last of the times that is not after `time`. A period must be named exactly."""
        if self.discrete:
            return period_at(self.times, time, self.name)
        return int(np.searchsorted(self.clock, self.number(time), side="right")) - 1

    def is_reached(self, time: Time) -> bool:
        if self.discrete:
            return self.position(time) <= self.reach
        return bool(self.number(time) <= self.clock[self.reach])

    def number_at_risk(self, time: Time) -> int:
        """Those who are censored at a time are at risk at it."""
        if self.followed is None:
            return int(self.at_risk[self.position(time)])
        return int(_at_risk(*self.followed, self.number(time)))

    def crude_risk(self, position: int) -> float:
        """Kaplan-Meier's, with no weights."""
        hazards = self.events / np.maximum(self.at_risk, 1)
        return float(1 - np.prod(1 - np.minimum(hazards[: position + 1], 1)))

    def number(self, time: Time) -> float:
        """A time on the `clock`, at or after its start."""
        if isinstance(time, datetime.timedelta):
            time = time / datetime.timedelta(days=1)
        is_number = isinstance(time, int | float | np.number) and not isinstance(time, bool)
        if self.discrete and not (is_number and pd.api.types.is_numeric_dtype(self.times)):
            return float(self.clock[self.position(time)])
        if not (is_number and self.origin <= float(time) < np.inf):  # type: ignore[arg-type]
            raise SpecificationError(
                f"The time must be a number from {show(self.origin)} up, in the units of "
                f"{self.name!r}, not {time!r}."
            )
        return float(time)  # type: ignore[arg-type]

    def few_complete_cases(self, last: int, place: str) -> list[PositivityWarning]:
        """For alpha3 and phi3, under which those followed to `last` stand for all the censored."""
        if self.followed is None or self.at_risk[last] >= FEW_FOLLOWED:
            return []
        censored = len(self.followed[0]) - self.events[:last].sum() - self.at_risk[last]
        enough = np.flatnonzero(self.at_risk >= FEW_FOLLOWED)
        if censored < FEW_FOLLOWED or not len(enough):
            return []
        return [
            PositivityWarning(
                f"alpha3 and phi3 concern the event by {self.when(last)}, but only "
                f"{self.at_risk[last]} of the subjects{place} are followed that far, to stand for "
                f"{censored} who are not. The result is unreliable: use a horizon of at most "
                f"{self.clock[enough[-1]]:.4g}."
            )
        ]

    def when(self, position: int) -> str:
        return f"{self.name} {show_time(self.times[position])}"


def _at_risk(entries: np.ndarray, exits: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.searchsorted(entries, times) - np.searchsorted(exits, times))
