"""Dicts of regimes that do not say what they seem to."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from typing import Any

from jaxcausal.data.layout import Layout
from jaxcausal.errors import SpecificationError
from jaxcausal.regimes.kinds import Regimes
from jaxcausal.regimes.prescription import functions_in


def check_named_regimes(regimes: Regimes | None, data: Layout) -> None:
    if isinstance(regimes, Mapping) and len(regimes) > 1:
        _refuse_made_in_one_loop(regimes)
        _refuse_names_of_treatments(regimes, data)


def _refuse_made_in_one_loop(regimes: Mapping[Any, Any]) -> None:
    """Functions that are made in a loop all read its variable's last value, and so are one rule."""
    seen: dict[Any, tuple[Any, list[Any]]] = {}
    for name, regime in regimes.items():
        functions = [getattr(x, "original", x) for x in functions_in(regime)]
        if not (all(map(_binds_nothing, functions)) and any(map(_reads_a_variable, functions))):
            continue
        sources = tuple((id(x.__code__), *map(id, x.__closure__ or ())) for x in functions)
        key = sources, re.sub(r" at 0x\w+", "", repr(regime))
        other, theirs = seen.setdefault(key, (name, functions))
        if theirs != functions:
            raise SpecificationError(
                f"The regimes {other!r} and {name!r} are the same, since functions that are made "
                "in a loop all read the last value of its variable. Bind it, as in lambda rows, "
                "x=x: rows['cd4'] < x. If they are meant to be the same, define one function and "
                "give it to both."
            )


def _binds_nothing(function: Any) -> bool:
    plain = inspect.isfunction(function)
    return plain and not (function.__defaults__ or function.__kwdefaults__)


def _reads_a_variable(function: Any) -> bool:
    read = inspect.getclosurevars(function)
    return not all(map(inspect.ismodule, (*read.nonlocals.values(), *read.globals.values())))


def _refuse_names_of_treatments(regimes: Mapping[Any, Any], data: Layout) -> None:
    """{"a": 1, "b": 0} sets two treatments only if the data declare both."""
    if data._roles.treatment not in regimes or data._roles.joint:
        return
    if all(name in data._frame for name in regimes):
        raise SpecificationError(
            f"regime= may mean {len(regimes)} regimes for {data._roles.treatment!r} that are named "
            f"{' and '.join(map(repr, regimes))}, or one regime that sets those columns together. "
            f"For that, give a Panel treatment={list(regimes)}. Otherwise rename the regimes."
        )
