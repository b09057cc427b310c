"""Non-response imputation: a responder endpoint in which a missing outcome is no response."""

from __future__ import annotations

import dataclasses
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from jaxcausal.analysis.setup import HYPOTHETICAL, Setup
from jaxcausal.columns import first, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.shared_keywords import WeightsForLoss
from jaxcausal.keywords import Time
from jaxcausal.outcomes.measured import Measured
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.sensitivity_parameters import PHI3

Missing: TypeAlias = Literal["non_response"]

ON_PROTOCOL = "Hypothetical: the effect had everyone followed the stated treatment."
COMPOSITE = "For dropout it is composite: a missing outcome counts as no response."
OR_IMPUTE = "Or give missing='non_response', to count them as having no response."


class TakesMissing(WeightsForLoss, Protocol):
    """An estimator that can impute non-response."""

    @property
    def missing(self) -> Missing | None: ...

    @property
    def horizon(self) -> Time | None: ...


def missing_keyword() -> Any:
    """Declares `missing=`."""
    otherwise = (
        "missing= is for an outcome of 0s and 1s at a visit. Give a Panel outcome=, or leave "
        "missing= out, so that those who drop out before an event are censored."
    )
    return keyword(only_for=(Measured,), otherwise=otherwise)


def require_one_rule(estimator: TakesMissing) -> None:
    """Refuse both imputing the missing outcomes and weighting for them."""
    if estimator.missing is not None and estimator.censoring is not None:
        raise SpecificationError(
            "missing='non_response' gives everyone an outcome, so censoring= has nobody to weight "
            "for. Give one of the two."
        )


def rule_for_missing(estimator: TakesMissing, setup: Setup) -> LossProcess:
    """What the estimator does about those with no outcome. Imputation changes its estimand."""
    if estimator.missing is None:
        return WeightedForLoss(estimator.censoring, estimator.censoring_selection)
    stated = setup.account.strategy
    setup.account.strategy = f"{ON_PROTOCOL if stated == HYPOTHETICAL else stated} {COMPOSITE}"
    return NonResponse(None, visit_is_stated=estimator.horizon is not None)


@dataclasses.dataclass(frozen=True)
class WeightedForLoss(LossProcess):
    """Where it asks for `censoring=` for a responder endpoint, it offers imputation too."""

    def among(
        self, cohort: Cohort, setup: Setup, rows: np.ndarray, name: str = "censoring"
    ) -> FollowUp:
        cohort.require_outcomes(rows)
        try:
            return super().among(cohort, setup, rows, name)
        except DataError as error:
            if self.censoring is None and setup.targets.outcome_values == (0, 1):
                raise DataError(f"{error} {OR_IMPUTE}") from None
            raise


@dataclasses.dataclass(frozen=True)
class NonResponse(LossProcess):
    """Nobody is lost: whoever has no outcome gets the worse of 0 and 1."""

    visit_is_stated: bool = dataclasses.field(kw_only=True)

    def among_everyone(self, cohort: Cohort, setup: Setup) -> FollowUp:
        return self.among(cohort, setup, cohort.present)

    def among(
        self, cohort: Cohort, setup: Setup, rows: np.ndarray, name: str = "censoring"
    ) -> FollowUp:
        if PHI3 in setup.active:
            raise _no_phi3()
        worse, imputed = _non_response(cohort), (cohort.lost & rows).any(axis=1)
        if not (self.visit_is_stated or cohort.subjects.is_subgroup):
            _require_planned_last_visit(cohort)
        cohort.require_outcomes()
        when = cohort.period(len(cohort.periods) - 1)
        setup.account.counts[f"with no outcome{when}, counted as {worse:g}"] = cohort.count(imputed)
        outcome = np.where(cohort.seen, cohort.outcome, worse)
        return FollowUp(outcome=outcome, seen=imputed | (cohort.seen & rows[:, -1]), model=None)

    def past_leaving(self, cohort: Cohort, setup: Setup, leaves: np.ndarray) -> FollowUp:
        raise _no_phi3()


def _require_planned_last_visit(cohort: Cohort) -> None:
    """One unscheduled row after the end would make nearly everyone a non-responder."""
    attending = cohort.by_period(cohort.present)
    if len(attending) > 1 and attending[-1] < max(attending[-2] / 2, attending[0] / 4):
        raise SpecificationError(
            f"Only {attending[-1]:,} of the {attending[0]:,} subjects{cohort.place} have a row"
            f"{cohort.period(len(attending) - 1)}, the last in the data, so all the others would "
            "count as having no response. State the protocol's visit, as horizon=."
        )


def _non_response(cohort: Cohort) -> float:
    """The value that stands for no response."""
    name, outcome = cohort.roles.outcome, cohort.outcome
    if cohort.any(other := cohort.seen & (outcome != 0) & (outcome != 1)):
        raise DataError(
            f"missing='non_response' needs an outcome of 0s and 1s, but {name!r} is "
            f"{show(outcome[first(other)])} for {cohort.where(other)}. Give the data an outcome= "
            f"that says who responds, as '{name} >= limit' does."
        )
    if cohort.subjects.better is None:
        raise SpecificationError(
            f"missing='non_response' must know which value of {name!r} is the response. Give the "
            "data better='higher' if it is 1, or better='lower' if it is 0."
        )
    return float(cohort.subjects.better == "lower")


def _no_phi3() -> SpecificationError:
    return SpecificationError(
        "phi3 concerns missing outcomes, and missing='non_response' leaves none. To vary what is "
        "assumed of them, fit with censoring= in place of missing=."
    )
