"""The g-estimating equation, in the one form that all discrete-time nested models share:

    sum_m W_m (A_m - E[A_m | past]) g_m(H_m(psi) - b_m) = 0   over the risk set.

See Robins (1998), sections 4.3, 6, 7 and 9, and Yang and Lok, section 3.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, by_subject, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.nested.blips import Blip, as_columns
from jaxcausal.models.design import Design
from jaxcausal.models.regression import LINKS
from jaxcausal.models.selection import Selection
from jaxcausal.processes.staying.model import FollowUp, Staying
from jaxcausal.processes.treatment.assignment import Assignment
from jaxcausal.sensitivity_parameters import ALPHA3, ETA


class GEstimatingEquation(Model):
    """The arrays and options that enter the equation."""

    follow_up: FollowUp
    blip: Blip
    assignment: Assignment
    risk: Array
    centre: Array = shared(default=0.0)  # of the outcome, in a distribution model
    spread: Array = shared(default=1.0)
    response: str = static(default="mean")  # in a distribution model: linear, bounded or custom
    g: Selection | None = None
    outcome: Design | None = None
    link: str = static(default="identity")
    bias: Array | None = by_subject(axis=1, default=None)
    cumulative: bool = static(default=False)
    estimates_alpha3: bool = static(default=False)
    search: Array | None = shared(default=None)  # the range of a multiplicative psi

    @property
    def selects(self) -> bool:
        """Whether treatment depends on Y(d), so that its model must be solved together with psi."""
        return self.assignment.binary is not None and self.assignment.binary.selection is not None


class Restriction(NamedTuple):
    """A hypothesis that psi = base + free theta. Only the equations along `free` are solved."""

    base: Array
    free: Array


class GEstimationState(NamedTuple):
    """A solved model, subjects by periods."""

    psi: Array
    blipped_down: Array  # H_m
    followed: Array  # W_m times the subject's weight
    contrast: Array  # that weight times (A - E[A | past]) on the risk set
    response: Array  # the function of H_m that each index multiplies
    index: Array  # terms by subjects by periods
    alpha3: Array  # empty unless it is estimated

    def moments(self, index: Array) -> Array:
        return jnp.tensordot(index, self.contrast * self.response, 2)

    def mean(self, values: Array) -> Array:
        """The population mean of one value per subject, along the last axis."""
        return values @ self.followed[:, 0] / self.followed[:, 0].sum()


class _SelectivePropensity:
    """The propensity model (16), whose log odds have the offset alpha3' q(H(psi), L)."""

    def __init__(self, staying: Staying, solve: Solver, weights: Array, outcome: Array) -> None:
        assert staying.selection is not None
        self.staying, self.q, self.rows = staying, staying.selection, staying.rows(weights)
        observed = self.q(jnp.broadcast_to(outcome[:, None], self.rows.shape))
        self.absorbed = jnp.stack([staying.centring(solve, term) for term in observed])
        self.centres = jnp.stack([staying.design.predict(theta) for theta in self.absorbed])
        squares = jnp.tensordot(
            (observed - self.centres) ** 2, solve.uniform[:, None] * self.rows, 2
        )
        self.sizes = jax.lax.stop_gradient(jnp.sqrt(squares))

    def terms(self, blipped_down: Array) -> Array:
        return self.q(jnp.broadcast_to(blipped_down[:, :1], self.rows.shape)) - self.centres


class _Evaluation(NamedTuple):
    scores: Array
    state: GEstimationState
    odds: Array  # of treatment, if the propensity is among the unknowns
    fitted: Array  # b_m, if there is an outcome model
    alpha3: Array


@dataclasses.dataclass(frozen=True)
class StackedEquations:
    """The unknowns are solved together, in the order: propensity, outcome model, psi, alpha3."""

    model: GEstimatingEquation
    solver: Solver
    weights: Array
    followed: Array
    residual: Array  # None if the propensity is among the unknowns
    sensitivity: Settings
    index: Array | None = None  # in place of the blip's own directions
    restriction: Restriction | None = None

    @functools.cached_property
    def at_risk(self) -> Array:
        return self.model.risk.astype(float) * self.weights[:, None] * self.followed

    @property
    def dose(self) -> Array | None:
        """The expected dose, or None if the treatment has two values."""
        assignment = self.model.assignment
        return assignment.value - assignment.spread * self.residual if assignment.is_dose else None

    def solve(self, name: str) -> GEstimationState:
        model, outcome, at_risk = self.model, self.model.outcome, self.at_risk
        link, y, selected = LINKS[model.link], model.follow_up.outcome, None
        starts = [jnp.zeros(0), jnp.zeros(0), model.blip.start, jnp.zeros(0)]
        if model.selects:
            assert model.assignment.binary is not None
            selected = _SelectivePropensity(model.assignment.binary, self.solver, self.weights, y)
            starts[0] = selected.staying.start(self.weights)
            starts[3] = jnp.zeros(selected.sizes.size * model.estimates_alpha3)
        if outcome is not None:
            typical = outcome.average(as_columns(y) / model.spread, at_risk)
            starts[1] = outcome.constant(link.start(typical))
        if self.restriction is not None:
            starts[2] = starts[2] @ self.restriction.free
        cuts = np.cumsum([start.size for start in starts])[:-1]

        def evaluate(theta: Array) -> _Evaluation:
            return self._evaluate(selected, *jnp.split(theta, cuts))

        def corner(theta: Array) -> Array:
            at, blocks = evaluate(theta), [jnp.zeros((0, 0))]
            if selected is not None:
                slope = at.odds / (1 + at.odds) ** 2
                blocks.append(selected.staying.design.hessian(at_risk * slope))
            if outcome is not None:
                blocks.append(outcome.hessian(at_risk * link.slope(at.fitted)))
            return jax.scipy.linalg.block_diag(*blocks)

        theta = jnp.concatenate(starts)
        linear = model.blip.linear and not model.selects and model.response in ("mean", "linear")
        if theta.size:
            theta = self.solver.root(
                name,
                lambda theta: evaluate(theta).scores,
                theta,
                jacobian=corner if cuts[1] else None,
                nuisance=int(cuts[1]),
                linear=linear,
            )
        at = evaluate(theta)
        if selected is not None:
            alpha = theta[: cuts[0]] - at.alpha3 @ selected.absorbed
            selected.staying.noted(self.solver, at.odds, alpha)
        if outcome is not None:
            beta = theta[cuts[0] : cuts[1]]
            shift = outcome.constant(jnp.full(len(outcome.centres), jnp.log(model.spread)))
            raw = outcome.raw(beta + shift if model.link == "log" else beta * model.spread)
            self.solver.report(outcome.name, raw)
        return at.state

    def _evaluate(
        self,
        selected: _SelectivePropensity | None,
        alpha: Array,
        beta: Array,
        psi: Array,
        free: Array,
    ) -> _Evaluation:
        model, at_risk, residual = self.model, self.at_risk, self.residual
        if self.restriction is not None:
            psi = self.restriction.base + self.restriction.free @ psi
        blipped_down = model.blip.remove(psi, model.follow_up.outcome)
        scores, last, odds, fitted, alpha3 = [], [], None, None, None
        if selected is not None:
            alpha3 = free / selected.sizes if model.estimates_alpha3 else self.sensitivity[ALPHA3]
            terms = selected.terms(blipped_down)
            odds = selected.staying.odds_at(alpha, selected.rows, jnp.tensordot(alpha3, terms, 1))
            residual = model.assignment.from_odds(odds, self.weights)
            scores.append(selected.staying.design.score(-at_risk * residual, alpha))
            if model.estimates_alpha3:
                last.append(jnp.tensordot(terms, at_risk * residual, 2) / selected.sizes)
        response, directions = self._response(blipped_down, residual)
        if model.outcome is not None:
            fitted = LINKS[model.link].mean(model.outcome.predict(beta))
            response -= fitted
            scores.append(model.outcome.score(at_risk * response, beta))
        state = GEstimationState(
            psi=psi,
            blipped_down=blipped_down,
            followed=self.weights[:, None] * self.followed,
            contrast=at_risk * residual,
            response=response,
            index=directions if self.index is None else self.index,
            alpha3=alpha3 if model.estimates_alpha3 else free,
        )
        moments = state.moments(state.index)
        scores.append(moments if self.restriction is None else moments @ self.restriction.free)
        return _Evaluation(jnp.concatenate(scores + last), state, odds, fitted, alpha3)

    def _response(self, blipped_down: Array, residual: Array) -> tuple[Array, Array]:
        """g_m(H_m) as a common response and an index for each parameter."""
        model = self.model
        if model.g is not None:
            return jnp.ones_like(blipped_down) / model.spread, model.g(blipped_down)
        standard = (blipped_down - model.centre) / model.spread
        if model.response == "bounded":
            standard = 2 * jnp.tanh(standard / 2)
            blipped_down = model.centre + model.spread * standard
        directions = model.blip.directions(blipped_down, self.dose)
        if ETA not in self.sensitivity:
            return standard, directions
        assert model.bias is not None
        bias = jnp.tensordot(self.sensitivity[ETA], model.bias, 1)
        if model.cumulative:
            excess = model.assignment.spread * residual * bias
            bias = model.blip.onward(jnp.where(model.risk, excess, 0.0))
        else:
            bias = model.assignment.value * bias
        if model.link == "log":
            return standard * jnp.exp(-bias), directions
        return standard - bias / model.spread, directions
