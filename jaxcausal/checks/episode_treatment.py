"""Cautions about a model of treatment on start-stop rows."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy

from jaxcausal.checks.weights import missed_past
from jaxcausal.data.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import DataWarning, JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.processes import Process

BEYOND_CHANCE = 3.5  # standard errors
MATERIAL = 0.25  # a typical error in the log odds of treatment, or in standard deviations of a dose


def mostly_at_entry(cohort: Histories, reference: float) -> list[ModelWarning]:
    off = cohort.dose[cohort.opens] != reference
    if off.mean() <= 0.5:
        return []
    return [
        ModelWarning(
            f"{off.mean():.0%} of the subjects{cohort.place} are off treatment {reference:g} from "
            f"entry ({cohort.who(off)}). A Cox model describes so many tied departures poorly, "
            f"which can bias the estimate. {_IN_CONTINUOUS_TIME}"
        )
    ]


_IN_CONTINUOUS_TIME = (
    "If the first treatment was randomised, give Episodes arm= (for survival, with CoxMSM or "
    "RPSFTM). Otherwise analyse those who start alike, or use rows on a grid."
)


def staggered_entry(cohort: Histories, reference: float) -> Iterator[DataWarning]:
    """For a Cox model of treatment that runs on the clock as given."""
    if np.ptp(cohort.entry) > 0:
        yield DataWarning(
            f"Entry is staggered{cohort.place}, and the model for treatment compares "
            f"subjects at the same {cohort.roles.start!r}. If treatment depends on the "
            "time since entry, that biases the estimate: count time from each entry."
        )
    if np.any(changed := _late_first_rows(cohort) & (cohort.dose != reference)):
        yield _treated_before_entry(
            cohort, changed, f"{changed.sum()} are off treatment {reference:g} from their first row"
        )


def separation(
    cohort: Histories, process: Process, solution: Solution
) -> Iterator[PositivityWarning]:
    """For weights from a logistic model: the decisions at which one treatment was impossible."""
    rows = process.rows.at_risk
    own = solution.notes[process.design.name][0, : len(rows)]
    if np.any(certain := rows & (own > -1e-7)):
        yield PositivityWarning(
            f"Positivity fails{cohort.place}: the propensity model separates the data. On "
            f"{certain.sum()} rows (such as {cohort.where(certain)}) the other treatment was "
            "impossible. Restrict the population, merge rare levels, or use SNFTM."
        )


def misfit_on_rows(
    cohort: Histories, process: Process, solution: Solution
) -> Iterator[JaxCausalWarning]:
    """Whether a logistic or linear model misses past treatment, or the first rows."""
    rows, linear = process.rows.at_risk, process.linear_predictor(solution.roots)
    if process.link == "identity":
        expected, variance = linear, np.full(len(rows), np.var((cohort.dose - linear)[rows]))
    else:
        expected = scipy.special.expit(linear)
        variance = expected * scipy.special.expit(-linear)
        after = rows & ~cohort.opens & (np.roll(cohort.dose, 1) != 0)
        own = np.where(cohort.dose != 0, expected, 1 - expected)
        if found := list(
            missed_past(cohort.cells, "propensity", ~cohort.changes[after], own[after])
        ):
            yield from found
            return
        if found := list(_prevalent_users(cohort, rows, expected)):
            yield from found
            return
    first = rows & cohort.opens
    residuals = (cohort.dose - expected)[first]
    if not _miscalibrated(residuals, variance[first], linear[first], process.link == "identity"):
        return
    if cohort.roles.start is None:  # there are no other rows
        return
    start = quoted(cohort.roles.start)
    opening = f"I({start} == baseline({start}))"
    yield ModelWarning(
        f"The propensity model{cohort.place} does not describe the subjects' first rows (mean "
        f"treatment {cohort.dose[first].mean():.2f}, expected {expected[first].mean():.2f}, or "
        "another dependence on the covariates), which biases the estimate. If treatment was "
        "randomised at entry, or chosen differently then, give those rows terms of their own: "
        f'propensity="{opening} * ({process.rows.formula})". Remove anyone who was already '
        "treated before entry."
    )


def misfit_at_entry(
    cohort: Histories, process: Process, reference: float, solution: Solution
) -> Iterator[ModelWarning]:
    """Whether departures at entry depend on covariates as a Cox model says the later ones do."""
    from scipy.optimize import brentq

    first = process.rows.at_risk & cohort.opens
    off, linear = cohort.dose[first] != reference, process.linear_predictor(solution.roots)[first]
    if not 0 < off.mean() <= 0.5 or np.ptp(cohort.entry) > 0:  # these have warnings of their own
        return

    def chance(log_hazard: float) -> np.ndarray:
        return -np.expm1(-np.exp(np.minimum(linear + log_hazard, 30)))

    limits = (-linear.max() - 40, 10 - linear.min())
    expected = chance(brentq(lambda x: chance(x).sum() - off.sum(), *limits))
    if _miscalibrated(off - expected, expected * (1 - expected), linear):
        yield ModelWarning(
            f"{off.sum()} subjects{cohort.place} are off treatment {reference:g} from entry, and "
            f"the Cox model {process.rows.formula!r} does not describe who they are: it pools that "
            f"choice with later changes, which biases the estimate. {_IN_CONTINUOUS_TIME}"
        )


def _miscalibrated(
    residuals: np.ndarray, variance: np.ndarray, linear: np.ndarray, dose: bool = False
) -> bool:
    """Score tests of an intercept, and of a slope in the linear predictor, for these rows alone."""
    if variance.sum() < (1e-300 if dose else 1.0):
        return False
    directions = [np.ones_like(linear)]
    if np.ptp(linear) > 1e-6 * np.abs(linear).max():
        directions.append(linear - np.average(linear, weights=variance))
    least = max(BEYOND_CHANCE, MATERIAL * np.sqrt(len(linear) if dose else variance.sum()))
    spread = np.maximum(variance, residuals**2) if dose else variance
    return any(abs(residuals @ x) > least * np.sqrt(spread @ x**2) for x in directions)


def _late_first_rows(cohort: Histories) -> np.ndarray:
    return cohort.opens & (cohort.start > cohort.entry.min())


def _prevalent_users(
    cohort: Histories, decisions: np.ndarray, chance: np.ndarray
) -> Iterator[DataWarning]:
    """Late entrants who are treated on their first row too often to have only just started.

    The yardsticks are the model, and (since a model can absorb the excess) twice the share who
    start among the other subjects.
    """
    late, treated = _late_first_rows(cohort), cohort.dose != 0
    if not late.any() or not cohort.changes.any() or np.ptp(cohort.dose[cohort.opens]) == 0:
        return
    modelled = (chance * decisions)[late]
    expected, variance = modelled.sum(), modelled @ (1 - modelled)
    seen, others = treated[late].sum(), (cohort.opens & ~late, ~cohort.opens & ~np.roll(treated, 1))
    crude = 2 * late.sum() * max(treated[rows].mean() if rows.any() else 0.0 for rows in others)
    if seen > expected + max(3 * np.sqrt(variance + 1), MATERIAL * variance):
        usual = expected
    elif seen > crude + 2 * np.sqrt(crude + 1):
        usual = crude / 2
    else:
        return
    evidence = f"{seen} are treated on their first row, where about {usual:.0f} would start then"
    yield _treated_before_entry(cohort, late & treated, evidence)


def _treated_before_entry(cohort: Histories, rows: np.ndarray, evidence: str) -> DataWarning:
    return DataWarning(
        f"Of the subjects{cohort.place} who enter late, {evidence} ({cohort.where(rows)}). "
        "Treatment that began before entry cannot be weighted or modelled, which biases the "
        "estimate. Remove those who were already treated, or add their earlier rows. If treatment "
        "was assigned at entry, count time from each entry."
    )
