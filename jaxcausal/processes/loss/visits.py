"""The outcomes of every visit, and the weights that make up for those that are missing."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import DataError, DataWarning
from jaxcausal.formulas.regression import text_of
from jaxcausal.models.periods import first_of, from_first, head_product, previous_period, tail_sum
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.checks import (
    check_follow_up_of_leavers,
    require_outcomes_of_leavers,
    warn_if_latest_outcome_is_ignored,
)
from jaxcausal.processes.loss.event_follow_up import ONWARD_WEIGHTS
from jaxcausal.processes.loss.panel import LossProcess, follow_up_of, loss_assumption
from jaxcausal.processes.names import CENSORING
from jaxcausal.processes.staying.model import Stage, Staying, fit_stages
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted

ATTENDANCE = "attendance"
SKIPPING = (
    "Missing a visit depends on the outcomes only through the measured past, and its model is "
    "right."
)
FEWEST_GONE = 10  # blank visits after which a subject is never measured, for that to be a pattern


class VisitRetention(NamedTuple):
    """The censoring weights for the outcome of every visit, subjects by periods."""

    through: Array  # 1 / P(this visit's outcome is measured), and 0 where it is not
    reached: Array  # 1 / P(followed into this period), and 1 where the subject is not
    by_row: Array  # each row's weight in a model of the treatment
    standing: Array  # the same, less the subject's own weight; see `Stayed.standing`


class VisitFollowUp(Arrays):
    """Masks are subjects by periods."""

    outcomes: Array  # 0 where they are not `measured`
    measured: Array
    present: Array
    final: Array  # the outcome on which phi3 selects, as in `FollowUp`
    attendance: Staying | None  # of having an outcome on a row
    departure: Staying | None  # of having another row
    returns: bool = static()  # some are measured after a visit that they missed

    def retention(self, solve: Solver, weights: Array, sensitivity: Settings) -> VisitRetention:
        phi3, periods = sensitivity.get(PHI3), self.present.shape[1]
        missing = Stage(self.attendance, phi3)
        if self.returns:  # only a blank at the last visit hides the final outcome
            missing = Stage(self.attendance, None, jnp.arange(periods)[None] == periods - 1)
        stages = [missing, Stage(self.departure, phi3)]
        stayed = fit_stages(solve, weights, stages, self.measured[:, -1], self.final)
        if phi3 is not None and self.departure is not None:  # for `loss.checks`
            onward = stayed.onward() + jnp.zeros(self.present.shape)
            solve.note(ONWARD_WEIGHTS.of(self.departure.design.name), onward)
        missed, left = (jnp.zeros(self.present.shape) if x is None else x for x in stayed.typical)
        factors = 1 + previous_period(left)
        if not self.returns:
            factors *= 1 + previous_period(missed)
        reached = jnp.where(self.present, head_product(factors, self.present), 1.0)
        through = self.measured * reached * (1 + missed) * stayed.standing(1)
        standing = stayed.standing()
        return VisitRetention(through, reached, weights[:, None] * standing, standing)


@dataclasses.dataclass(frozen=True)
class VisitOutcomes:
    """One arm's outcomes by visit. A period in which nobody has one is no visit.

    Attributes:
        cohort: If nobody `returns`, it has no rows after a subject's first blank.
        values: NaN where they were not measured.
        blank: The rows of a visit that have no outcome.
        returns: Some are measured after a visit that they missed.
    """

    cohort: Cohort
    values: np.ndarray
    blank: np.ndarray
    returns: bool

    @classmethod
    def of(cls, cohort: Cohort, setup: Setup) -> VisitOutcomes:
        cohort.require_outcomes()
        values, name = cohort.outcomes_by_visit(), cohort.roles.outcome
        if _starts_from_a_constant(cohort, values):
            values[:, 0] = np.nan
            setup.account.notes.append(
                f"{name} is the same for everyone{cohort.period(0)}, which is taken for baseline."
            )
        measured = ~np.isnan(values)
        held = cohort.by_period(measured) > 0
        if held.sum() == 1:
            raise DataError(
                f"repeated=True uses the outcome of every visit, but {name!r} has values"
                f"{cohort.place} at only one. Leave repeated= out."
            )
        blank = cohort.present & held & ~measured
        after = from_first(blank, skip=1)
        if not (returns := cohort.any(measured & after)):
            cohort, blank = cohort.only(~after), blank & ~after
        return cls(cohort, values, blank, returns)

    @property
    def measured(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def follow_up(self, loss: LossProcess, setup: Setup, tag: str = "") -> VisitFollowUp:
        """With one formula for two models: of having an outcome on a row, and another row."""
        cohort, blank, measured = self.cohort, self.blank, self.measured
        could_leave = cohort.present & ~cohort.in_period(-1) & (self.returns | ~blank)
        leaves = cohort.last_rows & could_leave
        self._describe(loss, setup, leaves)
        if cohort.labels is None and cohort.any(cohort.lost):
            require_outcomes_of_leavers(cohort, first_of(cohort.off_reference))
            check_follow_up_of_leavers(cohort, setup, first_of(cohort.off_reference), tag)

        def model(
            cohort: Cohort, name: str, rows: np.ndarray, events: np.ndarray, *, ends: bool
        ) -> Staying | None:
            if not cohort.any(events):
                return None
            assert loss.censoring is not None
            q = loss.selection if ends and PHI3 in setup.active else None
            found = staying_model(
                cohort, setup, name + tag, loss.censoring, rows, events, past=False, selection=q
            )
            weighting = WeightingModel(name + tag, rows, events, accumulates=ends)
            setup.checks.weighting_models.append(weighting)
            assumption = loss_assumption(q is not None) if ends else SKIPPING
            setup.account.assumptions.append(assumption)
            if found.selection is not None:
                setup.targets.parameters[PHI3] = found.selection.terms
            return found

        could_miss = cohort.present & (cohort.by_period(blank) > 0)
        before = self._before_the_visit(loss, setup)
        attendance = model(before, ATTENDANCE, could_miss, blank, ends=not self.returns)
        departure = model(cohort, CENSORING, could_leave, leaves, ends=True)
        if departure is not None and departure.selection is None:
            assert loss.censoring is not None
            warn_if_latest_outcome_is_ignored(cohort, setup, loss.censoring, CENSORING, leaves)
        return VisitFollowUp(
            outcomes=np.nan_to_num(self.values),
            measured=measured,
            present=cohort.present,
            final=follow_up_of(cohort, cohort.seen, None).outcome,
            attendance=attendance,
            departure=departure,
            returns=self.returns,
        )

    def _describe(self, loss: LossProcess, setup: Setup, leaves: np.ndarray) -> None:
        cohort, counts = self.cohort, setup.account.counts
        counts["outcomes"] = cohort.count(self.measured)
        counts["lost to follow-up"] = cohort.count(leaves if self.returns else leaves | self.blank)
        if self.returns:
            counts["missed visits"] = cohort.count(self.blank)
            setup.account.warnings += self._blank_for_good()
        if loss.censoring is not None:
            formula_of(loss.censoring, cohort, CENSORING, ("binary",))
        elif cohort.any(missing := leaves | self.blank):
            count = cohort.count(missing.any(axis=1))
            raise DataError(
                f"{counted(count, 'subject')}{cohort.place} {agreeing(count, 'lacks', 'lack')} the "
                f"outcome {cohort.roles.outcome!r} at some visit (see {cohort.where(missing)}). "
                "Give censoring= a formula for staying in follow-up; censoring='1' assumes that "
                "outcomes are missing completely at random."
            )

    def _blank_for_good(self) -> list[DataWarning]:
        """Rows that go on after a subject is lost would be taken for missed visits."""
        cohort, blank = self.cohort, self.blank
        goes_on = blank & (tail_sum((blank | self.measured) * 1) > 1)
        gone = goes_on & (tail_sum(self.measured * 1) == 0)
        if cohort.count(gone) < max(FEWEST_GONE, cohort.count(goes_on) / 2):
            return []
        return [
            DataWarning(
                f"Most of those{cohort.place} who miss a visit are never measured again, though "
                f"their rows go on (see {cohort.where(gone)}). Each blank counts as a missed "
                "visit. If they were lost to follow-up, remove their rows after the last outcome."
            )
        ]

    def _before_the_visit(self, loss: LossProcess, setup: Setup) -> Cohort:
        """An outcome cannot explain its own absence, so there the formula reads the one before."""
        cohort, name = self.cohort, self.cohort.roles.outcome
        if not cohort.any(self.blank):
            return cohort
        formula = cohort.parse(text_of(loss.censoring), CENSORING)
        if name not in formula.expression.columns(current=True):
            return cohort
        setup.account.notes.append(f"In the {ATTENDANCE} model, {name} is that of the row before.")
        rows, (typical, _) = cohort.rows, cohort.moments(self.values[self.measured])
        earlier = np.where(rows.position > 0, np.roll(rows.column(name), 1), typical)
        frame = rows.table().assign(**{name: earlier})
        rows = dataclasses.replace(rows, frame=frame, index=np.arange(len(rows)))
        return dataclasses.replace(cohort, rows=rows)


def require_range_at_visits(cohort: Cohort, values: np.ndarray, link: str, model: str) -> None:
    """Refuse a subject whose least or greatest outcome the link's mean cannot reach."""
    for extreme in (np.fmin, np.fmax):
        require_range(dataclasses.replace(cohort, outcome=extreme.reduce(values, 1)), link, model)


def _starts_from_a_constant(cohort: Cohort, values: np.ndarray) -> bool:
    """As a change from baseline does. A yes or no can be the same for everyone by chance."""
    first = values[~np.isnan(values[:, 0]), 0]
    varied = len(cohort.distinct(values[~np.isnan(values)], most=3)) > 2
    return varied and len(cohort.distinct(first, most=2)) == 1
