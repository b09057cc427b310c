"""The text of a starting plan, in which every guess is marked and every name is safely quoted."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.formulas.syntax import quoted

WIDTH = 98
MOST_LISTED = 12


def toml(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int | float | np.number):
        return show(value)
    text = re.sub(r'["\\]', r"\\\g<0>", str(value))
    return '"' + "".join(x if x.isprintable() else f"\\U{ord(x):08x}" for x in text) + '"'


def equals(name: str, value: Any) -> str | None:
    """The condition that a column has a value, if a plan's syntax can say it."""
    if re.search(r"""['"`\\{}\x00-\x1f]""", str(value)) or re.search(r"[`\\]", name):
        return None
    return f"{quoted(name)} == " + (f"'{value}'" if isinstance(value, str) else show(value))


def listed(values: Iterable[Any], most: int = MOST_LISTED) -> str:
    shown = [show(x)[:60] for x in values]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most:,} more" if shown[most:] else "")


class Draft:
    """Lines of TOML."""

    def __init__(self) -> None:
        self.lines: list[str] = []

    def note(self, text: str) -> None:
        plain = "".join(x if x.isprintable() else " " for x in text)
        self.lines += textwrap.wrap(plain, WIDTH, initial_indent="# ", subsequent_indent="#   ")

    def header(self, text: str) -> None:
        self.lines += ["", text]

    def set(self, key: str, value: Any) -> None:
        self.lines.append(f"{key} = {toml(value)}")

    def guess(self, key: str, value: Any, why: str) -> None:
        self.note(f"GUESS: {why}")
        self.set(key, value)

    def offer(self, key: str, why: str, value: Any = "") -> None:
        """A key for the user to fill in."""
        self.note(why)
        self.lines.append(f"# {key} = {toml(value)}")

    def keep(self, condition: str | None, why: str) -> None:
        if condition is None:
            self.header("# [[data.steps]]")
            self.offer(
                "keep", f"TO DO: {why} A plan cannot quote that value: use a column of codes."
            )
        else:
            self.header("[[data.steps]]")
            self.guess("keep", condition, why)

    def columns(self, name: str, frame: pd.DataFrame) -> None:
        self.note(f"The columns of {name}: {listed(frame.columns, 200)}.")
