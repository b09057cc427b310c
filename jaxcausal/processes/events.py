"""Censoring and competing events on a Panel, for every estimator of a risk."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.checks.loss import check_follow_up_of_leavers
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.endings import Ending
from jaxcausal.errors import DataError
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Effect
from jaxcausal.nuisance.event_follow_up import EventFollowUp
from jaxcausal.nuisance.staying import Staying
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss import LossProcess
from jaxcausal.processes.staying import staying_model
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.setup import Setup, WeightingModel

UNRELATED = "Censoring is unrelated to prognosis, as Kaplan-Meier takes it."
TOTAL = (
    "The risk is a cumulative incidence: those who have the competing event can no longer have "
    "the event. A treatment may lower it by causing the competing event."
)


def censoring_assumption(modelled: bool, selects: bool) -> str:
    if selects:
        return "Censoring depends on the event only as phi3 says, and its model is right."
    if modelled:
        return (
            "Censoring depends on prognosis only through the measured past, and its model is right."
        )
    return UNRELATED


def direct_effect_assumption(modelled: bool) -> str:
    extent = "depend on prognosis only through the measured past, and their model is right"
    return (
        "The risk is that had competing events been prevented. They "
        f"{extent if modelled else 'are unrelated to prognosis'}."
    )


def by_period(cohort: Cohort) -> str:
    """The formula of a chance that depends on the period alone."""
    return "1" if cohort.roles.time is None else f"C({quoted(cohort.roles.time)})"


@dataclasses.dataclass(frozen=True)
class EventProcess:
    """The user's models of censoring and of competing events, and the effect that is wanted."""

    loss: LossProcess
    effect: Effect
    competing: ModelFormula | None

    def observed(self, cohort: Cohort) -> np.ndarray:
        """The rows that are in their period's risk set."""
        observed = cohort.present & ~cohort.ends_in(Ending.UNSEEN)
        return observed & ~cohort.ends_in(Ending.COMPETING) if self.effect == "direct" else observed

    def mentions_treatment(self, cohort: Cohort) -> bool:
        return self.loss.mentions_treatment(cohort) or (
            self.competing is not None
            and cohort.mentions_treatment(text_of(self.competing), "competing")
        )

    def among_everyone(self, cohort: Cohort, setup: Setup, tag: str = "") -> EventFollowUp:
        """On all rows, whatever their treatment."""
        if cohort.labels is None:
            off = np.abs(cohort.coded) > 0
            leaves = off & (np.cumsum(off, axis=1, dtype=np.int32) == 1)
            check_follow_up_of_leavers(cohort, setup, leaves, tag)
        return self.among(cohort, setup, cohort.present, tag=tag)

    def under_regime(
        self, support: RegimeSupport, setup: Setup, *, borrows: bool, rates: bool = False
    ) -> EventFollowUp:
        """While subjects follow a regime, or on all rows if other models `borrow` from them."""
        cohort, leaves = support.cohort, support.leaves
        selects = "phi3" in setup.active and cohort.any(cohort.lost)
        if selects and cohort.any(leaves) and not cohort.any(leaves[cohort.seen]):
            raise DataError(
                f"phi3 needs those who leave the regime to be followed too, but all of them"
                f"{cohort.place} are censored (see {cohort.where(leaves)}). Use jc.IPCW."
            )
        if not (selects or (borrows and cohort.any(leaves & ~cohort.lost))):
            return self.among(cohort, setup, support.follows, rates=rates)
        if selects or not self.mentions_treatment(cohort):
            check_follow_up_of_leavers(cohort, setup, leaves)
        return self.among(cohort, setup, cohort.present, rates=rates)

    def among(
        self, cohort: Cohort, setup: Setup, rows: np.ndarray, *, rates: bool = False, tag: str = ""
    ) -> EventFollowUp:
        """The events, with the models of censoring on the given rows.

        A risk set needs no model of censoring that is unrelated to prognosis. An estimator that
        weights whole subjects does, and asks for its `rates` in each period.
        """
        event, competing, unseen = map(
            cohort.ends_in, (Ending.EVENT, Ending.COMPETING, Ending.UNSEEN)
        )
        observed, stops = self.observed(cohort), cohort.lost & ~unseen
        self._describe(cohort, setup, rows, stops)
        for name, given in (("censoring", self.loss.censoring), ("competing", self.competing)):
            if given is not None:
                formula_of(given, cohort, name, ("binary",))

        # Beyond the last risk set, everyone is censored and nobody is left to stand for them.
        reached = np.logical_or.accumulate(cohort.by_period(rows & observed)[::-1] > 0)[::-1]
        rows, goes_on = rows & reached, np.append(reached[1:], False)
        models = _Models(self, cohort, setup, rates or "phi3" in setup.active, tag)
        loss = models.of_censoring("censoring", rows, unseen)
        removal = None
        if self.effect == "direct":
            removal = models.of_competing_events(rows & ~unseen, competing)
        name = "censoring" if loss is None else "censoring between periods"
        survivors = rows & observed & ~event & ~competing & goes_on
        return EventFollowUp(
            event=event,
            competing=competing if self.effect == "total" and cohort.roles.competing else None,
            observed=observed,
            stops=stops,
            loss=loss,
            removal=removal,
            departure=models.of_censoring(name, survivors, stops),
        )

    def _describe(self, cohort: Cohort, setup: Setup, rows: np.ndarray, stops: np.ndarray) -> None:
        setup.counts["events"] = cohort.count(rows & cohort.ends_in(Ending.EVENT))
        if cohort.roles.competing is not None:
            setup.counts["competing events"] = cohort.count(rows & cohort.ends_in(Ending.COMPETING))
            if self.effect == "total":
                setup.notes.append(TOTAL)
            else:
                modelled = self.competing is not None or self.loss.censoring is not None
                setup.assumptions.append(direct_effect_assumption(modelled))
        lost, early = cohort.count(rows & cohort.ends_in(Ending.UNSEEN)), cohort.count(rows & stops)
        if lost:
            setup.counts["lost to follow-up"] = lost
        if early:
            setup.counts["censored before the last period"] = early
        if lost or early:
            modelled, selects = self.loss.censoring is not None, "phi3" in setup.active
            setup.assumptions.append(censoring_assumption(modelled, selects))


@dataclasses.dataclass(frozen=True)
class _Models:
    """Builds one arm's models of staying. Each is None if nobody leaves, or if none is needed."""

    process: EventProcess
    cohort: Cohort
    setup: Setup
    rates: bool
    tag: str

    def of_censoring(self, name: str, rows: np.ndarray, leaves: np.ndarray) -> Staying | None:
        selects = "phi3" in self.setup.active
        return self._staying(name, self.process.loss.censoring, rows, leaves, selects)

    def of_competing_events(self, rows: np.ndarray, leaves: np.ndarray) -> Staying | None:
        given = self.process.competing or self.process.loss.censoring
        return self._staying("competing", given, rows, leaves, False)

    def _staying(
        self,
        name: str,
        given: ModelFormula | None,
        rows: np.ndarray,
        leaves: np.ndarray,
        selects: bool,
    ) -> Staying | None:
        cohort, setup, name, leaves = self.cohort, self.setup, name + self.tag, leaves & rows
        if not cohort.any(leaves) or (given is None and not self.rates):
            return None
        q = self.process.loss.selection if selects else None
        formula = by_period(cohort) if given is None else given
        model = staying_model(cohort, setup, name, formula, rows, leaves, past=False, selection=q)
        if given is not None:
            setup.weighting_models.append(WeightingModel(name, rows, leaves))
        if model.selection is not None:
            setup.parameters["phi3"] = model.selection.terms
        return model
