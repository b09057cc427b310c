"""JAX's settings and its disk cache, switched on only while jaxcausal computes."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache import compilation_cache

from jaxcausal.engine import cache
from jaxcausal.errors import JaxCausalError
from jaxcausal.shared_state import filters_restored, shared_by_threads

CACHE_WARNING = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"

# What the code is written for, whatever the caller has chosen for their own.
SETTINGS = {
    # Arithmetic
    "enable_x64": True,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
    "default_matmul_precision": None,
    # The draws that a seed gives
    "legacy_prng_key": "allow",
    "enable_custom_prng": False,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "random_seed_offset": 0,
    # Debugging. A trial step of the solver may rightly give NaN, and data move to the device.
    "debug_nans": False,
    "debug_infs": False,
    "debug_key_reuse": False,
    "check_tracer_leaks": False,
    "check_static_indices": False,
    "enable_checks": False,
    "error_checking_behavior_nan": "ignore",
    "error_checking_behavior_divide": "ignore",
    "error_checking_behavior_oob": "ignore",
    "disable_jit": False,
    "transfer_guard_host_to_device": "allow",
    "transfer_guard_device_to_device": "allow",
    "transfer_guard_device_to_host": "allow",
}


@contextlib.contextmanager
def _configured(values: dict[str, Any]) -> Iterator[None]:
    """Set options of JAX for the whole process, and then put the caller's back."""
    current = jax.config.values
    theirs = {name: current[f"jax_{name}"] for name in values}
    try:
        for name, value in values.items():
            jax.config.update(f"jax_{name}", value)
        yield
    finally:
        for name, value in theirs.items():
            jax.config.update(f"jax_{name}", value)


@contextlib.contextmanager
def _repairing(folder: Path) -> Iterator[None]:
    """Remove cache entries that cannot be read, so that JAX writes them again.

    JAX only warns of such an entry, on every run, and names its program but not its file.
    """
    show_others = warnings.showwarning

    def show(message: Warning | str, *where: Any, **options: Any) -> None:
        failure = re.match(CACHE_WARNING, str(message))
        if failure is None:
            show_others(message, *where, **options)
        elif failure[1] == "reading":
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{failure[2]}-*-cache"):
                    entry.unlink(missing_ok=True)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", CACHE_WARNING)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def _jax_cache(options: dict[str, Any]) -> Iterator[None]:
    """Other options for JAX's own disk cache, which reads them only when it is reset."""
    try:
        with _configured(options):
            compilation_cache.reset_cache()
            yield
    finally:
        compilation_cache.reset_cache()


@shared_by_threads
def without_jax_cache() -> Iterator[None]:
    """Compile without JAX's own disk cache. Use it inside `computing()`."""
    with _jax_cache({"enable_compilation_cache": False}):
        yield


@contextlib.contextmanager
def _disk_cache() -> Iterator[None]:
    ours: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        if jax.distributed.is_initialized():
            # JAX caches for the first process alone. Code that it loads and code that the others
            # compile can take their collectives in different orders, and then wait for ever.
            ours = {"enable_compilation_cache": False}
        elif not jax.config.values["jax_compilation_cache_dir"] and (folder := cache.folder()):
            ours = {
                "compilation_cache_dir": str(folder),
                "persistent_cache_min_compile_time_secs": 0.05,
                "compilation_cache_max_size": -1,  # it is cut back by `cache.folder`
                "raise_persistent_cache_errors": False,
            }
            stack.enter_context(_repairing(folder))
        if ours:
            stack.enter_context(_jax_cache(ours))
        yield


def _differing() -> dict[str, Any]:
    """Those of `SETTINGS` that this version of JAX has, and that now have another value."""
    current = jax.config.values
    return {name: x for name, x in SETTINGS.items() if current.get(f"jax_{name}", x) != x}


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Apply those of `SETTINGS` that JAX lets a thread have to itself."""
    with contextlib.ExitStack() as stack:
        for name, value in _differing().items():
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
        yield


@shared_by_threads
def _process_settings() -> Iterator[None]:
    """Apply the rest of `SETTINGS`, and switch on the disk cache."""
    rest = {name: x for name, x in _differing().items() if not hasattr(jax, name)}
    with _configured(rest), _disk_cache():
        yield


@functools.cache
def _first_process() -> int:
    return os.getpid()


def require_unforked() -> None:
    """JAX's threads do not survive a fork, and a computation would wait for them for ever."""
    if _first_process() != os.getpid():
        raise JaxCausalError(
            "This process was forked from one that had already fitted a model, and JAX cannot run "
            "after a fork. Start the workers with multiprocessing.get_context('spawn'), which "
            "ProcessPoolExecutor takes as mp_context=, or use threads."
        )


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """The scope of every JAX computation. The caller's settings are as they were afterwards."""
    require_unforked()
    with filters_restored(), _process_settings(), _own_settings():
        yield


def default_device() -> jax.Device:
    """Where a computation runs unless it is given devices: `jax.default_device` may choose it."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def platform() -> str:
    """That of the `default_device`: "cpu", "gpu" or "tpu"."""
    return str(default_device().platform)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def workers() -> Iterator[Callable[..., concurrent.futures.Future]]:
    """Gives a function that starts a call on another thread. The block ends when all have ended.

    There is a thread for each core, with our settings and the caller's default device.
    """
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def run(function: Callable[..., Any], *arguments: Any) -> Any:
        with _own_settings(), jax.default_device(device):
            return function(*arguments)

    pool = concurrent.futures.ThreadPoolExecutor(cores())
    try:
        yield lambda *call: pool.submit(run, *call)
    except BaseException:
        pool.shutdown(cancel_futures=True)
        raise
    pool.shutdown()


def on_each_core(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map` on as many threads as there are cores. Call it inside `computing()`."""
    with workers() as start:
        return [each.result() for each in [start(function, item) for item in items]]


def made_ahead(arrays: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Each is made on another thread while the one before is in use."""
    rest = iter(arrays)
    with workers() as start:
        coming = start(next, rest, None)
        while (array := coming.result()) is not None:
            coming = start(next, rest, None)
            yield array


@contextlib.contextmanager
def in_background(function: Callable[[], Any]) -> Iterator[concurrent.futures.Future]:
    """Run it on another thread until the block ends. Call it inside `computing()`."""
    with workers() as start:
        yield start(function)
