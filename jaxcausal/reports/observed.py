"""The outcomes as they were seen, by group and time, with no model and no weights."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataError

MOST_GROUPS = 4  # of first treatments, in a study without arms
MOST_INTERVALS = 8  # into which continuous time is cut


def table(data: Layout) -> pd.DataFrame:
    """A row for each `group` and `time`.

    A measured outcome has its `n`, `mean` and `sd`, and one of 0s and 1s has `responders` too. An
    event or a count has `at_risk`, `events` and any `competing` events. In continuous time each row
    runs from `time` to just before `until`, the last to `until` itself, and has its `time_at_risk`.
    """
    study = data._cohort(None)
    assert isinstance(study, Followed)
    found = [_of_group(data, study, inside) for _, inside in groups(study)]
    names = [name for name, _ in groups(study)]
    return pd.concat(found, keys=names, names=["group"]).reset_index(0).reset_index(drop=True)


def grouped_by(study: Followed) -> str | None:
    """The column that divides the subjects: the arm, or else the treatment on their first row."""
    roles = study.roles
    if roles.arm is not None or roles.exposure is None:
        return roles.arm
    first = study.rows.series(roles.exposure)[study.rows.position == 0]
    return roles.exposure if 1 < first.nunique(dropna=False) <= MOST_GROUPS else None


def groups(study: Followed) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each, and the marks of its subjects."""
    if (column := grouped_by(study)) is None:
        yield "all", np.ones(len(study.members), bool)
    elif column == study.roles.arm:
        arms = study.subjects.arm[study.members]
        yield from ((show(arm), arms == i) for i, arm in enumerate(study.subjects.arms))
    else:
        first = study.rows.series(column)[study.rows.position == 0]
        codes, levels = pd.factorize(first, sort=True)
        yield from ((show(level), codes == i) for i, level in enumerate(levels))
        if (codes < 0).any():
            yield "not recorded", codes < 0


@functools.singledispatch
def _of_group(data: Layout, study: Any, inside: np.ndarray) -> pd.DataFrame:
    raise TypeError(f"{type(data).__name__} has no observed outcomes.")


def _measured(values: np.ndarray, inside: np.ndarray) -> pd.DataFrame:
    """`values` are subjects by times."""
    own = pd.DataFrame(values[inside])
    found = pd.DataFrame({"n": own.count(), "mean": own.mean(), "sd": own.std()})
    is_binary = np.isin(values[~np.isnan(values)], (0, 1)).all()
    return found.assign(responders=own.sum().astype(int)) if is_binary else found


@_of_group.register
def _panel(data: Panel, study: Any, inside: np.ndarray) -> pd.DataFrame:
    times = study.periods
    if study.endings is not None:
        counts = {"at_risk": study.risk_sets("total"), "events": study.events}
        if study.roles.competing is not None:
            counts["competing"] = study.ends_in(Ending.COMPETING)
        found = pd.DataFrame({key: x[inside].sum(axis=0).astype(int) for key, x in counts.items()})
    else:
        try:
            values = study.outcomes_by_visit()
        except DataError:  # the final outcome is copied to the earlier rows
            values, times = study.outcome[:, None], times[-1:]
        measured = ~np.isnan(values).all(axis=0)
        measured[0] &= not (data._starts_at_zero and len(times) > 1)
        found, times = _measured(values[:, measured], inside), times[measured]
    found.insert(0, "time", times)
    return found


@_of_group.register
def _episodes(data: Episodes, study: Any, inside: np.ndarray) -> pd.DataFrame:
    if study.roles.event is None:
        return _measured(study.outcome[:, None], inside)
    rows = study.since_entry() if study.clock.zero else study
    # Follow-up opens an instant early if someone's ends at entry. That is no interval of its own.
    later = np.nextafter(rows.start, np.inf) + 0.0
    starts = np.where(later == later.round(9), later, rows.start)
    cuts, own = _round_times(starts.min(), rows.stop.max()), inside[rows.subject]
    start, stop = starts[own], rows.stop[own]
    interval = np.searchsorted(cuts[:-1], stop, "right") - 1
    events = {"events": rows.events_at_stop}
    if rows.roles.competing is not None:
        events["competing"] = rows.last_row_of(rows.competing) * 1.0
    found = pd.DataFrame({"time": cuts[:-1], "until": cuts[1:]})
    found["time"] = found["time"].clip(starts.min())
    entered = np.where(start == starts.min(), -np.inf, start)  # as in the figure of a curve
    found["at_risk"] = [np.count_nonzero((entered < x) & (x <= stop)) for x in found["time"]]
    for key, values in events.items():
        found[key] = np.bincount(interval, values[own], len(found)).astype(int)
    so_far = [(np.minimum(stop, x) - np.minimum(start, x)).sum() for x in cuts]
    return found.assign(time_at_risk=np.diff(so_far))


def _round_times(first: float, last: float) -> np.ndarray:
    """Evenly spaced, from `first` or before it to `last` or after it."""
    least = (last - first) / MOST_INTERVALS
    unit = 10.0 ** math.floor(math.log10(least))
    step = next(unit * x for x in (1, 2, 5, 10) if unit * x >= least)
    steps = np.arange(math.floor(first / step) - 1, math.ceil(last / step) + 2)
    cuts = np.array([float(f"{x:.12g}") for x in steps * step])
    return cuts[np.searchsorted(cuts, first, "right") - 1 : np.searchsorted(cuts, last) + 1]
