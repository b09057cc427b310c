"""A name for a compiled program that can be found without tracing it.

A stale program would give wrong numbers in silence. So the key covers all that could change one:
the arguments' structure and shapes, our source, the libraries, their settings and the processor.
A program that holds anything else, such as a user's function, has no key.

This is sound only while traced code depends on nothing but its arguments and our source. It must
read no environment variable, and no global that changes.
"""

from __future__ import annotations

import collections
import enum
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import jaxlib
import numpy as np
import scipy

from jaxcausal.engine.runtime import cores
from jaxcausal.sensitivity_parameters import SensitivityParameter

PACKAGE = str(Path(__file__).parent.parent)
PLAIN = (type(None), bool, int, float, str, np.bool_, np.int32, np.int64, np.float64, np.str_)
CONTAINERS = (type(None), tuple, list, dict, collections.OrderedDict)


class _UnnamedError(Exception):
    """Something whose behaviour its name does not fix."""


def _sources() -> dict[str, tuple[int, int, int]]:
    """The size of each of our modules, and when it last changed."""
    found = {}
    for folder, inner, names in os.walk(PACKAGE):
        inner[:] = set(inner) - {"__pycache__"}
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            status = os.stat(path)
            found[path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return found


_AS_IMPORTED = _sources()


def source_is_as_imported() -> bool:
    """False after an edit or an upgrade, when this process may no longer run what is on disk."""
    try:
        return bool(_AS_IMPORTED) and _sources() == _AS_IMPORTED
    except OSError:
        return False


@functools.cache
def _installation() -> str:
    source = hashlib.sha256()
    for path, (size, *_) in sorted(_AS_IMPORTED.items()):
        with open(path, "rb") as file:
            source.update(f"{path.removeprefix(PACKAGE)} {size}".encode() + file.read())
    versions = [library.__version__ for library in (jax, jaxlib, np, scipy)]
    versions += [*map(importlib.metadata.version, ("jaxopt", "numpyro")), sys.version]  # unimported
    return repr([source.hexdigest(), versions, _processor()])


def _processor() -> list[str]:
    """Its model and its features. Where the system does not list them, the machine's name."""
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    except OSError:
        lines = []
    listed = [x for x in lines if x.startswith(("model", "flags", "Features", "CPU part"))]
    return [platform.machine(), *(listed or [platform.node()])]


def _settings() -> str:
    options = {name: x for name, x in jax.config.values.items() if "_cache" not in name}
    return repr([sorted(options.items()), os.environ.get("XLA_FLAGS"), cores()])


def _ours(named: type | Callable[..., Any]) -> str:
    """The full name of a class or a function that one of our modules defines."""
    module, name = named.__module__, named.__qualname__
    if (
        module.partition(".")[0] != "jaxcausal"
        or getattr(sys.modules[module], name, 0) is not named
    ):
        raise _UnnamedError
    return f"{module}.{name}"


def _option(value: Any) -> str:
    if type(value) in (*PLAIN, SensitivityParameter):
        return repr(value)
    if isinstance(value, tuple | list):
        kind = type(value).__name__ if type(value) in CONTAINERS else _ours(type(value))
        return f"{kind}({', '.join(map(_option, value))})"
    if isinstance(value, enum.Enum):
        return f"{_ours(type(value))}.{value.name}"
    if isinstance(value, type | FunctionType):
        return _ours(value)
    raise _UnnamedError


def _structure(tree: Any) -> str:
    if (node := tree.node_data()) is None:
        return "*"
    kind, options = node
    name = kind.__name__ if kind in CONTAINERS else _ours(kind)
    return f"{name}[{_option(options)}]({', '.join(map(_structure, tree.children()))})"


def key_of(function: Callable[..., Any], tree: Any, details: tuple[Any, ...]) -> str | None:
    """For `function` on arguments with this structure. `details` are shapes and options."""
    try:
        parts = [_ours(function), _structure(tree), _option(details), _installation(), _settings()]
    except (_UnnamedError, OSError, importlib.metadata.PackageNotFoundError):
        return None
    return hashlib.sha256(repr(parts).encode()).hexdigest() if source_is_as_imported() else None
