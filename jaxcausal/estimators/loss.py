"""The keywords and the model for loss to follow-up, shared by the estimators that weight for it."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from jaxcausal.data import functions
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.syntax import quoted
from jaxcausal.errors import DataError, IdentificationWarning, PositivityWarning
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.options import formula_of, warn_if_it_reads_outcome
from jaxcausal.nuisance.staying import FollowUp, Staying
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup, Watch


def staying_model(
    cohort: Cohort,
    setup: Setup,
    name: str,
    model: Any,
    rows: np.ndarray,
    leaves: np.ndarray,
    *,
    past: bool,
    selection: Any = None,
) -> Staying:
    """A logistic model for not leaving, on the rows at risk.

    With an intercept per period, staying is certain in a period in which nobody leaves. A model of
    loss (not `past`) also skips a last period with no loss, where the outcome is read off the row.
    """
    text, _ = formula_of(model, cohort, name, ("binary",))
    formula, time = cohort.parse(text, name, past=past), cohort.roles.time
    quiet = cohort.hosts.total(leaves.sum(axis=0)) == 0
    if time is None or formula.without_intercepts_by(time) is None:
        quiet[: len(quiet) if past else -1] = False
    rows = rows & ~quiet
    if past and not quiet[-1]:
        warn_if_it_reads_outcome(cohort, setup, formula)
    design = cohort.matrix(formula, rows, name, implicit=True).design()
    setup.models[name] = f"logistic, {text}"
    if selection is not None:
        selection = functions.selection(cohort, selection, rows, f"{name} selection", past=past)
    return Staying(design=design, leaves=leaves & rows, selection=selection)


def name_alpha3(setup: Setup, terms: tuple[str, ...], estimates: bool) -> None:
    """Declare alpha3 a sensitivity parameter, or else a target, with the warning that is due."""
    if not estimates:
        setup.parameters["alpha3"] = terms
        return
    setup.labels += [Label("alpha3", term if len(terms) > 1 else None) for term in terms]
    setup.warnings.append(
        IdentificationWarning(
            "alpha3 is estimated. Only the assumed parametric forms identify it, and the data "
            "cannot check them (Robins 1998, 9.2). Prefer fit.sensitivity(alpha3=...)."
        )
    )


def loss_assumption(selects: bool) -> str:
    extent = "only as phi3 says" if selects else "only through the measured past"
    return f"Loss to follow-up depends on the outcome {extent}, and its model is right."


def follow_up_of(cohort: Cohort, seen: np.ndarray, model: Staying | None) -> FollowUp:
    typical, _ = cohort.moments(cohort.outcome[seen])
    return FollowUp(outcome=np.where(seen, cohort.outcome, typical), seen=seen, model=model)


def warn_if_leavers_are_lost(cohort: Cohort, setup: Setup, leaves: np.ndarray) -> None:
    """For a model of loss in which the leavers who have an outcome stand for all who left then."""
    count, seen = (cohort.hosts.total(x.sum(0)) for x in (leaves, leaves & cohort.seen[:, None]))
    scarce = (seen < count / 10) & (count >= np.where(seen == 0, 15, 50))
    if count.sum() >= 10 and seen.sum() < count.sum() / 10:
        scarce = count > 0
    if scarce.any():
        when = cohort.period(int(scarce.argmax()))
        if scarce.sum() > 1:
            when = f" in {scarce.sum()} of the periods"
        setup.warnings.append(
            PositivityWarning(
                f"Of the {count[scarce].sum()} subjects{cohort.place} who leave the protocol"
                f"{when}, {seen[scarce].sum()} have an outcome (see "
                f"{cohort.where(leaves & scarce & ~cohort.seen[:, None])}). Others are weighted to "
                "stand for them, which biases the estimate. If follow-up ended on leaving, make "
                "the outcomes of all leavers missing, and use jc.IPCW."
            )
        )


class WeightsForLoss(Estimator[Result]):
    """Keywords for loss to follow-up.

    Args:
        censoring: A formula for the log odds of not being lost after a row (Robins 1998, (19)).
        phi3: Adds phi3 times the outcome to those log odds, for loss that is not ignorable.
        censoring_selection: A formula that multiplies the outcome there, or a function q(y, row).
    """

    censoring: Any = None
    phi3: Any = None
    censoring_selection: Any = "1"

    def _by_arm_censoring(self, cohort: Cohort) -> Self:
        """For arms fitted jointly: each gets its own model of loss, as if fitted alone."""
        if self.censoring is None:
            return self
        text, _ = formula_of(self.censoring, cohort, "censoring", ("binary",))
        if cohort.roles.arm in cohort.parse(text, "censoring").expression.columns():
            return self
        arm, text = f"C({quoted(cohort.roles.arm)})", text.strip().lstrip("~")
        crossed = arm if text == "1" else f"{text} + {arm} + {arm}:({text})"
        return dataclasses.replace(self, censoring=crossed)  # type: ignore[type-var]

    def _follow_up(self, cohort: Cohort, setup: Setup, rows: np.ndarray | None = None) -> FollowUp:
        """The outcome and the model for loss among `rows`, by default all."""
        if rows is None:
            rows, off = cohort.present, np.abs(cohort.coded) > 0
            if cohort.labels is None and cohort.hosts.any(cohort.lost):
                leaves = off & (np.cumsum(off, axis=1, dtype=np.int32) == 1)
                warn_if_leavers_are_lost(cohort, setup, leaves)
        lost, seen = cohort.lost & rows, cohort.seen & rows[:, -1]
        count, model = cohort.count(lost), None
        cohort.require_outcomes(rows)
        setup.counts["lost to follow-up"] = count
        if later := cohort.count(cohort.lost) - count:
            setup.counts["more lost after leaving the protocol"] = later
        if count and self.censoring is None:
            raise DataError(
                f"{count} subjects{cohort.place} are lost to follow-up: the outcome "
                f"{cohort.roles.outcome!r} is missing (for example after {cohort.where(lost)}). "
                "Give censoring= a formula for staying in follow-up; censoring='1' assumes that "
                "loss is completely at random."
            )
        if count:
            q = self.censoring_selection if "phi3" in setup.active else None
            model = staying_model(
                cohort, setup, "censoring", self.censoring, rows, lost, past=False, selection=q
            )
            setup.watches.append(Watch("censoring", rows, lost))
            setup.assumptions.append(loss_assumption(model.selection is not None))
            if model.selection is not None:
                setup.parameters["phi3"] = model.selection.terms
        elif self.censoring is not None:
            formula_of(self.censoring, cohort, "censoring", ("binary",))
        return follow_up_of(cohort, seen, model)

    def _follow_up_past_leaving(self, cohort: Cohort, setup: Setup, leaves: np.ndarray) -> FollowUp:
        """Under phi3, whose outcome is the recorded one, whether or not a subject `leaves`."""
        if cohort.hosts.any(leaves) and not cohort.hosts.any(leaves[cohort.seen]):
            raise DataError(
                f"phi3 needs outcomes from those who leave the regime too, but none of them"
                f"{cohort.place} has one (see {cohort.where(leaves)}). Use jc.IPCW."
            )
        warn_if_leavers_are_lost(cohort, setup, leaves)
        return self._follow_up(cohort, setup, cohort.present)
