"""Add the docstring of every public name, and of all that they return, to the page `reference`."""

from __future__ import annotations

import functools
import importlib
import inspect
import pkgutil
import re
from collections.abc import Iterable, Iterator
from types import ModuleType

from sphinx.application import Sphinx

import jaxcausal as jc

RETURNED = """
## Results and bases

These classes are not imported by name. Each has the methods of its bases too.
"""


def exported(module: ModuleType) -> dict[str, object]:
    names = sorted(module.__all__, key=str.lower)
    return {f"{module.__name__}.{x}": getattr(module, x) for x in names if x != "simulate"}


@functools.cache
def classes() -> dict[str, list[type]]:
    """Those of the package, by name. Annotations name some that their modules do not import."""
    found: dict[str, list[type]] = {}
    for module in pkgutil.walk_packages(jc.__path__, "jaxcausal."):
        if not module.name.endswith("__main__"):
            for name, value in vars(importlib.import_module(module.name)).items():
                if inspect.isclass(value) and value.__module__ == module.name:
                    found.setdefault(name, []).append(value)
    return found


def has_public_methods(kind: type) -> bool:
    own = (x for name, x in vars(kind).items() if not name.startswith("_"))
    return kind.__module__.startswith("jaxcausal.") and any(map(inspect.isfunction, own))


def results_of(value: object) -> Iterator[type]:
    """What a function returns. For a class, its bases, its fits, and what its methods return."""
    if inspect.isclass(value):
        if hasattr(value, "_traits"):
            yield value._traits.result
        yield from filter(has_public_methods, value.__mro__)
        for name, member in inspect.getmembers(value):
            if not name.startswith("_") and not inspect.isclass(member):
                yield from results_of(getattr(member, "fget", getattr(member, "func", member)))
    elif inspect.isroutine(value):
        annotation = str(getattr(value, "__annotations__", {}).get("return", ""))
        for name in re.findall(r"\w+", annotation):
            near = getattr(inspect.unwrap(value), "__globals__", {}).get(name)
            yield from (x for x in classes().get(name, ()) if near in (None, x))


def returned(public: Iterable[object]) -> dict[str, type]:
    seen, waiting = set(public), list(public)
    found = []
    while waiting:
        new = set(results_of(waiting.pop())) - seen
        seen |= new
        waiting += new
        found += new
    return {f"{x.__module__}.{x.__name__}()": x for x in sorted(found, key=lambda x: x.__name__)}


def listed(values: dict[str, object], *options: str) -> str:
    directives = [
        f".. autoclass:: {name}\n" + "".join(f"   :{x}:\n" for x in ("members", *options))
        if inspect.isclass(value)
        else f".. autofunction:: {name}\n"
        for name, value in values.items()
    ]
    return "\n```{eval-rst}\n" + "\n".join(directives) + "```\n"


def with_docstrings(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        public = exported(jc) | exported(jc.simulate)
        source[0] += "\n## `jaxcausal`\n" + listed(exported(jc))
        source[0] += RETURNED + listed(returned(public.values()), "show-inheritance")
        source[0] += "\n## `jaxcausal.simulate`\n" + listed(exported(jc.simulate))


def setup(app: Sphinx) -> None:
    app.connect("source-read", with_docstrings)
