"""Cautions about a model that predicts the outcome under a regime."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.covariates import follows_from
from jaxcausal.checks.formulas import warn_if_last_reads_outcome
from jaxcausal.checks.rules import warn_if_rule_is_unmodelled
from jaxcausal.checks.subgroup import require_subgroup_modelled
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import PositivityWarning, SpecificationError, regime_at_fault
from jaxcausal.formulas.regression import ModelFormulas, text_in, text_of
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import counted


def two_values(cohort: Cohort) -> tuple[float, float] | None:
    """The values of a measured outcome, if it has just two."""
    values = cohort.distinct(cohort.outcome[cohort.seen], most=3)
    return (float(values[0]), float(values[1])) if len(values) == 2 else None


def check_outcome_model(
    support: RegimeSupport, setup: Setup, model: ModelFormulas, borrows: bool
) -> None:
    """For iterated regressions on which the estimate wholly rests."""
    cohort, column = support.cohort, support.cohort.roles.exposure
    formula = cohort.parse(text_of(model), "outcome")
    warn_if_rule_is_unmodelled(support, setup, formula.expression.columns())
    require_subgroup_modelled(support, formula.expression.columns())
    if cohort.any(support.acts[:, -1]):
        warn_if_last_reads_outcome(cohort, setup, model, "outcome")
    if not _ignores_treatment(support, model):
        return
    _refuse_choice_of_treatment(support)
    if borrows and cohort.any(support.leaves):
        raise SpecificationError(
            f"The outcome model is fitted on everyone but leaves out the current value of "
            f"{column!r}, so it would assume that treatment has no effect. Add {column!r} to it, "
            "or set borrow=False."
        )


@regime_at_fault()
def _refuse_choice_of_treatment(support: RegimeSupport) -> None:
    """For an outcome model that ignores the treatment, all followers must have the same."""
    cohort, column = support.cohort, support.cohort.roles.exposure
    if support.is_random and cohort.any(support.possible(support.at_risk).sum(axis=0) > 1):
        raise SpecificationError(
            f"Under a random regime the outcome model must use the treatment {column!r}: "
            "without it, every regime gives the same mean."
        )
    if support.reads_natural_value:
        raise SpecificationError(
            f"The regime reads the natural value of {column!r}, so its followers differ in their "
            f"treatment, and the outcome model must use {column!r}."
        )


def note_if_treatment_is_ignored(
    support: RegimeSupport, setup: Setup, model: ModelFormulas, borrows: bool, learned: bool
) -> None:
    """For an outcome model that has a propensity model beside it, which may be `learned`."""
    if _ignores_treatment(support, model) and (support.leaves_a_choice or borrows):
        if learned:
            raise SpecificationError(
                f"The outcome model must use the treatment {support.cohort.roles.exposure!r} here, "
                "since it is fitted on subjects whose treatments differ. Otherwise the estimate "
                "rests on the propensity Learner alone, and has no valid standard error."
            )
        setup.account.notes.append(
            "The outcome model ignores the treatment. Unless treatment has no effect, it adds "
            "precision only, and the propensity model must be right."
        )


def _ignores_treatment(support: RegimeSupport, model: ModelFormulas) -> bool:
    """In all periods, or in one in which the regime changes somebody's treatment."""
    cohort = support.cohort
    texts = {text_of(model)}
    texts |= {text_in(model, int(m)) for m in np.flatnonzero(cohort.by_period(support.acts))}
    used = (cohort.parse(text, "outcome").expression.columns(current=True) for text in texts)
    varied = {x.roles.exposure for x in cohort.each_treatment if len(x.levels) > 1}
    return any(not varied <= x for x in used)


def require_structural_is_modelled(cohort: Cohort, model: ModelFormulas, structural: str) -> None:
    """The structural model is fitted to predictions, which vary only with their own terms."""
    used = sorted(cohort.parse(text_of(model), "outcome").expression.columns())
    wanted = cohort.parse(structural, "structural").expression.columns()
    for name in sorted(wanted - {*used, cohort.roles.arm, *cohort.roles.treatments}):
        if not any(follows_from(cohort, name, source) for source in used):
            raise SpecificationError(
                f"The structural model uses {name!r} but the outcome model does not, so the "
                f"predictions would have lost its effect. Add {name!r} to outcome=."
            )


def too_few_rows(cohort: Cohort, name: str, terms: int, rows: str) -> PositivityWarning:
    return PositivityWarning(
        f"Support is thin{cohort.place}: the {name} model has {counted(terms, 'term')} and only "
        f"{rows}. The estimate and its standard error are unreliable; use fewer terms."
    )
