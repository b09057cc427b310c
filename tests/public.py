"""Describing the public interface, so that one release can be compared with the next."""

import ast
import dataclasses
import functools
import importlib
import inspect
import pkgutil
import textwrap

import jaxcausal as jc


def exported():
    """Every public class and function, by the name that follows `jaxcausal.`."""
    found = {name: getattr(jc, name) for name in jc.__all__ if name != "simulate"}
    return found | {f"simulate.{name}": getattr(jc.simulate, name) for name in jc.simulate.__all__}


@functools.cache
def classes():
    """Every class that the package defines at the top of a module."""
    found = []
    for module in pkgutil.walk_packages(jc.__path__, "jaxcausal."):
        if not module.name.endswith("__main__"):
            members = vars(importlib.import_module(module.name)).values()
            found += [x for x in members if inspect.isclass(x) and x.__module__ == module.name]
    return list(dict.fromkeys(found))


def arguments(function):
    """Those that may be given by position, in order, and the default of each (None if required)."""
    found = {"positional": [], "defaults": {}, "variable": []}
    for name, argument in inspect.signature(function).parameters.items():
        if name == "self":
            continue
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            found["variable"].append("*" if argument.kind is argument.VAR_POSITIONAL else "**")
            continue
        if argument.kind is not argument.KEYWORD_ONLY:
            found["positional"].append(name)
        required = argument.default is argument.empty
        found["defaults"][name] = None if required else _shown(argument.default)
    return found


def _shown(default):
    """A class by its name, since the file that it is in is not public."""
    return default.__name__ if inspect.isclass(default) else repr(default)


def attributes(kind):
    """A class's public attributes: the `arguments` of each method, and None for anything else."""
    names = set(dir(kind))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in kind.__mro__:
        if base.__module__.startswith("jaxcausal"):
            names |= _assigned_to_self(base)
    found = {}
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(kind, name, None)
        is_method = inspect.isfunction(value) or inspect.ismethod(value)
        found[name] = arguments(value) if is_method else None
    return found


@functools.cache
def _assigned_to_self(kind):
    nodes = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(kind))))
    stored = (x for x in nodes if isinstance(x, ast.Attribute) and isinstance(x.ctx, ast.Store))
    return {x.attr for x in stored if isinstance(x.value, ast.Name) and x.value.id == "self"}
