"""From a column and a design to a `Law`, with the family that the column implies."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, IdentificationError, nearest
from jaxcausal.formulas.expression import Column
from jaxcausal.models.design import Design
from jaxcausal.models.laws import CATEGORICAL, MOST_LEVELS, Law


def build_law(
    cohort: Cohort, column: str, design: Design, family: str | None, *, separate: bool = False
) -> tuple[Law, np.ndarray | None]:
    """The law of a column on the design's rows, and the value of each code if it is discrete.

    Two values are binary, an ordered Categorical is ordinal, other labels are multinomial, and
    numbers are normal, unless a `family` is stated. A bounded column must lie between 0 and 1.
    """
    if column not in cohort.rows.names:
        raise DataError(f"{column!r} is not a column. {nearest(column, cohort.rows.names)}")
    rows, chosen = design.rows, design.rows[cohort.present]
    values = cohort.rows.column(column, labels=family in CATEGORICAL)
    cohort.rows.require(values, chosen, Column(column), f"The {design.name} model")
    levels = _levels(cohort, values, chosen)
    if len(levels) < 2:
        raise IdentificationError(
            f"Column {column!r} is always {show(levels[0])}{cohort.place} on the rows of the "
            f"{design.name} model (see {cohort.where(rows)}), so it has no law to fit."
        )
    if family is None or (len(levels) == 2 and family in ("ordinal", "multinomial")):
        family = "binary" if len(levels) == 2 else "normal"
        if len(levels) > 2 and isinstance(values, pd.Categorical):
            family = "ordinal" if values.ordered else "multinomial"

    def refuse(bad: np.ndarray, needs: str) -> None:
        if np.any(bad := bad & rows):
            raise DataError(
                f"family={family!r} needs {needs}, which column {column!r} does not give (see "
                f"{cohort.where(bad)})."
            )

    if family in CATEGORICAL:
        most = 2 if family == "binary" else MOST_LEVELS
        refuse(rows & (len(levels) > most), f"at most {most} levels")
        codes = cohort.spread(pd.Index(levels).get_indexer(np.asarray(values)), 0.0)
        response = np.where(rows, codes, 0.0)
        law = Law(design=design, response=response, family=family, levels=len(levels))
        return law.replace(separate=separate), levels
    refuse(rows & isinstance(values, pd.Categorical), "numbers")
    numbers, origin, unit = cohort.spread(values), 0.0, 1.0
    if family == "normal":
        origin, unit = cohort.moments(numbers[rows])
    elif family in ("count", "negative_binomial"):
        refuse((numbers < 0) | (numbers % 1 != 0), "whole numbers from 0")
    else:
        refuse((numbers <= 0) | (numbers >= 1), "values strictly between 0 and 1")
    response = np.where(rows, (numbers - origin) / unit, 0.5 if family == "bounded" else 0.0)
    law = Law(design=design, response=response, family=family, origin=origin, unit=unit)
    return law.replace(separate=separate), None


def _levels(cohort: Cohort, values: np.ndarray | pd.Categorical, chosen: np.ndarray) -> np.ndarray:
    """The distinct values in order, or enough of them to show that there are too many."""
    distinct = cohort.hosts.joined(np.asarray(pd.unique(values[chosen]))[: MOST_LEVELS + 1])
    if isinstance(values, pd.Categorical) and np.isin(distinct, values.categories).all():
        return np.asarray(values.categories[values.categories.isin(distinct)])
    return np.unique(distinct)
