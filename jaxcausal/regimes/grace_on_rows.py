"""A grace period laid over start-stop rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import SpecificationError
from jaxcausal.regimes.grace_period import GracePeriod, chance_of_treatment, length_of
from jaxcausal.regimes.grace_time import in_periods
from jaxcausal.regimes.observed_rows import on_observed_rows
from jaxcausal.regimes.prescription import Prescription

ROUNDING = 1e-11  # times this close, relative to the largest, are the same
TO_PANEL = "fit episodes.to_panel(width), with a width that divides the grace period"


class GraceOnRows(NamedTuple):
    """The arrays are by row."""

    grace: GracePeriod
    prescription: Prescription
    deadline: np.ndarray  # when the subject's grace period ends; infinite if it never begins
    waiting: np.ndarray  # untreated so far, this row included
    natural: np.ndarray  # the treatment is left to usual care
    overruns: np.ndarray  # waiting, with the deadline inside the row

    @classmethod
    def of(cls, cohort: Histories, grace: GracePeriod) -> GraceOnRows:
        _require_suitable(cohort, grace)
        treated, slack = cohort.dose == 1, rounding_in(cohort)
        started = cohort.so_far(treated) > treated
        begun = np.asarray(on_observed_rows(GracePeriod(1, when=grace.when), cohort.cells).levels)
        origin = np.where(begun == 1, cohort.start, np.inf)
        deadline = np.minimum.reduceat(origin, np.flatnonzero(cohort.opens))[cohort.subject]
        deadline = deadline + length_of(grace)
        due, waiting = cohort.start >= deadline - slack, ~started & ~treated
        if grace.uniform and length_of(grace) > 0:
            prescription = on_observed_rows(_on_grid(cohort, grace), cohort.cells)
        else:  # as if the rows before the deadline were the first of two periods
            two = GracePeriod(2, stay=grace.stay)
            levels = chance_of_treatment(two, begun * (1 + due), started, cohort.dose * 1.0)
            prescription = Prescription(cohort.cells.coding, levels)
        natural = np.where(started, not grace.stay, (begun == 1) & ~due & (not grace.uniform))
        overruns = waiting & ~due & (cohort.stop > deadline + slack)
        return cls(grace, prescription, deadline, waiting, natural, overruns)


def rounding_in(cohort: Histories) -> float:
    return ROUNDING * float(np.abs(cohort.stop).max())


def _require_suitable(cohort: Histories, grace: GracePeriod) -> None:
    if grace.time is None:
        raise SpecificationError(
            "Episodes have no periods to count. Give the GracePeriod time=, in the units of "
            f"{cohort.roles.stop!r}, or make a Panel with episodes.to_panel(width=...)."
        )
    cohort.require_treatment("A GracePeriod")
    cohort.require_binary("A GracePeriod", "Recode it, as in treatment='dose > 0'.")
    if np.any(late := cohort.entry > cohort.entry.min()):
        raise SpecificationError(
            f"A grace period needs everyone from time zero, but some{cohort.place} enter later "
            f"({cohort.who(late)}). Count time from each entry."
        )


def _on_grid(cohort: Histories, grace: GracePeriod) -> GracePeriod:
    if cohort.grid is None:
        raise SpecificationError(
            f"uniform=True makes each period equally likely, but the rows{cohort.place} start at "
            f"irregular times. Leave it out, or {TO_PANEL}."
        )
    return in_periods(grace, cohort.grid, TO_PANEL)
