"""A copy of a user's function that later changes to its variables cannot reach."""

from __future__ import annotations

import contextlib
import copy
import dis
import functools
import re
import site
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

_LIBRARIES = (
    sysconfig.get_path("stdlib"),
    site.getusersitepackages(),
    *site.getsitepackages(),
    str(Path(__file__).parents[1]),
)


def is_ours(value: object) -> bool:
    """Whether this object's class is one of jaxcausal's, or derives from one."""
    return any(kind.__module__.partition(".")[0] == "jaxcausal" for kind in type(value).__mro__)


def detached(value: Any, done: dict[int, Any] | None = None) -> Any:
    """A deep copy that extends to a function's defaults, closure and global variables.

    Modules, classes, libraries' functions and whatever cannot be copied stay shared.
    """
    done = {} if done is None else done
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, types.FunctionType):
        library = value.__code__.co_filename.startswith(_LIBRARIES)
        return value if library else _detached_function(value, done)
    if isinstance(value, types.MethodType):
        return types.MethodType(detached(value.__func__, done), detached(value.__self__, done))
    if isinstance(value, functools.partial):
        function, arguments, keywords = detached((value.func, value.args, value.keywords), done)
        return functools.partial(function, *arguments, **keywords)
    if type(value) is dict:
        entries = done[id(value)] = {}
        entries.update({key: detached(item, done) for key, item in value.items()})
        return entries
    if type(value) is list:
        items = done[id(value)] = []
        items.extend(detached(item, done) for item in value)
        return items
    if type(value) is tuple:
        return tuple(detached(item, done) for item in value)
    if is_ours(value):
        return value
    try:
        return copy.deepcopy(value, done)
    except Exception:  # a module, an open file, a lock
        return value


def _detached_function(function: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    theirs = function.__globals__
    namespace = {name: value for name, value in theirs.items() if name.startswith("__")}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    result = types.FunctionType(function.__code__, namespace, function.__name__, None, cells)
    done[id(function)] = result  # before its variables, one of which may be itself
    for name in theirs.keys() & set(_global_names(function.__code__)):
        namespace[name] = detached(theirs[name], done)
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # the variable has no value yet
            cell.cell_contents = detached(original.cell_contents, done)
    result.__defaults__ = detached(function.__defaults__, done)
    result.__kwdefaults__ = detached(function.__kwdefaults__, done)
    result.__dict__.update(detached(function.__dict__, done))
    return result


def _global_names(code: types.CodeType) -> Iterator[str]:
    """The global variables that code reads, as `cut` in `x > cut` or in df.eval("x > @cut")."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)
        elif isinstance(constant, str):
            yield from re.findall(r"@(\w+)", constant)
