"""The effect of switching in each arm, estimated among those who progress."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared, static
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.survival.score_tests import FailureTimeModel
from jaxcausal.estimators.survival.step_roots import crossing
from jaxcausal.estimators.survival.switching.model import SwitchingModel, rescaled
from jaxcausal.models.accelerated_failure import Distribution, fit_failure_times
from jaxcausal.models.cox import RiskSets, fit_cox
from jaxcausal.models.ranks import Ranking
from jaxcausal.models.regression import regress
from jaxcausal.models.rowwise import RowDesign, RowLayout
from jaxcausal.processes.names import arm_tag
from jaxcausal.sensitivity_parameters import ETA


class SecondStage(FailureTimeModel):
    """One arm's psi. Its arrays cover the subjects of both arms."""

    inside: Array  # marks the arm's subjects who reach the secondary baseline
    switched: Array
    event: Array
    position: int = static()  # among the arms that are adjusted

    def bias(self, sensitivity: Settings) -> Array:
        """The log of the factor by which switchers would have lived longer anyway."""
        return sensitivity[ETA][self.position] if ETA in sensitivity else 0.0


class SwitchRegression(SecondStage):
    """The switch is a term in an accelerated failure time model of the time after progression."""

    time: Array
    covariates: Array = by_subject(axis=1)
    transform: Array = shared()  # to the coefficients of the user's columns
    distribution: Distribution = static()
    name: str = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        weights = weights * self.inside
        columns = jnp.concatenate([self.switched[None] - 0.5, self.covariates])
        found = fit_failure_times(
            solve, self.name, self.distribution, columns, self.time, self.event, weights
        )
        groups = jnp.stack([self.switched, ~self.switched]) & self.event
        solve.require_information(lambda: (groups @ weights > 0).all())
        scale = jnp.log(found.scale)[None][: self.distribution != "exponential"]
        solve.report(self.name, jnp.append(self.transform @ found.coefficients[2:], scale))
        return self.bias(sensitivity) - found.coefficients[1:2]


class SwitchModel(Arrays):
    """Who switches when: a logistic model of decisions, or a Cox model if it has `risk_sets`."""

    layout: RowLayout
    design: RowDesign
    switches: Array = shared()
    risk_sets: RiskSets | None

    def residuals(self, solve: Solver, weights: Array) -> Array:
        """For each subject, the switches observed less those expected."""
        design, weights = self.design, self.layout.spread(weights)
        if self.risk_sets is None:
            linear = design.predict(regress(solve, design, self.switches, weights, "logit"))
            residuals = self.switches - 0.5 - jnp.tanh(linear / 2) / 2
        else:
            theta = fit_cox(solve, design.name, self.risk_sets, design.columns, weights)
            if design.size:
                solve.report(design.name, design.raw(theta))
            residuals = self.risk_sets.martingale(jnp.exp(design.predict(theta)), weights)
        return self.layout.total(jnp.where(design.rows, residuals, 0.0))


class SwitchGEstimation(SecondStage):
    """The unswitched time after progression, as a martingale residual, predicts no switch."""

    smooth: ClassVar[bool] = False

    switching: tuple[SwitchModel, ...]  # each of other decisions
    before: Array  # from the secondary baseline to the switch, or to the end of follow-up
    after: Array
    end: Array
    arm: str = static()  # as it is shown

    @property
    def tag(self) -> str:
        return arm_tag(self.arm)

    def _residuals(self, solve: Solver, weights: Array) -> Array:
        return sum(model.residuals(solve, weights) for model in self.switching)

    def _equation(self, residuals: Array, weights: Array, real: Array, psi: Array) -> Array:
        time, event = rescaled(self.before, self.after, jnp.exp(psi), self.event, self.end)
        ranking = Ranking.of(time, event & self.inside & real, jnp.zeros(len(time), int))
        prognosis = ranking.risk_sets().residuals(1.0, (weights * self.inside)[ranking.order])
        return prognosis @ residuals[ranking.order]

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        residuals, psi = self._residuals(solve, weights), psi[0] - self.bias(sensitivity)
        return self._equation(residuals, weights, solve.uniform > 0, psi)[None]

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        residuals = self._residuals(solve, weights)

        def function(psi: Array) -> Array:
            return self._equation(residuals, weights, solve.uniform > 0, psi)

        root = crossing(solve, function, self.grid, falling=True, arm=self.arm)
        return (root + self.bias(sensitivity))[None]


class TwoStageModel(SwitchingModel):
    """A subject's time is `kept + exp(psi) changed`, with the psi of their arm."""

    stages: tuple[SecondStage, ...]
    stage: Array  # the position of the subject's arm among them, or their number if it has none
    kept: Array
    changed: Array

    @property
    def smooth(self) -> bool:  # type: ignore[override]
        return self.stages[0].smooth

    def affine_in(self) -> tuple[str, ...]:
        return (ETA,)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return jnp.concatenate([x.estimate(solve, weights, sensitivity) for x in self.stages])

    def unswitched(self, psi: Array, sensitivity: Settings) -> tuple[Array, Array]:
        rate = jnp.exp(jnp.append(psi, 0.0))[self.stage]
        time, event = rescaled(self.kept, self.changed, rate, self.event, self.end)
        return jnp.maximum(time, 0.0), event  # an offset can reach back before entry
