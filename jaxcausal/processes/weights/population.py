"""Whom a fit stands for: each subject counts for a tilt h, which is 1 unless the fit says more.

A subgroup makes it 0 or 1. Overlap weights and trimming make it a function of the fitted chances of
the first treatment. Nothing here depends on the layout of the data.
"""

from __future__ import annotations

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.stepped import Stepped
from jaxcausal.data.layout import Members
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.notes import Note, Notes
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.programs import WEIGHTS
from jaxcausal.engine.solver import Solver, tangent_only
from jaxcausal.errors import IdentificationError
from jaxcausal.processes.treatment.chances import SEPARATED

# By subject: the tilt h that the propensity gives. `population_of` adds any subgroup.
POPULATION = Note[Array]("population")
# By subject, under trimming: the log odds of their least chance, less those of the limit.
MARGIN = Note[Array]("margin of trimming")

ROUNDING = 1e-9  # of a margin, so that a chance that is stated to be the limit is kept
# How far each way, in log odds, a step is spread for its derivative: n^(-1/3) times the first.
WINDOW, WIDEST = 4.0, 0.7


class Tilted(NamedTuple):
    """By subject, the two factors of h."""

    smooth: Array
    kept: Array

    @property
    def h(self) -> Array:
        return self.smooth * self.kept


class Tilt(Stepped):
    """h = 1 / sum_k (1 / e_k) for the `overlap` population, and 0 if any e_k is below `trim`."""

    overlap: bool = static()
    trim: Array | None = shared(default=None)
    margins: Array | None = None  # by subject, under trimming: those of the fit, once `is_held`
    units: Array = shared(default=1.0)  # how many independent ones the study has
    is_held: Array = shared(default=False)

    def of(self, solve: Solver, chances: Array, weights: Array) -> Tilted:
        """`chances` are those of the first treatment, as levels by subjects."""
        least, floor = chances.min(axis=0), 10 * np.sqrt(jnp.finfo(chances.dtype).tiny)
        smooth = kept = jnp.ones_like(least)
        if self.overlap:
            smooth = (least > floor) / (1 / jnp.maximum(chances, floor)).sum(axis=0)
        if self.trim is not None:
            margins = logit(jnp.clip(least, floor, 0.5)) - logit(self.trim) + ROUNDING
            kept = self._kept(solve, margins, weights)
        solve.note(POPULATION, h := smooth * kept)
        solve.require_information(lambda: ((weights > 0) & (h > SEPARATED)).any())
        return Tilted(smooth, kept)

    def held(self, notes: Notes) -> Self:
        return self if self.trim is None else self.replace(margins=notes[MARGIN], is_held=True)

    def _kept(self, solve: Solver, margins: Array, weights: Array) -> Array:
        """Exactly 0 or 1, with the derivative of a smooth step, as who is kept is estimated too."""
        assert self.margins is not None
        solve.note(MARGIN, margins)
        fixed = jax.lax.stop_gradient(jnp.where(self.is_held, self.margins, margins))
        shares = jax.lax.stop_gradient(weights)
        spread = jnp.sqrt(shares @ (fixed - shares @ fixed) ** 2)
        width = jnp.minimum(WINDOW * self.units ** (-1 / 3), WIDEST) * jnp.clip(spread, 1e-3, 1.0)

        def step(margins: Array) -> Array:
            """The integral of Epanechnikov's kernel, less a half."""
            x = jnp.clip(margins / width, -1.0, 1.0)
            return 0.75 * x - 0.25 * x**3

        moved = step(margins) - step(fixed)
        return (fixed >= 0) + jnp.where(self.is_held, moved, tangent_only(moved))


def independent_units(cohort: Members) -> float:
    """The subjects, or the clusters, that have some weight."""
    subjects, members = cohort.subjects, cohort.everyone(cohort.members)
    return float(len(np.unique(subjects.sample.units[members[subjects.weights[members] > 0]])))


def require_population(solution: Solution, setup: Setup, cohort: Members) -> None:
    """Refuse a tilt that leaves nobody, before that shows as a failure of some other equation."""
    tilt, inside = solution.notes.get(POPULATION), setup.checks.subgroup
    if tilt is None or cohort.any(np.isnan(tilt)):
        return
    counted = (tilt > SEPARATED) & (cohort.subjects.weights[cohort.members] > 0)
    if not cohort.any(counted if inside is None else counted & inside):
        whom = "subject" if inside is None else "subject in the subgroup"
        raise IdentificationError(
            f"Positivity fails: by the propensity model, no {whom} had enough chance of every "
            "treatment at entry to be in the population. If you gave trim=, make it smaller. Leave "
            "out of the model any term that only records the treatment. To extrapolate by a model "
            "of the outcome, use ICE or GFormula."
        )
    followers = next((solution.notes[x] for x in WEIGHTS if x in solution.notes), None)
    if not solution.solved and followers is not None and not cohort.any(followers != 0):
        raise IdentificationError(nobody_follows(""))


def nobody_follows(when: str) -> str:
    return (
        f"Positivity fails: nobody in the population follows the regime{when}. Give a smaller "
        "trim=, or population='overlap' in its place."
    )


def tilt_of(part: Part) -> np.ndarray:
    """Each subject's h from the propensity alone, or ones."""
    noted = part.solution.notes.get(POPULATION)
    return np.ones(len(part.problem.fetch(part.problem.sampling))) if noted is None else noted


def population_of(part: Part) -> np.ndarray:
    """Each subject's h, with any subgroup, but without the sampling weight."""
    inside = part.setup.checks.subgroup
    return tilt_of(part) if inside is None else tilt_of(part) * inside
