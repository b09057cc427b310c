"""How many paths each subject starts, and their division into batches of one shape."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.devices import Devices, bucket
from jaxcausal.estimators.regimes.gformula.traced import noise
from jaxcausal.estimators.regimes.gformula.traced.plan import Batch

BATCH_DRAWS = 2**21
FEWEST_PATHS = 4096  # in a batch, however long the study
MOST_PATHS = 12_288  # in a batch, however short: larger arrays would be mapped afresh at each run
MOST_PAIRS = 64  # in a group; a subject who needs more paths gets several groups


@dataclasses.dataclass(frozen=True)
class PathLayout:
    """Random paths come in antithetic pairs, at least two pairs from each subject's first row."""

    subjects: int
    mirrors: int  # the paths in a pair
    groups: int  # of a subject
    pairs: int  # in a group
    batch: int  # the groups in one
    draws: int  # about how many a path takes, with its hazards

    @classmethod
    def of(cls, subjects: int, simulations: int | None, draws: int) -> PathLayout:
        """With no `simulations`, nothing is random."""
        pairs = 1 if simulations is None else max(2, -(-simulations // (2 * subjects)))
        mirrors, groups = 1 if simulations is None else 2, -(-pairs // MOST_PAIRS)
        pairs = -(-pairs // groups)
        most = min(max(FEWEST_PATHS, BATCH_DRAWS // draws), MOST_PATHS)
        batches = -(-subjects * mirrors * groups * pairs // most)
        return cls(subjects, mirrors, groups, pairs, -(-subjects * groups // batches), draws)

    @property
    def each(self) -> int:
        """The paths of a subject."""
        return self.mirrors * self.groups * self.pairs

    @property
    def is_light(self) -> bool:
        """Whether two of its batches take no more memory than one may."""
        return 2 * self.mirrors * self.pairs * self.batch * self.draws <= BATCH_DRAWS

    def batches(self, others: Sequence[PathLayout], devices: Devices) -> Iterator[PathBatch]:
        """In arrays that the `others` fit too, unless that would more than double them."""
        devices = _local(devices)
        room = max(x.pairs for x in (self, *others)), max(x.batch for x in (self, *others))
        if room[0] > 2 * self.pairs or room[1] > 2 * self.batch:
            room = self.pairs, self.batch
        size = bucket(room[1]) + -bucket(room[1]) % devices.local_count
        for groups in np.split(
            every := np.arange(self.subjects * self.groups), every[:: self.batch][1:]
        ):
            yield PathBatch(self, groups, (room[0], size), devices)


def _local(devices: Devices) -> Devices:
    """Each process of a job simulates every subject, on its own devices."""
    if devices.mesh is None:
        return devices
    return Devices(Mesh(np.array(devices.mesh.local_devices), devices.mesh.axis_names))


class PathBatch(NamedTuple):
    """Some `groups`, in arrays that have `room` for so many pairs and groups.

    In NumPy its real paths lie end to end. On the devices its groups are shared out.
    """

    layout: PathLayout
    groups: np.ndarray
    room: tuple[int, int]
    devices: Devices

    @property
    def size(self) -> int:
        return self.layout.mirrors * self.layout.pairs * len(self.groups)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.layout.mirrors, *self.room)

    @property
    def device_axes(self) -> int:
        """How many come first in the arrays of compiled code; see `traced.sharing`."""
        return int(self.devices.mesh is not None)

    @property
    def subjects(self) -> np.ndarray:
        """Of each path."""
        return np.tile(self.groups // self.layout.groups, self.size // len(self.groups))

    def arrays(self, first: dict[str, np.ndarray], shares: np.ndarray) -> Batch:
        """From values by subject."""
        (pairs, groups), real = self._copies, (self.layout.pairs, len(self.groups))
        is_real = np.zeros(self.room)
        is_real[: real[0], : real[1]] = 1.0
        return Batch(
            first={key: self.by_group(values) for key, values in first.items()},
            counters=self.put(noise.counters(self.groups[groups] * MOST_PAIRS + pairs)),
            real=self.put(is_real),
            shares=self.by_group(shares / self.layout.each),
            ones=self.put(np.ones(self.shape)),
            pairs=self.put(np.full(self.devices.local_count, float(real[0]))),
            mesh=self.devices.mesh,
        )

    def by_group(self, values: np.ndarray) -> Array:
        """From values whose last axis is of subjects."""
        return self.put(values[..., self.groups[self._copies[1]] // self.layout.groups])

    def put(self, tree: Any) -> Any:
        """Arrays whose last axis is of groups."""
        if not self.device_axes:
            return tree
        count = self.devices.local_count
        return jax.tree.map(lambda x: self.devices.put(np.stack(np.split(x, count, -1)), 0), tree)

    def by_device(self, values: Array) -> np.ndarray:
        return np.asarray(values) if self.device_axes else np.asarray(values)[None]

    def total(self, tree: Any) -> Any:
        """Over the devices."""
        return jax.tree.map(lambda x: self.by_device(x).sum(axis=0), tree)

    def joined(self, values: Array) -> np.ndarray:
        """The real pairs and groups, from an array that ends in all of them."""
        each = self.by_device(values)
        whole = each[0] if len(each) == 1 else np.concatenate(each, axis=-1)
        return whole[..., : self.layout.pairs, : len(self.groups)]

    def fetched(self, values: Array) -> np.ndarray:
        """The real paths, from an array that broadcasts to all of them."""
        each = self.by_device(values)
        each = np.expand_dims(each, tuple(range(1, 5 - each.ndim)))
        shape = (*each.shape[:-3], *self.shape[:2], self.shape[2] // len(each))
        whole = np.broadcast_to(each, shape)
        return self.joined(whole if self.device_axes else whole[0]).reshape(*shape[1:-3], -1)

    def padded(self, values: np.ndarray) -> Array:
        """The reverse."""
        shape = (*values.shape[:-1], self.layout.mirrors, self.layout.pairs, len(self.groups))
        more = np.subtract(self.room, shape[-2:])
        widths = [(0, 0)] * values.ndim + [(0, more[0]), (0, more[1])]
        return self.put(np.pad(np.asarray(values, float).reshape(shape), widths, "edge"))

    @property
    def _copies(self) -> tuple[np.ndarray, np.ndarray]:
        """The real pair and group that each place in the arrays holds."""
        pairs = np.minimum(np.arange(self.room[0]), self.layout.pairs - 1)
        return pairs[:, None], np.minimum(np.arange(self.room[1]), len(self.groups) - 1)
