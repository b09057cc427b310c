"""The keywords of the estimators that weight for loss to follow-up."""

from __future__ import annotations

import dataclasses
from typing import Any, Self

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import DataError
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.staying import FollowUp
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss import (
    follow_up_of,
    loss_assumption,
    staying_model,
    warn_if_leavers_are_lost,
)
from jaxcausal.results.setup import Setup, WeightingModel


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
            if cohort.labels is None and cohort.any(cohort.lost):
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
            setup.weighting_models.append(WeightingModel("censoring", rows, lost))
            setup.assumptions.append(loss_assumption(model.selection is not None))
            if model.selection is not None:
                setup.parameters["phi3"] = model.selection.terms
        elif self.censoring is not None:
            formula_of(self.censoring, cohort, "censoring", ("binary",))
        return follow_up_of(cohort, seen, model)

    def _follow_up_past_leaving(self, cohort: Cohort, setup: Setup, leaves: np.ndarray) -> FollowUp:
        """Under phi3, whose outcome is the recorded one, whether or not a subject `leaves`."""
        if cohort.any(leaves) and not cohort.any(leaves[cohort.seen]):
            raise DataError(
                f"phi3 needs outcomes from those who leave the regime too, but none of them"
                f"{cohort.place} has one (see {cohort.where(leaves)}). Use jc.IPCW."
            )
        warn_if_leavers_are_lost(cohort, setup, leaves)
        return self._follow_up(cohort, setup, cohort.present)
