"""Cautions about several regimes that are compared."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

from jaxcausal.errors import DataWarning
from jaxcausal.regimes.prescription import functions_in


def made_in_one_loop(regimes: Any) -> Iterator[DataWarning]:
    """Functions that are made in a loop all read its variable's last value, and so are one rule."""
    seen: dict[Any, tuple[Any, list[Any]]] = {}
    for name, regime in regimes.items() if isinstance(regimes, Mapping) else ():
        functions = [getattr(x, "original", x) for x in functions_in(regime)]
        if not functions or not all(map(_binds_nothing, functions)):
            continue
        sources = tuple((id(x.__code__), *map(id, x.__closure__ or ())) for x in functions)
        key = sources, re.sub(r" at 0x\w+", "", repr(regime))
        other, theirs = seen.setdefault(key, (name, functions))
        if theirs != functions:
            yield DataWarning(
                f"The regimes {other!r} and {name!r} are the same, since functions that are made "
                "in a loop all read the last value of its variable. Bind it, as in lambda rows, "
                "x=x: rows['cd4'] < x, or write an expression such as f'cd4 < {x}'."
            )
            return


def _binds_nothing(function: Any) -> bool:
    plain = hasattr(function, "__code__") and not hasattr(function, "__self__")
    return plain and not (function.__defaults__ or function.__kwdefaults__)


def named_like_treatments(regimes: Any, data: Any) -> Iterator[DataWarning]:
    """{"a": 1, "b": 0} sets two treatments only if the data declare both."""
    treatment = getattr(data._roles, "treatment", None)
    if not isinstance(regimes, Mapping) or getattr(data._roles, "joint", None) or len(regimes) < 2:
        return
    if treatment in regimes and all(name in data._frame for name in regimes):
        yield DataWarning(
            f"regime= was read as {len(regimes)} regimes for {treatment!r} that are named "
            f"{' and '.join(map(repr, regimes))}. To set those columns together, give the Panel "
            f"treatment={list(regimes)}. Otherwise rename the regimes."
        )
