"""Models for what happens on start-stop rows: a change of treatment, or loss to follow-up."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.nuisance.cox import RiskSets, fit_cox
from jaxcausal.nuisance.regression import regress
from jaxcausal.nuisance.rowwise import Layout, RowDesign
from jaxcausal.nuisance.selection import Selection, UserFunction


class Fitted(NamedTuple):
    """By row, and zero on the rows that are not modelled."""

    residuals: Array  # weighted, observed minus expected
    log_chance: Array  # of what was observed
    risk: Array = None  # a Cox model's relative risks, and its baseline hazard by slot
    steps: Array = None


class Process(Arrays):
    """A logistic or linear regression on rows or, given `risk_sets`, a Cox model."""

    design: RowDesign
    response: Array = shared()
    risk_sets: RiskSets | None = None
    link: str = static(default="logit")

    def fit(self, solve: Solver, weights: Array) -> Fitted:
        """`weights` are by row."""
        weights = jnp.where(self.design.rows, weights, 0.0)
        fitted = (self._regression if self.risk_sets is None else self._cox)(solve, weights)
        solve.note(self.design.name, fitted.log_chance[None])
        return fitted

    def _regression(self, solve: Solver, weights: Array) -> Fitted:
        linear = self.design.predict(regress(solve, self.design, self.response, weights, self.link))
        if self.link == "identity":
            return Fitted(weights * (self.response - linear), jnp.zeros_like(linear))
        chance = jax.nn.log_sigmoid((2 * self.response - 1) * linear)
        return Fitted(weights * (self.response - jax.nn.sigmoid(linear)), chance * self.design.rows)

    def relative_risk(self, solve: Solver, weights: Array) -> Array:
        assert self.risk_sets is not None
        theta = fit_cox(solve, self.design.name, self.risk_sets, self.design.columns, weights)
        if theta.size:
            solve.report(self.design.name, self.design.raw(theta))
        return jnp.where(self.design.rows, jnp.exp(self.design.predict(theta)), 0.0)

    def _cox(self, solve: Solver, weights: Array) -> Fitted:
        sets, risk = self.risk_sets, self.relative_risk(solve, weights)
        assert sets is not None
        steps = sets.baseline(risk, weights).steps
        tied = jax.ops.segment_sum(steps, sets.tie, len(steps))[jnp.maximum(sets.leave - 1, 0)]
        happens = sets.event & (weights > 0)
        last = jnp.where(happens, risk * tied, 1.0)
        chance = jnp.where(happens, last + jnp.log(-jnp.expm1(-last)), 0) - risk * sets.over(steps)
        return Fitted(sets.residuals(risk, weights), chance, risk, steps)


class Tilt(Selection):
    """A `Selection` on rows laid end to end, with the outcome on each."""

    outcome: Array = shared()
    columns: Array | None = shared(default=None)
    function: UserFunction | None = shared(default=None)


class Loss(Arrays):
    """Who is followed to the end, and the models for each way of not being.

    A regression here is of staying, and a Cox model of leaving.
    """

    complete: Array
    stages: tuple[Process, ...] = ()
    tilt: Tilt | None = None
    in_time: bool = static(default=False)  # a tilted model is for a rate, and not for odds

    def weights(
        self, solve: Solver, layout: Layout, weights: Array, sensitivity: Settings
    ) -> Array:
        """On each row, complete / P(followed from its start to the end). `weights` are by row."""
        complete = layout.spread(self.complete * 1.0)
        if not self.stages:
            return complete
        if self.tilt is None:
            log_stay = sum(stage.fit(solve, weights).log_chance for stage in self.stages)
        else:
            offset = self.tilt.offset(sensitivity["phi3"], self.tilt.outcome)
            log_stay = self._calibrated(solve, layout, weights, complete, offset)
        inverse = complete * jnp.exp(-layout.onwards(complete * log_stay))
        solve.note("loss weights", inverse[layout.opening])
        return inverse

    def _calibrated(
        self, solve: Solver, layout: Layout, weights: Array, complete: Array, offset: Array
    ) -> Array:
        """Solve sum_m h_m [1{lost after m} - complete (1 - pi_m) / prod_{k >= m} pi_k] = 0."""
        (stage,) = self.stages
        design, rows = stage.design, stage.design.rows
        leaves, known = rows * (1 - stage.response), rows & (complete > 0)
        exposure = jnp.where(rows, layout.length, 0.0) if self.in_time else rows * 1.0
        centres = jax.lax.stop_gradient(design.average(offset, weights * known))
        absorbed = design.constant(centres)
        offset = offset - design.predict(absorbed)

        def cost(theta: Array) -> Array:
            odds = jnp.exp(jnp.minimum(-design.predict(theta) - offset, 300.0))
            return jnp.where(known, exposure * odds if self.in_time else jnp.log1p(odds), 0.0)

        def equation(theta: Array) -> Array:
            own = cost(theta)
            expected = -jnp.expm1(-own) * jnp.exp(layout.onwards(own))
            return design.score(weights * (expected - leaves), theta)

        rate = design.by_group(weights * leaves) / (design.by_group(weights * exposure) + 1e-300)
        start = design.constant(-jnp.log(rate + 1e-12))
        name = f"outcome-dependent {design.name}"
        theta = solve.root(name, equation, start, nuisance=design.size)
        solve.require(
            jnp.abs(theta).max() < 1e4,
            f"The {name} model has no root. Use fewer terms, or a phi3 nearer to 0.",
        )
        solve.report(design.name, design.raw(theta - absorbed))
        solve.note(design.name, -cost(theta)[None])
        return -cost(theta)
