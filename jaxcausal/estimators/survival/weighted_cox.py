"""The weighted partial likelihood of a marginal structural Cox model, and the risks it predicts."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, descriptive, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.nuisance.cox import RiskSets, fit_cox
from jaxcausal.nuisance.rowwise import RowDesign
from jaxcausal.nuisance.time_varying_weights import TimeVaryingWeights
from jaxcausal.nuisance.truncation import truncated
from jaxcausal.results.timeline import RiskModel

BLOCK = 128  # times whose risks are held at once. It divides the length of every path.


class WeightedCox(Model):
    """Over pieces of rows on which the weights are constant."""

    structural: RowDesign
    arms: tuple[TimeVaryingWeights, ...]
    risk_sets: RiskSets  # of the arms' pieces, end to end, on a clock that runs stratum by stratum
    row: Array = shared()  # of each piece, in `structural`
    truncation: Array | None = shared(default=None)
    formula: str = descriptive()
    stratum: np.ndarray = descriptive()  # of each subject

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.structural.raw(self.fit(solve, weights, sensitivity)[0])

    def fit(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """The coefficients on the scale of the design, and the steps of the baseline hazard."""
        own = jnp.concatenate([arm.of_subjects(weights) for arm in self.arms])
        inverse = jnp.concatenate([arm.inverse(solve, weights, sensitivity) for arm in self.arms])
        if self.truncation is not None:
            cut, limits = truncated(inverse, own, self.truncation)
            solve.note("limits", limits)
            solve.note("truncated", (cut != inverse).sum())
            inverse = cut
        mass = jnp.pad(own * inverse, (0, len(self.row) - len(own)))
        columns = self.structural.columns[:, self.row]
        theta = fit_cox(solve, "structural", self.risk_sets, columns, mass, structural=len(columns))
        return theta, self.risk_sets.baseline(jnp.exp(theta @ columns), mass).steps


class CoxRisk(RiskModel):
    """One minus exp(-cumulative hazard) under a treatment history, averaged over the subjects.

    Subjects with the same baseline covariates and stratum share a pattern. There is one period,
    unless the structural terms change with time.
    """

    model: WeightedCox
    pattern: Array
    columns: Array = shared()  # terms by patterns by periods
    stratum: Array = shared()  # of each pattern
    slots: Array = (
        shared()
    )  # of each slot: its stratum times the length of a path, plus its position
    period: Array = shared()  # of each position
    edges: Array = shared()  # the last position before each period
    strata: int = static()

    selects_on_status: ClassVar[bool] = False

    def passes(self) -> int:
        return max(1, BLOCK * len(self.stratum) // len(self.model.row))

    def path_at(self, solve: Solver, weights: Array, sensitivity: Settings, chosen: Array) -> Array:
        return self._risks(solve, weights, sensitivity)(chosen)

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        risks = jax.checkpoint(self._risks(solve, weights, sensitivity))
        return jax.lax.map(risks, jnp.arange(len(self.period)).reshape(-1, BLOCK)).ravel()

    def _risks(self, solve: Solver, weights: Array, sensitivity: Settings) -> Callable[..., Array]:
        theta, steps = self.model.fit(solve, weights, sensitivity)
        running = jnp.pad(jnp.cumsum(steps), (1, 0))
        offsets = jnp.arange(self.strata)[:, None] * len(self.period)

        def baseline(positions: Array) -> Array:
            """By patterns and positions, up to a constant for each stratum."""
            return running[jnp.searchsorted(self.slots, offsets + positions[None], "right")][
                self.stratum
            ]

        relative, at_edges = jnp.exp(jnp.tensordot(theta, self.columns, 1)), baseline(self.edges)
        whole = relative[:, :-1] * jnp.diff(at_edges, axis=1)
        before = jnp.pad(jnp.cumsum(whole, axis=1), ((0, 0), (1, 0)))
        shares = jax.ops.segment_sum(weights, self.pattern, len(self.stratum))

        def risks(positions: Array) -> Array:
            period = self.period[positions]
            since = baseline(positions) - at_edges[:, period]
            return shares @ -jnp.expm1(-before[:, period] - relative[:, period] * since)

        return risks
