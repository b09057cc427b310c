"""The weights for a grace period on start-stop rows, and the data that they need."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.rules import NATURAL_VALUE
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.confounding.panel import is_biased
from jaxcausal.processes.treatment.episodes import Decisions, first_changes
from jaxcausal.processes.weights.closing import ClosingWeight
from jaxcausal.processes.weights.episode_positivity import CERTAIN, Unsupported
from jaxcausal.processes.weights.episodes import WINDOWS, inverse_propensity
from jaxcausal.processes.weights.time_varying import StabilisedWeight
from jaxcausal.regimes.grace_on_rows import TO_PANEL, GraceOnRows, rounding_in
from jaxcausal.regimes.grace_period import length_of, shown
from jaxcausal.regimes.known import TreatmentFormula


def check_grace_period(
    cohort: Histories, setup: Setup, laid: GraceOnRows, follows: np.ndarray, *, at_any_moment: bool
) -> None:
    """Refuse a grace period whose end the data do not show, and say what it assumes."""
    grace, late = laid.grace, laid.overruns & follows
    if late.any() and not np.any(cohort.changes & (cohort.dose == 1)):
        raise IdentificationError(
            f"Nobody{cohort.place} starts {cohort.roles.treatment!r} after entry, so nobody stands "
            f"for those who are to start later ({cohort.where(late)}). For treatment from entry, "
            "give regime=1."
        )
    if np.any(laid.natural & cohort.opens) and is_biased(cohort.cells, setup):
        raise SpecificationError(f"For eta or gamma with a grace period, {TO_PANEL}.")
    (_require_last if at_any_moment else _require_visits)(cohort, laid, follows)
    if laid.natural.any():
        setup.account.assumptions.append(NATURAL_VALUE)
    if length_of(grace) >= (longest := cohort.exit.max() - cohort.entry.min()):
        setup.account.warnings.append(
            DataWarning(
                f"The grace period lasts {shown(length_of(grace))}, but follow-up at most "
                f"{shown(longest)}, so nobody reaches its end."
            )
        )


def _require_visits(cohort: Histories, laid: GraceOnRows, follows: np.ndarray) -> None:
    if laid.grace.last is not None:
        raise SpecificationError(
            f"last= is for a treatment that may start at any moment, but{cohort.place} it is "
            "chosen as each row starts. Leave last= out, or say timing='continuous'."
        )
    if np.any(late := laid.overruns & follows):
        raise SpecificationError(
            "Treatment is chosen as each row starts, but some who have yet to start it have no "
            f"row that starts as their grace period ends ({cohort.where(late)}). Give a time= at "
            f"which everyone has a visit, or {TO_PANEL}."
        )


def _require_last(cohort: Histories, laid: GraceOnRows, follows: np.ndarray) -> None:
    grace, moment = laid.grace, f"Treatment{cohort.place} may start at any moment"
    time = length_of(grace)
    if grace.when is not None or grace.uniform:
        raise SpecificationError(
            f"{moment}, and then a GracePeriod takes neither when= nor uniform=. For those, "
            f"{TO_PANEL}. If treatment is chosen as each row starts, say timing='rows'."
        )
    reaches_end = laid.waiting & (cohort.stop > laid.deadline + rounding_in(cohort))
    if grace.last is None and time > 0 and reaches_end.any():
        raise SpecificationError(
            f"{moment}, so nobody has a chance of starting just as the grace period ends. Say in "
            "how long a last stretch those who are still waiting are to start, as in "
            f"jc.GracePeriod(time={shown(time)}, last={shown(float(f'{time / 3:.2g}'))}), or "
            f"{TO_PANEL}."
        )
    if grace.last is not None and laid.deadline[0] > cohort.exit.max() + rounding_in(cohort):
        raise SpecificationError(
            f"The grace period ends after all follow-up{cohort.place}, so the data do not tell "
            "when treatment starts in its last stretch. Give a shorter time=."
        )
    stops = cohort.changes & (cohort.dose == 0) & np.roll(follows, 1)
    if grace.stay and time > 0 and stops.any():
        raise DataError(
            f"{moment}, and then its model is of starting alone, but some stop it again "
            f"({cohort.where(stops)}). Give stay=False, which leaves that to usual care, or "
            f"{TO_PANEL}."
        )


def weight_in_time(
    cohort: Histories,
    setup: Setup,
    laid: GraceOnRows,
    decisions: Decisions,
    formula: TreatmentFormula,
) -> StabilisedWeight:
    """For a treatment that may start at any moment."""
    grace = laid.grace
    if decisions.reference != 0:
        decisions = first_changes(cohort, np.ones_like(cohort.opens))
    plain = inverse_propensity(cohort, setup, decisions, formula, laid.waiting)
    if length_of(grace) == 0:
        return plain
    model, end = plain.denominator, float(laid.deadline[0])
    last = length_of(grace, "last")
    times = np.zeros(0) if model.risk_sets is None else model.risk_sets.times
    weight = ClosingWeight(
        denominator=model,
        at_start=plain.at_start,
        waiting=padded(laid.waiting),
        stretch=np.searchsorted(times, np.array([end - last, end]) + rounding_in(cohort), "right"),
        breaks=np.linspace(end - last, end, WINDOWS + 1),
    )
    if last:
        inside = laid.waiting & (cohort.stop > end - last) & (cohort.start < end)
        check = functools.partial(_check_starters, cohort, setup, weight, inside)
        setup.checks.of_solution.append(check)
    return weight


def _check_starters(
    cohort: Histories, setup: Setup, weight: ClosingWeight, rows: np.ndarray, solution: Solution
) -> Iterator[PositivityWarning]:
    """Those who are waiting on these `rows` need some chance of starting in the last stretch."""
    chance = np.zeros(len(rows))
    if weight.denominator.risk_sets is not None:
        chance = weight.chances(solution, slice(None), 0)

    def problem(count: int, rows: str) -> str:
        return (
            f"on {rows} treatment has almost no chance of starting in the last stretch of the "
            "grace period, so nobody stands for those subjects."
        )

    remedy = "Give a longer last=, restrict the population, or merge rare levels."
    times = np.maximum(cohort.start, weight.breaks[0])
    found = Unsupported(cohort, rows & (chance < CERTAIN), times, 1.0, problem, remedy)
    return found.check(setup, cohort.horizon, solution)
