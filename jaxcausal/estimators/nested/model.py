"""G-estimation from start to finish: censoring weights, the propensity, psi, and the mean."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import SUBJECT_WEIGHTS, Note
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.nested import instrument
from jaxcausal.estimators.nested.equations import (
    GEstimatingEquation,
    GEstimationState,
    Restriction,
    StackedEquations,
)
from jaxcausal.estimators.nested.optimal import OptimalIndex
from jaxcausal.models.regression import regress
from jaxcausal.processes.staying.model import is_ignorable
from jaxcausal.processes.weights.notes import note_row_weights
from jaxcausal.sensitivity_parameters import ETA

# By subject: the outcome with every blip removed, which stands for Y(d).
BLIPPED_DOWN = Note[Array]("blipped down")
# One number: the mean size of the assignment's residual. It is 0 if that is predicted perfectly.
ASSIGNMENT_VARIATION = Note[Array]("variation")


class NestedModel(GEstimatingEquation):
    optimal: OptimalIndex | None = None

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.solved(solve, weights, sensitivity)
        mean = state.mean(state.blipped_down[:, 0])
        return jnp.concatenate([mean[None], self.blip.units @ state.psi, state.alpha3])

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self) and not self.assignment.is_instrument

    def affine_in(self) -> tuple[str, ...]:
        return (ETA,) if self.blip.linear and not self.selects else ()

    def solved(
        self,
        solve: Solver,
        weights: Array,
        sensitivity: Settings,
        restriction: Restriction | None = None,
    ) -> GEstimationState:
        """Fit every model, under a hypothesis about psi if one is given."""
        followed, residual = self._weights_and_residual(solve, weights, sensitivity)
        solve.note(SUBJECT_WEIGHTS, followed[:, 0])
        note_row_weights(solve, followed)
        equations = StackedEquations(self, solve, weights, followed, residual, sensitivity)
        index = None if self.optimal is None else self._optimal_index(equations)
        equations = dataclasses.replace(equations, index=index, restriction=restriction)
        if self.assignment.is_instrument:
            equations = instrument.prepared(equations)
        state = equations.solve("blip" if restriction is None else "restricted blip")
        self.blip.check(solve, state.psi, self.follow_up.outcome)
        solve.note(BLIPPED_DOWN, state.blipped_down[:, 0])
        solve.note(ASSIGNMENT_VARIATION, jnp.abs(state.contrast).sum() / equations.at_risk.sum())
        return state

    def _weights_and_residual(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        """W_m, and the treatment less its expectation unless that is solved for with psi."""
        followed = self.follow_up.weights(solve, weights, sensitivity)
        residual = None if self.selects else self.assignment.residual(solve, weights, followed)
        return followed, residual

    def _optimal_index(self, equations: StackedEquations) -> Array:
        """Yang and Lok's (3.6): the effect of A_m on H's slope in psi, over the variance of H."""
        assert self.optimal is not None and self.outcome is not None
        solve, at_risk, variance = equations.solver, equations.at_risk, self.optimal.variance
        own = self.blip.directions(self.blip.dose, equations.dose)
        index = own + self.optimal.through_later_blips(
            solve, self.outcome, at_risk, self.assignment, equations.residual, self.blip.dose, own
        )
        if variance is None:
            return index
        ignorable = {name: value for name, value in equations.sensitivity.items() if name != ETA}
        preliminary = dataclasses.replace(equations, sensitivity=ignorable, index=index)
        first = preliminary.solve("preliminary blip")
        fitted = regress(solve, variance, first.response**2, at_risk, "log", name="variance")
        mean = first.blipped_down / self.spread - first.response if self.link == "log" else 1.0
        return index * (mean * jnp.exp(-variance.predict(fitted)))[None]
