"""Whether the switch times of a trial's file are what they are said to be."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.columns import Where, first
from jaxcausal.data.subjects import by_id, per_subject
from jaxcausal.errors import DataError, DataWarning

FEWEST = 5  # values, for a pattern among them to mean something
LONG_FOLLOW_UP = 5.0  # a median beside which switches that all come by time 1 look odd
FROM_SHARE = (
    "switch= takes the time at which a patient changes over. From the share of time on treatment, "
    "that is time * (1 - share) in the control arm, and time * share in the other."
)


class SwitchTimes(NamedTuple):
    moment: np.ndarray  # by patient, and NaN for no switch
    warnings: list[DataWarning]
    notes: list[str]


def switch_times(
    series: pd.Series,
    flags: np.ndarray | None,
    start: np.ndarray,
    stop: np.ndarray,
    codes: np.ndarray,
    ids: pd.Index,
    assigned: np.ndarray,
) -> SwitchTimes:
    """From a column that is filled on some of a patient's rows. `assigned` is by patient."""
    name, where = str(series.name), by_id(ids, codes)
    values = pd.Series(columns.numbers(series, where))
    filled = values.fillna(values.groupby(codes).transform("first")).to_numpy()
    moment = per_subject(filled, codes, len(ids), name, where)
    entry = pd.Series(start).groupby(codes).min().to_numpy()
    exit = pd.Series(stop).groupby(codes).max().to_numpy()
    warnings = _share_warnings(name, moment - entry, exit - entry, assigned)
    if flags is not None:
        moment = np.where(np.bincount(codes, flags), np.nan_to_num(moment, nan=-np.inf), np.nan)
    patients = by_id(ids, np.arange(len(ids)))
    _require_times(name, moment, entry, exit, assigned, patients, marked=flags is not None)
    notes = []
    if np.isnan(moment).any() and (last := int(np.sum(moment == exit))):
        notes.append(
            f"A switch as follow-up ends leaves no time on the other treatment, so it counts as "
            f"none. That applies to {last} of the patients."
        )
    return SwitchTimes(moment, warnings, notes)


def _share_warnings(
    name: str, moment: np.ndarray, stop: np.ndarray, assigned: np.ndarray
) -> list[DataWarning]:
    """Refuse what is plainly a share or a percentage of follow-up, and warn of what may be one."""
    given = (moment != stop) & ~np.isnan(moment)
    if not given.any() or moment[given].min() < 0:
        return []
    largest = moment[given].max()
    whole = 1 if largest <= 1 else 100
    partial = (moment > 0) & (moment < whole)
    mostly_whole = np.mean((given & (moment == whole))[assigned]) > 0.5
    if largest == whole and mostly_whole and partial[~assigned].any():
        raise DataError(
            f"Column {name!r} runs from 0 to {whole}, and is {whole} for most of the "
            f"experimental arm, so it is a share of follow-up and not a time. {FROM_SHARE}"
        )
    typical = np.median(stop)
    if largest > 1 or typical < LONG_FOLLOW_UP or np.sum(given & (moment > 0)) < FEWEST:
        return []
    return [
        DataWarning(
            f"Every switch (column {name!r}) comes by time 1, though the median follow-up is "
            f"{typical:.3g}. If that column is a share of follow-up or a 0/1 flag, the estimate is "
            f"wrong. {FROM_SHARE}"
        )
    ]


def _require_times(
    name: str,
    moment: np.ndarray,
    entry: np.ndarray,
    stop: np.ndarray,
    assigned: np.ndarray,
    where: Where,
    *,
    marked: bool,
) -> None:
    """Times lie within follow-up. Unless those who switch are `marked`, 0 may mean no switch."""
    if np.any(bad := (moment < entry) | (moment > stop)):
        raise DataError(
            f"The switch time {name!r} of {where(first(bad))} is missing or outside their "
            f"follow-up, from {entry[first(bad)]:g} to {stop[first(bad)]:g}. Correct it; for no "
            "switch, leave it missing. It must be a time since randomisation, and not a share of "
            "follow-up."
        )
    for group in (assigned, ~assigned):
        if not marked and np.mean((moment == entry)[group]) > 0.5:
            raise DataError(
                f"Most of one arm switches at time 0 (column {name!r}, as for "
                f"{where(first(group & (moment == entry)))}). If 0 means no switch, make it "
                "missing. Or give switched=, a column that marks those who switch."
            )
