"""The times at which a fit has a risk, and what is known of each."""

from __future__ import annotations

import dataclasses
import datetime
import functools
from collections.abc import Collection, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.columns import show, show_time, single_precision_match
from jaxcausal.data.panel.periods import as_numbers, period_at
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.devices import bucket
from jaxcausal.engine.paths import PathModel
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import IdentificationError, PositivityWarning, SpecificationError
from jaxcausal.keywords import Time
from jaxcausal.models.product_limit import hazard, survival
from jaxcausal.wording import agreeing

NOBODY_LEFT = "nobody is still at risk and on the regime"
FEW_FOLLOWED = 10
NEARLY_NONE = 0.1  # of the subjects are still free of the event

# Stands among the `active` parameters to ask for the whole path of a model that is `horizon_only`.
EVERY_TIME = "every time"


class RiskModel(PathModel):
    """Its path is the risk of the event through each time, or the mean count if it recurs."""

    selects_on_status: ClassVar[bool] = True  # alpha3 and phi3 concern the event by `last`

    def for_hazard_ratio(self, given: Collection[str]) -> RiskModel:
        """With the weights that suit a Cox model which adjusts for these columns."""
        return self

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        """For a count, the chance of being alive after each time. It is 1 if death is prevented."""
        raise TypeError(f"{type(self).__name__} does not define alive()")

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
    # The events that end a risk for good, competing ones too, if the curve can be `settled`.
    endings: np.ndarray | None = None
    since: float | None = None  # with late entry, the origin of the risks, if it is after the first
    earlier_events: np.ndarray | int = 0  # by position, those up to `since`, which `events` omits
    spread_from: float | None = None  # the first period's start, if events fall anywhere in theirs
    recurs: bool = False  # the path is a mean count, so `events` end nobody's follow-up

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
        reach = _reach(entries, exits, clock)
        return cls(
            name, times, False, at_risk, events, reach, ends_because, False, (entries, exits)
        )

    def starting_at(self, since: float | None) -> Timeline:
        """In continuous time, for the risk among those who have had no event by `since`."""
        if since is None:
            return self
        assert self.followed is not None
        gone = int(np.searchsorted(self.followed[1], since, "right"))
        entries, exits = (x[gone:] for x in self.followed)
        entries, later = np.where(entries <= since, -np.inf, entries), self.clock > since
        return dataclasses.replace(
            self,
            at_risk=_at_risk(entries, exits, self.clock),
            events=self.events * later,
            reach=_reach(entries, exits, self.clock),
            followed=(entries, exits),
            endings=None if self.endings is None else self.endings * later,
            since=since,
            earlier_events=self.events * ~later,
        )

    def stretches(self) -> tuple[np.ndarray, np.ndarray]:
        """In continuous time, the starts and stops of the intervals with someone at risk."""
        assert self.followed is not None
        return _stretches(*self.followed)

    def fills(self, start: float, stop: float) -> bool:
        """Whether enough are at risk at some time in this interval."""
        inside = slice(*np.searchsorted(self.clock, [start, stop], "right"))
        return bool(self.at_risk[inside].max(initial=0) >= self._enough)

    @property
    def well_followed(self) -> np.ndarray:
        """The positions at which 10 are at risk, or half of a group that never has 20.

        Fewer will do at the end of the study, if it is events and not censoring that left so few.
        """
        found = self.at_risk >= self._enough
        found[-1] |= self.at_risk[-1] > max(self.final_events[-1], 1) and self._little_censored(-1)
        found[self.reach + 1 :] = False
        found[: self.first_counted] = False
        return found

    @functools.cached_property
    def settled(self) -> bool:
        """Whether everyone has had an event by `reach`, so that the risk keeps its value for ever.

        It does not count if the last few at risk stand for many who were censored.
        """
        left = self.at_risk[self.reach]
        if self.endings is None or not 0 < left == self.endings[self.reach]:
            return False
        return not self.at_risk[self.reach + 1 :].any() and (
            left >= FEW_FOLLOWED
            or self._free[self.reach] <= NEARLY_NONE
            or self._little_censored(self.reach)
        )

    @property
    def last_known(self) -> int:
        """The position of the last time at which the risk is known."""
        return len(self.times) - 1 if self.settled else self.reach

    @property
    def first_counted(self) -> int:
        """The position of the first time whose events enter the risks."""
        return 0 if self.since is None else self.position(self.since) + 1

    @property
    def noun(self) -> str:
        """What the path is, for a message."""
        return "mean count" if self.recurs else "risk"

    @property
    def status(self) -> str:
        """The outcome that alpha3 and phi3 select on, for a message."""
        return "the count" if self.recurs else "the event"

    @property
    def survivors(self) -> str:
        """Whom a path with a late start is about, for a message."""
        return f"those who {'are alive' if self.recurs else 'have had no event by'} then"

    @property
    def final_events(self) -> np.ndarray:
        """The events after which a subject is no longer at risk."""
        return self.events * (not self.recurs)

    @property
    def _enough(self) -> float:
        return min(FEW_FOLLOWED, self.at_risk.max() / 2)

    @functools.cached_property
    def _free(self) -> np.ndarray:
        """The share whose risk has not ended before each time, and after the last."""
        ended = self.final_events if self.endings is None else self.endings
        return np.append(1.0, survival(hazard(ended, self.at_risk)))

    def _little_censored(self, position: int) -> bool:
        """Whether those at risk stand for at most as many again."""
        return bool(self.at_risk.max() * self._free[position] <= 2 * self.at_risk[position])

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
        if self.spread_from is not None:
            return float(self.spread_from)
        if self.since is not None:
            return self.since
        clock = self.clock
        longest = np.diff(clock).max() if len(clock) > 1 else clock[0]
        return 0.0 if self.discrete and 0 < clock[0] <= longest else float(clock[0])

    def position(self, time: Time) -> int:
        """Of the last of the times that is not after `time`. A period must be named exactly."""
        if self.discrete:
            return period_at(self.times, time, self.name)
        return int(np.searchsorted(self.clock, self.number(time), side="right")) - 1

    def last_for(self, time: Time) -> int:
        """The position whose risk is that at a time which `is_reached`."""
        return min(self.position(time), self.reach)

    def is_reached(self, time: Time) -> bool:
        if self.discrete:
            return self.position(time) <= self.last_known
        return bool(self.number(time) <= self.clock[self.reach]) or self.settled

    def number_at_risk(self, time: Time) -> int:
        """Those who are censored at a time are at risk at it."""
        if self.followed is None:
            return int(self.at_risk[self.position(time)])
        return int(_at_risk(*self.followed, self.number(time)))

    def numbers_followed(self, positions: np.ndarray, times: Sequence[Time] | None) -> np.ndarray:
        """How many, with none censored, would leave as many at risk as there are at each position.

        In continuous time, some may be censored between it and the time that it stands for.
        """
        at_risk = self.at_risk[positions]
        if times is not None and not self.discrete:
            later = np.array([self.number_at_risk(time) for time in times])
            at_risk = np.where(later > 0, np.minimum(later, at_risk), at_risk)
        return np.maximum(at_risk / np.maximum(self._free[positions], 1e-12), 1.0)

    def number_followed(self, position: int, time: Time | None) -> float:
        return self.numbers_followed(np.array([position]), None if time is None else [time])[0]

    def crude_risk(self, position: int) -> float:
        """The unweighted Kaplan-Meier risk through this position: for a count, that of death."""
        if self.recurs:
            return float(1 - self._free[position + 1])
        return float(1 - np.append(1.0, survival(hazard(self.events, self.at_risk)))[position + 1])

    def number(self, time: Time) -> float:
        """A time on the `clock`, at or after its start."""
        if isinstance(time, datetime.timedelta):
            time = time / datetime.timedelta(days=1)
        is_number = isinstance(time, int | float | np.number) and not isinstance(time, bool)
        if self.discrete and not (is_number and pd.api.types.is_numeric_dtype(self.times)):
            return float(self.clock[self.position(time)])
        number = single_precision_match(self.clock, float(time)) if is_number else np.nan  # type: ignore[arg-type]
        if self.since is not None and number < self.since:
            start = f"{self.name} {show_time(self.since)}"
            raise IdentificationError(
                f"{self.noun.capitalize()}s run from {start}, since before it some group has next "
                "to nobody at risk. Choose a later time."
            )
        if not self.origin <= number < np.inf:
            raise SpecificationError(
                f"The time must be a number from {show(self.origin)} up, in the units of "
                f"{self.name!r}, not {time!r}."
            )
        return number

    def few_complete_cases(self, last: int, place: str) -> list[PositivityWarning]:
        """For alpha3 and phi3, under which those followed to `last` stand for all the censored."""
        if self.followed is None or (left := self.at_risk[last]) >= FEW_FOLLOWED:
            return []
        censored = len(self.followed[0]) - self.final_events[:last].sum() - left
        enough = np.flatnonzero(self.at_risk >= FEW_FOLLOWED)
        if censored < FEW_FOLLOWED or not len(enough):
            return []
        return [
            PositivityWarning(
                f"alpha3 and phi3 concern {self.status} by {self.when(last)}, but only "
                f"{left} of the subjects{place} {agreeing(left, 'is', 'are')} followed that far, "
                f"to stand for {censored} who are not. The result is unreliable: use a horizon of "
                f"at most {self.clock[enough[-1]]:.4g}."
            )
        ]

    @property
    def late_start(self) -> str | None:
        """A note on risks that do not run from the first entry."""
        if self.since is None:
            return None
        return (
            f"{self.noun.capitalize()}s run from {self.name} {show_time(self.since)}, among "
            f"{self.survivors}, since before it some group has next to nobody at risk."
        )

    def when(self, position: int) -> str:
        return f"{self.name} {show_time(self.times[position])}"


def _stretches(entries: np.ndarray, exits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    gaps = entries[1:] > exits[:-1]
    return np.append(entries[:1], entries[1:][gaps]), np.append(exits[:-1][gaps], exits[-1:])


def _reach(entries: np.ndarray, exits: np.ndarray, clock: np.ndarray) -> int:
    """The last position before the risk set first becomes empty."""
    stops = _stretches(entries, exits)[1]
    return int(np.searchsorted(clock, stops[0], "right")) - 1 if len(stops) else 0


def _at_risk(entries: np.ndarray, exits: np.ndarray, times: np.ndarray | float) -> np.ndarray:
    return np.asarray(np.searchsorted(entries, times) - np.searchsorted(exits, times))
