"""The model of loss to follow-up on a Panel, for every estimator that weights for it."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.periods import first_of
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.checks import (
    check_outcomes_of_leavers,
    require_outcomes_of_leavers,
    warn_if_latest_outcome_is_ignored,
)
from jaxcausal.processes.staying.model import FollowUp, Leavers, Staying
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import PHI3
from jaxcausal.wording import agreeing, counted

AFTER_LEAVING = " after leaving"  # ends the name of a model of those who have left the regime


def loss_assumption(selects: bool) -> str:
    extent = "only as phi3 says" if selects else "only through the measured past"
    return f"Loss to follow-up depends on the outcome {extent}, and its model is right."


def follow_up_of(cohort: Cohort, seen: np.ndarray, model: Staying | None) -> FollowUp:
    typical, _ = cohort.moments(cohort.outcome[seen])
    return FollowUp(outcome=np.where(seen, cohort.outcome, typical), seen=seen, model=model)


@dataclasses.dataclass(frozen=True)
class LossProcess:
    """The user's model of loss to follow-up. Each method lays it on the rows that it concerns."""

    censoring: ModelFormula | None
    selection: SelectionFunction = "1"  # for phi3

    def by_arm(self, cohort: Cohort) -> LossProcess:
        """For arms fitted jointly: each gets its own model of loss, as if fitted alone."""
        if self.censoring is None:
            return self
        text, _ = formula_of(self.censoring, cohort, "censoring", ("binary",))
        if cohort.roles.arm in cohort.parse(text, "censoring").expression.columns():
            return self
        arm, text = f"C({quoted(cohort.roles.arm)})", text.strip().lstrip("~")
        crossed = arm if text == "1" else f"{text} + {arm} + {arm}:({text})"
        return dataclasses.replace(self, censoring=crossed)

    def mentions_treatment(self, cohort: Cohort) -> bool:
        given = self.censoring is not None
        return given and cohort.mentions_treatment(text_of(self.censoring), "censoring")

    def is_weighted(self, setup: Setup) -> bool:
        """Whether the user asks for weights, in an estimator that can do without them."""
        return self.censoring is not None or PHI3 in setup.active

    def among_everyone(self, cohort: Cohort, setup: Setup) -> FollowUp:
        """The follow-up of all rows, whatever their treatment."""
        if cohort.labels is None and cohort.any(cohort.lost):
            leaves = first_of(cohort.off_reference)
            check_outcomes_of_leavers(cohort, setup, leaves)
        return self.among(cohort, setup, cohort.present)

    def among(
        self, cohort: Cohort, setup: Setup, rows: np.ndarray, name: str = "censoring"
    ) -> FollowUp:
        """The outcome, and the model for loss on the given rows."""
        lost, seen = cohort.lost & rows, cohort.seen & rows[:, -1]
        count = _count_lost(cohort, setup, rows)
        cohort.require_outcomes(rows)
        if not count:
            if self.censoring is not None:
                formula_of(self.censoring, cohort, "censoring", ("binary",))
            return follow_up_of(cohort, seen, None)
        if self.censoring is None:
            raise DataError(
                f"{counted(count, 'subject')}{cohort.place} {agreeing(count, 'is', 'are')} lost to "
                f"follow-up: the outcome {cohort.roles.outcome!r} is missing (for example after "
                f"{cohort.where(lost)}). Give censoring= a formula for staying in follow-up; "
                "censoring='1' assumes that loss is completely at random."
            )
        q = self.selection if PHI3 in setup.active else None
        model = staying_model(
            cohort, setup, name, self.censoring, rows, lost, past=False, selection=q
        )
        setup.checks.weighting_models.append(WeightingModel(name, rows, lost))
        setup.account.assumptions.append(loss_assumption(model.selection is not None))
        if model.selection is not None:
            setup.targets.parameters[PHI3] = model.selection.terms
        elif not cohort.any(lost[:, -1]):  # otherwise some rows have no current outcome to use
            warn_if_latest_outcome_is_ignored(cohort, setup, self.censoring, "censoring", lost)
        return follow_up_of(cohort, seen, model)

    def under_regime(self, support: RegimeSupport, setup: Setup, *, borrows: bool) -> FollowUp:
        """While subjects follow a regime, or on all rows if other models `borrow` from them."""
        cohort, leaves = support.cohort, support.leaves
        selects = PHI3 in setup.active and cohort.any(cohort.lost)
        if not (borrows and cohort.any(leaves[cohort.seen])):
            if selects and cohort.any(leaves):
                return self.past_leaving(cohort, setup, leaves)
            return self.among(cohort, setup, support.follows)
        if selects or not self.mentions_treatment(cohort):
            check_outcomes_of_leavers(cohort, setup, leaves)
        follow_up = self.among(cohort, setup, cohort.present)
        _count_lost(cohort, setup, support.follows)
        return follow_up

    def unweighted(self, cohort: Cohort, setup: Setup, rows: np.ndarray) -> FollowUp:
        """No model of loss: the models of the outcome condition on still being followed."""
        cohort.require_outcomes()
        setup.account.counts["lost to follow-up"] = count = cohort.count(cohort.lost & rows)
        if count:
            setup.account.assumptions.append(
                "Loss to follow-up depends on the outcome only through the measured past that the "
                "models use."
            )
        return follow_up_of(cohort, cohort.seen, None)

    def past_leaving(self, cohort: Cohort, setup: Setup, leaves: np.ndarray) -> FollowUp:
        """Under phi3: while subjects follow a regime, with another model once they have left it.

        phi3 concerns the outcome as it is recorded, so it needs those who leave too. With a model
        of their own they move no estimate at phi3 = 0, however much more often they are lost.
        """
        if not cohort.any(leaves[cohort.seen]):
            raise DataError(
                f"phi3 needs outcomes from those who leave the regime too, but none of them"
                f"{cohort.place} has one (see {cohort.where(leaves)}). Use jc.IPCW."
            )._about_regime()
        require_outcomes_of_leavers(cohort, leaves)
        left, apart = cohort.present & np.logical_or.accumulate(leaves, axis=1), Setup(setup.active)
        own = self.among(cohort, setup, cohort.present & ~left)
        later = self.among(cohort, apart, left, f"censoring{AFTER_LEAVING}")
        model, after = self.sharing_phi3(cohort, setup, apart, (own.model, later.model))
        outcome = follow_up_of(cohort, cohort.seen, None).outcome
        leavers = Leavers(leaves=leaves, outcome=outcome, seen=cohort.seen, model=after)
        return own.replace(model=model, leavers=leavers)

    def sharing_phi3(
        self, cohort: Cohort, setup: Setup, apart: Setup, models: Sequence[Staying | None]
    ) -> list[Staying | None]:
        """The models, some of which were described `apart`, with one selection function for all."""
        setup.account.models.update(apart.account.models)
        rows = [x.design.rows for x in models if x is not None and x.selection is not None]
        if not rows:
            return list(models)
        name, anywhere = "censoring selection", np.logical_or.reduce(rows)
        q = functions.selection(cohort, self.selection, anywhere, name, past=False)
        setup.targets.parameters[PHI3] = q.terms
        return [x if x is None or x.selection is None else x.replace(selection=q) for x in models]


def _count_lost(cohort: Cohort, setup: Setup, rows: np.ndarray) -> int:
    """How many are lost on these rows. The account has that number, and that of the others."""
    setup.account.counts["lost to follow-up"] = count = cohort.count(cohort.lost & rows)
    if later := cohort.count(cohort.lost) - count:
        setup.account.counts["more lost after leaving the protocol"] = later
    return count
