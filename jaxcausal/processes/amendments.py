"""What a pooled model of treatment or loss is given when the data show that it cannot do without.

Both amendments leave a model that was right as right as it was.
"""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.evidence import by_unit
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import Note
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import ModelWarning
from jaxcausal.formulas.regression import PeriodFormulas
from jaxcausal.formulas.syntax import Formula, quoted
from jaxcausal.models.laws import Law
from jaxcausal.processes.learners.cross_fitting import Learned
from jaxcausal.processes.names import is_numerator
from jaxcausal.processes.period_formulas import pooled_design
from jaxcausal.processes.treatment.chances import Treatment

MOST_EXPECTED = 12  # to do otherwise in a period in which nobody does
WORTH_A_FIT = 4  # the same at the other periods' rate, for the model's own number to be worked out

# Subjects by periods: the fitted chance of the treatment that each row had.
CHANCE_TAKEN = Note[Array]("chance taken")


class _Calibration(Model):
    """For each level, the rows that have it less those that are expected to, per subject."""

    treatment: Treatment

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        own = self.treatment.taken[None] == jnp.arange(self.treatment.levels)[:, None, None]
        chances = self.treatment.chances(solve, weights[:, None])
        solve.note(CHANCE_TAKEN, self.treatment.own(chances))
        return (own - chances).sum(axis=2) @ weights


def amended(
    cohort: Cohort,
    setup: Setup,
    model: Any,
    formula: Formula,
    rows: np.ndarray,
    taken: np.ndarray,
    family: str | None = None,
    levels: int = 2,
) -> tuple[Formula, np.ndarray]:
    """The formula with an intercept that it plainly lacks, and the rows less the certain periods.

    `taken` is the position of each row's level. Without a `family` it marks those who leave, and a
    period is certain only if nobody does.
    """
    name, time = formula.model, cohort.roles.time
    by_period = isinstance(model, PeriodFormulas) or (time and formula.without_intercepts_by(time))
    if by_period or not setup.will_fit or not cohort.any(rows):
        return formula, rows

    def fitted() -> Solution:
        design = pooled_design(cohort, model, formula, rows)[1]
        law = Law(design=design, response=taken * 1.0, family=family or "binary", levels=levels)
        trial = _Calibration(treatment=Treatment(taken=taken * 1, levels=levels, law=law))
        return Problem(trial, cohort.subjects.weights[cohort.members], cohort.devices).solve({})

    removed = "1" not in map(str, formula.terms) and not isinstance(model, Learned)
    if removed and not is_numerator(name) and _is_miscalibrated(cohort, fitted()):
        setup.account.warnings.append(
            ModelWarning(
                f"The {name} model{cohort.place} has no intercept, and the data plainly need one: "
                f"without it the weights would not average 1. It was fitted with one, as "
                f"'{formula.text} + 1'. Check that it lacks no other term."
            )
        )
        formula = cohort.parse(f"{formula.text} + 1", name)
    while (alike := _alike(cohort, rows, taken, levels, family is None)).any():
        if not (solution := fitted()).solved:
            break
        expected = cohort.by_period(rows * (1 - solution.notes[CHANCE_TAKEN]))
        if not (certain := alike & (expected > MOST_EXPECTED)).any():
            break
        if not cohort.any(rows & ~certain):
            return cohort.parse(f"{formula.text} + C({quoted(str(time))})", name), rows
        rows = rows & ~certain
        when = " and".join(cohort.period(int(m)) for m in np.flatnonzero(certain))
        setup.account.notes.append(
            f"All do the same{when}, so the {name} model takes that as certain."
        )
    return formula, rows


def _is_miscalibrated(cohort: Cohort, solution: Solution) -> bool:
    if not solution.solved or solution.influence is None:
        return False
    se = np.array([np.linalg.norm(by_unit(cohort, x)) for x in solution.influence.T])
    return bool(np.any(np.abs(solution.targets) > np.maximum(5 * se, 1e-6)))


def _alike(
    cohort: Cohort, rows: np.ndarray, taken: np.ndarray, levels: int, staying: bool
) -> np.ndarray:
    """The periods in which all do the same, though at the other periods' rate some would not."""
    counts = np.array([cohort.by_period(rows & (taken == level)) for level in range(levels)])
    sizes, level = counts.sum(axis=0), counts.argmax(axis=0)
    otherwise = (sizes.sum() - counts.sum(axis=1)[level]) / np.maximum(sizes.sum() - sizes, 1)
    alike = (counts.max(axis=0) == sizes) & (sizes * otherwise > WORTH_A_FIT)
    return np.asarray(alike & (level == 0) if staying else alike)
