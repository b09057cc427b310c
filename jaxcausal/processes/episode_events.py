"""Censoring and competing events on start-stop rows, for the estimators of a risk."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxcausal.checks.episode_positivity import check_leavers
from jaxcausal.checks.events import require_planned_losses
from jaxcausal.data.histories import SAME_TIME, Histories, OwnTerms
from jaxcausal.data.secondary_baseline import SecondaryBaseline
from jaxcausal.engine.devices import pad
from jaxcausal.errors import DataError
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.keywords import SelectionFunction
from jaxcausal.nuisance.complete_cases import CompleteCases, HazardShape, IgnorableLeaving
from jaxcausal.nuisance.cox import RiskSets
from jaxcausal.nuisance.processes import LossModels, Process
from jaxcausal.nuisance.rowwise import Pieces, RowLayout, padded
from jaxcausal.processes import events
from jaxcausal.processes.episode_loss import (
    at_risk_of_leaving,
    leaving_in_time,
    leaving_model,
    row_selection,
)
from jaxcausal.processes.episode_treatment import AtRisk
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results.setup import Setup
from jaxcausal.results.timeline import NOBODY_LEFT, Timeline

MOST_WINDOWS = 10  # of a calibrated baseline hazard
FEWEST_IN_WINDOW = 10  # subjects who leave
PLANNED = "The planned end of follow-up is unrelated to prognosis."


class WayOut(NamedTuple):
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
        """By row, of a Cox model's clock. It is a shade late, so that rounding breaks no tie."""
        if self.baseline is None:
            return np.zeros(len(cohort.start))
        slack = 100 * SAME_TIME * np.abs(cohort.stop).max()
        return np.nan_to_num(self.baseline.time)[cohort.subject] + slack

    def due(self, cohort: Histories) -> np.ndarray:
        """The first position on the clock that a leaver misses, by row or by slot."""
        if (sets := self.at_risk.risk_sets) is None:
            return padded(cohort.clock.after(cohort.start if self.at_start else cohort.stop))
        return np.pad(cohort.clock.after(sets.times), (0, len(sets.tie) - len(sets.times)))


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
        """Those whom `censoring=` and phi3 concern."""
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
        """Those whose status is known for ever."""
        return self.whole & ~self.censored & ~self.removed

    def describe(self, setup: Setup, *, selects: bool) -> None:
        cohort, given = self.cohort, self.process.loss.censoring
        setup.counts["events"] = cohort.count(self.whole & cohort.event)
        if cohort.roles.competing is not None:
            setup.counts["competing events"] = cohort.count(self.whole & cohort.competing)
            if self.process.effect == "total":
                setup.notes.append(events.TOTAL)
            else:
                modelled = _has_terms(self.process.competing or given)
                setup.assumptions.append(events.direct_effect_assumption(modelled))
        if self.tells_loss:
            setup.counts["lost to follow-up"] = cohort.count(self.lost)
            setup.counts["censored at the planned end"] = cohort.count(self.censored & ~self.lost)
        else:
            setup.counts["censored"] = cohort.count(self.censored)
        for name, formula in (("censoring", given), ("competing", self.process.competing)):
            if formula is not None:
                cohort.parse(
                    formula_of(formula, cohort.cells, name, ("binary",))[0], name, past=False
                )
        if given is not None and cohort.roles.lost is None and cohort.end is not None:
            require_planned_losses(cohort, cohort.end)
        modelled = (_has_terms(given) or selects) and cohort.any(self.lost)
        if self.censored.any():
            setup.assumptions.append(events.censoring_assumption(modelled, selects))
        if modelled and self.tells_loss:
            setup.assumptions.append(PLANNED)
        elif modelled:
            setup.notes.append(
                "The data have neither end= nor lost=, so all censoring is modelled as loss."
            )

    def by_loss(self) -> WayOut:
        given = self.process.loss.censoring
        return self._way("censoring", "1" if given is None else given, self.lost, self._spared)

    def by_competing_event(self) -> list[WayOut]:
        """Its model, if it needs one and has one."""
        given = self.process.competing or self.process.loss.censoring
        if not _has_terms(given) or not self.removed.any():
            return []
        assert given is not None
        return [self._way("competing", given, self.removed, self.cohort.event)]

    def modelled(self) -> list[WayOut]:
        """The ways for which the user gives a formula."""
        has_model = _has_terms(self.process.loss.censoring) and self.lost.any()
        return self.by_competing_event() + ([self.by_loss()] if has_model else [])

    def unrelated(self, modelled: list[WayOut]) -> list[WayOut]:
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
        return [WayOut("other censoring", "1", leaving_in_time(cohort, leavers, safe, self.rows))]

    @property
    def _spared(self) -> np.ndarray:
        """Those who could not have been lost when their last row stopped."""
        cohort = self.cohort
        if cohort.roles.lost is None:
            return self.whole & ~self.lost
        closing = cohort.exit == (cohort.clock.times[-1] if cohort.end is None else cohort.end)
        return self.whole & ~self.lost & (~self.censored | closing)

    def _way(self, name: str, given: ModelFormula, leavers: np.ndarray, safe: np.ndarray) -> WayOut:
        text, _ = formula_of(given, self.cohort.cells, name, ("binary",))
        at_risk = at_risk_of_leaving(self.cohort, text, name, leavers, safe, self.rows)
        return WayOut(name, text, at_risk)


def _has_terms(formula: ModelFormula | None) -> bool:
    """The formula "1" says that leaving is at random, and a risk set then needs no model."""
    return formula is not None and text_of(formula).strip() != "1"


def timeline_of(cohort: Histories, rows: np.ndarray) -> Timeline:
    """Of the subjects while they are on these rows, which are each one's first few or none."""
    clock, followed = cohort.clock, rows[cohort.opens]
    entries, exits = np.sort(cohort.entry[followed]), np.sort(cohort.last_stop(rows)[followed])
    failures = np.sort(cohort.exit[cohort.event & rows[cohort.closes]])
    timeline = Timeline.continuous(
        cohort.roles.time_name,
        clock.index,
        *(x - clock.zero for x in (entries, exits, failures)),
        ends_because="nobody is still at risk" if rows.all() else NOBODY_LEFT,
    )
    visits = () if cohort.grid is None else clock.after(cohort.grid) - 1
    return dataclasses.replace(timeline, visits=tuple(visits))


def model_of(cohort: Histories, setup: Setup, way: WayOut) -> Process:
    """The model of a way of leaving that is ignorable."""
    setup.models[way.name] = f"{way.kind}, {way.formula}{way.own}"
    model = leaving_model(cohort, way.formula, way.name, way.at_risk, way.own)
    if model.design.size:
        setup.checks.append(functools.partial(check_leavers, cohort, setup, model, way.at_start))
    return model


def complete_cases(
    censoring: Censoring,
    setup: Setup,
    parameter: str,
    way: WayOut,
    selection: SelectionFunction,
    others: list[WayOut],
) -> CompleteCases:
    """Calibrate one `way` of leaving, which depends on the event as `parameter` says."""
    cohort, (rows, happens, sets) = censoring.cohort, way.at_risk
    if np.any(late := cohort.entry > cohort.entry.min()):
        raise DataError(
            f"{parameter} concerns the event from the origin on, but {late.sum()} subjects"
            f"{cohort.place} enter later ({cohort.who(late)}). Count time from each entry."
        )
    stage = leaving_model(cohort, way.formula, way.name, way.at_risk, way.own)
    stage = stage.replace(rows=stage.rows._replace(kind="loss"))
    row, shape = np.arange(len(rows)), None
    if sets is not None:
        row, stage, shape = _in_windows(stage, sets, way.origin(cohort), cohort.clock.times)
    kind = "logistic" if sets is None else "proportional hazards"
    setup.models[way.name] = f"{kind}, {way.formula}{way.own}; calibrated on complete cases"
    name = "selection" if parameter == "alpha3" else "censoring selection"
    q, setup.parameters[parameter] = row_selection(cohort, selection, name, rows, 0.0 * happens)
    return CompleteCases(
        reaches=cohort.clock.after(cohort.last_stop(censoring.rows)) - 1,
        ended=censoring.ended,
        event=censoring.whole & cohort.event,
        layout=cohort.layout(),
        others=tuple(
            IgnorableLeaving(model=model_of(cohort, setup, x), due=x.due(cohort)) for x in others
        ),
        calibrated=LossModels(
            complete=np.zeros(0, bool), stages=(stage,), selection=q, in_time=sets is not None
        ),
        pieces=RowLayout.of(cohort.subject[row], np.ones(len(row))),
        row=padded(row.astype(np.int32)),
        due=way.due(cohort),
        shape=shape,
        parameter=parameter,
    )


def _in_windows(
    cox: Process, sets: RiskSets, origin: np.ndarray, clock: np.ndarray
) -> tuple[np.ndarray, Process, HazardShape]:
    """The row of each piece, and the model on the pieces, with an intercept for each window."""
    size, design = len(cox.rows.start), cox.design
    count = int(np.clip(len(sets.times) // FEWEST_IN_WINDOW, 1, MOST_WINDOWS))
    edges = np.quantile(sets.times, np.arange(1, count) / count, method="lower")
    edges = np.unique(edges[edges < sets.times[-1]])
    enter, leave = sets.enter[:size], sets.leave[:size]
    row, window, start, stop = Pieces.of(
        enter - 0.5, leave, np.searchsorted(sets.times, edges, "right")
    )
    names = tuple(f"window {i + 1}" for i in range(len(edges) + 1))
    design = design.replace(
        columns=padded(design.columns[:, row]),
        rows=padded(design.rows[row]),
        group=padded(window.astype(np.int32)),
        centres=np.repeat(design.centres, len(names), axis=0),
        shares=np.ones(len(names)),
        per_period=True,
        terms=names + design.terms,
        whitening=dataclasses.replace(design.whitening, counts=np.ones(len(names))),
    )
    leaves = cox.rows.happens[row] & (stop == leave[row])
    slots = (padded(np.ceil(x).astype(np.int32)) for x in (start, stop))
    shape = HazardShape(
        risk_sets=sets,
        enter=next(slots),
        leave=next(slots),
        origin=padded(origin[row]),
        times=pad(sets.times, 0, len(sets.tie), np.inf),
        clock=padded(clock),
    )
    return row, cox.replace(design=design, response=padded(1.0 - leaves), risk_sets=None), shape
