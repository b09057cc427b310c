"""Data for a user's own estimator: named arrays whose first axis runs over subjects."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.devices import Devices
from jaxcausal.errors import DataError, nearest


class SubjectArrays:
    """Serves an estimator both as its data and as its one cohort."""

    _subjects: Subjects
    _rows: np.ndarray
    members: np.ndarray

    def __init__(self, data: Any, cluster: str | None, weights: str | None) -> None:
        if isinstance(data, Mapping):
            self._arrays = {name: np.array(value) for name, value in data.items()}
        else:
            self._arrays = dict(columns.as_frame(data).items())
        lengths = {name: np.shape(value)[:1] for name, value in self._arrays.items()}
        if len(set(lengths.values())) != 1 or () in lengths.values():
            raise DataError(f"Every array needs one entry per subject; the lengths are {lengths}.")
        self._roles = {"cluster": cluster, "weights": weights}
        self._frame = pd.DataFrame(
            {name: value for name, value in self._arrays.items() if name in (cluster, weights)},
            index=pd.RangeIndex(*next(iter(lengths.values()))),
        )
        columns.require_columns(pd.DataFrame(columns=list(self._arrays)), self._roles)
        self._notes: list[str] = []

    def _across(self, devices: Devices) -> tuple[SubjectArrays, Devices]:
        share = copy.copy(self)
        share._subjects, codes = Subjects.read(self._frame, devices.hosts, id=None, **self._roles)
        share.members = share._subjects.of_arm(None)
        share._rows = share.members - codes[0]
        return share, devices

    def _cohort(self, arm: None) -> SubjectArrays:
        return self

    def reader(self) -> dict[str, np.ndarray]:
        """A dict that fills itself with the arrays asked of it, so unused ones may be missing."""
        return _Reader(self)

    def array(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            raise DataError(f"The data have no {name!r}. {nearest(name, self._arrays)}")
        values = self._arrays[name]
        plain = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub"
        if np.ndim(values) == 1 and not plain:
            values = columns.numbers(pd.Series(values, name=name), lambda i: f"subject {i}")
        values = np.asarray(values)[self._rows]
        if np.any(bad := ~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
            raise DataError(
                f"{name!r} is missing or infinite for subject {self.members[columns.first(bad)]}. "
                "Fill it with any number, and mask it in your function."
            )
        return values


class _Reader(dict):
    def __init__(self, source: SubjectArrays) -> None:
        self.source = source

    def __missing__(self, name: str) -> np.ndarray:
        return self.setdefault(name, self.source.array(name))
