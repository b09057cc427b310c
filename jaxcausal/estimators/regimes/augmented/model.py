"""The augmented risk in continuous time: Ozenne et al. (2020)."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.analysis.timeline import RiskModel, risk_sets_of
from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.engine.spans import FactoredPath, Slopes, Spans, StepPath, own_part
from jaxcausal.models.augmented_incidence import Hazard, Presence, TimeWindows, modelled_steps
from jaxcausal.models.cox import fit_cox
from jaxcausal.models.product_limit import hazard
from jaxcausal.models.rowwise import RowLayout
from jaxcausal.processes.process import Process
from jaxcausal.processes.weights.notes import SPAN_WEIGHTS
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.processes.weights.time_varying import TimeVaryingWeights


class CoxHazard(Arrays):
    """A Cox model in baseline covariates, laid on the study's clock."""

    process: Process
    position: Array = shared()  # of each slot of its risk sets
    # For a cause, its design under each treatment: columns by treatments by subjects.
    columns: Array | None = by_subject(axis=2, default=None)

    def fit(self, solve: Solver, layout: RowLayout, weights: Array, size: int) -> Hazard:
        design, sets = self.process.design, self.process.risk_sets
        assert sets is not None
        own = jnp.where(design.rows, layout.spread(weights), 0.0)
        if self.columns is None:
            by_row = self.process.fit(solve, own).risk
            risk = by_row[layout.opening]
        else:
            theta = fit_cox(solve, design.name, sets, design.columns, own)
            if theta.size:
                solve.report(design.name, design.raw(theta))
            by_row = jnp.exp(design.predict(theta))
            risk = jnp.exp(jnp.tensordot(theta, self.columns, 1))
        steps = jax.ops.segment_sum(sets.survival_steps(by_row, own), self.position, size)
        return Hazard(risk, steps)


class Increments(NamedTuple):
    """What a path is made of."""

    modelled: list[Array]  # for each cause, its steps through the Cox models
    observed: Array  # by subject, what their own event of either kind adds


class AugmentedRisk(RiskModel, StepPath):
    """The mean predicted risk under the regime, plus its followers' weighted residuals."""

    layout: RowLayout
    over_time: TimeVaryingWeights  # for treatment alone, so each subject's pieces have one weight
    piece: Array  # each follower's first
    causes: tuple[CoxHazard, ...]  # the event, and any competing one that is not prevented
    leaving: tuple[CoxHazard, ...]  # each way of being censored
    windows: TimeWindows
    exit: Array  # a position on the clock
    ending: Array  # from 1, the cause of it; or 0
    inside: Array | None  # marks any subgroup that the estimate is for
    wanted: Array = by_subject(axis=1)  # the regime's chance of each treatment of the `causes`
    taken: Array = by_subject(axis=1)  # marks the one that a follower has

    is_augmented: ClassVar[bool] = True
    selects_on_status: ClassVar[bool] = False

    def passes(self) -> int:
        return len(self.windows.last)

    def suits_blocks(self) -> bool:
        return False

    def path(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self._incidence(self._terms(solve, weights, sensitivity), 0)

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        terms = self._terms(solve, weights, sensitivity)
        competing = self._incidence(terms, 1) if len(self.causes) > 1 else 0.0
        return risk_sets_of(self._incidence(terms, 0), competing)

    def direct(self, solve: Solver, weights: Array, sensitivity: Settings) -> FactoredPath:
        """An event counts for itself, and for its share of the step of the baseline hazard."""
        terms = self._terms(solve, weights, sensitivity)
        event = self.ending == 1
        fitted = weights * (event & self.causes[0].process.design.rows[self.layout.opening])
        through_model = hazard(terms.modelled[0], self._at_exits(fitted))[self.exit] * fitted
        spans = Spans(
            subject=jnp.arange(len(weights)),
            enter=jnp.zeros_like(self.exit),
            leave=self.exit + 1,
            ending=event * 1,
            endings=1,
            size=self._size,
        )
        of_events = jnp.zeros((1, 2, self._size)).at[0, 1].set(1.0)
        slopes = Slopes(jnp.ones((1, self._size)), of_events)
        jumps = terms.observed + through_model
        return own_part(self._incidence(terms, 0), spans, weights, jumps, slopes)

    def _terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> Increments:
        by_piece = self.over_time.inverse(solve, weights, sensitivity)
        solve.note(SPAN_WEIGHTS, by_piece[None])
        inverse = self.taken.any(axis=0) * by_piece[self.piece]
        tilt = solve.notes.get(POPULATION, 1.0) * (1.0 if self.inside is None else self.inside)
        shares = weights / (weights * tilt).sum()
        solve.require_information(lambda: (weights * inverse > 0).any())
        causes, leaving = (
            [model.fit(solve, self.layout, weights, self._size) for model in models]
            for models in (self.causes, self.leaving)
        )
        follow_up = Presence(self.exit, self.ending > 0, leaving)
        staying = follow_up.weights()
        solve.note(RISK_WEIGHTS, inverse * staying(self.last))
        share, mass = self.wanted * (shares * tilt)[None], self.taken * (shares * inverse)[None]
        modelled = modelled_steps(causes, follow_up, self.windows, share, mass)
        return Increments(modelled, shares * inverse * staying(self._size - 1))

    def _incidence(self, terms: Increments, cause: int) -> Array:
        observed = self._at_exits(terms.observed * (self.ending == cause + 1))
        return jnp.cumsum(terms.modelled[cause] + observed)

    def _at_exits(self, values: Array) -> Array:
        return jax.ops.segment_sum(values, self.exit, self._size)

    @property
    def _size(self) -> int:
        return len(self.windows.of_position)
