"""Each visit's outcome, paired with each treatment up to it."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError

ELAPSED = "elapsed"


def mentions(text: str, name: str) -> bool:
    return re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) is not None


def refuse_elapsed(cohort: Cohort, blip: Sequence[str]) -> None:
    """For a model of the last visit alone, which has no pairs."""
    if ELAPSED not in cohort.rows.names and any(mentions(text, ELAPSED) for text in blip):
        raise SpecificationError(
            f"The blip uses {ELAPSED!r}, the number of periods from a treatment to an outcome. "
            "That needs the outcome of every visit: give repeated=True."
        )


@dataclasses.dataclass(frozen=True)
class Pairs:
    """The pairs run back from the last visit, and within a visit through the periods in order.

    Attributes:
        cohort: It has the pairs in place of periods, each with the row of its treatment. Each
            outcome has a history of its own, so lag() and cum() read it as they would the study.
        treatment: The position of each pair's treatment among the study's periods.
        visit: That of its outcome.
    """

    cohort: Cohort
    treatment: np.ndarray
    visit: np.ndarray

    @classmethod
    def of(cls, cohort: Cohort, measured: np.ndarray, formulas: Sequence[str]) -> Pairs:
        """Its rows have the columns that the `formulas` mention, and `elapsed`."""
        rows, roles, text = cohort.rows, cohort.roles, " ".join(formulas)
        remedy = "Group the periods into wider ones, or leave repeated= out."
        limits.require_at_most(len(cohort.periods), limits.REPEATED_VISITS, "visits", remedy)
        if ELAPSED in rows.names and mentions(text, ELAPSED):
            raise SpecificationError(
                f"With repeated=True, {ELAPSED!r} is the number of periods from a treatment to an "
                "outcome, but the data have a column of that name too. Rename the column."
            )
        visits = np.flatnonzero(cohort.by_period(measured))[::-1]
        visit = np.repeat(visits, visits + 1)
        treatment = np.concatenate([np.arange(last + 1) for last in visits])
        present = measured[:, visit]
        subject, pair = np.nonzero(present)
        position = treatment[pair]
        source = rows.index[np.flatnonzero(rows.position == 0)[subject] + position]
        names = [x for x in rows.names if x in text or x in (*roles.treatments, roles.time)]
        frame = rows.frame[names].take(source).reset_index(drop=True)
        stacked = dataclasses.replace(
            rows,
            frame=frame.assign(**{ELAPSED: visit[pair] - position}),
            index=np.arange(len(source)),
            subject=np.cumsum(position == 0) - 1,
            position=position,
            ids=rows.ids[subject[position == 0]],
        )
        times = [show(time) for time in cohort.periods]
        periods = pd.Index(
            [f"{times[m]} to {times[k]}" for m, k in zip(treatment, visit, strict=True)]
        )
        coded = np.where(present, cohort.coded[:, treatment], np.nan)
        paired = dataclasses.replace(
            cohort, periods=periods, present=present, rows=stacked, coded=coded
        )
        return cls(paired, treatment, visit)

    @property
    def elapsed(self) -> np.ndarray:
        return self.visit - self.treatment

    @property
    def ends(self) -> np.ndarray:
        """For each pair, the position of the last one that has the same outcome."""
        return np.arange(len(self.visit)) + self.elapsed

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values by period as those of each pair's treatment, and 0 where it has no outcome."""
        return values[:, self.treatment] * self.cohort.present
