"""A model of what happens on start-stop rows: a change of treatment, or loss to follow-up."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.data.episodes.modelled_rows import ModelledRows
from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.newton import Root
from jaxcausal.engine.notes import ModelNote
from jaxcausal.engine.solver import Solver
from jaxcausal.models.cox import RiskSets, fit_cox
from jaxcausal.models.regression import regress
from jaxcausal.models.rowwise import RowDesign

# 1 by the padded rows: `FittedRows.log_chance`.
LOG_CHANCE = ModelNote[Array]("{}")
# 1 by the padded slots of a Cox model's risk sets: the steps of its baseline hazard.
BASELINE_STEPS = ModelNote[Array]("{} baseline hazard")


class FittedRows(NamedTuple):
    """A fitted `Process`. Arrays are by row, and zero on the rows that are not modelled."""

    residuals: Array  # weighted, observed minus expected
    log_chance: Array  # of what was observed
    risk: Array = None  # a Cox model's relative risks, and its baseline hazard by slot
    steps: Array = None
    at_entry: Array = 0.0  # the log chance of the first treatment, where that has its own model


class Process(Arrays):
    """A logistic or linear regression on rows or, given `risk_sets`, a Cox model."""

    design: RowDesign
    response: Array = shared()
    risk_sets: RiskSets | None = None
    link: str = static(default="logit")
    entry: Process | None = None  # for a Cox model, the logistic one of leaving at entry
    rows: ModelledRows = descriptive()

    def fit(self, solve: Solver, weights: Array) -> FittedRows:
        """Fit the model, and its `entry` if it has one. `weights` are by row."""
        own = jnp.where(self.design.rows, weights, 0.0)
        fitted = (self._regression if self.risk_sets is None else self._cox)(solve, own)
        solve.note(LOG_CHANCE.of(self.design.name), fitted.log_chance[None])
        if self.entry is None:
            return fitted
        first = self.entry.fit(solve, weights)
        residuals = fitted.residuals + first.residuals
        return fitted._replace(residuals=residuals, at_entry=first.log_chance)

    @property
    def regressions(self) -> list[Process]:
        """This model and its `entry`, less any Cox model."""
        return [x for x in (self, self.entry) if x is not None and x.risk_sets is None]

    def linear_predictor(self, roots: Mapping[str, Root]) -> np.ndarray:
        """Each row's linear predictor, from a solution's roots and outside compiled code."""
        design = jax.tree.map(np.asarray, self.design)
        theta = np.asarray(roots[design.name].value) if design.size else np.zeros(0)
        return design.predict(theta)[: len(self.rows.start)]

    def _regression(self, solve: Solver, weights: Array) -> FittedRows:
        linear = self.design.predict(regress(solve, self.design, self.response, weights, self.link))
        if self.link == "identity":
            return FittedRows(weights * (self.response - linear), jnp.zeros_like(linear))
        chance = jax.nn.log_sigmoid((2 * self.response - 1) * linear)
        return FittedRows(
            weights * (self.response - jax.nn.sigmoid(linear)), chance * self.design.rows
        )

    def relative_risk(self, solve: Solver, weights: Array) -> Array:
        assert self.risk_sets is not None
        theta = fit_cox(solve, self.design.name, self.risk_sets, self.design.columns, weights)
        if theta.size:
            solve.report(self.design.name, self.design.raw(theta))
        return jnp.where(self.design.rows, jnp.exp(self.design.predict(theta)), 0.0)

    def _cox(self, solve: Solver, weights: Array) -> FittedRows:
        sets, risk = self.risk_sets, self.relative_risk(solve, weights)
        assert sets is not None
        steps = sets.baseline(risk, weights).steps
        tied = sets.at_exit(steps)
        happens = sets.event & (weights > 0) & (tied > 0)
        last = jnp.where(happens, risk * tied, 1.0)
        solve.note(BASELINE_STEPS.of(self.design.name), steps[None])
        chance = jnp.where(happens, last + jnp.log(-jnp.expm1(-last)), 0) - risk * sets.over(steps)
        return FittedRows(sets.residuals(risk, weights), chance, risk, steps)
