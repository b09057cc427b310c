"""Why subjects left the study, from the column that records it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed, Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError, nearest
from jaxcausal.reports.flow import left_early

MOST_REASONS = 40


def table(data: Layout, column: str) -> pd.DataFrame:
    """The number of `subjects` in each `arm` with each `reason`, which is blank if they have none.

    `status` is "left early", or "censored" if the data do not say whose follow-up ended as planned.
    It is "other" for the rest of those who have an entry, such as those who only stopped treatment.
    """
    study = data._cohort(None)
    assert isinstance(study, Cohort | Histories)
    left, status = left_early(study), "left early"
    if left is None:
        assert isinstance(study, Histories)
        left, status = ~(study.event | study.competing), "censored"
    names = np.array(["all" if x is None else show(x) for x in study.subjects.arms], object)
    subjects = pd.DataFrame(
        {
            "arm": names[study.subjects.arm[study.members]],
            "status": np.where(left, status, "other"),
            "reason": _reasons(data, study, column),
        }
    )
    counts = subjects[left | (subjects["reason"] != "")].value_counts().sort_index()
    return counts.rename("subjects").reset_index()


def _reasons(data: Layout, study: Followed, column: object) -> np.ndarray:
    """Each subject's, which may stand on all of their rows or on any one."""
    frame, id = data._frame, data._roles.id
    if not isinstance(column, str):
        raise SpecificationError(f"dropout_reason must be the name of a column, not {column!r}.")
    if column not in frame:
        raise DataError(
            f"dropout_reason is {column!r}, which is not a column. If it is in a joined file, add "
            f"it to that step's columns. {nearest(column, frame.columns)}"
        )
    texts = frame[column].astype(object).map(lambda x: show(x).strip(), na_action="ignore")
    given = pd.DataFrame({"id": frame.index if id is None else frame[id], "reason": texts})
    given = given[texts.notna() & (texts != "")].drop_duplicates()
    if (count := given["reason"].nunique()) > MOST_REASONS:
        raise DataError(
            f"Column {column!r} has {count:,} reasons for dropout, which is too many for a table. "
            "Name a column that groups them."
        )
    if len(twice := given[given["id"].duplicated(keep=False)]):
        who = twice["id"].iloc[0]
        one, other = twice.loc[twice["id"] == who, "reason"].iloc[:2]
        raise DataError(
            f"Subject {show(who)} has two reasons for dropout in column {column!r}: {one!r} and "
            f"{other!r}. Keep the main one, and leave their other rows blank."
        )
    found = given.set_index("id")["reason"].reindex(study.subjects.ids[study.members])
    return np.where(found.isna(), "", found.to_numpy(object))
