"""Giving `help()` the keywords that a class inherits."""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection

ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n?)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+(?:, \w+)*): (.*\n(?:        .*\n)*)", re.MULTILINE)


def with_inherited_keywords(kind: type, keywords: Collection[str]) -> str:
    """The class's docstring, whose Args also describe the `keywords` that only its bases do."""
    own, left, added = inspect.cleandoc(vars(kind).get("__doc__") or "") + "\n", set(keywords), ""
    for base in kind.__mro__:
        listed = ARGUMENTS.search(inspect.cleandoc(vars(base).get("__doc__") or "") + "\n")
        for names, meaning in ENTRY.findall(listed[1] if listed else ""):
            new = [name for name in names.split(", ") if name in left]
            left -= set(new)
            if new and base is not kind:
                added += f"    {', '.join(new)}: {meaning}"
    if listed := ARGUMENTS.search(own):
        return own[: listed.end()] + added + own[listed.end() :]
    before, heading, example = own.partition("\nExample:\n")
    return f"{before}\nArgs:\n{added}{heading}{example}" if added else own
