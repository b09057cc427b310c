"""JAX's settings and the disk cache, switched on only while jaxcausal computes."""

from __future__ import annotations

import concurrent.futures
import contextlib
import functools
import gc
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

CACHE_BYTES = 2**29
SHARE_OF_MAPS = 0.7  # of those that Linux allows a process; a compiled model holds hundreds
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


@functools.cache
def _cache_directory() -> str | None:
    """The cache folder, cut back to its size limit, or None if it is off or cannot be written."""
    chosen = os.environ.get("JAXCAUSAL_CACHE")
    if chosen is not None and chosen.lower() in ("", "0", "off"):
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(chosen or base / "jaxcausal")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        entries = [(path.stat(), path) for path in folder.glob("jit_*-cache")]
        total = 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += status.st_size
            if total > CACHE_BYTES:
                path.unlink(missing_ok=True)
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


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
def _disk_cache() -> Iterator[None]:
    ours: dict[str, Any] = {}
    with contextlib.ExitStack() as stack:
        if jax.distributed.is_initialized():
            # JAX caches for the first process alone. Code that it loads and code that the others
            # compile can take their collectives in different orders, and then wait for ever.
            ours = {"enable_compilation_cache": False}
        elif not jax.config.values["jax_compilation_cache_dir"] and (folder := _cache_directory()):
            ours = {
                "compilation_cache_dir": folder,
                "persistent_cache_min_compile_time_secs": 0.05,
                "compilation_cache_max_size": -1,  # it is cut back by `_cache_directory`
                "raise_persistent_cache_errors": False,
            }
            stack.enter_context(_repairing(Path(folder)))
        if ours:
            stack.callback(compilation_cache.reset_cache)
            stack.enter_context(_configured(ours))
            compilation_cache.reset_cache()
        yield


@contextlib.contextmanager
def _own_settings() -> Iterator[None]:
    """Apply `SETTINGS`: to this thread alone, where JAX offers that."""
    current = jax.config.values
    with contextlib.ExitStack() as stack:
        for name, value in SETTINGS.items():
            if current.get(f"jax_{name}", value) == value:  # or this version has no such option
                continue
            if hasattr(jax, name):
                stack.enter_context(getattr(jax, name)(value))
            else:
                stack.enter_context(_configured({name: value}))
        yield


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """The scope of every JAX computation. The caller's settings are as they were afterwards."""
    with _own_settings(), _disk_cache():
        yield


def on_each_core(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """`map` on as many threads as there are cores. Call it inside `computing()`."""

    def scoped(item: Any) -> Any:
        with _own_settings():
            return function(item)

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with concurrent.futures.ThreadPoolExecutor(cores) as pool:
        return list(pool.map(scoped, items))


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
        jax.clear_caches()
        gc.collect()


@functools.lru_cache(maxsize=32)  # a sampler is a new function each time, and holds its data
def _jitted(function: Callable[..., Any], quick: bool, lean: bool) -> Callable[..., Any]:
    @functools.wraps(function)
    def traced(*arguments: Any) -> Any:
        _spare_memory_maps()  # this runs only when something new is about to be compiled
        return function(*arguments)

    if jax.default_backend() != "cpu":
        return jax.jit(traced)
    wanted: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}  # the older ones compile faster
    if lean:
        wanted["xla_cpu_scheduler_type"] = "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"
    options = {name: value for name, value in wanted.items() if _accepted(name, value)}
    options["xla_backend_optimization_level"] = 0 if quick else 1
    return jax.jit(traced, compiler_options=options)


def compiled(function: Callable[..., Any], small: bool, large: bool = False) -> Callable[..., Any]:
    """`jax.jit`. A `small` problem compiles fast and runs slower; a `large` one spares memory.

    The environment variable JAXCAUSAL_COMPILE, "quick" or "full", overrides `small`.
    """
    choice = os.environ.get("JAXCAUSAL_COMPILE")
    return _jitted(function, choice == "quick" or (small and choice != "full"), large)


def progress_bar(total: int, what: str, show: bool | None) -> Any:
    """A progress bar. By default it shows in a terminal or a notebook, once the work takes time."""
    from tqdm import tqdm

    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    hidden = not watched if show is None else not show
    return tqdm(total=total, desc=what, disable=hidden, delay=0 if show else 0.5, leave=False)
