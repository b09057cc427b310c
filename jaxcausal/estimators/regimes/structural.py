"""Building the arms of a marginal model, apart or for a regression that spans them."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.checks.outcome import require_range
from jaxcausal.columns import show
from jaxcausal.data.cohort import Cohort
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.over_time import OverTime
from jaxcausal.estimators.regimes.equations import ArmModels, MarginalMean
from jaxcausal.estimators.regimes.msm_hazards import HistoryWeights
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.syntax import Formula
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

Models = TypeVar("Models", bound=ArmModels | HistoryWeights)

SEQUENTIAL = "In each period, treatment depends on prognosis only through the measured past."


def _arm_alone(cohort: Cohort, arm: Any) -> Cohort:
    """One arm, on the subject axis of all: the other subjects have no rows."""
    inside = np.isin(cohort.members, cohort.subjects.of_arm(arm))
    outcome = np.where(inside, cohort.outcome, np.nan)
    return dataclasses.replace(cohort.only(inside[:, None]), arm=arm, outcome=outcome)


def control_first(cohort: Cohort) -> Cohort:
    """Make the control the reference level of an arm column that holds text."""
    name, frame, subjects = cohort.roles.arm, cohort.rows.frame, cohort.subjects
    if name is None or cohort.arm is not None or not all(isinstance(a, str) for a in subjects.arms):
        return cohort
    order = sorted(subjects.arms, key=lambda arm: arm != subjects.control)
    frame = frame.copy(deep=False)
    frame[name] = pd.Categorical(np.asarray(frame[name]), order)
    return dataclasses.replace(cohort, rows=dataclasses.replace(cohort.rows, frame=frame))


class Marginal(OverTime[Result]):
    """Nuisance models in each arm, then one mean or one `structural` regression."""

    structural: str | None = None

    def _arms(self, data: Any) -> tuple[Any, ...]:
        if self.structural is not None:
            names = [name for name in data._frame.columns if isinstance(name, str)]
            formula = Formula.parse(self.structural, names, "structural")
            if data._roles.arm in formula.expression.columns():
                return (None,)
        return super()._arms(data)

    def _each_arm(
        self, cohort: Cohort, setup: Setup, build: Callable[[Cohort, Setup, str], Models]
    ) -> tuple[Models, ...]:
        """Each arm's nuisance models. `build` gets a tag that must end each of their names."""
        if cohort.arm is not None or cohort.roles.arm is None:
            return (build(cohort, setup, ""),)
        arms = []
        for name in cohort.subjects.arms:
            tag, alone = f" [{show(name)}]", _arm_alone(cohort, name)
            own = dataclasses.replace(setup, counts={}, models={}, notes=[], weighting_models=[])
            arm = build(alone, own, tag)
            if isinstance(arm, ArmModels) and (loss := arm.follow_up.model) is not None:
                loss = loss.replace(design=loss.design.replace(name=f"censoring{tag}"))
                arm = arm.replace(follow_up=arm.follow_up.replace(model=loss))
            arms.append(arm)
            counts = {"subjects": alone.count(arm.members), **own.counts}
            setup.counts |= {key + tag: count for key, count in counts.items()}
            setup.models |= {key.removesuffix(tag) + tag: x for key, x in own.models.items()}
            setup.notes += [f"[{show(name)}] {note}" for note in own.notes]
            setup.weighting_models += [
                dataclasses.replace(w, name=w.name.removesuffix(tag) + tag, members=arm.members)
                for w in own.weighting_models
            ]
        return tuple(arms)

    def _with_regression(
        self, cohort: Cohort, setup: Setup, model: MarginalMean, period: int, counted: np.ndarray
    ) -> MarginalMean:
        """Add the structural model, read off one period's rows for the `counted` subjects."""
        require_range(cohort, model.link, "structural")
        views = [(cohort.in_period(period, counted), None)]
        encoder, (matrix,) = control_first(cohort).matrices(self.structural, views, "structural")
        single: Matrix = dataclasses.replace(matrix, rows=counted[:, None])
        design = single.design(full_rank=True)
        columns, subject = design.columns[:, counted, 0], np.flatnonzero(counted)
        setup.warnings += leverage_warnings(cohort, "structural", columns, subject)
        setup.labels += [Label("beta", term) for term in design.terms]
        setup.models["structural"] = f"{model.link} link, {self.structural}"
        setup.assumptions.append("The structural model is right.")
        setup.remedies["structural"] = (
            "Use fewer terms. With a log or logit link, look for a group whose outcomes are all 0 "
            "or all 1."
        )
        typical = cohort.moments(cohort.outcome[cohort.seen])[0] if model.link == "log" else 1.0
        return model.replace(structural=design, unit=typical or 1.0, encoder=encoder)
