"""A weighted logistic model of the hazard, pooled over trials, and the risk that it gives."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import pandas as pd

from jaxcausal.analysis.timeline import RiskModel, Timeline, risk_sets_of
from jaxcausal.engine import matrices
from jaxcausal.engine.arrays import Array, Arrays, by_subject, descriptive, shared
from jaxcausal.engine.notes import RISK_WEIGHTS, Note
from jaxcausal.engine.paths import LowRankPath, rank
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.regimes.sequential_trials.design import RowMass, Trial, TrialDesign
from jaxcausal.estimators.regimes.sequential_trials.weights import CensoringFactor, SwitchingFactor
from jaxcausal.models.design import ARBITRARY, RIDGE
from jaxcausal.models.regression import LINKS
from jaxcausal.processes.confounding.bias import Bias, relative_survival

EVENT_HAZARD, COMPETING_HAZARD = "outcome", "competing"
BIASED_HAZARD = "outcome (under eta)"
WIDEST_RANGE = 600.0  # of one subject's log weights, for their exponentials to be held


class LogWeights(NamedTuple):
    """A row's log weight in a trial is `through` its period, less `before` that trial."""

    through: Array  # subjects by periods
    before: Array  # subjects by trials


LOG_WEIGHTS = Note[LogWeights]("log weights")


class TrialWeights(Arrays):
    """An entry's weight at a time is `through` at that period times its own `scale`."""

    through: Array  # periods by subjects, with room for any trial's times after the last
    scale: Array  # trials by subjects
    chances: Array | None  # of each treatment, if there are weights for switching


class PooledHazard(Arrays):
    """One kind of event. Arrays are trials by subjects."""

    lengths: Array = by_subject(axis=1)  # the periods at risk
    fails: Array = by_subject(axis=1)  # in the last of them
    rate: Array = shared()  # crude, to start from


class TrialRisk(RiskModel, LowRankPath):
    """The risk had every entry in the population been in one arm.

    It solves sum W z (dN - expit(beta' z)) = 0 over all subjects, trials and times. Every
    coefficient is a nuisance, since a time of follow-up may have no event.
    """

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
    population_trials: Array = shared()  # the numbers of those in which it has anyone
    timelines: tuple[Timeline, ...] = descriptive()  # of the two arms
    trials: pd.DataFrame = descriptive()

    @property
    def lengths(self) -> Array:
        return (self.competing or self.event).lengths

    def passes(self) -> int:
        return len(self.starts)

    def directions(self, roots: Any) -> int:
        return rank([roots.get(BIASED_HAZARD, roots[EVENT_HAZARD]), roots.get(COMPETING_HAZARD)])

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        """Each subject's number of entries in the population, and the sum of their risks."""
        return self._incidences(solve, weights, sensitivity, both=False)

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        return totals[1] / totals[0]

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        found = self._incidences(solve, weights, sensitivity, both=True)
        entries, risk, other = (weights @ x for x in found)
        return risk_sets_of(risk / entries, other / entries)

    def _incidences(
        self, solve: Solver, weights: Array, sensitivity: Settings, *, both: bool
    ) -> tuple[Array, ...]:
        """With `both`, that of the competing event follows."""
        inverse = self._inverse_chances(solve, weights)
        mass = functools.partial(self._mass, weights, inverse)
        theta = self._fitted(solve, EVENT_HAZARD, self.event, mass)
        g = None if self.bias is None else self.bias.g(sensitivity)
        if g is not None and inverse is not None and inverse.chances is not None:
            theta = self._under_bias(solve, mass, self._later_factors(inverse.chances, g), theta)
        other = self.competing and self._fitted(solve, COMPETING_HAZARD, self.competing, mass)
        solve.require_information(lambda: self._is_determined(weights))
        solve.note(RISK_WEIGHTS, self._deciding_weights(inverse))

        # A scan, since on every trial's rows `product_limit.survival` takes three times as long.
        def step(at_risk: Array, log_odds: tuple[Array, Array]) -> tuple[Array, Any]:
            competes = 0 * at_risk if other is None else at_risk * jax.nn.sigmoid(log_odds[1])
            fails = (at_risk - competes) * jax.nn.sigmoid(log_odds[0])
            return at_risk - competes - fails, (fails, competes)[: 1 + both]

        def of_trial(trial: Trial) -> tuple[Array, ...]:
            log_odds = trial.predict(theta), None if other is None else trial.predict(other)
            start = self.population[trial.number].astype(float)
            fails, *competes = jax.lax.scan(step, start, log_odds)[1]
            if g is not None:  # those in the other arm would have fared otherwise
                gap = self.design.treated[trial.number] - self.assigned * 1.0
                fails *= jnp.exp(gap * g[:, self.starts[trial.number]])[None]
            return fails, *competes

        by_time = self.design.summed(of_trial, self.population_trials, self.assigned)
        entries = self.population.sum(axis=0)[:, None].astype(float)
        risks = [jnp.cumsum(x.T, axis=1) for x in by_time]
        if self.bias is not None:
            risk = weights @ risks[0][:, self.last] / (weights @ entries[:, 0])
            position = self.assigned * len(self._steps) + self.last
            self.bias.require_possible(solve, g, risk, position)
        return entries, *risks

    def _later_factors(self, chances: Array, g: Array) -> Array:
        """Trials by subjects: what an event counts for, given the choices since the trial began."""
        assert self.bias is not None
        through = jnp.cumsum(self.bias.natural(chances).log_ratio(g), axis=1).T
        ends = self.starts[:, None] + jnp.maximum(self.event.lengths - 1, 0)
        return jnp.exp(jnp.take_along_axis(through, ends, axis=0) - through[self.starts])

    def _under_bias(
        self,
        solve: Solver,
        mass: Callable[[PooledHazard, Array], RowMass],
        factors: Array,
        unbiased: Array,
    ) -> Array:
        """The event's hazard, with the events and those at risk as they count under eta."""
        design, hazard = self.design, self.event

        def equation(theta: Array) -> Array:
            def score(trial: Trial) -> Array:
                lengths, log_odds = hazard.lengths[trial.number][None], trial.predict(theta)
                event = (self._steps == lengths - 1) & hazard.fails[trial.number][None]
                at_risk = relative_survival(
                    log_odds, trial.predict(unbiased), self._steps < lengths, 0
                )
                residuals = event * factors[trial.number][None] - at_risk * jax.nn.sigmoid(log_odds)
                return trial.total(residuals, mass(hazard, trial.number))

            return design.summed(score) - RIDGE * theta

        return solve.root(BIASED_HAZARD, equation, unbiased, nuisance=design.size)

    @property
    def _steps(self) -> Array:
        return jnp.arange(self.design.loadings.shape[1])[:, None]

    def _inverse_chances(self, solve: Solver, weights: Array) -> TrialWeights | None:
        if not self.factors:
            return None
        each = [factor.log_factors(solve, weights) for factor in self.factors]
        through = jnp.cumsum(sum(x.later for x in each), axis=1)
        before = (through - sum(x.opening for x in each))[:, self.starts]
        solve.require(
            jnp.abs(through).max() < WIDEST_RANGE,
            "Some weights are beyond all bounds. Look for a model of treatment or loss that "
            "separates the data, and give the weights a numerator with the same past treatment.",
        )
        solve.note(LOG_WEIGHTS, LogWeights(through, before))
        padded = jnp.pad(jnp.exp(through).T, ((0, len(self._steps) - 1), (0, 0)))
        return TrialWeights(through=padded, scale=jnp.exp(-before).T, chances=each[0].chances)

    def _mass(
        self, weights: Array, inverse: TrialWeights | None, hazard: PooledHazard, number: Array
    ) -> RowMass:
        at_risk = (self._steps < hazard.lengths[number][None]).astype(float)
        weights = weights / self.rows_per_subject
        if inverse is None:
            return RowMass(at_risk, weights)
        start, scale = self.starts[number], inverse.scale[number]
        through = jax.lax.dynamic_slice_in_dim(inverse.through, start, len(self._steps))
        if self.limit is not None:
            through = jnp.minimum(through, self.limit / scale[None])
        return RowMass(at_risk * through, weights * scale)

    def _fitted(
        self,
        solve: Solver,
        name: str,
        hazard: PooledHazard,
        mass: Callable[[PooledHazard, Array], RowMass],
    ) -> Array:
        design, link = self.design, LINKS["logit"]

        def equation(theta: Array) -> Array:
            def score(trial: Trial) -> Array:
                last = self._steps == hazard.lengths[trial.number][None] - 1
                event = last & hazard.fails[trial.number][None]
                residuals = event.astype(float) - link.mean(trial.predict(theta))
                return trial.total(residuals, mass(hazard, trial.number))

            return design.summed(score) - RIDGE * theta

        def jacobian(theta: Array) -> Array:
            def information(trial: Trial) -> Array:
                slopes = link.slope(link.mean(trial.predict(theta)))
                return trial.gram(slopes, mass(hazard, trial.number))

            return -design.summed(information) - RIDGE * jnp.eye(design.size)

        start = design.constant * link.start(hazard.rate)
        theta = solve.root(name, equation, start, jacobian=jacobian, nuisance=design.size)
        solve.report(name, design.transform @ theta)
        return theta

    def _is_determined(self, weights: Array) -> Array:
        """Whether these subjects fix the predictions up to `last`; see `Design.undetermined`."""
        design, mass = self.design, functools.partial(self._mass, weights, None, self.event)
        gram = design.summed(lambda trial: trial.gram(1.0, mass(trial.number)))
        generic = matrices.generic(design.size)
        free = matrices.in_turn(jnp.linalg.solve)(
            gram + 1e-12 * jnp.eye(design.size), 1e-12 * generic
        )

        def moved(trial: Trial) -> Array:
            needed = (self._steps <= self.last) & (self.population[trial.number] * weights > 0)[
                None
            ]
            return jnp.sum(needed & (jnp.abs(trial.predict(free)) > ARBITRARY))

        return design.summed(moved, self.population_trials, self.assigned) == 0

    def _deciding_weights(self, inverse: TrialWeights | None) -> Array:
        """Each subject's total on this arm's rows that tell the status at `last`."""
        ends = self.event.fails | (False if self.competing is None else self.competing.fails)
        decides = (ends | (self.lengths > self.last)) & (self.design.treated == self.assigned)
        if inverse is None:
            return decides.sum(axis=0) * 1.0
        period = self.starts[:, None] + jnp.clip(self.lengths - 1, 0, self.last)
        own = jnp.take_along_axis(inverse.through, period, axis=0) * inverse.scale
        return (decides * (own if self.limit is None else jnp.minimum(own, self.limit))).sum(axis=0)
