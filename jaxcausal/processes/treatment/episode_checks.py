"""Cautions about a model of treatment on start-stop rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataError, DataWarning, JaxCausalWarning
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.chances import Persistence
from jaxcausal.processes.weights.checks import missed_past
from jaxcausal.processes.weights.episode_positivity import rows_matter
from jaxcausal.wording import agreeing

BEYOND_CHANCE = 4.5  # standard errors
MATERIAL = 0.25  # an error in the log odds of treatment


def staggered_entry(cohort: Histories, reference: float) -> Iterator[DataWarning]:
    """Warns if entry is staggered, for a Cox model of treatment on the clock as given."""
    if np.ptp(cohort.entry) > 0:
        yield DataWarning(
            f"Entry is staggered{cohort.place}, and the model for treatment compares "
            f"subjects at the same {cohort.roles.start!r}. If treatment depends on the "
            "time since entry, that biases the estimate: count time from each entry."
        )
    if np.any(changed := _late_first_rows(cohort) & (cohort.dose != reference)):
        evidence = (
            f"{changed.sum()} {agreeing(changed.sum(), 'is', 'are')} off treatment {reference:g} "
            "from their first row"
        )
        problem = _treated_before_entry(cohort, changed, evidence)
        if rows_matter(cohort, changed):
            raise DataError(problem)
        yield DataWarning(problem)


def missed_past_treatment(
    cohort: Histories, process: Process, solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Whether a logistic model of the decisions misses that treatment tends to go on."""
    expected = scipy.special.expit(process.linear_predictor(solution.roots))
    after = process.rows.at_risk & ~cohort.opens & (np.roll(cohort.dose, 1) != 0)
    own = np.where(cohort.dose != 0, expected, 1 - expected)
    repeats, subject = ~cohort.changes[after], cohort.subject[after]
    chances = np.where(repeats, own[after], 1 - own[after])
    terms = (None, repeats, chances, chances * (1 - chances))
    found = Persistence(*(np.bincount(subject, x, len(cohort.cells.members)) for x in terms))
    yield from missed_past(cohort.cells, "propensity", found)


def refuse_prevalent_users(cohort: Histories, chance: np.ndarray) -> None:
    """Refuse late entrants who are treated on their first row too often to have only just started.

    The yardsticks are the model's `chance` by row, and (since a model can absorb the excess) twice
    the share who start among the other subjects. Neither counts if as many begin treated on time.
    """
    late, treated = _late_first_rows(cohort), cohort.dose != 0
    if not (late & treated).any() or not cohort.changes.any():
        return
    seen, punctual = treated[late].sum(), cohort.opens & ~late
    share = treated[cohort.opens].mean()
    spread = np.sqrt(share * (1 - share) * (1 / late.sum() + 1 / punctual.sum()))
    gap = seen / late.sum() - treated[punctual].mean()
    if share == 1 or (punctual.sum() >= 0.1 * late.sum() and gap < 2 * spread):
        return
    expected, variance = chance[late].sum(), chance[late] @ (1 - chance[late])
    others = (punctual, ~cohort.opens & ~np.roll(treated, 1))
    crude = 2 * late.sum() * max(treated[rows].mean() if rows.any() else 0.0 for rows in others)
    if seen > expected + max(BEYOND_CHANCE * np.sqrt(variance + 1), MATERIAL * variance):
        usual = expected
    elif seen > crude + 3 * np.sqrt(crude + 1):
        usual = crude / 2
    else:
        return
    if rows_matter(cohort, late & treated, 1 - usual / seen):
        evidence = (
            f"{seen} {agreeing(seen, 'is', 'are')} treated on their first row, where about "
            f"{usual:.0f} would start then"
        )
        raise DataError(_treated_before_entry(cohort, late & treated, evidence))


def _late_first_rows(cohort: Histories) -> np.ndarray:
    return cohort.opens & (cohort.start > cohort.entry.min())


def _treated_before_entry(cohort: Histories, rows: np.ndarray, evidence: str) -> str:
    return (
        f"Of the subjects{cohort.place} who enter late, {evidence} ({cohort.where(rows)}). "
        "Treatment that began before entry cannot be weighted or modelled. Remove those who were "
        "already treated, or add their earlier rows. If treatment was chosen at entry, count time "
        "from each entry."
    )
