"""The weighted partial likelihood of a marginal structural Cox model, and the risks it predicts."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.engine.arrays import Array, descriptive, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.engine.spans import FactoredPath, Slopes, Spans, StepPath, own_part
from jaxcausal.models.cox import RiskSets, fit_cox
from jaxcausal.models.product_limit import hazard
from jaxcausal.models.rowwise import RowDesign
from jaxcausal.processes.weights.quantiles import truncated_rows
from jaxcausal.processes.weights.time_varying import TimeVaryingWeights

BLOCK = 128  # times whose risks are held at once. It divides the length of every path.


class FittedCox(NamedTuple):
    theta: Array  # on the scale of the design
    steps: Array  # of the baseline hazard
    mass: Array  # each piece's weight
    risk: Array  # and its relative risk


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
        return self.structural.raw(self.fit(solve, weights, sensitivity).theta)

    def by_piece(self, values: Array) -> Array:
        """From one value for each subject."""
        pieces = jnp.concatenate([arm.of_subjects(values) for arm in self.arms])
        return jnp.pad(pieces, (0, len(self.row) - len(pieces)))

    def fit(self, solve: Solver, weights: Array, sensitivity: Settings) -> FittedCox:
        own = self.by_piece(weights)
        inverse = jnp.concatenate([arm.inverse(solve, weights, sensitivity) for arm in self.arms])
        inverse = jnp.pad(inverse, (0, len(own) - len(inverse)))
        inverse = truncated_rows(solve, inverse, own, self.truncation)
        mass, columns = own * inverse, self.structural.columns[:, self.row]
        theta = fit_cox(solve, "structural", self.risk_sets, columns, mass, structural=len(columns))
        risk = jnp.exp(theta @ columns)
        return FittedCox(theta, self.risk_sets.baseline(risk, mass).steps, mass, risk)


class CoxRisk(RiskModel, StepPath):
    """One minus exp(-cumulative hazard) under a treatment history, averaged over the subjects.

    Subjects with the same baseline covariates and stratum share a pattern. There is one period,
    unless the structural terms change with time.
    """

    model: WeightedCox
    pattern: Array
    columns: Array = shared()  # terms by patterns by periods
    stratum: Array = shared()  # of each pattern
    slots: Array = shared()  # of each: its stratum times the length of a path, plus its position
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

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        """A step of the risk moves in proportion to the events, and inversely to the risk set."""
        risks, sets = self.path(solve, weights, sensitivity), self.model.risk_sets
        fitted, position = self.model.fit(solve, weights, sensitivity), self.slots % len(risks)
        covers = sets.leave > sets.enter
        spans = Spans(
            subject=self.model.by_piece(jnp.arange(len(weights))).astype(int),
            enter=covers * position[sets.enter],
            leave=covers * (position[sets.leave - 1] + 1),
            ending=sets.event * 1,
            endings=1,
            size=len(risks),
        )
        covering = fitted.mass * fitted.risk
        at_risk, events = spans.totals(covering)[0], spans.totals(fitted.mass)[1]
        rise = hazard(jnp.diff(risks, prepend=0.0), 1 - risks)
        inner = jnp.stack([-hazard(rise, at_risk), hazard(rise, events)]) * (events > 0)[None]
        return own_part(risks, spans, covering, fitted.mass, Slopes(1 - risks[None], inner[None]))

    def _risks(self, solve: Solver, weights: Array, sensitivity: Settings) -> Callable[..., Array]:
        theta, steps, *_ = self.model.fit(solve, weights, sensitivity)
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
