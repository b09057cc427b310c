"""Building the arms of a marginal model, apart or for a regression that spans them."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.checks.msm import refuse_time_terms, require_link
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.over_time import OverTime
from jaxcausal.estimators.regimes.equations import MarginalMean
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.syntax import Formula

SEQUENTIAL = "In each period, treatment depends on prognosis only through the measured past."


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

    _link_keyword: ClassVar[str] = "structural_link"

    def _arms(self, data: Any) -> tuple[Any, ...]:
        if self.structural is not None:
            names = [name for name in data._frame.columns if isinstance(name, str)]
            formula = Formula.parse(self.structural, names, "structural")
            if data._roles.arm in formula.expression.columns():
                return (None,)
        return super()._arms(data)

    def _with_regression(
        self, cohort: Cohort, setup: Setup, model: MarginalMean, period: int, counted: np.ndarray
    ) -> MarginalMean:
        """Add the structural model, read off one period's rows for the `counted` subjects."""
        require_range(cohort, model.link, "structural")
        refuse_time_terms(cohort, str(self.structural), period)
        views = [(cohort.in_period(period, counted), None)]
        encoder, (matrix,) = control_first(cohort).matrices(self.structural, views, "structural")
        single: Matrix = dataclasses.replace(matrix, rows=counted[:, None])
        design = single.design(full_rank=True)
        if getattr(self, self._link_keyword) is None:
            require_link(cohort, single, self._link_keyword)
        columns, subject = design.columns[:, counted, 0], np.flatnonzero(counted)
        setup.account.warnings += leverage_warnings(cohort, "structural", columns, subject)
        setup.targets.labels += [Label("beta", term) for term in design.terms]
        setup.account.models["structural"] = f"{model.link} link, {self.structural}"
        setup.account.assumptions.append("The structural model is right.")
        setup.account.remedies["structural"] = (
            "Use fewer terms. With a log or logit link, look for a group whose outcomes are all 0 "
            "or all 1."
        )
        typical = cohort.moments(cohort.outcome[cohort.seen])[0] if model.link == "log" else 1.0
        return model.replace(structural=design, unit=typical or 1.0, encoder=encoder)
