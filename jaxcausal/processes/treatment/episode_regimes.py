"""The weights for staying on a regime, on start-stop rows."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.positivity import BY_OVERLAP
from jaxcausal.checks.rules import refuse_current_treatment
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.episode_grace import check_grace_period, weight_in_time
from jaxcausal.processes.treatment.episodes import (
    Decisions,
    TreatmentKeywords,
    treatment_decisions,
    treatment_model,
)
from jaxcausal.processes.weights.episode_positivity import (
    Unsupported,
    certain_rows,
    weights_on_reaching,
)
from jaxcausal.processes.weights.episodes import inverse_propensity
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.processes.weights.time_varying import StatedWeight, Weight
from jaxcausal.regimes.episode_support import SupportOnRows
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.observed_rows import on_observed_rows
from jaxcausal.regimes.support import RegimeSupport

AT_ANY_MOMENT = (
    "Treatment{place} may change at any moment, so nobody has a chance of changing just when "
    "the regime says ({where}). Give a regime that keeps each subject's first treatment. If "
    "treatment is chosen as each row starts, say timing='rows'."
)


def regime_over_propensity(
    cohort: Histories, setup: Setup, support: SupportOnRows, given: TreatmentKeywords, until: float
) -> list[Weight]:
    """The chance of the treatment so far under the regime, over that in the data.

    The regime must be possible on the rows that start before `until`.
    """
    propensity, follows = given.propensity, support.follows[:, 0]
    counted, decisions, model = follows & ~cohort.idle_splits, None, None
    if not cohort.changes.any():
        setup.account.notes.append("Nobody changes treatment, so it is chosen once, at entry.")
        counted = follows & cohort.opens
    grace, at_any_moment = support.grace, False
    natural = np.zeros_like(follows) if grace is None else grace.natural
    counted = counted & ~natural
    if np.ptp(cohort.dose) > 0 and propensity is not None and not isinstance(propensity, Known):
        cohort.require_binary(
            "IPW on Episodes", "For other levels, use jc.IPCW, or fit episodes.to_panel(width)."
        )
        decisions = treatment_decisions(cohort, setup, given)
        at_any_moment = decisions.at_risk.risk_sets is not None
    factors: list[Weight] = []
    if np.ptp(cohort.dose) == 0:
        free = np.zeros_like(follows)
    elif isinstance(propensity, Known):
        own = _known_chances(cohort, setup, propensity, counted)
        factors.append(StatedWeight(stated=padded(1 / own), counted=padded(counted)))
        taken = on_observed_rows(propensity, cohort.cells, "propensity").chance_of(cohort.dose)
        free = ~cohort.opens | (taken < 1)
    elif propensity is None or decisions is None:
        raise SpecificationError(
            f"The treatment {cohort.roles.treatment!r} varies{cohort.place}, so give propensity= "
            "a formula for it."
        )
    elif grace is not None and at_any_moment and (natural.any() or support.is_random):
        check_grace_period(cohort, setup, grace, follows, at_any_moment=True)
        return [weight_in_time(cohort, setup, grace, decisions, propensity)]
    else:
        _require_constant(cohort, support, decisions)
        weight = inverse_propensity(cohort, setup, decisions, propensity, follows)
        weight = weight.replace(natural=padded(natural)) if natural.any() else weight
        factors, model = [weight], weight.denominator
        free = decisions.at_risk.rows | (decisions.at_risk.risk_sets is not None)
    if grace is not None:
        check_grace_period(cohort, setup, grace, follows, at_any_moment=at_any_moment)
    wanted = support.prescription.chance_of(cohort.dose)
    asked = support.at_risk[:, 0] & (wanted < 1) & (support.h > 0)
    if support.is_random:
        asked &= ~cohort.idle_splits if cohort.changes.any() else cohort.opens
    missed = asked * (1 - wanted) * support.h
    setup.checks.of_solution.append(
        functools.partial(_check_choices, cohort, setup, model, missed, free, until)
    )
    if not support.is_random:
        return factors
    stated = StatedWeight(stated=padded(wanted), counted=padded(counted))
    if isinstance(regime := support.regime, MixedRegime):
        if decisions is None or isinstance(regime.observed, Known):
            raise SpecificationError(
                "On Episodes, a MixedRegime needs a treatment that varies, and formulas for "
                "propensity= and observed=. For stated chances, use jc.RandomRegime."
            )
        usual = treatment_model(cohort, setup, decisions, regime.observed, "observed")
        stated = stated.replace(usual=usual, share=regime.h)
    return [*factors, stated]


def _known_chances(cohort: Histories, setup: Setup, known: Known, rows: np.ndarray) -> np.ndarray:
    """The stated chance of each row's own treatment; 1 outside `rows`."""
    refuse_current_treatment(cohort.cells, known, "propensity")
    chances = on_observed_rows(known, cohort.cells, "propensity")
    chances.require_defined(rows, cohort.rows.where, "propensity")
    own = np.where(rows, chances.chance_of(cohort.dose), 1.0)
    if np.any(bad := own <= 0):
        raise DataError(
            f"The known chance of the treatment that was taken is 0 for {cohort.where(bad)}. "
            "Correct the probability or the treatment."
        )
    setup.account.models["propensity"] = "known"
    return own


def _require_constant(cohort: Histories, support: RegimeSupport, decisions: Decisions) -> None:
    """In continuous time, a regime can only keep the treatment that it gives at entry."""
    if decisions.at_risk.risk_sets is None:
        return
    if support.is_random:
        moves = ~cohort.opens
    else:
        levels = np.asarray(support.prescription.levels)
        moves = support.at_risk[:, 0] & ~cohort.opens & (levels != np.roll(levels, 1))
    if moves.any():
        raise SpecificationError(
            AT_ANY_MOMENT.format(place=cohort.place, where=cohort.where(moves))
        )


def _check_choices(
    cohort: Histories,
    setup: Setup,
    model: Process | None,
    missed: np.ndarray,
    free: np.ndarray,
    until: float,
    solution: Solution,
) -> Iterator[PositivityWarning]:
    """`missed` is the regime's chance of another treatment than each row's. Some are `free`."""
    certain, weights = np.zeros_like(free), missed
    if model is not None:
        weights = missed * weights_on_reaching(cohort, model, solution)
        for regression in model.regressions:
            certain |= certain_rows(regression, solution)
    has_choice = np.ptp(cohort.dose[cohort.opens]) > 0 and np.any(cohort.opens & free & ~certain)
    offers_tilt = has_choice and cohort.arm is None and POPULATION not in solution.notes
    asks = f"the regime may ask for another {cohort.roles.treatment!r}"

    def no_choice(count: int, rows: str) -> str:
        return (
            f"nobody stands for some subjects. On {rows} {asks}, but in the data nobody has a "
            "choice there, as when a treatment never stops."
        )

    def no_chance(count: int, rows: str) -> str:
        return (
            f"the propensity model separates the data. On {rows} {asks}, which had almost no "
            "chance."
        )

    for rows, problem, remedy in (
        (~free, no_choice, "Give a regime that they could follow."),
        (
            certain,
            no_chance,
            "Restrict the population, merge rare levels, or give a regime that they could follow.",
        ),
    ):
        rows = rows & (missed > 0)
        if offers_tilt and not np.any(rows & ~cohort.opens):
            remedy += BY_OVERLAP
        found = Unsupported(cohort, rows, cohort.start, weights, problem, remedy)
        yield from found.check(setup, until, solution)


def require_followers(cohort: Histories, support: RegimeSupport, where: str) -> None:
    if support.subgroup is not None and support.follows.any() and not support.counted.any():
        raise IdentificationError(
            f"Nobody{where} with {support.subgroup.text} follows the regime from entry, nor does "
            "anyone who could stand for them. Widen among=, or give a regime that they follow."
        )
    if not support.follows.any():
        raise IdentificationError(
            f"Nobody{where} follows the regime from entry: the first treatment (column "
            f"{cohort.roles.treatment!r}) is never the one that it gives. To keep each arm on "
            "its own treatment, give regime= a dict by arm, or use jc.IPCW(regime='assigned')."
        )
