"""Reading a formula on a study's own rows, which show what its text alone cannot."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from jaxcausal.columns import Where
from jaxcausal.errors import IdentificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.fills import free_of_impossible_fills, from_reference
from jaxcausal.formulas.levels import require_levels_held
from jaxcausal.formulas.rows import Override, Rows
from jaxcausal.formulas.syntax import Formula

# The models whose coefficients are estimates, so that no term may be added or lost.
STRUCTURAL = ("structural", "blip", "scale")


def in_study(
    expression: Expression, rows: Rows, treatments: Collection[str], adherence: str | None
) -> Expression:
    """With its levels checked, and every subject on the reference level before the start."""
    require_levels_held(expression, rows.frame, rows.hosts)
    return from_reference(expression, rows.frame, treatments, adherence)


def encoded_as_written(formula: Formula, rows: Rows, where: Where) -> tuple[Encoder, np.ndarray]:
    """Fix a formula's coding on all the rows, and give its columns there."""
    inputs = rows.inputs(formula, np.ones(len(rows.frame), bool))
    return Encoder.learn(formula, inputs, where, rows.hosts)


def encoded(
    formula: Formula,
    rows: Rows,
    chosen: np.ndarray,
    override: Override | None,
    where: Where,
    cells: int,
    *,
    each_period: bool,
) -> tuple[Encoder, np.ndarray]:
    """Fix a formula's coding on the chosen rows, and give its columns there.

    The encoder's formula may have further terms, for the rows on which a lag has no value. Those
    are not needed if `each_period` will have coefficients of its own.
    """
    inputs, name = rows.inputs(formula, chosen, override), formula.model
    if not each_period:
        stated = name in (*STRUCTURAL, "bias", "exposure") or "selection" in name
        wider = free_of_impossible_fills(formula, rows, chosen, inputs, add_terms=not stated)
        if wider is not formula:
            formula, inputs = wider, rows.inputs(wider, chosen, override)
    encoder, columns = Encoder.learn(formula, inputs, where, rows.hosts, cells)
    if name in STRUCTURAL and not each_period and encoder.vanished:
        raise IdentificationError(
            f"The {name} term {encoder.vanished[0]} is not identified: on the rows that the model "
            f"uses (such as {where(0)}), a factor in it has only one level. Remove it."
        )
    return encoder, columns
