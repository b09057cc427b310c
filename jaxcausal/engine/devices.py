"""Where arrays live: padding to few shapes, sharding over devices, and agreement between hosts."""

from __future__ import annotations

import concurrent.futures
import dataclasses
import pickle
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.runtime import computing, cores, default_device, platform
from jaxcausal.errors import SpecificationError

T = TypeVar("T")

CPU_BLOCK_CELLS = 2**13  # the arrays of such a block stay in a core's cache
LARGE_CELLS = 2**17  # see `is_large`
CPU_BATCH_CELLS = 2**20
BYTES_PER_CELL = 2**11  # of an accelerator's memory: room for 256 working arrays
LEAST_MEMORY = 2**32  # of one that does not say
HOST_CELLS = 2**16  # subject-periods that NumPy works on at once
SHARD_SUBJECTS_FROM = 4096  # smaller fits spread their replicates and grid points instead


@dataclasses.dataclass(frozen=True)
class Hosts:
    """The processes of one job, each holding its own subjects. Alone, every method is trivial.

    Whatever is decided from the data outside compiled code goes through these methods, so that all
    processes decide alike.
    """

    count: int = 1
    index: int = 0

    def gather(self, value: T) -> list[T]:
        """Every process's value, in process order."""
        if self.count == 1:
            return [value]
        from jax.experimental.multihost_utils import process_allgather

        payload = np.frombuffer(pickle.dumps(value), np.uint8)
        with computing():
            sizes = np.ravel(process_allgather(np.int64(payload.size)))
            room = 1 << max(12, int(sizes.max()).bit_length())
            parts = process_allgather(np.pad(payload, (0, room - payload.size)))
        return [pickle.loads(part[:n].tobytes()) for part, n in zip(parts, sizes, strict=True)]

    def total(self, value: Any) -> Any:
        """The sum over processes."""
        return value if self.count == 1 else np.sum(self.gather(value), axis=0)

    def any(self, mask: Any) -> bool:
        return any(self.gather(bool(np.any(mask))))

    def joined(self, values: np.ndarray) -> np.ndarray:
        """All processes' values end to end. Meant for one value per subject at most."""
        return values if self.count == 1 else np.concatenate(self.gather(values))


def is_large(cells: int) -> bool:
    """Whether a model has so many subject-periods that running it costs more than compiling it.

    Such a model gets blocks, a pilot fit, and a call of its own for each backward pass.
    """
    return cells > LARGE_CELLS


def bucket(count: int) -> int:
    """The padded length for `count` subjects or rows: few shapes, and little waste when large."""
    steps = 1 if count <= 512 else 2 if count <= 2048 else 4 if count <= 16384 else 16
    unit = max(1, (1 << max(0, (count - 1).bit_length() - 1)) // steps)
    return max(128, -(-count // unit) * unit)


def for_blocks(function: Callable[[slice], T], shape: tuple[int, ...]) -> list[T]:
    """NumPy's work on subjects by periods, in parts that stay in the cache. Cores share many."""
    step = max(1, HOST_CELLS // shape[1])
    blocks = [slice(first, first + step) for first in range(0, shape[0], step)]
    if len(blocks) < 8:
        return list(map(function, blocks))
    with concurrent.futures.ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(function, blocks))


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array of zeros that JAX can use on the CPU without copying it."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    offset = -raw.ctypes.data % 64
    return raw[offset : offset + size].view(dtype).reshape(shape)


_with_room: dict[int, np.ndarray] = {}  # padded arrays, by the id of the one that each lengthens


def _keep(padded: np.ndarray, array: np.ndarray) -> None:
    """For as long as the array lives."""
    _with_room[id(array)] = padded
    weakref.finalize(array, _with_room.pop, id(array), None)


def read_only(array: np.ndarray) -> np.ndarray:
    """The array itself, for several models to share. It is padded only once."""
    array.flags.writeable = False
    return array


def zeros_with_room(shape: tuple[int, ...], axis: int) -> np.ndarray:
    """An array that `pad` can lengthen where it lies. It must not change after that."""
    whole = _aligned((*shape[:axis], bucket(shape[axis]), *shape[axis + 1 :]), float)
    own = whole[(slice(None),) * axis + (slice(shape[axis]),)]
    _keep(whole, own)
    return own


def pad(array: np.ndarray, axis: int, size: int, fill: float | None = None) -> np.ndarray:
    """Lengthen the subject axis. Copies of the first subject keep every formula finite."""
    shape, before = (*array.shape[:axis], size, *array.shape[axis + 1 :]), (slice(None),) * axis
    padded, count = _with_room.get(id(array)) if fill is None else None, array.shape[axis]
    if padded is None or padded.shape != shape:
        padded = _aligned(shape, array.dtype)
        padded[(*before, slice(count))] = array
        if fill is None and array.flags.owndata and not array.flags.writeable:
            _keep(padded, array)
    padded[(*before, slice(count, None))] = array[(*before, slice(1))] if fill is None else fill
    return padded


@dataclasses.dataclass(frozen=True)
class Devices:
    """The devices that a fit may use."""

    mesh: Mesh | None = None
    hosts: Hosts = Hosts()

    @classmethod
    def chosen(cls, devices: Any) -> Devices:
        """Read the `devices=` argument: None, "all", a count, or a list of JAX devices."""
        if devices is None:
            return cls()
        available = jax.devices()
        if isinstance(devices, str) and devices == "all":
            devices = available
        elif isinstance(devices, int) and 0 < devices <= len(available):
            devices = available[:devices]
        if not (
            isinstance(devices, list | tuple)
            and devices
            and all(isinstance(device, jax.Device) for device in devices)
        ):
            raise SpecificationError(
                f"devices={devices!r} is not usable. Give 'all', a list from jax.devices(), or a "
                f"count from 1 to {len(available)}."
            )
        ordered = sorted(devices, key=lambda device: (device.process_index, device.id))
        mesh = Mesh(np.array(ordered), ("work",))
        if {device.process_index for device in ordered} == {jax.process_index()}:
            return cls(mesh)
        if len(ordered) != len(available):
            raise SpecificationError("A fit across hosts must use them all: pass devices='all'.")
        return cls(mesh, Hosts(jax.process_count(), jax.process_index()))

    @property
    def local_count(self) -> int:
        return 1 if self.mesh is None else len(self.mesh.local_devices)

    @property
    def is_one_cpu(self) -> bool:
        return self.mesh is None and platform() == "cpu"

    @property
    def _memory(self) -> int | None:
        """The bytes that one device has for arrays, unless it is a CPU."""
        device = default_device() if self.mesh is None else self.mesh.local_devices[0]
        if device.platform == "cpu":
            return None
        return int((device.memory_stats() or {}).get("bytes_limit", LEAST_MEMORY))

    @property
    def batch_cells(self) -> int:
        """The subject-periods in one batch of replicates or grid points. It is a power of 2."""
        if (memory := self._memory) is None:
            return CPU_BATCH_CELLS
        return 1 << max(0, (memory // BYTES_PER_CELL).bit_length() - 1)

    @property
    def is_accelerator(self) -> bool:
        return self._memory is not None

    def block_cells(self, cells: int) -> int | None:
        """Those of one block, if a model of this size is solved in blocks; see `engine.blocks`."""
        if self.mesh is not None:  # each device has its share already
            return None
        if self.is_accelerator:
            return self.batch_cells if cells > self.batch_cells else None
        return CPU_BLOCK_CELLS if is_large(cells) else None

    def shards_subjects(self, size: int) -> bool:
        return self.hosts.count > 1 or (self.mesh is not None and size >= SHARD_SUBJECTS_FROM)

    def put(self, array: np.ndarray, axis: int | None) -> Array:
        """Move an array to the devices, split along `axis` or whole on each."""
        if self.mesh is None:
            return jax.device_put(array)
        spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "work")
        sharding = NamedSharding(self.mesh, spec)
        if self.hosts.count == 1:
            return jax.device_put(array, sharding)
        return jax.make_array_from_process_local_data(sharding, array)

    def put_all(self, arrays: list[np.ndarray], axes: list[int | None]) -> list[Array]:
        """`put` for each. On one device a single call takes them all, which is much faster."""
        return jax.device_put(arrays) if self.mesh is None else list(map(self.put, arrays, axes))

    def get(self, array: Array) -> np.ndarray:
        """The whole of an array, on the host."""
        if getattr(array, "is_fully_addressable", True):
            return np.asarray(array)
        from jax.experimental.multihost_utils import process_allgather

        return np.asarray(process_allgather(array, tiled=True))
