"""Whom a fit to start-stop rows stands for, and whether some of them follow the regime."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.processes.treatment.chances import SEPARATED
from jaxcausal.processes.treatment.episodes import FEWEST_AT_ENTRY
from jaxcausal.processes.weights.episode_positivity import end_risks_at
from jaxcausal.processes.weights.episode_restraint import RestraintOnRows, Standing
from jaxcausal.processes.weights.population import Tilt, nobody_follows
from jaxcausal.processes.weights.quantiles import TRUNCATION_BY_PERIOD
from jaxcausal.processes.weights.time_varying import Weight, first_model
from jaxcausal.processes.weights.truncation import truncation_note
from jaxcausal.regimes.episode_support import SupportOnRows
from jaxcausal.regimes.known import Known, TreatmentFormula
from jaxcausal.regimes.observed_rows import on_observed_rows


def restraint_on_rows(
    cohort: Histories,
    setup: Setup,
    support: SupportOnRows,
    propensity: TreatmentFormula | None,
    factors: Sequence[Weight],
    *,
    tilt: Tilt | None,
    truncation: np.ndarray | None,
) -> RestraintOnRows | None:
    """For the `factors` that the `propensity` gives. A subgroup of covariates needs none."""
    members, first = support.members_by_level, cohort.dose[cohort.opens]
    if truncation is not None:
        note = functools.partial(_note_truncation, cohort, setup, truncation)
        setup.checks.of_solution.append(note)
    if tilt is None and members is None:
        return None if truncation is None else RestraintOnRows(truncation=truncation)
    levels = np.unique(first)
    if tilt is not None and len(levels) < max(len(cohort.cells.levels), 2):
        raise SpecificationError(
            "population='overlap' and trim= are about the choice among all the treatments at "
            f"entry, but column {cohort.roles.treatment!r} then has only "
            f"{', '.join(map(show, levels))}. Start follow-up when the treatment is chosen, or "
            "keep everyone, with truncate=."
        )
    setup.checks.of_solution.append(functools.partial(_require_followers, cohort, setup, support))
    restraint = RestraintOnRows(tilt=tilt, members=members, truncation=truncation)
    if isinstance(propensity, Known):
        stated = on_observed_rows(propensity, cohort.cells, "propensity")
        stated.require_defined(cohort.opens, cohort.rows.where, "propensity")
        return restraint.replace(
            known=np.array([stated.chance_of(x)[cohort.opens] for x in levels])
        )
    model = first_model(factors)
    if model is None or not model.regressions:
        raise IdentificationError(
            "That population needs a model of the treatment at entry, but fewer than "
            f"{FEWEST_AT_ENTRY} subjects{cohort.place} then differ from the rest. Estimate for "
            "everyone, or let among= read covariates alone."
        )
    return restraint.replace(treated=first == 1)


def _require_followers(
    cohort: Histories, setup: Setup, support: SupportOnRows, solution: Solution
) -> tuple[()]:
    """Some of the population must follow the regime for as long as any of it is left."""
    factor = Standing.of(setup, solution, len(cohort.members)).factor
    rows, cohort = support.counted[:, 0], cohort.cut_at(support.stop)
    stops = np.where(factor > SEPARATED, cohort.last_stop(rows), -np.inf)
    if (limit := stops.max()) == -np.inf:
        raise IdentificationError(nobody_follows(""))
    if ((cohort.event | cohort.competing) & rows[cohort.closes])[stops == limit].all():
        return ()
    if limit < cohort.horizon:
        time = f"{limit - cohort.clock.zero:.10g}"
        raise IdentificationError(
            f"Positivity fails: nobody in the population is followed on the regime after {time}. "
            f"Give a horizon of at most {time}."
        )
    end_risks_at(cohort, setup, limit, "nobody in the population is followed on the regime")
    return ()


def _note_truncation(
    cohort: Histories, setup: Setup, shares: np.ndarray, solution: Solution
) -> tuple[()]:
    if (found := solution.notes.get(TRUNCATION_BY_PERIOD)) is None:
        return ()
    limits, changed = found
    note = truncation_note(shares, limits[0, 0], cohort.count(changed[:, 0]))
    if (periods := changed.shape[1]) > 1:
        note += (
            f" That is in the first of {periods} stretches of time, each with its own quantiles."
        )
    setup.account.notes.append(note)
    return ()
