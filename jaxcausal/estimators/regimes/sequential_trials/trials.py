"""The trials that a cohort's eligible rows start. Their rows are never written out."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.errors import DataError
from jaxcausal.formulas.on_rows import encoded_as_written
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import Formula

FOLLOWUP = "followup"  # the time since a trial's start, in formulas and in results
ARMS = ("untreated", "treated")


def followup_times(periods: pd.Index) -> pd.Index:
    """As each period starts: in the units of the time if that is evenly spaced, else 0, 1, 2..."""
    return pd.Index(np.arange(len(periods))) * (_step(periods) or 1)


def risk_times(cohort: Cohort, entries: np.ndarray) -> pd.Index:
    """The times since a trial's start that name its periods, as a Panel's own times name them.

    Periods that are named by their ends, such as 30, 60 and 90, keep that meaning.
    """
    periods, origin = cohort.periods, cohort.origin
    step = _step(periods)
    if origin is None and step is not None and np.isclose(periods[0], step, rtol=1e-6, atol=0):
        origin = 0
    if origin is None:
        return followup_times(periods)
    even = step is not None and np.isclose(periods[0] - origin, step, rtol=1e-6, atol=0)
    if even or not cohort.any(entries[:, 1:]):
        return pd.Index(np.asarray(periods) - origin)
    raise DataError(
        f"The periods, which end at {', '.join(map(show, periods[:4]))}, are not equally long, so "
        "a time since a trial's start would not be the same in all trials. Plan evenly spaced "
        "visits=, or use Episodes.from_visits and to_panel."
    )


def _step(periods: pd.Index) -> float | None:
    """Between the periods, if they are evenly spaced numbers."""
    if len(periods) == 1 or not pd.api.types.is_numeric_dtype(periods):
        return None
    steps = np.diff(periods.to_numpy(float))
    if not np.allclose(steps, steps[0], rtol=1e-6, atol=0):
        return None
    step = float(f"{steps.mean():.13g}")
    return int(step) if step.is_integer() else step


@dataclasses.dataclass(frozen=True)
class Trials:
    """Masks and values are subjects by periods. An entry is one subject's start in one trial."""

    cohort: Cohort
    entries: np.ndarray
    lengths: np.ndarray  # for how many periods each entry is in its trial's risk sets
    followed: np.ndarray  # the rows that are in some trial, seen through their period or not
    continuing: np.ndarray  # the rows that an earlier trial reaches, unless they deviate from it
    unfinished: np.ndarray  # the rows after which some trial is to go on

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        entries: np.ndarray,
        observed: np.ndarray,
        *,
        per_protocol: bool,
        longest: int,
    ) -> Trials:
        """An entry lasts `longest` periods at most, and `per_protocol` until treatment changes."""
        count = len(cohort.periods)
        period = np.arange(count, dtype=np.int32)
        ends = ~cohort.present[:, 1:]
        if per_protocol:
            ends |= cohort.coded[:, 1:] != cohort.coded[:, :-1]
        stop = np.where(np.pad(ends, ((0, 0), (0, 1))), period + 1, count)
        stop = np.minimum(np.minimum.accumulate(stop[:, ::-1], axis=1)[:, ::-1], period + longest)
        followed = period < np.maximum.accumulate(stop * entries, axis=1)
        planned = np.maximum.accumulate((period + longest) * entries, axis=1)
        unfinished = followed & (period + 1 < planned)
        continuing = np.pad(unfinished[:, :-1], ((0, 0), (1, 0))) & cohort.present
        seen_until = np.max(observed * (period + 1), axis=1, keepdims=True)
        lengths = np.maximum(np.minimum(stop, seen_until) - period, 0) * entries
        return cls(cohort, entries, lengths.astype(np.int32), followed, continuing, unfinished)

    @functools.cached_property
    def starts(self) -> np.ndarray:
        """The positions of the periods in which anyone enters."""
        return np.flatnonzero(self.cohort.by_period(self.entries))

    @functools.cached_property
    def times(self) -> pd.Index:
        """Of follow-up, as far as any entry goes."""
        return risk_times(self.cohort, self.entries)[: self.cohort.greatest(self.lengths).max()]

    @functools.cached_property
    def treated(self) -> np.ndarray:
        return self.entries & (self.cohort.coded == 1)

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each entry's subject, and the number of its trial."""
        return np.nonzero(self.entries[:, self.starts])  # type: ignore[return-value]

    def arm(self, assigned: int) -> np.ndarray:
        return self.entries & (self.treated == assigned)

    def ending_in(self, ending: Ending) -> np.ndarray:
        """The entries whose last period in the risk sets ends in this way."""
        return self._to_the_end & np.asarray(self.cohort.endings == ending)[:, None]

    @functools.cached_property
    def _to_the_end(self) -> np.ndarray:
        """The entries that are in the risk sets through their subject's last row."""
        last = self.cohort.last_rows.argmax(axis=1)[:, None]
        return (np.arange(self.lengths.shape[1]) + self.lengths - 1 == last) & (self.lengths > 0)

    def by_trial(self, values: np.ndarray) -> np.ndarray:
        """From subjects by periods to trials by subjects."""
        return np.ascontiguousarray(values[:, self.starts].T)

    def subjects_at_risk(self, assigned: int) -> np.ndarray:
        """At each time of follow-up, in one arm of any trial."""
        longest = (self.lengths * self.arm(assigned)).max(axis=1)
        counts = self.cohort.total(np.bincount(longest, minlength=len(self.times) + 1))
        return np.cumsum(counts[::-1])[::-1][1:]

    def events(self, assigned: int) -> np.ndarray:
        """At each time of follow-up. One subject's event counts in each trial that sees it."""
        lengths = self.lengths[self.ending_in(Ending.EVENT) & self.arm(assigned)]
        return self.cohort.total(np.bincount(lengths - 1, minlength=len(self.times)))

    def known_free(self, assigned: int, population: np.ndarray) -> np.ndarray:
        """The share of these entries that are seen to be event-free in one arm, by time."""
        cohort, size = self.cohort, len(self.times)
        weights = cohort.subjects.weights[cohort.members][:, None] * population
        lengths = (self.lengths - self.ending_in(Ending.EVENT)) * self.arm(assigned)
        ended = cohort.total(np.bincount(lengths.ravel(), weights.ravel(), size + 1))
        return 1 - np.cumsum(ended)[:size] / ended.sum()

    def table(self) -> pd.DataFrame:
        cohort, fails = self.cohort, self.ending_in(Ending.EVENT)
        counts = {"eligible": self.entries}
        for assigned, name in enumerate(ARMS):
            counts |= {name: self.arm(assigned), f"events_{name}": fails & self.arm(assigned)}
        columns = {name: cohort.by_period(mask) for name, mask in counts.items()}
        return pd.DataFrame(columns, cohort.periods.rename("trial")).iloc[self.starts]

    def on_clock(self, formula: Formula) -> tuple[tuple[str, ...], np.ndarray]:
        """A formula in the trial's start and `followup`: columns by trials by times of follow-up.

        If it does not use the start, one trial stands for all.
        """
        time, periods = self.cohort.roles.time, self.cohort.periods
        used = {formula.expression.named[key].text for key in formula.inputs}
        starts = self.starts if time in used else self.starts[:1]
        trial, step = (x.ravel() for x in np.indices((len(starts), len(self.times))))
        elapsed = followup_times(periods)
        frame = pd.DataFrame({FOLLOWUP: elapsed.take(step)})
        cells = np.arange(len(frame))
        rows = Rows(frame, cells, 0 * cells, starts[trial], pd.Index([0]), time, periods)

        def where(i: int) -> str:
            return f"{FOLLOWUP} {show(elapsed[step[i]])}{self.cohort.period(starts[trial[i]])}"

        encoder, columns = encoded_as_written(formula, rows, where)
        return encoder.names, columns.reshape(len(columns), len(starts), len(self.times))
