"""Putting rows in order of subject and time."""

from __future__ import annotations

import numpy as np
import pandas as pd


def by_subject_and_time(subject: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The positions that sort the rows, given the codes of their subjects. Ties keep no order."""
    steps = np.diff(subject)
    if np.all((steps > 0) | ((steps == 0) & (time[1:] >= time[:-1]))):
        return np.arange(len(subject))
    rank, distinct = pd.factorize(time, sort=True)
    return np.argsort(subject.astype(np.int64) * len(distinct) + rank)
