"""The compiled half of the g-formula: its regressions, and its outputs to first order in them."""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.timeline import RiskModel, risk_sets_of
from jaxcausal.engine.arrays import Array, descriptive, shared, static
from jaxcausal.engine.notes import RISK_WEIGHTS, SUBJECT_WEIGHTS, Note
from jaxcausal.engine.paths import SummedPath
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.models.laws import MEAN_LINKS, Law
from jaxcausal.models.regression import LINKS, regress
from jaxcausal.processes.confounding.bias import Possible
from jaxcausal.processes.loss.event_follow_up import EventFollowUp
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.regimes.kinds import Regime
from jaxcausal.sensitivity_parameters import ETA

TINY = 1e-16  # keeps the logarithm of a dispersion finite when a model fits exactly

# 1 by parameters: those of every law, end to end, and then eta.
LAW_PARAMETERS = Note[Array]("parameters")


def law_parameters(law: Law, solve: Solver, weights: Array) -> Array:
    """A law's parameters, laid out as `Law.split` reads them.

    A bounded law takes its mean from a fractional logit and its precision from the squared
    residuals, because the beta likelihood has no value on the bounds.
    """
    design = law.design
    if law.family not in MEAN_LINKS or law.family == "negative_binomial":
        theta = law.fit(solve, weights)
        solve.report(design.name, jax.vmap(design.raw)(law.split(theta)[0]).ravel())
        return theta
    link = MEAN_LINKS[law.family]
    theta = regress(solve, design, law.response, weights, link, name=design.name)
    reported = theta
    if law.family == "normal":
        reported = law.unit * theta + design.constant(jnp.full(len(design.centres), law.origin))
    elif law.family == "count":
        reported = theta + design.constant(jnp.full(len(design.centres), jnp.log(law.unit)))
    solve.report(design.name, design.raw(reported))
    if law.size == design.size:
        return theta
    mean = LINKS[link].mean(design.predict(theta))
    weights, axis = jnp.where(design.rows, weights, 0.0), 0 if law.separate else None
    expected = (weights * LINKS[link].slope(mean)).sum(axis=axis)
    squares = (weights * (law.response - mean) ** 2).sum(axis=axis)
    ratio = jnp.atleast_1d(squares / jnp.where(expected > 0, expected, 1.0)) + TINY
    if law.family == "normal":
        return jnp.concatenate([theta, 0.5 * jnp.log(ratio)])
    return jnp.concatenate([theta, jnp.log(1 / jnp.clip(ratio, 1e-6, 0.95) - 1)])


class LawParameters(Model):
    """The parameters of every law, end to end. With a model for loss, completers are weighted."""

    smooth: ClassVar[bool] = False  # nobody needs their influence functions

    laws: tuple[Law, ...]
    follow_up: FollowUp | None = None

    def passes(self) -> int:
        return max(law.predictors for law in self.laws)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        row_weights = weights[:, None]
        if self.follow_up is not None:
            inverse = self.follow_up.weights(solve, weights, sensitivity)[:, :1]
            solve.note(SUBJECT_WEIGHTS, inverse[:, 0])
            row_weights = row_weights * inverse
        return jnp.concatenate([law_parameters(law, solve, row_weights) for law in self.laws])


class HazardParameters(LawParameters):
    """The same with events. Each row is weighted for the censoring that came before it."""

    censoring: EventFollowUp
    hazards: tuple[bool, ...] = static()  # which laws come after their period's loss
    last: Array = shared()  # phi3 concerns the event by this period

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        follow_up = self.censoring
        through, onward, _ = follow_up.retention(solve, weights, sensitivity, self.last)
        solve.note(RISK_WEIGHTS, (through * follow_up.deciding(self.last)).sum(axis=1))
        entering = jnp.pad((through * onward)[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        before, after = weights[:, None] * entering, weights[:, None] * through
        each = zip(self.laws, self.hazards, strict=True)
        return jnp.concatenate([law_parameters(x, solve, after if y else before) for x, y in each])


def _with_eta(theta: Array, sensitivity: Settings) -> Array:
    """The simulation's parameters."""
    return jnp.concatenate([theta, sensitivity[ETA]]) if ETA in sensitivity else theta


class ReplicateParameters(Model):
    """The parameters, then the change in them about which a replicate's subjects say nothing."""

    smooth: ClassVar[bool] = False

    model: LawParameters

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        theta = self.model.estimate(solve, weights, sensitivity)
        free: Array = [
            jnp.pad(law.design.undetermined(weights[:, None]), (0, law.size - law.design.size))
            for law in self.model.laws
        ]
        theta, free = _with_eta(theta, sensitivity), jnp.concatenate(free)
        return jnp.concatenate([theta, jnp.pad(free, (0, len(theta) - len(free)))])


class LinearisedGFormula(Model):
    """sum_i w_i m_i + gradient (theta(w) - anchor).

    m_i has the outputs simulated from subject i's first row at the parameters `anchor`. There, this
    has the value and the derivatives of the g-formula.
    """

    shares_programs: ClassVar[bool] = False  # the simulation reads the coefficients by position

    parameters: LawParameters | None  # None once they are held at the anchor
    means: Array
    inside: Array | None  # the subgroup that the outputs are for
    anchor: Array = shared()
    gradient: Array = shared()
    simulation: Simulation = descriptive()
    regime: Regime = descriptive()
    borrows: bool = descriptive()  # every model is fitted on everyone

    @property
    def regressions(self) -> LawParameters:
        assert self.parameters is not None
        return self.parameters

    def passes(self) -> int:
        return 1 if self.parameters is None else self.parameters.passes()

    def affine_in(self) -> tuple[str, ...]:
        bias = self.simulation.bias
        is_added = bias is None or (bias.possible is None and not self.simulation.has_events)
        return (ETA,) if is_added else ()

    def fixed_at(self, outputs: Array) -> Self:
        """With nothing to fit, and one subject who has these outputs."""
        return self.replace(
            parameters=None, means=outputs[None], inside=None, anchor=None, gradient=None
        )

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        if self.parameters is None:
            return (self.means,)
        theta = _with_eta(self.regressions.estimate(solve, weights, sensitivity), sensitivity)
        solve.note(LAW_PARAMETERS, theta[None])
        means = self.means
        if self.inside is not None:
            means = means * self.inside[:, None] / (weights @ self.inside)
        return (means + (self.gradient @ (theta - self.anchor))[None],)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return weights @ self.terms(solve, weights, sensitivity)[0]


class LinearisedRisk(LinearisedGFormula, RiskModel, SummedPath):
    """The outputs are the chance of the event in each period, then that of the competing event."""

    periods: int = static()
    followers: np.ndarray | None = descriptive()  # of the regime, by period; None for a dose
    possible: Possible | None = None  # under eta

    @property
    def regressions(self) -> LawParameters:
        found = super().regressions
        return found.replace(last=self.last) if isinstance(found, HazardParameters) else found

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return RiskModel.estimate(self, solve, weights, sensitivity)

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        totals = super().totals(solve, weights, sensitivity)
        if self.possible is not None and ETA in sensitivity:
            risk = self.from_totals(totals)[self.last]
            self.possible.require(solve, sensitivity[ETA], risk, self.last)
        return totals

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        return jnp.cumsum(totals[0][: self.periods])

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        risks = self.totals(solve, weights, sensitivity)[0].reshape(-1, self.periods).cumsum(axis=1)
        return risk_sets_of(risks[0], risks[1:].sum(axis=0))


class LinearisedCount(LinearisedRisk):
    """The outputs are the expected events in each period, then the chance of death in it."""

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self._alive(self.totals(solve, weights, sensitivity)[0])

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        outputs = self.totals(solve, weights, sensitivity)[0]
        return outputs[: self.periods], jnp.append(1.0, self._alive(outputs)[:-1])

    def _alive(self, outputs: Array) -> Array:
        return 1 - outputs.reshape(-1, self.periods)[1:].sum(axis=0).cumsum()
