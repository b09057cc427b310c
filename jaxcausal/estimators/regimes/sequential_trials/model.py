"""A weighted logistic model of the hazard, pooled over trials, and the risk that it gives.

The engine's joint pass cannot follow the loop over tiles. But a curve depends on the weights only
through each subject's own terms and through the hazard's coefficients, so one sweep gives the risks
with their slopes in both.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd

from jaxcausal.analysis.timeline import RiskModel, Timeline, risk_sets_of
from jaxcausal.engine import programs
from jaxcausal.engine.arrays import Array, by_subject, descriptive, shared
from jaxcausal.engine.notes import RISK_WEIGHTS, Note
from jaxcausal.engine.solver import Mode, Settings, Solver, in_batches, tangent_only
from jaxcausal.estimators.regimes.sequential_trials.design import TrialDesign
from jaxcausal.estimators.regimes.sequential_trials.hazard import (
    HazardRows,
    PooledHazard,
    TrialWeights,
)
from jaxcausal.estimators.regimes.sequential_trials.population import Population
from jaxcausal.estimators.regimes.sequential_trials.tiles import Tiling
from jaxcausal.estimators.regimes.sequential_trials.weights import (
    CensoringFactor,
    LogFactors,
    SwitchingFactor,
)
from jaxcausal.processes.confounding.bias import Bias

EVENT_HAZARD, COMPETING_HAZARD = "outcome", "competing"
BIASED_HAZARD = "outcome (under eta)"
WIDEST_RANGE = 600.0  # of one subject's log weights, for their exponentials to be held
PASSING_CELLS = 2**23  # subject-periods, by the backward passes that are taken at once


class LogWeights(NamedTuple):
    """A row's log weight in a trial is `through` its period, less `before` that trial."""

    through: Array  # subjects by periods
    before: Array  # subjects by trials


LOG_WEIGHTS = Note[LogWeights]("log weights")
OTHER_ARM_WEIGHTS = Note[Array]("other arm's risk weights")


class TrialRisk(RiskModel):
    """The risk had every entry in the population been in one arm."""

    assigned: Array = shared()
    design: TrialDesign
    event: PooledHazard  # among those with no competing event in the period
    competing: PooledHazard | None  # for a cumulative incidence
    factors: tuple[SwitchingFactor | CensoringFactor, ...]
    bias: Bias | None  # under eta. What is possible is by time, for one arm after the other.
    limit: Array | None = shared()  # of the weights
    starts: Array = shared()  # each trial's period
    rows_per_subject: Array = shared()
    population: Array = by_subject(axis=1)  # trials by subjects
    timelines: tuple[Timeline, ...] = descriptive()  # of the two arms
    trials: pd.DataFrame = descriptive()

    @property
    def lengths(self) -> Array:
        return (self.competing or self.event).lengths

    def starting_at(self, roots: Any) -> TrialRisk:
        """Then a refit takes fewer steps, and still runs on the fit's program."""
        event = self.event.replace(start=roots[EVENT_HAZARD].value)
        other = self.competing and self.competing.replace(start=roots[COMPETING_HAZARD].value)
        return self.replace(event=event, competing=other)

    def passes(self) -> int:
        return len(self.starts)

    def passes_at_once(self, sampling: Array) -> int:
        """A pass computes each tile again, so as many as fit in memory share that."""
        return max(1, PASSING_CELLS * self.passes() // programs.cells(self, sampling.size))

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self._incidences(solve, weights, sensitivity, jnp.arange(self.design.times))[0]

    def path_at(self, solve: Solver, weights: Array, sensitivity: Settings, chosen: Array) -> Array:
        """A curve goes back through the fitted models once for each coefficient or time."""
        each = solve.mode is Mode.REPLAY and self.design.size * len(self._hazards) < len(chosen)
        return self._incidences(solve, weights, sensitivity, chosen, by_coefficient=each)[0]

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        times, kinds = jnp.arange(self.design.times), len(self._hazards)
        risk, *other = self._incidences(solve, weights, sensitivity, times, kinds=kinds)
        return risk_sets_of(risk, sum(other))

    @property
    def _hazards(self) -> tuple[PooledHazard, ...]:
        return (self.event,) if self.competing is None else (self.event, self.competing)

    def _incidences(
        self,
        solve: Solver,
        weights: Array,
        sensitivity: Settings,
        chosen: Array,
        *,
        kinds: int = 1,
        by_coefficient: bool = False,
    ) -> list[Array]:
        """At the chosen times: the event's, and with two `kinds` the competing event's."""
        wanted = (weights if solve.mode is Mode.REPLICATE else solve.uniform) > 0
        tiling = Tiling.of(self.design.order, wanted, self.starts, self.design.times)
        population = Population.of(self.design, tiling, self.population, self.assigned)
        fitted = functools.partial(self._coefficients, solve, tiling, population)
        if by_coefficient:
            thetas = _linearised(fitted, (weights, sensitivity), self.passes_at_once(weights))
        else:
            thetas = fitted(weights, sensitivity)
        count = weights @ self.population.sum(axis=0)

        def incidence(kind: int, factors: Array | None, times: Array) -> Array:
            replay = solve.mode is Mode.REPLAY
            return (
                population.total(kind, thetas, weights, factors, times, differentiable=replay)
                / count
            )

        if self.bias is None:
            return [incidence(kind, None, chosen) for kind in range(kinds)]
        g = self.bias.g(sensitivity)  # those in the other arm would have fared otherwise
        factors = jnp.exp((self.design.treated - self.assigned * 1.0) * g[:, self.starts].T)
        risks = incidence(0, factors, jnp.append(chosen, self.last))
        position = self.assigned * self.design.times + self.last
        self.bias.require_possible(solve, g, risks[-1], position)
        return [risks[:-1], *(incidence(kind, None, chosen) for kind in range(1, kinds))]

    def _coefficients(
        self,
        solve: Solver,
        tiling: Tiling,
        population: Population,
        weights: Array,
        sensitivity: Settings,
    ) -> Array:
        """A row for each of the `_hazards`."""
        each = [factor.log_factors(solve, weights) for factor in self.factors]
        inverse = self._inverse_chances(solve, each) if each else None
        shares = self.design.order.arranged(weights) / self.rows_per_subject
        rows = HazardRows(self.design, tiling, shares, inverse)
        thetas = [rows.fitted(solve, EVENT_HAZARD, self.event)]
        if self.bias is not None and each and (chances := each[0].chances) is not None:
            factors = self._later_factors(chances, self.bias.g(sensitivity))
            thetas = [rows.under_bias(solve, BIASED_HAZARD, self.event, factors, *thetas)]
        if self.competing is not None:
            thetas.append(rows.fitted(solve, COMPETING_HAZARD, self.competing))
        solve.require_information(
            lambda: ~population.is_moved_by(rows.undetermined(self.event), weights, self.last)
        )
        if solve.mode.is_fit:
            self._note_weights(solve, each)
        return jnp.stack(thetas)

    def _later_factors(self, chances: Array, g: Array) -> Array:
        """Trials by subjects: what an event counts for, given the choices since the trial began."""
        assert self.bias is not None
        through = jnp.cumsum(self.bias.natural(chances).log_ratio(g), axis=1).T
        ends = self.starts[:, None] + jnp.maximum(self.event.lengths - 1, 0)
        return jnp.exp(jnp.take_along_axis(through, ends, axis=0) - through[self.starts])

    def _log_weights(self, each: list[LogFactors], arranged: Callable[..., Array]) -> LogWeights:
        """With the subjects last. As products, these sums over periods have fast derivatives."""
        later = arranged(sum(x.later for x in each), axis=0).T
        periods = jnp.arange(len(later))
        before = (periods <= self.starts[:, None]) @ later
        if openings := [x.opening for x in each if x.opening is not None]:
            before -= (periods == self.starts[:, None]) @ arranged(sum(openings), axis=0).T
        return LogWeights((periods <= periods[:, None]) @ later, before)

    def _inverse_chances(self, solve: Solver, each: list[LogFactors]) -> TrialWeights:
        through, before = self._log_weights(each, self.design.order.arranged)
        solve.require(
            jnp.abs(through).max() < WIDEST_RANGE,
            "Some weights are beyond all bounds. Look for a model of treatment or loss that "
            "separates the data, and give the weights a numerator with the same past treatment.",
        )
        return TrialWeights(jnp.exp(through), jnp.exp(-before), self.limit)

    def _note_weights(self, solve: Solver, each: list[LogFactors]) -> None:
        """With each subject's total, in each arm, on the rows that tell the status at `last`."""
        ends = self.event.fails | (False if self.competing is None else self.competing.fails)
        deciding = (ends | (self.lengths > self.last)) * 1.0
        if each:
            through, before = self._log_weights(each, lambda values, axis: values)
            solve.note(LOG_WEIGHTS, LogWeights(through.T, before.T))
            period = self.starts[:, None] + jnp.clip(self.lengths - 1, 0, self.last)
            own = jnp.exp(jnp.take_along_axis(through, period, axis=0, mode="clip") - before)
            deciding *= own if self.limit is None else jnp.minimum(own, self.limit)
        for note, arm in ((RISK_WEIGHTS, self.assigned), (OTHER_ARM_WEIGHTS, 1 - self.assigned)):
            solve.note(note, jnp.where(self.design.treated == arm, deciding, 0.0).sum(axis=0))


def _linearised(function: Callable[..., Array], arguments: tuple[Any, ...], most: int) -> Array:
    """Its value, whose Jacobian is found at once, by a backward pass for each of its elements."""
    value, pull = jax.vjp(function, *jax.lax.stop_gradient(arguments))
    batch = -(-value.size // -(-value.size // most))  # as even as they can be
    rows = in_batches(lambda row: pull(row.reshape(value.shape)), jnp.eye(value.size), batch)
    changes = jax.tree.map(lambda row, x: row @ tangent_only(x), rows, arguments)
    return sum((x.reshape(value.shape) for x in jax.tree.leaves(changes)), value)
