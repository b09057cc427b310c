"""Censoring and competing events on a Panel, for every estimator of a risk."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.columns import first
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending, Reason
from jaxcausal.data.panel.periods import period_at
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import Effect, Time
from jaxcausal.models.periods import first_of
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.checks import (
    check_follow_up_of_leavers,
    require_leavers_followed,
    warn_if_latest_outcome_is_ignored,
)
from jaxcausal.processes.loss.event_follow_up import EventFollowUp, Ways
from jaxcausal.processes.loss.panel import AFTER_LEAVING, LossProcess
from jaxcausal.processes.staying.model import Staying
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted

UNRELATED = "Censoring is unrelated to prognosis, as Kaplan-Meier takes it."
CONDITIONAL = "Censoring depends on prognosis only through the measured past."
TOTAL = (
    "The risk is a cumulative incidence: those who have the competing event can no longer have "
    "the event. A treatment may lower it by causing the competing event."
)
TOTAL_COUNT = (
    "The competing event ends the count: those who have it keep the events that they had by then. "
    "A treatment may lower the mean count by causing the competing event."
)


def censoring_assumption(modelled: bool, selects: bool) -> str:
    if selects:
        return "Censoring depends on the outcome only as phi3 says, and its model is right."
    if modelled:
        return (
            "Censoring depends on prognosis only through the measured past, and its model is right."
        )
    return UNRELATED


def direct_effect_assumption(modelled: bool, recurs: bool = False) -> str:
    extent = "depend on prognosis only through the measured past, and their model is right"
    return (
        f"The {'mean count' if recurs else 'risk'} is that had competing events been prevented. "
        f"They {extent if modelled else 'are unrelated to prognosis'}."
    )


def by_period(cohort: Cohort) -> str:
    """The formula of a chance that depends on the period alone."""
    return "1" if cohort.roles.time is None else f"C({quoted(cohort.roles.time)})"


def _has_terms(model: ModelFormula | None) -> bool:
    """The formula "1" says that censoring is unrelated to prognosis, whatever its rate."""
    return model is not None and not (isinstance(model, str) and model.strip(" ~") == "1")


@dataclasses.dataclass(frozen=True)
class EventProcess:
    """The user's models of censoring and of competing events, and the effect that is wanted."""

    loss: LossProcess
    effect: Effect
    competing: ModelFormula | None
    weighted: bool = False  # the estimator weights for treatment, so it must be told about loss
    horizon: Time | None = None  # if the estimate rests on no later period
    conditional: bool = False  # the estimator's own models allow for censoring by the measured past
    removes_competing: bool = False  # those models, and no weights, give the direct effect

    def mentions_treatment(self, cohort: Cohort) -> bool:
        return self.loss.mentions_treatment(cohort) or (
            self.competing is not None
            and cohort.mentions_treatment(text_of(self.competing), "competing")
        )

    def among_everyone(self, cohort: Cohort, setup: Setup, tag: str = "") -> EventFollowUp:
        """The follow-up of all rows, whatever their treatment."""
        if cohort.labels is None:
            leaves = first_of(cohort.off_reference)
            check_follow_up_of_leavers(cohort, setup, leaves, tag)
        pooled = dataclasses.replace(self, horizon=None)
        return pooled.among(cohort, setup, cohort.present, tag=tag)

    def under_regime(
        self, support: RegimeSupport, setup: Setup, *, borrows: bool, rates: bool = False
    ) -> EventFollowUp:
        """While subjects follow a regime, or on all rows if other models `borrow` from them."""
        cohort, leaves = support.cohort, support.leaves
        selects = PHI3 in setup.active and cohort.any(cohort.lost)
        if selects and cohort.any(leaves) and not cohort.any(leaves[cohort.seen]):
            raise DataError(
                f"phi3 needs those who leave the regime to be followed too, but all of them"
                f"{cohort.place} are censored (see {cohort.where(leaves)}). Use jc.IPCW."
            )._about_regime()
        if not (borrows and cohort.any(leaves & ~cohort.lost)):
            if selects and cohort.any(leaves):
                return self.past_leaving(support, setup, rates=rates)
            return self.among(cohort, setup, support.follows, rates=rates)
        if selects or not self.mentions_treatment(cohort):
            check_follow_up_of_leavers(cohort, setup, leaves)
        return self.among(cohort, setup, cohort.present, rates=rates)

    def past_leaving(
        self, support: RegimeSupport, setup: Setup, *, rates: bool = False
    ) -> EventFollowUp:
        """Under phi3: while subjects follow a regime, with other models once they have left it."""
        cohort, apart = support.cohort, Setup(setup.active)
        require_leavers_followed(cohort, support.leaves)
        own = self.among(cohort, setup, support.follows, rates=rates)
        later = dataclasses.replace(self, weighted=False).among(
            cohort, apart, cohort.present & ~support.follows, tag=AFTER_LEAVING
        )
        models = self.loss.sharing_phi3(cohort, setup, apart, own.ways + later.ways)
        count = len(own.ways)
        return own.replace(ways=tuple(models[:count]), after_leaving=tuple(models[count:]))

    def among(
        self,
        cohort: Cohort,
        setup: Setup,
        rows: np.ndarray,
        *,
        rates: bool = False,
        tag: str = "",
        numerator: bool = False,
        wanted_after: np.ndarray | bool = True,
    ) -> EventFollowUp:
        """The events, with the models of censoring on the given rows.

        A risk set needs no model of censoring that is unrelated to prognosis. An estimator that
        weights whole subjects does, and asks for its `rates` in each period. The models of a
        `numerator` are fitted as they are written. `wanted_after` marks the rows whose next period
        the estimate would use.
        """
        event, competing, unseen = map(
            cohort.ends_in, (Ending.EVENT, Ending.COMPETING, Ending.UNSEEN)
        )
        observed, stops = cohort.risk_sets(self.effect), cohort.lost & ~unseen
        lost, planned, late = map(
            cohort.censored_for, (Reason.LOST, Reason.PLANNED, Reason.COMPETING)
        )
        self._describe(cohort, setup, rows, stops & ~late)
        for name, given in (("censoring", self.loss.censoring), ("competing", self.competing)):
            if given is not None:
                formula_of(given, cohort, name, ("binary",))

        # Beyond the last risk set, everyone is censored and nobody is left to stand for them.
        reached = np.logical_or.accumulate(cohort.by_period(rows & observed)[::-1] > 0)[::-1]
        rows, goes_on = rows & reached, np.append(reached[1:], False)
        survivors = rows & observed & ~event & ~competing & goes_on
        if self.loss.censoring is None and (self.weighted or rates):
            # Regressions that condition on the past need no weights for loss within a period.
            asked = (survivors & wanted_after) | (rows & unseen & self.weighted)
            self._require_no_loss(cohort, setup, lost & asked)
        if cohort.recurs and self.loss.censoring and not (numerator or cohort.any(unseen)):
            left = lost & survivors
            warn_if_latest_outcome_is_ignored(cohort, setup, self.loss.censoring, "censoring", left)
        models = _Models(self, cohort, setup, rates, tag, numerator)
        cut_short = models.of_planned_ends("end of the study in a period", rows, unseen & planned)
        loss = models.of_censoring("censoring", rows & ~(unseen & planned), unseen)
        removal = None
        if self.effect == "direct":
            removal = models.of_competing_events("competing", rows & ~unseen, competing)
        name = "competing" if removal is None else "competing between periods"
        late_removal = models.of_competing_events(name, survivors, late)
        closure = models.of_planned_ends("end of the study", survivors & ~late, planned)
        name = "censoring" if loss is None else "censoring between periods"
        departure = models.of_censoring(name, survivors & ~late & ~planned, stops)
        return EventFollowUp(
            event=event,
            competing=competing if self.effect == "total" and cohort.roles.competing else None,
            observed=observed,
            stops=stops,
            counts=cohort.counts if cohort.recurs else None,
            ways=tuple(Ways(cut_short, loss, removal, late_removal, closure, departure)),
        )

    def _require_no_loss(self, cohort: Cohort, setup: Setup, lost: np.ndarray) -> None:
        """Without censoring=, there is a risk only until the first period that someone misses."""
        unseen = cohort.ends_in(Ending.UNSEEN)
        missed = (lost & unseen) | np.pad((lost & ~unseen)[:, :-1], ((0, 0), (1, 0)))
        if not cohort.any(missed):
            return
        reach, last = first(cohort.by_period(missed) > 0) - 1, len(cohort.periods) - 1
        if self.horizon is not None:
            last = period_at(cohort.periods, self.horizon, cohort.roles.time)
        if reach < last:
            early = lost & missed[:, : last + 1].any(axis=1, keepdims=True)
            count = cohort.count(early)
            raise SpecificationError(
                f"{counted(count, 'subject')}{cohort.place} {agreeing(count, 'is', 'are')} "
                "censored during the follow-up that the estimate uses (such as "
                f"{cohort.where(early)}), and it depends on why. Give censoring= a formula for "
                "staying in follow-up; censoring='1' states that it is unrelated to prognosis, as "
                "when the study ended."
            )
        if setup.targets.timeline is not None and reach < setup.targets.timeline.reach:
            setup.targets.timeline = dataclasses.replace(
                setup.targets.timeline,
                reach=reach,
                ends_because="subjects are lost to follow-up; give censoring=",
                can_extend=True,
            )

    def _describe(self, cohort: Cohort, setup: Setup, rows: np.ndarray, stops: np.ndarray) -> None:
        setup.account.counts["events"] = int(
            cohort.events_by_period(rows & cohort.risk_sets(self.effect)).sum()
        )
        if cohort.roles.competing is not None:
            setup.account.counts["competing events"] = cohort.count(
                rows & cohort.ends_in(Ending.COMPETING)
            )
            if self.effect == "direct":
                modelled = _has_terms(self.competing or self.loss.censoring)
                setup.account.assumptions.append(direct_effect_assumption(modelled, cohort.recurs))
            elif not self.removes_competing:
                setup.account.notes.append(TOTAL_COUNT if cohort.recurs else TOTAL)
        gone = cohort.ends_in(Ending.UNSEEN)
        censored = gone | stops
        if cohort.reasons is not None:
            gone = cohort.censored_for(Reason.LOST)
        lost, early = cohort.count(rows & gone), cohort.count(rows & censored & ~gone)
        if lost:
            setup.account.counts["lost to follow-up"] = lost
        if early:
            setup.account.counts["censored before the last period"] = early
        any_lost = cohort.any(rows & cohort.censored_for(Reason.LOST))
        modelled, selects = _has_terms(self.loss.censoring), PHI3 in setup.active
        if any_lost and (modelled or selects):
            setup.account.assumptions.append(censoring_assumption(modelled, selects))
        elif any_lost or early:
            setup.account.assumptions.append(CONDITIONAL if self.conditional else UNRELATED)


@dataclasses.dataclass(frozen=True)
class _Models:
    """Builds one arm's models of staying. Each is None if nobody leaves, or if none is needed."""

    process: EventProcess
    cohort: Cohort
    setup: Setup
    rates: bool
    tag: str
    numerator: bool

    def of_censoring(self, name: str, rows: np.ndarray, leaves: np.ndarray) -> Staying | None:
        selects = PHI3 in self.setup.active
        return self._staying(name, self.process.loss.censoring, rows, leaves, selects)

    def of_competing_events(
        self, name: str, rows: np.ndarray, leaves: np.ndarray
    ) -> Staying | None:
        given = self.process.competing or self.process.loss.censoring
        return self._staying(name, given, rows, leaves, False)

    def of_planned_ends(self, name: str, rows: np.ndarray, leaves: np.ndarray) -> Staying | None:
        return self._staying(name, None, rows, leaves, False)

    def _staying(
        self,
        name: str,
        given: ModelFormula | None,
        rows: np.ndarray,
        leaves: np.ndarray,
        selects: bool,
    ) -> Staying | None:
        cohort, setup, name, leaves = self.cohort, self.setup, name + self.tag, leaves & rows
        given = given if self.numerator or _has_terms(given) else None
        weighs = given is not None or self.rates
        if not cohort.any(leaves) or (not weighs and PHI3 not in setup.active):
            return None
        q = self.process.loss.selection if selects else None
        formula = by_period(cohort) if given is None else given
        model = staying_model(cohort, setup, name, formula, rows, leaves, past=False, selection=q)
        if given is not None:
            setup.checks.weighting_models.append(WeightingModel(name, rows, leaves))
        if model.selection is not None:
            setup.targets.parameters[PHI3] = model.selection.terms
        return model.replace(weighs=weighs)
