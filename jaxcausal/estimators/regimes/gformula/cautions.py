"""What a g-formula fit says of its models, its assumptions and its weak points."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome_model import too_few_rows
from jaxcausal.checks.positivity import (
    check_positivity,
    warn_if_dose_is_extreme,
    warn_if_few_follow,
)
from jaxcausal.checks.rules import warn_if_rule_is_unmodelled
from jaxcausal.checks.subgroup import require_subgroup_modelled
from jaxcausal.columns import first
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataWarning, JaxCausalWarning, ModelWarning, SpecificationError
from jaxcausal.estimators.regimes.gformula.models import LawFormula, LawModel
from jaxcausal.estimators.regimes.gformula.problem import simulated
from jaxcausal.estimators.regimes.gformula.regressions import LinearisedRisk
from jaxcausal.formulas.regression import text_of
from jaxcausal.processes.confounding.panel import unconfounded
from jaxcausal.processes.treatment.panel import FOLLOWERS
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import counted

FAR_OUTSIDE = 0.1  # of a covariate's draws
ROWS_PER_TERM = 3


def describe(
    cohort: Cohort,
    setup: Setup,
    stated: LawFormula,
    built: LawModel,
    everyone: bool,
    kind: str | None = None,
    *,
    needs_events: bool = False,
) -> None:
    """`kind` is by default the law's family. Warns of few rows, or if it `needs_events` of few."""
    law, design = built.law, built.law.design
    text = text_of(stated.given) + ", in each period" * stated.separate
    who = "everyone" if everyone else FOLLOWERS
    setup.account.models[design.name] = (
        f"{(kind or law.family).replace('_', ' ')}, {text}; fitted on {who}"
    )
    setup.account.remedies[design.name] = "Use fewer terms, or merge rare levels."
    setup.account.terms[design.name] = design.shown_terms
    if law.predictors > 1:
        levels = built.fitted.levels[1:]
        if cohort.labels is not None and built.fitted.column == cohort.roles.exposure:
            levels = cohort.labels[levels.astype(int)]
        setup.account.terms[design.name] = tuple(
            f"{x}: {term}" for x in levels for term in design.terms
        )
    rows, terms = int(design.whitening.counts.sum()), int(design.estimable.sum())
    if rows < max(10, ROWS_PER_TERM * terms):
        setup.account.warnings.append(
            too_few_rows(cohort, design.name, terms, counted(rows, "row"))
        )
    elif needs_events:
        events = int(cohort.events_by_period(design.rows).sum())
        slopes = int(design.whitening.kept.sum())
        if 0 < events < ROWS_PER_TERM * slopes:
            setup.account.warnings.append(
                too_few_rows(cohort, design.name, slopes, counted(events, "event"))
            )


def check_support(
    support: RegimeSupport, setup: Setup, dose: bool, borrows: bool, outcome: str
) -> None:
    """State the assumptions, and warn of a regime about which the data say little.

    `outcome` is the noun for what is modelled after the covariates.
    """
    cohort = support.cohort
    setup.checks.rests_on = "outcome model"
    if cohort.roles.exposure is not None:
        setup.account.counts["leave the protocol"] = cohort.count(support.leaves)
        what = "Leaving the protocol" if support.is_protocol and not setup.regime else "Treatment"
        setup.account.assumptions.append(
            unconfounded(setup, f"{what} depends on prognosis only through the measured past.")
        )
    setup.account.assumptions.append(
        f"The models of the covariates and of the {outcome} are right."
    )
    if dose:
        warn_if_dose_is_extreme(support, setup)
        return
    check_positivity(support, setup, "always")
    if borrows:
        warn_if_few_follow(support, setup)


def check_formulas(
    support: RegimeSupport,
    setup: Setup,
    covariates: Mapping[str, LawFormula],
    outcome: LawFormula,
    pooled: bool,
) -> None:
    """`pooled` says that the models are fitted on subjects who were treated differently."""
    cohort, modelled = support.cohort, outcome.formula.expression.columns()
    for name, model in covariates.items():
        modelled |= model.formula.expression.columns() - {name}
    warn_if_rule_is_unmodelled(support, setup, modelled)
    require_subgroup_modelled(support, modelled)
    if cohort.roles.outcome in covariates:
        _outcome_precedes_treatment(cohort, setup)
    models = [*covariates.values(), outcome]
    if pooled or (cohort.joint and any(cohort.mentions_treatment(x.formula, "") for x in models)):
        _require_treatment_terms(support, models)


def _require_treatment_terms(support: RegimeSupport, models: Sequence[LawFormula]) -> None:
    """Models that are fitted on several treatments must read each one that the regime changes."""
    cohort = support.cohort
    given: list[np.ndarray | None] = [None] * len(cohort.each_treatment)
    if not support.is_random:
        given = [coded for _, coded in cohort.coding.apart(support.prescribed)]
    for alone, coded in zip(cohort.each_treatment, given, strict=True):
        changed = coded is None or cohort.any(np.abs(coded - alone.coded) > 0)
        blind = not any(alone.mentions_treatment(model.formula, "") for model in models)
        if blind and changed and len(alone.levels) > 1:
            raise SpecificationError(
                f"No model mentions the treatment {alone.roles.exposure!r}, yet they are fitted "
                "on subjects who were treated differently. That would assume that it has no "
                "effect. Add it to outcome=, and its lag to the covariates that it may change."
            )


def _outcome_precedes_treatment(cohort: Cohort, setup: Setup) -> None:
    """For an outcome that is a covariate too, and so comes before its row's treatment."""
    name, coded = cohort.roles.outcome, cohort.coded
    if cohort.any(np.abs(coded[:, -1] - coded[:, -2]) > 0):
        setup.account.warnings.append(
            DataWarning(
                f"The outcome {name!r} is among the covariates, so it is taken to precede its "
                "row's treatment. The last treatment then has no effect, and must not be in "
                f"outcome=. If {name!r} is measured after the treatment, make its previous value "
                "a column, and list that in covariates= instead."
            )
        )


def extrapolation(part: Part, last: int | None = None) -> str | None:
    """Words for a time, by default the horizon, at which nobody follows the regime."""
    model, timeline = simulated(part).linearised, part.setup.targets.timeline
    if not isinstance(model, LinearisedRisk) or timeline is None or model.followers is None:
        return None
    followers = model.followers[: 1 + (int(model.last) if last is None else last)]
    if followers.all():
        return None
    return (
        f"From {timeline.when(first(followers == 0))}, nobody at risk follows the regime"
        f"{part.place}. The {timeline.noun}s from then on rest on extrapolation by the models."
    )


def observed_range(cohort: Cohort, column: str) -> tuple[float, float]:
    low, high = cohort.extent(np.asarray(cohort.rows.column(column), float))
    return low - 1e-6 * (high - low), high + 1e-6 * (high - low)


def simulation_warnings(part: Part) -> Iterator[JaxCausalWarning]:
    problem = simulated(part)
    simulation, result, influence = problem.simulation, problem.result, part.solution.influence
    assert influence is not None
    fitted_laws = (*simulation.covariates, *simulation.outcomes)
    formulas = [fitted.encoder.formula.expression for fitted in fitted_laws]
    for name, share in result.outside.items():
        if share > FAR_OUTSIDE:
            text = f"{share:.0%} of the simulated values of {name!r} lie outside its observed range"
            if any("bs(" in formula.code and name in formula.columns() for formula in formulas):
                yield ModelWarning(f"{text}{part.place}, where a spline is held level.")
            else:
                part.setup.account.notes.append(
                    f"{text}: see natural_course(), and consider bounds=."
                )
    inflation = 1 + result.gradient.shape[1] / len(influence)  # by the noise in the gradient
    if inflation * (problem.noise(np.eye(1)) ** 2).sum() > 0.1 * (influence**2).sum() > 0:
        yield ModelWarning(
            f"Monte Carlo error is over a tenth of the variance{part.place}. The standard error "
            f"includes it. Raise simulations= from {simulation.size:,}."
        )
