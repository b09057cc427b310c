"""What a user's function of the data frame reads, found by calling it on altered tables."""

from __future__ import annotations

import concurrent.futures
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.data.functions.snapshots import FrozenFunction, answer_as_text

TRIAL_ROWS = 200

# The functions and methods with which pandas and NumPy find or fill missing values.
MISSING_VALUE_TOOLS = frozenset(
    {"isna", "isnull", "notna", "notnull", "fillna", "ffill", "bfill", "interpolate"}
    | {"combine_first", "nan_to_num"}
)

TableFunction = Callable[[pd.DataFrame], Any]


def _without_side_effects(function: TableFunction) -> TableFunction:
    return function.copy if isinstance(function, FrozenFunction) else function


def columns_read(function: TableFunction, table: pd.DataFrame) -> set[str]:
    """The columns without which the function fails, or gives another answer."""
    function = _without_side_effects(function)

    def answer(rows: pd.DataFrame) -> str | None:
        try:
            return answer_as_text(function(rows.copy()))
        except Exception:
            return None

    trial = table.iloc[:TRIAL_ROWS]
    if (usual := answer(trial)) is None:
        trial, usual = table, answer(table)

    def needed(names: list[str]) -> set[str]:
        if not names or answer(trial.drop(columns=names)) == usual:
            return set()
        half = len(names) // 2
        return needed(names[:half]) | needed(names[half:]) if half else set(names)

    return needed([name for name in table.columns if isinstance(name, str)])


def missing_values_handled(function: TableFunction, table: pd.DataFrame) -> int:
    """How many missing values the function hands to `fillna`, `isna` and the like."""
    function, count = _without_side_effects(function), 0

    def watch(frame: types.FrameType, event: str, _: Any) -> None:
        nonlocal count
        if event == "call" and (values := _inspected(frame)) is not None:
            count += int(np.sum(np.asarray(pd.isna(values))))

    def call() -> None:
        sys.setprofile(watch)
        function(table.copy())

    with concurrent.futures.ThreadPoolExecutor(1) as thread:  # the caller's profiler is left alone
        thread.submit(call).result()
    return count


def tests_arrays_for_nan(function: TableFunction) -> bool:
    """np.isnan on a bare array cannot be watched, so it is looked for by name."""
    code = getattr(_without_side_effects(function), "__code__", None)
    names = set(code.co_names if code else ())
    return bool(
        names & {"isnan", "isfinite"} and names & {"values", "to_numpy", "asarray", "array"}
    )


def _inspected(frame: types.FrameType) -> Any:
    """The values that this call searches for missing ones, if the user's own code made it."""
    name = frame.f_code.co_name
    if name not in MISSING_VALUE_TOOLS and name != "__array_ufunc__":
        return None
    if name == "__array_ufunc__" and frame.f_locals.get("ufunc") not in (np.isnan, np.isfinite):
        return None
    caller = frame.f_back
    while caller is not None and caller.f_code.co_name == "wrapper":  # a decorator's
        caller = caller.f_back
    if not _in_library(frame) or caller is None or _in_library(caller):
        return None
    argument = frame.f_locals[frame.f_code.co_varnames[0]]
    grouped = isinstance(argument, pd.api.typing.SeriesGroupBy | pd.api.typing.DataFrameGroupBy)
    return argument.obj if grouped else argument


def _in_library(frame: types.FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in ("pandas", "numpy")
