"""Backward g-estimation of the blips of the optimal regime: Robins (2004).

From the last period to the first, with H the outcome had treatment been optimal after period m,

    sum W (Z, (A - p) B) (H - Z beta - A B psi) = 0,

where B are the blip's terms and Z the outcome model's. H then gains the regret (d - A) B psi.
"""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, by_subject, descriptive, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.regimes.equations import ArmModels
from jaxcausal.models.design import RIDGE
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.weights.notes import ROW_FACTORS, ROW_SUPPORT
from jaxcausal.regimes.decision_rule import DecisionRule

RULE = "rule"  # a setting: the values of psi that make the decisions d, in place of the estimates


class Regrets(Model):
    """The targets are the mean under the rule, and then psi period by period.

    Columns are periods by terms by subjects, and are zero where there is no decision.
    """

    arm: ArmModels
    deciding: Array
    blip: Array = by_subject(axis=2)
    outcome: Array = by_subject(axis=2)  # orthonormal in each period
    units: Array = shared()  # periods by terms by terms: from orthonormal coefficients to psi
    spread: Array = shared()  # of the outcome
    benefit: Array = shared()  # 1 if a higher outcome is better, and otherwise -1
    positions: tuple[int, ...] = static()  # of each psi among periods by terms
    rule: DecisionRule = descriptive()  # with no coefficients yet

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        kept, by_row, _ = self.arm.retention(solve, weights, sensitivity)
        assert self.arm.propensity is not None
        chances, treated = self.arm.propensity.chances(solve, by_row), self.arm.propensity.taken
        solve.note(ROW_SUPPORT.of(PROPENSITY), chances.min(axis=0))
        solve.note(ROW_FACTORS.of(PROPENSITY), 1 / self.arm.propensity.own(chances))
        solve.note(SUBJECT_WEIGHTS, kept[:, -1])
        mass, cut = weights * kept[:, -1], self.outcome.shape[1]

        def step(solve: Solver, outcome: Array, inputs: tuple) -> tuple[Array, Array]:
            blip, free, units, treated, chance, stated = inputs
            columns = units.T @ blip
            terms = jnp.concatenate([free, treated * columns])
            instruments = mass * jnp.concatenate([free, (treated - chance) * columns])
            absent = ~units.any(axis=0)  # such a coefficient is 0
            ridge = jnp.concatenate([jnp.full(cut, RIDGE), absent * 1.0])
            slope = -instruments @ terms.T - jnp.diag(ridge)
            theta = solve.root(
                "blip",
                lambda theta: instruments @ (outcome / self.spread - theta @ terms) - ridge * theta,
                jnp.zeros(len(terms)),
                jacobian=lambda _: slope,
                nuisance=cut,
                linear=True,
            )
            psi = self.spread * units @ theta[cut:]
            treats = self.benefit * ((psi if stated is None else stated) @ blip) > 0
            return outcome + (treats * 1.0 - treated) * (psi @ blip), psi

        positions, stated = jnp.array(self.positions), None
        if RULE in sensitivity:
            stated = jnp.zeros(self.units.shape[:2]).ravel().at[positions].set(sensitivity[RULE])
            stated = stated.reshape(self.units.shape[:2])
        inputs = (self.blip, self.outcome, self.units, treated.T, chances[1].T, stated)
        best, psi = solve.scan("periods", step, self.arm.follow_up.outcome, inputs, reverse=True)
        return jnp.concatenate([(mass @ best / mass.sum())[None], psi.ravel()[positions]])
