"""Roles that are given as expressions, such as event="status == 2"."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from jaxcausal import columns
from jaxcausal.engine.devices import Hosts
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.rows import Rows
from jaxcausal.formulas.syntax import parse_expression

OPERATOR = re.compile(r"[-=<>~+*/&|(]")


def _is_expression(name: object, known: Collection[object]) -> bool:
    """Anything else that is not a column is reported as a name that was mistyped."""
    if not isinstance(name, str) or name in known or not OPERATOR.search(name):
        return False
    words = re.findall(r"`([^`]*)`|([\w.]+)", name)
    return bool(re.search(r"[=<>]|\s-\s", name)) or any(a in known or b in known for a, b in words)


def with_expressions(
    frame: pd.DataFrame,
    roles: Mapping[str, object],
    id: str | None,
    time: str | None,
    *,
    whole_study: bool = True,
) -> pd.DataFrame:
    """The frame with a column for each role that is an expression, named by its text."""
    for role, text in roles.items():
        if _is_expression(text, frame.columns):
            frame = frame.copy(deep=False)
            frame[text] = evaluated(frame, str(text), f"{role}=", id, time, whole_study=whole_study)
    return frame


def evaluated(
    frame: pd.DataFrame,
    text: str,
    what: str,
    id: str | None = None,
    time: str | None = None,
    *,
    whole_study: bool = True,
) -> pd.Series:
    """An expression on every row. It is missing wherever one of its columns is.

    `lag`, `cum` and the like run within each `id`, in order of `time`. Rows that are not the
    `whole_study` may lack a level that the expression names.
    """
    names = [name for name in frame.columns if isinstance(name, str)]
    expression, numbers = parse_expression(text, names, what), np.arange(len(frame))
    if whole_study:
        require_levels_held(expression, frame, Hosts())
    rows = Rows(frame, numbers, numbers, np.zeros_like(numbers), frame.index)
    if any(call.kind not in ("missing", "fill") for call in expression.histories()):
        if id not in frame.columns or time not in frame.columns:
            raise SpecificationError(
                f"{text!r} reads a subject's other rows, so it needs columns for the id and time."
            )
        rows = rows_in_order(frame, str(id), str(time))
    values = rows.evaluate(expression, labels=True)
    return pd.Series(values, rows.index, name=text).sort_index().set_axis(frame.index)


def rows_in_order(frame: pd.DataFrame, id: str, time: str) -> Rows:
    def where(i: int) -> str:
        return f"row {i}"

    subject, ids = columns.encode(frame[id], where, Hosts())
    order = np.lexsort((columns.encode(frame[time], where, Hosts(), time=True)[0], subject))
    subject = subject[order]
    position = np.arange(len(order)) - np.searchsorted(subject, subject)
    return Rows(frame, order, subject, position, ids, time)


def made_from(role: str | None, known: Collection[str]) -> set[str]:
    """The columns whose current values give a role, if it is an expression."""
    others = [name for name in known if name != role]
    if not _is_expression(role, others):
        return set()
    try:
        return parse_expression(str(role), others, "").columns(current=True)
    except JaxCausalError:  # a column's own name, which only looks like an expression
        return set()
