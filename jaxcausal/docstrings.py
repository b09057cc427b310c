"""Giving `help()` the keywords that a class inherits."""

from __future__ import annotations

import inspect
import re
from collections.abc import Collection

ARGUMENTS = re.compile(r"^Args:\n((?:    .*\n?)+)", re.MULTILINE)
ENTRY = re.compile(r"^    (\w+(?:, \w+)*): (.*\n(?:        .*\n)*)", re.MULTILINE)


def with_inherited_keywords(kind: type, keywords: Collection[str], shared: str) -> str:
    """The class's docstring, whose Args also describe the `keywords` that only its bases do.

    `shared` is a docstring for those that none of them describes.
    """
    own, left, added = inspect.cleandoc(vars(kind).get("__doc__") or "") + "\n", set(keywords), ""
    for base in kind.__mro__:
        text = shared if base is object else inspect.cleandoc(vars(base).get("__doc__") or "")
        listed = ARGUMENTS.search(text + "\n")
        for names, meaning in ENTRY.findall(listed[1] if listed else ""):
            new = [name for name in names.split(", ") if name in left]
            left -= set(new)
            if new and base is not kind:
                added += f"    {', '.join(new)}: {meaning}"
    if listed := ARGUMENTS.search(own):
        return own[: listed.end()] + added + own[listed.end() :]
    before, heading, example = own.partition("\nExample:\n")
    return f"{before}\nArgs:\n{added}{heading}{example}" if added else own
