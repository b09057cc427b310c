"""Compiling a function once for each form of its arguments, in this process or an earlier one."""

from __future__ import annotations

import collections
import contextlib
import dataclasses
import functools
import gc
import importlib
import os
import pickle
import threading
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxcausal.collector import collection_paused
from jaxcausal.engine import cache, program_keys
from jaxcausal.engine.blocks import in_blocks
from jaxcausal.engine.progress import notice
from jaxcausal.engine.runtime import in_background, platform, without_jax_cache

Meanwhile: TypeAlias = Callable[[Any], None]

SHARE_OF_MAPS = 0.7  # of those that Linux allows a process; a compiled model holds hundreds
MOST_HELD = 512
MOST_CLOSURES = 8  # a sampler is a new function each time, and holds its data
COMPILING = "Compiling this model. The next fit of the same form will not wait."

# Options of XLA, for a CPU.
OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # they compile faster
LEAN: dict[str, Any] = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
BLOCKED: dict[str, Any] = {  # with the newer emitters, which vectorise exponentials
    # A block is too small to share between threads, and its barriers must last until fusion.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,cse_barrier_expander",
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
FULL: dict[str, Any] = {"xla_backend_optimization_level": 2}
QUICK: dict[str, Any] = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_parallel_codegen_split_count": 2,
    # These two multiply the kernels, and pay only on large arrays.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}

_held: collections.OrderedDict[Any, Compiled] = collections.OrderedDict()
_closures: collections.OrderedDict[Any, Compiled] = collections.OrderedDict()
_in_hand: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()  # locks, by form


def always_optimises() -> bool:
    """Whether the user has asked for the fastest code, however long it takes to compile."""
    return os.environ.get("JAXCAUSAL_COMPILE") == "full"


def compiled(
    function: Callable[..., Any], small: bool, large: bool = False, block: int | None = None
) -> Program:
    """`jax.jit`. A `small` problem compiles fast and runs slower; a `large` one spares memory.

    With the cells of a `block`, it runs a block at a time; see `engine.blocks`.

    The environment variable JAXCAUSAL_COMPILE, "quick" or "full", overrides `small`.
    """
    quick = os.environ.get("JAXCAUSAL_COMPILE") == "quick" or (small and not always_optimises())
    return Program(function, bool(quick), bool(large), block)


@dataclasses.dataclass(frozen=True)
class Program:
    """Use it inside `computing()`."""

    function: Callable[..., Any]
    quick: bool
    lean: bool
    block: int | None

    def __call__(self, *arguments: Any) -> Any:
        return self.executable(*arguments)(*arguments)

    def executable(self, *arguments: Any, meanwhile: Meanwhile | None = None) -> Compiled:
        """The code for arguments like these.

        If it must be compiled, `meanwhile` is called with the shapes of its results. XLA leaves
        Python free, so that is the time to trace the program that will take those results.
        """
        leaves, tree = jax.tree.flatten(arguments)
        types = tuple(map(jax.typeof, leaves))
        places = tuple(x.sharding if getattr(x, "committed", False) else None for x in leaves)
        form = (self, tree, types, places, jax.config.jax_default_device)  # type: ignore[attr-defined]
        is_closure = getattr(self.function, "__closure__", None) is not None
        held, most = (_closures, MOST_CLOSURES) if is_closure else (_held, MOST_HELD)
        with _in_hand.setdefault(form, threading.Lock()):  # a second thread waits for the first
            if (found := held.pop(form, None)) is None:
                _spare_memory_maps()
                shapes = tuple((x.shape, str(x.dtype), x.weak_type) for x in types)
                build = functools.partial(self._compile, arguments, meanwhile)
                found = self._stored(tree, shapes, arguments, build) or build()
            held[form] = found
        if len(held) > most:
            held.popitem(last=False)
        return found

    def _stored(
        self, tree: Any, shapes: tuple[Any, ...], arguments: Any, build: Callable[..., Compiled]
    ) -> Compiled | None:
        """Load it, or compile and store it. None if it can be known only by what it traces to.

        Then JAX's own cache serves, which saves the compiling but not the tracing.
        """
        folder = _folder()
        key = folder and program_keys.key_of(
            self.function, tree, (shapes, self.quick, self.lean, self.block)
        )
        if folder is None or not key:
            return None
        if (entry := cache.read(folder, key)) and (found := _loaded(entry, arguments)):
            return found
        with without_jax_cache():  # what it loads cannot be stored again
            return build(store=functools.partial(_store, folder, key))

    def _compile(
        self,
        arguments: tuple[Any, ...],
        meanwhile: Meanwhile | None,
        store: Callable[[Compiled], None] | None = None,
    ) -> Compiled:
        held = (x for x in jax.tree.leaves(arguments) if getattr(x, "committed", False))
        where = next((device.platform for x in held for device in x.devices()), platform())
        there = contextlib.nullcontext() if where == platform() else jax.default_device(where)

        @functools.wraps(self.function)
        def fresh(*arguments: Any) -> Any:  # JAX would hold on to all it traced for the original
            function = in_blocks(self.function, self.block) if self.block else self.function
            return function(*arguments)

        def finish(lowered: Lowered) -> Compiled:
            executable = self._machine_code(lowered, where)
            if store is not None:
                store(executable)
            return executable

        with notice(COMPILING), collection_paused():
            with there:  # so that `platform()` tells traced code where it will run
                lowered = jax.jit(fresh).lower(*arguments)
            if meanwhile is None:
                return finish(lowered)
            with in_background(lambda: finish(lowered)) as compiling:
                meanwhile(lowered.out_info)
            return compiling.result()

    def _machine_code(self, lowered: Lowered, where: str) -> Compiled:
        if where != "cpu":
            return lowered.compile()
        options = (BLOCKED if self.block else OLDER_EMITTERS) | (QUICK if self.quick else FULL)
        options |= LEAN if self.lean else {}
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return lowered.compile({name: x for name, x in options.items() if _accepted(name, x)})


def _folder() -> Path | None:
    """Programs are stored for a lone CPU, unless the user has a cache of JAX's own."""
    folder = cache.folder()
    alone = jax.device_count() == 1 and jax.devices()[0].platform == platform() == "cpu"
    in_use = jax.config.values["jax_compilation_cache_dir"] == str(folder)
    return folder if alone and in_use else None


def _store(folder: Path, key: str, executable: Compiled) -> None:
    if program_keys.source_is_as_imported() and (entry := _entry(executable)):
        cache.write(folder, key, entry)


def _entry(executable: Compiled) -> bytes | None:
    with contextlib.suppress(Exception):  # not every program can be written down
        code, _, results = serialize_executable.serialize(executable)
        return pickle.dumps((code, results))
    return None


def _loaded(entry: bytes, arguments: tuple[Any, ...]) -> Compiled | None:
    _start_lapack()
    with contextlib.suppress(Exception):  # it is then compiled again
        code, results = pickle.loads(entry)
        tree = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(code, tree, results)
    return None


@functools.cache
def _start_lapack() -> None:
    """JAX links LAPACK on first lowering a call to it. A loaded program would find it missing."""
    try:
        importlib.import_module("jaxlib.lapack").prepare_lapack_call("potrf_ffi", np.float64)
    except (ImportError, AttributeError, TypeError):  # that is private, but much the quicker
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    """Whether this version of XLA has the option."""
    try:
        jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _spare_memory_maps() -> None:
    """Drop compiled code before it uses up the process's memory maps, which would abort it."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
    except (OSError, ValueError):
        return
    if used > SHARE_OF_MAPS * allowed:
        _held.clear()
        _closures.clear()
        jax.clear_caches()
        gc.collect()
