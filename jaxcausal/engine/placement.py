"""Padding a model's arrays to a common shape, and moving them to the devices."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from jaxcausal.engine import programs
from jaxcausal.engine.arrays import Array, map_arrays
from jaxcausal.engine.devices import Devices, bucket, pad
from jaxcausal.engine.rooms import Room, room_for
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model


class PlacedModel:
    """A model on its devices.

    Across hosts, the model holds this host's subjects, while weights and influence functions cover
    all hosts' subjects in process order.
    """

    def __init__(
        self, model: Model, sampling: np.ndarray, devices: Devices, room: int | None = None
    ) -> None:
        self.devices = devices
        counts = devices.hosts.gather(len(sampling))
        size = bucket(max(*counts, room or 0))
        self._split = devices.shards_subjects(size)
        self._size = size + -size % devices.local_count if self._split else size
        self._local, self._room = len(sampling), Room(self._size, {})
        if devices.mesh is None:
            periods = programs.cells(model, self._local) // self._local
            self._room = room_for(model, self._size, periods)
            self._size = self._room.subjects
        self._offset = sum(counts[: devices.hosts.index])
        self._real = np.concatenate([i * self._size + np.arange(n) for i, n in enumerate(counts)])
        with computing():
            self._hold(model)
            self.sampling = self._weights(np.asarray(sampling, float), 0)

    def fetch(self, array: Array, axis: int = 0) -> np.ndarray:
        """This host's real subjects from one of the placed model's arrays."""
        with computing():
            whole = self.devices.get(array)
        first = self.devices.hosts.index * self._size
        return whole[(slice(None),) * axis + (slice(first, first + self._local),)]

    def _hold(self, model: Model) -> None:
        """Programs run on a copy that may have spare columns, which only its roots show."""
        self.model = self._place(model)
        self._padded = self.model
        self._cells = programs.cells(self.model, self._size * self.devices.hosts.count)
        if self._room.columns:
            self._padded = jax.device_put(self._room.filled(self.model))

    def _place(self, model: Model) -> Model:
        arrays, axes = [], []

        def take(array: Any, axis: int | None) -> Array:
            if isinstance(array, jax.Array):
                return array
            array = np.asarray(array)
            if axis is not None:
                assert array.shape[axis] == self._local, "it is not by subject: mark it shared()"
            arrays.append(array if axis is None else pad(array, axis, self._size))
            axes.append(axis if self._split else None)
            return array

        model, placed = map_arrays(take, model), iter(self.devices.put_all(arrays, axes))
        return map_arrays(lambda x, _: x if isinstance(x, jax.Array) else next(placed), model)

    def _mine(self, weights: np.ndarray) -> np.ndarray:
        return weights[..., self._offset : self._offset + self._local]

    def _weights(self, weights: np.ndarray, axis: int) -> Array:
        split = axis if self._split else 0 if axis else None
        return self.devices.put(pad(weights, axis, self._size, fill=0.0), split)

    def _batch(self, values: Any) -> Array:
        return self.devices.put(np.asarray(values, float), None if self._split else 0)

    def _whole(self, tree: Any) -> Any:
        if self.devices.mesh is None:
            return tree
        return jax.tree.map(lambda x: self.devices.put(np.asarray(x), None), tree)
