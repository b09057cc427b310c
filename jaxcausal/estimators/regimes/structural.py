"""The `structural` regression of a marginal model, which may span the arms."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.checks.msm import refuse_time_terms, require_link
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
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


def names_the_arm(structural: str | None, data: Layout) -> bool:
    """If so, one regression spans the arms, though each has its own nuisance models."""
    if structural is None:
        return False
    names = [name for name in data._frame.columns if isinstance(name, str)]
    return data._roles.arm in Formula.parse(structural, names, "structural").expression.columns()


def with_regression(
    model: MarginalMean,
    cohort: Cohort,
    setup: Setup,
    structural: str,
    period: int,
    counted: np.ndarray,
    unstated_link: str | None,
) -> MarginalMean:
    """Add the structural model, read off one period's rows for the `counted` subjects.

    `unstated_link` is the keyword of its link, if the user has left that out.
    """
    require_range(cohort, model.link, "structural")
    refuse_time_terms(cohort, structural, period)
    views = [(cohort.in_period(period, counted), None)]
    encoder, (matrix,) = control_first(cohort).matrices(structural, views, "structural")
    single: Matrix = dataclasses.replace(matrix, rows=counted[:, None])
    design = single.design(full_rank=True)
    if unstated_link is not None:
        require_link(cohort, single, unstated_link)
    columns, subject = design.columns[:, counted, 0], np.flatnonzero(counted)
    setup.account.warnings += leverage_warnings(cohort, "structural", columns, subject)
    setup.targets.labels += [Label("beta", term) for term in design.terms]
    setup.account.models["structural"] = f"{model.link} link, {structural}"
    setup.account.assumptions.append("The structural model is right.")
    setup.account.remedies["structural"] = (
        "Use fewer terms. With a log or logit link, look for a group whose outcomes are all 0 "
        "or all 1."
    )
    typical = cohort.moments(cohort.outcome[cohort.seen])[0] if model.link == "log" else 1.0
    return model.replace(structural=design, unit=typical or 1.0, encoder=encoder)
