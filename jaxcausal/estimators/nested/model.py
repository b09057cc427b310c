"""The g-estimating equation, in the one form that all discrete-time nested models share:

    sum_m W_m (A_m - E[A_m | past]) g_m(H_m(psi) - b_m) = 0   over the risk set.

See Robins (1998), sections 4.3, 6, 7 and 9, and Yang and Lok, section 3.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, by_subject, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.blips import Blip
from jaxcausal.estimators.nested.assignment import Assignment
from jaxcausal.estimators.nested.optimal import Optimal
from jaxcausal.nuisance.design import Design
from jaxcausal.nuisance.periods import tail_sum
from jaxcausal.nuisance.regression import LINKS, regress
from jaxcausal.nuisance.selection import Selection
from jaxcausal.nuisance.staying import FollowUp


class State(NamedTuple):
    """A solved model, subjects by periods."""

    psi: Array
    blipped_down: Array  # H_m
    followed: Array  # W_m times the subject's weight
    contrast: Array  # that weight times (A - E[A | past]) on the risk set
    response: Array  # the function of H_m that each index multiplies
    index: Array  # terms by subjects by periods
    alpha3: Array

    def moments(self, index: Array) -> Array:
        return jnp.tensordot(index, self.contrast * self.response, 2)

    def mean(self, values: Array) -> Array:
        """The population mean of one value per subject, along the last axis."""
        return values @ self.followed[:, 0] / self.followed[:, 0].sum()


class NestedModel(Model):
    follow_up: FollowUp
    blip: Blip
    assignment: Assignment
    risk: Array
    centre: Array = shared()  # of the outcome, in a distribution model
    spread: Array = shared()
    response: str = static()  # "mean" for a mean model; "linear", "bounded" or "custom" otherwise
    g: Selection | None = None
    outcome: Design | None = None
    link: str = static(default="identity")
    optimal: Optimal | None = None
    bias: Array | None = by_subject(axis=1, default=None)
    cumulative: bool = static(default=False)
    estimates_alpha3: bool = static(default=False)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.solved(solve, weights, sensitivity)
        mean = state.mean(state.blipped_down[:, 0])
        return jnp.concatenate([mean[None], self.blip.units @ state.psi, state.alpha3])

    def affine_in(self) -> tuple[str, ...]:
        return ("eta",) if self.blip.linear and not self.selects else ()

    @property
    def selects(self) -> bool:
        """Whether treatment depends on Y(d), so that its model must be solved together with psi."""
        return self.assignment.binary is not None and self.assignment.binary.selection is not None

    def solved(
        self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array | None = None
    ) -> State:
        """Fit every model. Given `psi`, fit the nuisance models alone."""
        followed = self.follow_up.weights(solve, weights, sensitivity)
        solve.note("weights", followed[:, 0])
        if "phi3" in sensitivity:  # those still followed at m are then selected on their outcome
            followed = followed[:, :1]
        residual = None if self.selects else self.assignment.residual(solve, weights, followed)
        equations = _Equations(self, solve, weights, followed, residual, sensitivity)
        index = None if self.optimal is None else self._optimal_index(equations)
        state = equations.solve("blip", index, psi)
        self.blip.check(solve, state.psi, self.follow_up.outcome)
        solve.note("variation", jnp.abs(state.contrast).sum() / equations.at_risk.sum())
        return state

    def _optimal_index(self, equations: _Equations) -> Array:
        """Yang and Lok's (3.6): the effect of A_m on H's slope in psi, over the variance of H."""
        assert self.optimal is not None and self.outcome is not None
        solve, at_risk, variance = equations.solver, equations.at_risk, self.optimal.variance
        own = self.blip.directions(self.blip.dose, equations.dose)
        index = own + self.optimal.through_later_blips(
            solve, self.outcome, at_risk, self.assignment, equations.residual, self.blip.dose, own
        )
        if variance is None:
            return index
        ignorable = {name: value for name, value in equations.sensitivity.items() if name != "eta"}
        first = equations._replace(sensitivity=ignorable).solve("preliminary blip", index, None)
        fitted = regress(solve, variance, first.response**2, at_risk, "log", name="variance")
        mean = first.blipped_down / self.spread - first.response if self.link == "log" else 1.0
        return index * (mean * jnp.exp(-variance.predict(fitted)))[None]


class _Equations(NamedTuple):
    """The unknowns are solved together, in the order: propensity, outcome model, psi, alpha3."""

    model: NestedModel
    solver: Solver
    weights: Array
    followed: Array
    residual: Array  # None if the propensity is among the unknowns
    sensitivity: Settings

    @property
    def at_risk(self) -> Array:
        return jnp.where(self.model.risk, self.weights[:, None] * self.followed, 0.0)

    @property
    def dose(self) -> Array | None:
        """The expected dose, or None if the treatment has two values."""
        assignment = self.model.assignment
        return assignment.value - assignment.spread * self.residual if assignment.is_dose else None

    def solve(self, name: str, index: Array | None, fixed: Array | None) -> State:
        model, solver, at_risk, y = (
            self.model,
            self.solver,
            self.at_risk,
            self.model.follow_up.outcome,
        )
        outcome, link = model.outcome, LINKS[model.link]
        staying = model.assignment.binary if model.selects else None
        starts = [jnp.zeros(0)] * 4
        if staying is not None:
            assert staying.selection is not None
            rows, q = staying.rows(self.weights), staying.selection
            observed = q(jnp.broadcast_to(y[:, None], rows.shape))
            absorbed = jnp.stack([staying.centring(solver, term) for term in observed])
            centres = jnp.stack([staying.design.predict(theta) for theta in absorbed])
            sizes = jnp.sqrt(
                jnp.tensordot((observed - centres) ** 2, solver.uniform[:, None] * rows, 2)
            )
            sizes = jax.lax.stop_gradient(sizes)
            starts[0] = staying.start(self.weights)
            starts[3] = jnp.zeros(len(observed) * model.estimates_alpha3)
        if outcome is not None:
            starts[1] = outcome.constant(
                link.start(outcome.average(y[:, None] / model.spread, at_risk))
            )
        starts[2] = model.blip.start if fixed is None else starts[2]
        cuts = np.cumsum([start.size for start in starts])

        def evaluate(theta: Array) -> tuple[Array, State, Array, Array]:
            alpha, beta, psi, free = jnp.split(theta, cuts[:-1])
            psi = psi if fixed is None else fixed
            blipped_down, residual = model.blip.remove(psi, y), self.residual
            scores, last, odds, fitted = [], [], None, None
            alpha3 = free / sizes if model.estimates_alpha3 else self.sensitivity.get("alpha3")
            if staying is not None:
                terms = q(jnp.broadcast_to(blipped_down[:, :1], rows.shape)) - centres
                odds = staying.odds_at(alpha, rows, jnp.tensordot(alpha3, terms, 1))
                residual = model.assignment.from_odds(odds, self.weights)
                scores.append(staying.design.score(-at_risk * residual, alpha))
                if model.estimates_alpha3:
                    last.append(jnp.tensordot(terms, at_risk * residual, 2) / sizes)
            response, directions = self._response(blipped_down, residual)
            if outcome is not None:
                fitted = link.mean(outcome.predict(beta))
                response -= fitted
                scores.append(outcome.score(at_risk * response, beta))
            state = State(
                psi,
                blipped_down,
                self.weights[:, None] * self.followed,
                at_risk * residual,
                response,
                directions if index is None else index,
                alpha3 if model.estimates_alpha3 else free,
            )
            scores += [state.moments(state.index)] if fixed is None else []
            return jnp.concatenate([jnp.zeros(0), *scores, *last]), state, odds, fitted

        def corner(theta: Array) -> Array:
            _, _, odds, fitted = evaluate(theta)
            blocks = [jnp.zeros((0, 0))]
            if staying is not None:
                blocks.append(staying.design.hessian(at_risk * odds / (1 + odds) ** 2))
            if outcome is not None:
                blocks.append(outcome.hessian(at_risk * link.slope(fitted)))
            return jax.scipy.linalg.block_diag(*blocks)

        theta = jnp.concatenate(starts)
        if theta.size:
            theta = solver.root(
                name if fixed is None else "nuisance",
                lambda theta: evaluate(theta)[0],
                theta,
                jacobian=corner,
                nuisance=int(cuts[1]),
                linear=model.blip.linear
                and staying is None
                and model.response in ("mean", "linear"),
            )
        _, state, odds, _ = evaluate(theta)
        if staying is not None:
            alpha3 = state.alpha3 if model.estimates_alpha3 else self.sensitivity["alpha3"]
            staying.noted(solver, odds, theta[: cuts[0]] - alpha3 @ absorbed)
        if outcome is not None:
            beta = theta[cuts[0] : cuts[1]]
            shift = outcome.constant(jnp.full(len(outcome.centres), jnp.log(model.spread)))
            raw = outcome.raw(beta + shift if model.link == "log" else beta * model.spread)
            solver.report(outcome.name, raw)
        return state

    def _response(self, blipped_down: Array, residual: Array) -> tuple[Array, Array]:
        """g_m(H_m) as a common response and an index for each parameter."""
        model = self.model
        if model.g is not None:
            return jnp.ones_like(blipped_down), model.g(blipped_down)
        standard = (blipped_down - model.centre) / model.spread
        if model.response == "bounded":
            standard = 2 * jnp.tanh(standard / 2)
            return standard, model.blip.directions(
                model.centre + model.spread * standard, self.dose
            )
        directions = model.blip.directions(blipped_down, self.dose)
        if "eta" not in self.sensitivity:
            return standard, directions
        bias = jnp.tensordot(self.sensitivity["eta"], model.bias, 1)
        if model.cumulative:
            bias = tail_sum(jnp.where(model.risk, model.assignment.spread * residual * bias, 0.0))
        else:
            bias = model.assignment.value * bias
        adjusted = (
            standard * jnp.exp(-bias) if model.link == "log" else standard - bias / model.spread
        )
        return adjusted, directions
