"""Holding the text in a plan against what a plan may evaluate."""

from __future__ import annotations

from collections.abc import Collection

from jaxcausal.data.layout import Layout
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.formulas import restricted
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.syntax import Formula, parse_expression
from jaxcausal.plans.keys import within
from jaxcausal.plans.planned_estimator import LABELS, PlannedEstimator
from jaxcausal.plans.sources import is_level


def check_strings(entry: PlannedEstimator, data: Layout) -> None:
    """Hold every string that could be read as code against the allow-list, and evaluate none.

    The restricted mode checks each again when it is used, in the sense in which it is used.
    """
    columns = [name for name in data._frame.columns if isinstance(name, str)]
    columns += entry.kind._traits.own_variables
    for path, text in entry.strings:
        with within(".".join(path)):
            if is_level(path):
                _require_level(text, data)
            elif {"Rule", "GracePeriod", "ModifiedRegime", "among"} & set(
                path
            ) and text not in columns:
                expression = parse_expression(" ".join(text.splitlines()), columns, "regime")
                restricted.check_expression(expression)
                require_levels_held(expression, data._frame, data._subjects.hosts)
            elif not (
                text in columns
                or text.isidentifier()
                or path[-1] in LABELS
                or path[0] in ("horizon", "arms")
            ):
                _check_code(text, columns, path[0])


def _check_code(text: str, columns: Collection[str], model: str) -> None:
    """It must pass as a formula or as an expression."""
    try:
        Formula.parse(text, columns, model)
    except DataError as as_formula:
        try:
            restricted.check_expression(parse_expression(text, columns, model))
        except DataError:
            raise as_formula from None


def _require_level(text: str, data: Layout) -> None:
    if text == "assigned" and data._in_continuous_time:
        return
    labels = getattr(data, "_labels", None)
    if (joint := getattr(data, "_joint", None)) is not None:
        labels = [x for part in joint.parts if part.labels is not None for x in part.labels] or None
    if labels is None or text not in labels:
        hint = "" if labels is None else f" {nearest(text, labels)}"
        raise SpecificationError(
            f"{text!r} is not a level of the treatment.{hint} Write a number without quotes, and "
            'a rule as { Rule = "x < 0" }.'
        )
