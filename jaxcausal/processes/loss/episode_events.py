"""Censoring and competing events on start-stop rows, for the estimators of a risk."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import NOBODY_LEFT, Timeline
from jaxcausal.checks.events import require_planned_losses
from jaxcausal.data.episodes.histories import SAME_TIME, Histories, OwnTerms
from jaxcausal.data.episodes.secondary_baseline import SecondaryBaseline
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss import events
from jaxcausal.processes.loss.episodes import (
    at_risk_of_leaving,
    leaving_in_time,
    leaving_model,
)
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.episodes import AtRisk
from jaxcausal.processes.weights.episode_positivity import check_leavers

PLANNED = "The planned end of follow-up is unrelated to prognosis."


class CensoringCause(NamedTuple):
    """One way of leaving the risk sets, with the formula of its model."""

    name: str
    formula: str
    at_risk: AtRisk
    at_start: bool = False  # a logistic model is of leaving as a row starts, and not as it stops
    baseline: SecondaryBaseline | None = None  # from which a Cox model counts time
    own: OwnTerms = OwnTerms()  # of a logistic model, beside its formula

    @property
    def kind(self) -> str:
        return "logistic" if self.at_risk.risk_sets is None else "Cox"

    def origin(self, cohort: Histories) -> np.ndarray:
        """Where a Cox model's clock starts, by row: a shade late, so rounding breaks no tie."""
        if self.baseline is None:
            return np.zeros(len(cohort.start))
        slack = 100 * SAME_TIME * np.abs(cohort.stop).max()
        return np.nan_to_num(self.baseline.time)[cohort.subject] + slack


@dataclasses.dataclass(frozen=True)
class Censoring:
    """How follow-up ends without an event, on the given `rows`: each subject's first few, or all.

    Where times tie, events come first, then competing events, and then censoring.
    """

    cohort: Histories
    process: events.EventProcess
    rows: np.ndarray

    @functools.cached_property
    def whole(self) -> np.ndarray:
        """The subjects whose last row is among the rows."""
        return self.rows[self.cohort.closes]

    @functools.cached_property
    def censored(self) -> np.ndarray:
        return self.whole & ~self.cohort.event & ~self.cohort.competing

    @property
    def tells_loss(self) -> bool:
        """Whether the data say who is lost, as opposed to censored by the end of the study."""
        return self.cohort.roles.lost is not None or self.cohort.end is not None

    @functools.cached_property
    def lost(self) -> np.ndarray:
        """The subjects lost to follow-up, whom `censoring=` and phi3 concern."""
        cohort = self.cohort
        if cohort.roles.lost is not None:
            return self.censored & cohort.lost
        end = cohort.clock.times[-1] if cohort.end is None else cohort.end
        return self.censored & (cohort.exit < end)

    @property
    def removed(self) -> np.ndarray:
        """Those whose competing event censors them."""
        return self.whole & self.cohort.competing & (self.process.effect == "direct")

    @property
    def ended(self) -> np.ndarray:
        """The subjects whose follow-up ends in an event that settles their status."""
        return self.whole & ~self.censored & ~self.removed

    def describe(self, setup: Setup, *, selects: bool) -> None:
        cohort, given = self.cohort, self.process.loss.censoring
        recurs = cohort.roles.recurrent
        setup.account.counts["events"] = int(cohort.events_at_stop @ self.rows)
        if cohort.roles.competing is not None:
            setup.account.counts["competing events"] = cohort.count(self.whole & cohort.competing)
            if self.process.effect == "total":
                setup.account.notes.append(events.TOTAL_COUNT if recurs else events.TOTAL)
            else:
                modelled = _has_terms(self.process.competing or given)
                setup.account.assumptions.append(events.direct_effect_assumption(modelled, recurs))
        if self.tells_loss:
            setup.account.counts["lost to follow-up"] = cohort.count(self.lost)
            setup.account.counts["censored at the planned end"] = cohort.count(
                self.censored & ~self.lost
            )
        else:
            setup.account.counts["censored"] = cohort.count(self.censored)
        for name, formula in (("censoring", given), ("competing", self.process.competing)):
            if formula is not None:
                cohort.parse(
                    formula_of(formula, cohort.cells, name, ("binary",))[0], name, past=False
                )
        if given is not None and cohort.roles.lost is None and cohort.end is not None:
            require_planned_losses(cohort, cohort.end)
        modelled = (_has_terms(given) or selects) and cohort.any(self.lost)
        if self.censored.any():
            setup.account.assumptions.append(events.censoring_assumption(modelled, selects))
        if modelled and self.tells_loss:
            setup.account.assumptions.append(PLANNED)
        elif modelled:
            setup.account.notes.append(
                "The data have neither end= nor lost=, so all censoring is modelled as loss."
            )

    def by_loss(self) -> CensoringCause:
        given = self.process.loss.censoring
        return self._way("censoring", "1" if given is None else given, self.lost, self._spared)

    def by_competing_event(self) -> list[CensoringCause]:
        """Censoring by the competing event, if that needs a model and has one."""
        given = self.process.competing or self.process.loss.censoring
        if not _has_terms(given) or not self.removed.any():
            return []
        assert given is not None
        return [self._way("competing", given, self.removed, self.cohort.event)]

    def modelled(self) -> list[CensoringCause]:
        """The ways for which the user gives a formula."""
        has_model = _has_terms(self.process.loss.censoring) and self.lost.any()
        return self.by_competing_event() + ([self.by_loss()] if has_model else [])

    def unrelated(self, modelled: list[CensoringCause]) -> list[CensoringCause]:
        """All other censoring. A risk set needs no model of it, but a complete case does."""
        cohort, leavers = self.cohort, self.censored | self.removed
        safe = self.ended.copy()
        for way in modelled:
            own = way.at_risk.happens[cohort.closes]
            leavers = leavers & ~own
            if way.name == "competing" or cohort.roles.lost is not None:
                safe |= own
        if not leavers.any():
            return []
        return [
            CensoringCause(
                "other censoring", "1", leaving_in_time(cohort, leavers, safe, self.rows)
            )
        ]

    @property
    def _spared(self) -> np.ndarray:
        """Those who could not have been lost when their last row stopped."""
        cohort = self.cohort
        if cohort.roles.lost is None:
            return self.whole & ~self.lost
        closing = cohort.exit == (cohort.clock.times[-1] if cohort.end is None else cohort.end)
        return self.whole & ~self.lost & (~self.censored | closing)

    def _way(
        self, name: str, given: ModelFormula, leavers: np.ndarray, safe: np.ndarray
    ) -> CensoringCause:
        text, _ = formula_of(given, self.cohort.cells, name, ("binary",))
        at_risk = at_risk_of_leaving(self.cohort, text, name, leavers, safe, self.rows)
        return CensoringCause(name, text, at_risk)


def _has_terms(formula: ModelFormula | None) -> bool:
    """The formula "1" says that leaving is at random, and a risk set then needs no model."""
    return formula is not None and text_of(formula).strip() != "1"


def timeline_of(cohort: Histories, rows: np.ndarray) -> Timeline:
    """The timeline of follow-up on these rows, which are each subject's first few or none."""
    clock, followed = cohort.clock, rows[cohort.opens]
    entries, exits = np.sort(cohort.entry[followed]), np.sort(cohort.last_stop(rows)[followed])
    events = (cohort.events_at_stop * rows).astype(np.int64)
    failures = np.sort(np.repeat(cohort.stop, events))
    timeline = Timeline.continuous(
        cohort.roles.time_name,
        clock.index,
        *(x - clock.zero for x in (entries, exits, failures)),
        ends_because="nobody is still at risk" if rows.all() else NOBODY_LEFT,
    )
    visits = () if cohort.grid is None else clock.after(cohort.grid) - 1
    return dataclasses.replace(timeline, visits=tuple(visits), recurs=cohort.roles.recurrent)


def model_of(cohort: Histories, setup: Setup, way: CensoringCause) -> Process:
    """The model of a way of leaving that is ignorable."""
    setup.account.models[way.name] = f"{way.kind}, {way.formula}{way.own}"
    model = leaving_model(cohort, way.formula, way.name, way.at_risk, way.own)
    if model.design.size:
        setup.checks.of_solution.append(
            functools.partial(check_leavers, cohort, setup, model, way.at_start)
        )
    return model
