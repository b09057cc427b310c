"""The model of leaving a regime on start-stop rows, such as the assigned treatment."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.episode_formulas import require_baseline_numerator
from jaxcausal.checks.switching import check_progression
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.episodes.secondary_baseline import SecondaryBaseline
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.episode_events import CensoringCause, model_of
from jaxcausal.processes.loss.episodes import leaving_model
from jaxcausal.processes.treatment.episode_regimes import AT_ANY_MOMENT
from jaxcausal.processes.treatment.episode_terms import own_terms
from jaxcausal.processes.treatment.episodes import (
    WHICH_TIMING,
    AtRisk,
    Decisions,
    Timing,
    TreatmentKeywords,
    departures,
    first_changes,
    steady,
    timing_of,
    treatment_model,
    where_chosen,
)
from jaxcausal.processes.weights.episode_positivity import check_leavers
from jaxcausal.processes.weights.episodes import intercepts_of
from jaxcausal.processes.weights.time_varying import StabilisedWeight
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import agreeing

AS_OFTEN = 0.8  # the share of switches that bring news, over that of the other rows


def switch_timing(
    cohort: Histories, setup: Setup, support: RegimeSupport, propensity: ModelFormula
) -> Timing:
    """Off a grid, switches are at visits if they bring new values as often as other rows do.

    Otherwise they come at any moment, if most bring none.
    """
    if cohort.changes_at_visits:
        return "rows"
    text, _ = formula_of(propensity, cohort.cells, "propensity", ("binary",))
    news, later = ~steady(cohort, text, "propensity"), ~cohort.opens & ~cohort.idle_splits
    switches, others = (news[x[:, 0] & later] for x in (support.leaves, support.follows))
    at_visits = switches.any() and others.any() and switches.mean() >= AS_OFTEN * others.mean()
    if at_visits or not len(switches):
        return "rows"
    if switches.mean() > 0.5 and not others.any():
        raise IdentificationError(
            f"Every subject{cohort.place} whose covariates change switches then. If the new values "
            "were known first, nobody stands for them: use RPSFTM or IPE. If they were not, give "
            "timing='continuous'."
        )
    if switches.mean() > 0.5:
        raise SpecificationError(
            f"At {switches.sum()} of the {len(switches)} "
            f"{agreeing(len(switches), 'switch', 'switches')}{cohort.place} a covariate changes "
            f"too, so the data do not show whether its new value was known first. {WHICH_TIMING}"
        )
    if switches.any():
        setup.account.notes.append(
            f"At {switches.sum()} of the switches a covariate changes too, and its earlier value "
            "is used. If all come at visits, after the new value is known, give timing='rows'."
        )
    return "continuous"


def leaving_the_regime(
    cohort: Histories,
    setup: Setup,
    support: RegimeSupport,
    given: TreatmentKeywords,
    progression: str | None,
) -> CensoringCause:
    """Where subjects may leave a regime that some do leave: as a row starts, or at any moment."""
    leaves = support.leaves[:, 0]
    text, _ = formula_of(given.propensity, cohort.cells, "propensity", ("binary",))
    cohort.parse(text, "propensity")
    timing = timing_of(cohort, given, text)
    if timing == "continuous" and np.any(passive := leaves & ~cohort.changes & ~cohort.opens):
        raise SpecificationError(
            AT_ANY_MOMENT.format(place=cohort.place, where=cohort.where(passive))
        )
    at_risk = _at_risk(cohort, setup, support, dataclasses.replace(given, timing=timing))
    way = CensoringCause("propensity", text, at_risk, at_start=True)
    when = "at any moment" if timing == "continuous" else "only as a row starts"
    since = {}
    if progression is not None:
        baseline = SecondaryBaseline.of(cohort, progression, leaves)
        way = _after_progression(way, baseline, setup)
        since["time since progression"] = np.nan_to_num(
            cohort.start - baseline.time[cohort.subject]
        )
        when += " from progression on"
    rows, happens, sets = way.at_risk
    if sets is None:
        way = way._replace(own=own_terms(cohort, text, way.name, rows, happens * 1.0, since=since))
    setup.account.notes.append(f"Subjects may leave the regime {when}, and are censored then.")
    return way


def _at_risk(
    cohort: Histories, setup: Setup, support: RegimeSupport, given: TreatmentKeywords
) -> AtRisk:
    words = dataclasses.replace(setup.account, notes=[], counts={})  # those are about a treatment
    unsaid = dataclasses.replace(setup, account=words)
    return where_chosen(_off_regime(cohort, support), unsaid, given).at_risk


def _after_progression(
    way: CensoringCause, baseline: SecondaryBaseline, setup: Setup
) -> CensoringCause:
    """A Cox model then runs on the time since progression."""
    check_progression(baseline, setup)
    cohort, (rows, happens, sets) = baseline.cohort, way.at_risk
    setup.account.counts["progress"] = int(np.sum(~np.isnan(baseline.time)))
    if sets is not None:
        since = baseline.since()
        at_risk = departures(since, since.stop > 0, opens=since.start == 0)
        return way._replace(at_risk=at_risk, baseline=baseline)
    rows = rows & (cohort.start >= baseline.time[cohort.subject])
    if happens[rows].all():
        raise IdentificationError(
            f"Every row{cohort.place} that starts after progression is a switch, so rows are not "
            "visits at which one could stay. Use timing='continuous'."
        )
    return way._replace(at_risk=AtRisk(rows, happens))


def inverse_adherence(
    cohort: Histories, setup: Setup, support: RegimeSupport, way: CensoringCause
) -> StabilisedWeight:
    """One over the chance of having stayed on the regime so far."""
    if way.at_risk.risk_sets is None:
        model = model_of(cohort, setup, way)
        return StabilisedWeight(denominator=model, at_start=padded(way.at_risk.rows))
    if way.baseline is None:
        off = _off_regime(cohort, support)
        decisions = first_changes(off, np.ones_like(off.opens))
        model = treatment_model(off, setup, decisions, way.formula, way.name)
    else:
        since = way.baseline.since()
        model = treatment_model(since, setup, Decisions(way.at_risk), way.formula, way.name)
        setup.account.models[way.name] += "; in the time since progression"
    for regression in model.regressions:
        setup.checks.of_solution.append(
            functools.partial(check_leavers, cohort, setup, regression, True)
        )
    at_start = padded(model.rows.at_risk & (model.risk_sets is None))
    return StabilisedWeight(denominator=model, at_start=at_start, origin=way.origin(cohort))


def stabiliser(
    cohort: Histories,
    setup: Setup,
    support: RegimeSupport,
    weight: StabilisedWeight,
    formula: ModelFormula | None,
) -> StabilisedWeight:
    """The like of `weight` from a model that knows only time and baseline covariates.

    Progression and visits tell of prognosis. So this model covers all the time on the regime, and
    is Cox's unless the rows are on a grid.
    """
    on_rows = cohort.grid is not None and weight.denominator.risk_sets is None
    if formula is None:
        formula = intercepts_of(cohort, weight.denominator) if on_rows else "1"
    text, _ = formula_of(formula, cohort.cells, "numerator", ("binary",))
    require_baseline_numerator(cohort, text)
    used = cohort.parse(text, "numerator").expression.after_baseline()
    for name in (x for x in sorted(used) if cohort.grid is None and cohort.varies(x).any()):
        raise SpecificationError(
            f"The numerator uses {name!r}, which moves with each subject's own rows. Remove it: "
            "that model is Cox's, and its baseline hazard follows the time."
        )
    keywords = TreatmentKeywords(text, "rows" if on_rows else "continuous", None)
    at_risk = _at_risk(cohort, setup, support, keywords)
    setup.account.models["numerator"] = f"{'logistic' if on_rows else 'Cox'}, {text}"
    return StabilisedWeight(
        denominator=leaving_model(cohort, text, "numerator", at_risk),
        at_start=padded(at_risk.rows & on_rows),
    )


def _off_regime(cohort: Histories, support: RegimeSupport) -> Histories:
    """The cohort with its treatment recoded as 1 from the first departure on."""
    return dataclasses.replace(cohort, dose=1.0 - support.follows[:, 0])
