"""An instrument in place of the treatment: reading it, its strength, and who complies with it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.notes import Note
from jaxcausal.engine.resampling import Sample
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    JaxCausalWarning,
    ModelWarning,
    SpecificationError,
)
from jaxcausal.estimators.nested.blips import FormulaBlip
from jaxcausal.estimators.nested.equations import StackedEquations
from jaxcausal.formulas.expression import Column
from jaxcausal.results.intervals.inference import WEAK

STRONG = 104.7  # the first-stage F from which Wald's 95% interval covers (Lee and others 2022)
SHARES = ("compliers", "always_takers", "never_takers")
MISSED_Z = 4.5
MISSED_CORRELATION = 0.05


class InstrumentRows(NamedTuple):
    """Subjects by periods."""

    weights: Array  # in the estimating equation, and 0 outside the risk set
    residual: Array  # the instrument less its expectation


INSTRUMENT_ROWS = Note[InstrumentRows]("instrument rows")
# For a multiplicative model, by step of the search: where the equation changes sign, or infinity.
INSTRUMENT_ROOTS = Note[Array]("instrument roots")


def read(
    cohort: Cohort, setup: Setup, name: str, risk: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The instrument as numbers, and the rows among `risk` on which it is assigned."""
    if name == cohort.roles.outcome:
        raise SpecificationError(f"The outcome {name!r} cannot be the instrument.")
    column = cohort.rows.column(name, labels=True) if name in cohort.rows.names else None
    if isinstance(column, pd.Categorical):
        values = _from_labels(cohort, setup, name, column, risk)
    else:
        values = cohort.numbers(name, risk, "instrument")
    if cohort.any(risk[:, 1:]) and not cohort.any(risk & (values != values[:, :1])):
        risk = risk & (np.arange(risk.shape[1]) == 0)  # later, the past determines it
        setup.account.notes.append(
            f"The instrument {name} never changes within a subject, so it is taken to be assigned "
            "once, at baseline."
        )
    if name == cohort.roles.arm:
        setup.account.notes.append("The arm is the instrument, so the arms are fitted jointly.")
    setup.account.assumptions.append(
        "The effect in the treated does not depend on the instrument. Failing that, a Wald ratio "
        "is still the effect in compliers if there are no defiers."
    )
    setup.account.remedies["blip"] = (
        f"The instrument {name!r} may predict the treatment too weakly, or not separate the blip's "
        "terms; a multiplicative model can also be incompatible with the data. Use fewer terms or "
        "the identity link, or jc.iv_bounds for a binary outcome."
    )
    return values, risk


def _from_labels(
    cohort: Cohort, setup: Setup, name: str, column: pd.Categorical, risk: np.ndarray
) -> np.ndarray:
    chosen = risk[cohort.present]
    cohort.rows.require(column, chosen, Column(name), "The instrument")
    levels = sorted(cohort.distinct(np.asarray(column[chosen], object)), key=show)
    if len(levels) > 2:
        raise DataError(
            f"The instrument {name!r} has {len(levels)} labels, such as {show(levels[2])!r} ("
            f"see {cohort.where(risk)}). Give it two, or code it as a number."
        )
    if name == cohort.roles.arm and show(levels[-1]) == show(cohort.subjects.control):
        levels.reverse()
    setup.account.notes.append(f"The instrument is 1 where {name} is {show(levels[-1])}.")
    return cohort.spread(np.asarray(column == levels[-1]), 0.0)


def prepared(equations: StackedEquations) -> StackedEquations:
    """Keep what the diagnostics need, and start a multiplicative model near a root.

    With an instrument that equation need not be monotone, and it can fade to zero at infinity, so
    Newton's method from zero may run away from a root. The start is the sign change nearest to zero
    along the first parameter, within the model's `search` if it has one.
    """
    model, solve, at_risk = equations.model, equations.solver, equations.at_risk
    blip, residual = model.blip, equations.residual
    solve.note(INSTRUMENT_ROWS, InstrumentRows(at_risk, residual))
    if not (isinstance(blip, FormulaBlip) and blip.multiplicative) or equations.restriction:
        return equations
    index, axis = residual * blip.columns[0], jnp.eye(blip.start.size)[0]
    if model.outcome is not None:
        index -= model.outcome.predict(model.outcome.project(index, solve.uniform))
    reach = jnp.maximum(1.0, solve.uniform @ jnp.abs(blip.effects(axis)).sum(axis=1))
    grid = jnp.sinh(jnp.linspace(-2.5, 2.5, 40)) / reach
    if model.search is not None:
        grid = jnp.linspace(model.search[0], model.search[1], len(grid)) / blip.units[0, 0]

    def moment(value: Array) -> Array:
        blipped_down = at_risk * blip.remove(value * axis, model.follow_up.outcome)
        return (index * blipped_down).sum() / blipped_down.sum()

    values = jax.lax.map(moment, grid)
    between = grid[:-1] - values[:-1] * jnp.diff(grid) / jnp.diff(values)
    roots = jnp.where(values[:-1] * values[1:] < 0, between, jnp.inf)
    solve.note(INSTRUMENT_ROOTS, roots)
    nearest = jnp.nan_to_num(roots[jnp.argmin(jnp.abs(roots))], posinf=0.0)
    start = jax.lax.stop_gradient(nearest) * axis
    return dataclasses.replace(equations, model=model.replace(blip=blip.replace(start=start)))


class FirstStage:
    """The weighted regression of treatment on the instrument, over one part's rows at risk."""

    def __init__(self, part: Part) -> None:
        self.part, self.fetch = part, part.problem.fetch
        self.rows = self.fetch(part.model.risk)
        self.subject, self.period = np.nonzero(self.rows)
        noted = part.solution.notes[INSTRUMENT_ROWS]
        self.weights, self.residual = noted.weights[self.rows], noted.residual[self.rows]

    def strength(self, sample: Sample) -> float:
        """The robust F of the combination of the blip's terms that is predicted worst.

        It has the form of the rank statistic of Kleibergen and Paap (2006).
        """
        model, rows = self.part.model, self.rows
        blip = getattr(model.blip, "shift", None) or model.blip
        terms = (
            self.fetch(blip.columns, 1) if isinstance(blip, FormulaBlip) else 1.0 + 0 * rows[None]
        )
        taken = np.cumsum((terms * self.fetch(blip.dose))[..., ::-1], axis=-1)[..., ::-1][:, rows]
        terms, assignment = terms[:, rows], model.assignment
        models = [model.outcome, assignment.linear, getattr(assignment.binary, "design", None)]
        designs = [design for design in models if design is not None]
        groups = self.period * any(design.per_period for design in designs)
        controls = np.concatenate([terms, *(self.fetch(d.columns, 1)[:, rows] for d in designs)])
        controls, taken, instruments = (
            self._centred(x, groups) for x in (controls, taken, terms * self.residual)
        )
        taken, instruments = (self._less(x, controls) for x in (taken, instruments))
        noise = self._less(taken, instruments)
        instruments = _whitener(self._gram(instruments, instruments)) @ instruments
        scaling = _whitener(self._gram(noise, noise) + 1e-10 * self._gram(taken, taken))
        left, values, right = np.linalg.svd(self._gram(instruments, scaling @ taken))
        scores = self.weights * (left[:, -1] @ instruments) * (right[-1] @ scaling @ noise)
        variance = self._variance(scores, sample)
        return float(values[-1] ** 2 / variance) if variance > 1e-12 * values[-1] ** 2 else np.inf

    def misses_the_past(self, sample: Sample) -> bool:
        """Whether lag(instrument) or lag(treatment) plainly belongs in the instrument's model."""
        model, later = self.part.model, self.period > 0
        for values in (model.assignment.value, model.blip.dose) if self.part.any(later) else ():
            before = self.fetch(values)[self.subject, self.period - 1] * later
            pair = np.stack([self._centred(before[None], self.period)[0], self.residual * later])
            gram, variance = (
                self._gram(pair, pair),
                self._variance(self.weights * pair.prod(0), sample),
            )
            least = max(MISSED_Z**2 * variance, MISSED_CORRELATION**2 * gram[0, 0] * gram[1, 1])
            if variance > 1e-24 and gram[0, 1] ** 2 > least:
                return True
        return False

    def compliance(self) -> tuple[_Compliance, np.ndarray] | None:
        """The model of the compliance shares with their values, if both columns have two levels."""
        model = self.part.model
        z, dose = self.fetch(model.assignment.value)[self.rows], self.fetch(model.blip.dose)
        levels = self.part.distinct(dose[self.rows], most=3)
        p = z - self.residual
        if len(levels) != 2 or levels[0] or self.part.any((z != 0) & (z != 1) | (p < 0) | (p > 1)):
            return None
        uptake = self.part.total(np.array(_uptake(self.weights, z, p, dose[self.rows] != 0)))
        uptake = uptake[:, 0] / uptake[:, 1]
        order = np.argsort(uptake)
        matrix = np.array([[-1.0, 1], [1, 0], [0, -1]])[:, order]
        return _Compliance(model=model, matrix=matrix), matrix @ uptake + [0, 0, 1]

    def _gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return self.part.total((left * self.weights) @ right.T)

    def _less(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        gram = self._gram(columns, columns)
        return values - np.linalg.lstsq(gram, self._gram(columns, values), 1e-12)[0].T @ columns

    def _centred(self, values: np.ndarray, groups: np.ndarray) -> np.ndarray:
        count = self.rows.shape[1]
        sums = [np.bincount(groups, self.weights * x, count) for x in (1.0, *values)]
        totals = self.part.total(np.array(sums))
        return values - (totals[1:] / np.maximum(totals[0], 1e-300))[:, groups]

    def _variance(self, scores: np.ndarray, sample: Sample) -> float:
        influence = self.part.everyone(np.bincount(self.subject, scores, len(self.rows)))
        return sample.covariance(influence[:, None], self.part.members)[0, 0]


def _whitener(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, 1e-14 * values[-1] + 1e-300))).T


def _uptake(weights: Array, z: Array, p: Array, treated: Array) -> list[list[Array]]:
    """At each level of the instrument, the inverse-probability totals of the treated and of all."""
    inverse = weights / (z * p + (1 - z) * (1 - p) + 1e-12)
    return [[(inverse * at * treated).sum(), (inverse * at).sum()] for at in (1 - z, z)]


class _Compliance(Model):
    """With no defiers, those treated at the level that discourages treatment always take it."""

    model: Any
    matrix: Array = shared()  # from the uptake at each level to the shares

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        self.model.solved(solve, weights, sensitivity)
        z, (at_risk, residual) = self.model.assignment.value, solve.notes[INSTRUMENT_ROWS]
        p = jnp.where(self.model.risk, z - residual, 0.5)
        uptake = jnp.array(_uptake(at_risk, z, p, self.model.blip.dose != 0))
        return self.matrix @ (uptake[:, 0] / uptake[:, 1]) + jnp.array([0.0, 0, 1])


def plausible(part: Part, term: str | None) -> np.ndarray:
    """Values of psi on the scale of the outcome, to search when inverting the test.

    A weak instrument can put the estimate so far away, with so large an error, that a grid in
    standard errors steps over all the values that the test rejects.
    """
    blip = part.model.blip
    unit = np.linalg.norm(np.asarray(blip.units)[blip.terms.index(term)])
    return unit * np.sinh(np.linspace(-5, 5, 72))


def compliance(part: Part) -> Part:
    """The shares of compliers, always-takers and never-takers."""
    found = FirstStage(part).compliance()
    if found is None:
        raise SpecificationError(
            "Compliance shares need an instrument and a treatment with two levels each, and "
            "probabilities of the instrument between 0 and 1."
        )
    return part.derive(found[0], [Label(name) for name in SHARES])


def review(part: Part, name: str, sample: Sample) -> Iterator[JaxCausalWarning]:
    """Note the instrument's strength and the compliance shares, and give the warnings due."""
    stage, notes = FirstStage(part), part.setup.account.notes
    if stage.misses_the_past(sample):
        text = (
            f"The instrument {name!r} depends{part.place} on the last period's instrument or "
            "treatment in a way that its propensity model misses"
        )
        remedy = "Add lag() of both to propensity=, with an intercept for each period."
        if part.setup.checks.rests_on != "either":
            raise SpecificationError(f"{text}, which biases psi. {remedy}")
        yield ModelWarning(f"{text}, so psi rests on the outcome model alone. {remedy}")
    _require_one_root(part)
    strength = stage.strength(sample)
    notes.append(f"Instrument strength: first-stage F = {strength:.4g}.")
    part.setup.targets.inverts_its_test = strength < STRONG
    if found := stage.compliance():
        shares = (
            f"{abs(x):.1%} {n.replace('_', '-')}" for n, x in zip(SHARES, found[1], strict=True)
        )
        notes.append(f"If there are no defiers: {', '.join(shares)}.")
    if strength < WEAK:
        yield IdentificationWarning(
            f"The instrument {name!r} is weak{part.place}: its first-stage F is {strength:.3g}, "
            f"below {WEAK:g}, so the estimate is fragile and leans towards the confounded one. "
            "Report its interval, which stays valid."
        )


def _require_one_root(part: Part) -> None:
    """The data cannot choose between the roots of a multiplicative model."""
    roots, blip = part.solution.notes.get(INSTRUMENT_ROOTS), part.model.blip
    if roots is None or len(blip.terms) > 1:
        return
    values = np.sort(roots[np.isfinite(roots)] * float(np.asarray(blip.units)[0, 0]))
    if len(values) > 1:
        raise IdentificationError(
            f"The multiplicative model has several roots{part.place}, near "
            f"{', '.join(f'{x:.2g}' for x in values)}, and the data do not choose between them. If "
            "you know a range that holds psi and only one of them, give it as search=(low, high). "
            "Or use link='identity', which has one root."
        )
    if part.model.search is not None and not len(values):
        raise IdentificationError(
            f"The multiplicative model has no root{part.place} within search=. Widen that range."
        )
