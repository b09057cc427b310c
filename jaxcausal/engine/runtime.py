"""Double precision and the disk cache, switched on only while jaxcausal computes."""

from __future__ import annotations

import contextlib
import functools
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

CACHE_BYTES = 2**29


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
def _disk_cache() -> Iterator[None]:
    if jax.config.values["jax_compilation_cache_dir"] or not (folder := _cache_directory()):
        yield
        return
    ours = {"jax_compilation_cache_dir": folder, "jax_persistent_cache_min_compile_time_secs": 0.05}
    theirs = {name: jax.config.values[name] for name in ours}

    def use(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    use(ours)
    try:
        yield
    finally:
        use(theirs)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """The scope of every JAX computation. The caller's settings are as they were afterwards."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), _disk_cache():
        yield


@functools.cache
def _quick_options() -> dict[str, Any]:
    """Those of XLA's options for compiling fast on the CPU that this version has."""
    options = {}
    for name, value in {
        "xla_backend_optimization_level": 0,
        "xla_cpu_use_fusion_emitters": False,
    }.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
            options[name] = value
    return options


@functools.cache
def _jitted(function: Callable[..., Any], quick: bool) -> Callable[..., Any]:
    on_cpu = jax.default_backend() == "cpu"
    return jax.jit(function, compiler_options=_quick_options() if quick and on_cpu else None)


def compiled(function: Callable[..., Any], small: bool) -> Callable[..., Any]:
    """`jax.jit`. For a `small` problem it compiles several times as fast and runs more slowly.

    The environment variable JAXCAUSAL_COMPILE, "quick" or "full", overrides the choice.
    """
    choice = os.environ.get("JAXCAUSAL_COMPILE")
    return _jitted(function, choice == "quick" or (small and choice != "full"))


def progress_bar(total: int, what: str, show: bool | None) -> Any:
    """A progress bar. By default it shows in a terminal or a notebook, once the work takes time."""
    from tqdm import tqdm

    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    hidden = not watched if show is None else not show
    return tqdm(total=total, desc=what, disable=hidden, delay=0 if show else 0.5, leave=False)
