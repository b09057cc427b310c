"""Cutting each subject's follow-up wherever a column changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.data.records.step_function import StepFunction, lasts, merging


class CutFollowUp(NamedTuple):
    """The arrays are by row, in order of subject and time."""

    subject: np.ndarray
    start: np.ndarray
    stop: np.ndarray
    values: list[np.ndarray]  # of each course, as the row starts


def cut(exit: np.ndarray, courses: Sequence[StepFunction]) -> CutFollowUp:
    """Rows from time zero to each subject's `exit`, which is NaN for those who get none."""
    members = np.flatnonzero(exit > 0).astype(np.int32)
    changes = [course.changes(exit) for course in courses]
    subject = np.concatenate([members, *(x.subject for x in changes)])
    time = np.concatenate([np.zeros(len(members)), *(x.time for x in changes)])
    order = merging(subject, time)
    subject, time = subject[order], time[order]
    # Changes of one subject and time share a row, which has the values after the last of them.
    rows = np.flatnonzero(lasts(subject) | (time != np.roll(time, -1)))
    opens, values, offset = order < len(members), [], len(members)
    for course, own in zip(courses, changes, strict=True):
        size = len(own.time)
        sets = np.flatnonzero(opens | ((order >= offset) & (order < offset + size)))
        source = order[sets]
        source = np.where(source < len(members), source, source - offset + len(members))
        pool = np.append(course.at_zero(len(exit))[members], own.value)
        values.append(np.repeat(pool[source], np.diff(sets, append=len(order)))[rows])
        offset += size
    subject, start = subject[rows], time[rows]
    stop = np.roll(start, -1)
    stop[lasts(subject)] = exit[members]
    return CutFollowUp(subject, start, stop, values)
