"""Joining a table of subjects to their rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.errors import DataError, nearest
from jaxcausal.files.labels import labels_of
from jaxcausal.wording import agreeing, counted


def with_subjects(
    rows: pd.DataFrame, subjects: pd.DataFrame, id: str, *, all_have_rows: bool = True
) -> pd.DataFrame:
    """`rows` with the columns of each one's subject. No subject may be multiplied or lost.

    A column that both tables have must agree, wherever both have a value.
    """
    for table, name in ((rows, "The data"), (subjects, "The table of subjects")):
        if id not in table.columns:
            raise DataError(f"{name} must have the id {id!r}. {nearest(id, table.columns)}")
        if (blank := table[id].isna()).any():
            raise DataError(f"{name} must have an id {id!r} in row {first(blank) + 1}.")
    ids = pd.Index(np.asarray(subjects[id]))
    if ids.has_duplicates:
        raise DataError(
            f"Subject {show(ids[first(ids.duplicated())])} (column {id!r}) has more than one row "
            "in the table of subjects, so the join would multiply their rows. Keep one."
        )
    position = ids.get_indexer(np.asarray(rows[id]))
    if np.any(unknown := position < 0):
        who = counted(rows[id][unknown].nunique(), "subject is", "subjects are")
        raise DataError(
            f"{who} not in the table of subjects, such as "
            f"{rows[id].tolist()[first(unknown)]!r} (its ids are like {ids.tolist()[0]!r}). The "
            "join would lose them. Add them, or remove their rows."
        )
    if all_have_rows and np.any(unseen := np.bincount(position, minlength=len(ids)) == 0):
        raise DataError(
            f"{counted(unseen.sum(), 'subject')} in the table of subjects "
            f"{agreeing(unseen.sum(), 'has', 'have')} no rows in the data, such as "
            f"{show(ids[first(unseen)])}. The join would lose them. Give each a row, or remove "
            "them from that table if they are not part of the analysis."
        )
    joined = rows.copy(deep=False)
    joined.attrs = rows.attrs | labels_of([rows, subjects])
    for name in subjects.columns.drop(id):
        values = subjects[name].take(position).set_axis(rows.index)
        joined[name] = _agreed(rows[name], values, rows[id]) if name in rows.columns else values
    return joined


def _as_flag(column: pd.Series, other: pd.Series) -> pd.Series:
    """`read` gives Y and N as 1 and 0, but leaves as text a column that has only one of them."""
    if column.dtype == object and other.dtype.kind in "if" and other.dropna().isin([0, 1]).all():
        flags = column.map({"Y": 1, "N": 0})
        return flags if flags.count() == column.count() else column
    return column


def _agreed(own: pd.Series, other: pd.Series, ids: pd.Series) -> pd.Series:
    own, other = _as_flag(own, other), _as_flag(other, own)
    both = (own.notna() & other.notna()).to_numpy()
    differs = own[both].to_numpy(object) != other[both].to_numpy(object)
    if differs.any():
        i = np.flatnonzero(both)[first(differs)]
        raise DataError(
            f"Both tables have the column {own.name!r}, but for subject {show(ids.iloc[i])} it is "
            f"{show(own.iloc[i])} in the data and {show(other.iloc[i])} in the table of subjects. "
            "Rename it in one of them, or leave it out of the join."
        )
    return other if (other.notna() | own.isna()).all() else own
