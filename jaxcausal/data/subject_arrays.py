"""Data for a user's own estimator: named arrays whose first axis runs over subjects."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcausal import columns
from jaxcausal.data.layout import ColumnRoles, Layout, Members
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.devices import Devices, Hosts
from jaxcausal.errors import DataError, nearest
from jaxcausal.formulas.rows import Rows
from jaxcausal.keywords import Frame, Level


class SubjectArrays(Members, Layout["SubjectArrays"]):
    """Serves an estimator both as its data and as its one cohort."""

    arm = None
    _rows: np.ndarray

    def __init__(
        self, data: Frame | Mapping[str, ArrayLike], cluster: str | None, weights: str | None
    ) -> None:
        self._arrays: dict[str, np.ndarray | pd.Series]
        if isinstance(data, Mapping):
            self._arrays = {name: _copied(value) for name, value in data.items()}
        else:
            self._arrays = dict(columns.as_frame(data).items())
        lengths = {name: np.shape(value)[:1] for name, value in self._arrays.items()}
        if len(set(lengths.values())) != 1 or () in lengths.values():
            raise DataError(f"Every array needs one entry per subject; the lengths are {lengths}.")
        self._roles = ColumnRoles(cluster=cluster, weights=weights)
        self._frame = pd.DataFrame(
            {name: value for name, value in self._arrays.items() if name in (cluster, weights)},
            index=pd.RangeIndex(*next(iter(lengths.values()))),
        )
        columns.require_columns(pd.DataFrame(columns=list(self._arrays)), self._roles.given())
        self._notes = []

    def _across(self, devices: Devices) -> tuple[Self, Devices]:
        share = copy.copy(self)
        cluster, weights = self._roles.cluster, self._roles.weights
        share._subjects, codes = Subjects.read(
            self._frame, devices.hosts, id=None, cluster=cluster, weights=weights
        )
        share.subjects = share._subjects = share._subjects.among(self._inside)
        share.members = share._subjects.of_arm(None)
        share._rows = share.members - codes[0]
        return share, devices

    @property
    def hosts(self) -> Hosts:
        return self.subjects.hosts

    def _cohort(self, arm: Level | None) -> SubjectArrays:
        return self

    def as_rows(self) -> Rows:
        """A row for each subject, with the arrays that hold one value for each."""
        flat = {name: pd.Series(x).array for name, x in self._arrays.items() if np.ndim(x) == 1}
        frame, number = pd.DataFrame(flat), np.arange(len(self._rows))
        ids = self.subjects.ids[self.members]
        return Rows(frame, self._rows, number, np.zeros_like(number), ids, hosts=self.hosts)

    def array(self, name: str) -> np.ndarray:
        """The subjects' values as float64, int64 or bool, whatever narrower type stored them."""
        if name not in self._arrays:
            raise DataError(f"The data have no {name!r}. {nearest(name, self._arrays)}")
        stored = np.asarray(self._arrays[name])[self._rows]
        values = self._floats(stored, name)
        if np.any(bad := ~np.isfinite(values).reshape(len(values), -1).all(axis=1)):
            raise DataError(
                f"{name!r} is missing or infinite for subject {self.members[columns.first(bad)]}. "
                "Fill it with any number, and mask it in your function."
            )
        kind = pd.api.types.infer_dtype(stored.ravel())
        if kind == "integer" and np.abs(values).max() < 2.0**63:
            return stored.astype(np.int64)
        return stored.astype(bool) if kind == "boolean" else values

    def _floats(self, stored: np.ndarray, name: str) -> np.ndarray:
        if np.can_cast(stored.dtype, float):
            return stored.astype(float)
        width, flat = stored.size // len(stored), pd.Series(stored.ravel(), name=name)
        values = columns.numbers(flat, lambda i: f"subject {self.members[i // width]}")
        return values.reshape(stored.shape)


def _copied(values: ArrayLike) -> np.ndarray:
    """An array that later changes to `values` cannot reach. What is masked becomes missing."""
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), None, np.ma.getdata(values))  # type: ignore
    return np.array(values)
