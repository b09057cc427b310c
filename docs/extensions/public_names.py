"""Add the docstring of every public name to the page `reference`."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from types import ModuleType

from sphinx.application import Sphinx

import jaxcausal as jc


def directives(module: ModuleType) -> Iterator[str]:
    for name in sorted(module.__all__, key=str.lower):
        value, whole = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.isclass(value):
            yield f".. autoclass:: {whole}\n   :members:\n"
        elif callable(value):
            yield f".. autofunction:: {whole}\n"


def with_docstrings(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "reference":
        for module in (jc, jc.simulate):
            listed = "\n".join(directives(module))
            source[0] += f"\n## `{module.__name__}`\n\n```{{eval-rst}}\n{listed}```\n"


def setup(app: Sphinx) -> None:
    app.connect("source-read", with_docstrings)
