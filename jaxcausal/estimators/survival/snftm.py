"""Structural nested failure time models, g-estimated under sequential randomisation."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    SpecificationError,
    one_of,
)
from jaxcausal.estimators.survival.effects import Terms
from jaxcausal.estimators.survival.failure_times import SNFTMFit, SNFTMStepFit
from jaxcausal.estimators.survival.follow_up import FollowsEpisodes
from jaxcausal.estimators.survival.rpsftm import end_warnings
from jaxcausal.estimators.survival.steps import crossing, search_grid
from jaxcausal.nuisance.processes import Loss, Process
from jaxcausal.nuisance.rowwise import Layout, padded
from jaxcausal.processes.episode_treatment import TIMINGS, Decisions
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup

IMPRECISE = 0.25  # a standard error of a typical treated row's log rate


class FailureTime(Model):
    """sum_m W_m q_m (A_m - E[A_m | past]) (X_m(psi) - b_m) = 0.

    Times are in units of `span`, and doses in units of the largest.
    """

    layout: Layout
    blip: Terms
    treatment: Process
    loss: Loss
    dose: Array = shared()
    fails: Array = shared()  # on every row of a subject who has the event
    remaining: Array = shared()  # from the row's start to the end; 0 if follow-up has no end
    doses: Array = shared()  # the least and the greatest
    span: Array = shared()
    residual_size: Array = shared()

    def slowest(self, theta: Array) -> Array:
        """The least exp(a x'psi) that any treatment history could give."""
        linear = theta @ self.blip.columns
        return jnp.exp(
            jnp.outer(self.doses, jnp.stack([linear.min(), linear.max()])).min().clip(max=0)
        )

    def times(self, theta: Array) -> tuple[Array, Array]:
        """X_m(psi) over `slowest`, and Delta_m(psi), both counted from the start of row m."""
        rate = jnp.exp(self.dose * (theta @ self.blip.columns)) / self.slowest(theta)
        time = self.layout.onwards(jnp.where(self.fails, self.layout.length / self.span * rate, 0))
        seen = self.fails & ((self.remaining == 0) | (time <= self.remaining + 1e-9))
        return jnp.where(seen, time, self.remaining), seen

    def response(self, theta: Array) -> Array:
        return self.times(theta)[0]

    def prepare(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """What multiplies the response in each equation, by row, and the weights for loss.

        Subtracting b_m, the response's regression on the time remaining, is the same as taking
        that regression out of the multipliers, which do not depend on psi.
        """
        weights = self.layout.spread(weights)
        followed = self.loss.weights(solve, self.layout, weights, sensitivity)
        residuals = self.treatment.fit(solve, weights).residuals / self.residual_size
        index = self.blip.columns * (followed * residuals)
        share = weights * followed * self.treatment.design.rows
        share /= share.sum()
        centred = self.remaining - share @ self.remaining
        slopes = index @ centred / (share @ centred**2 + 1e-14)
        return index - share * (index.sum(axis=1)[:, None] + jnp.outer(slopes, centred)), followed

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        index, followed = self.prepare(solve, weights, sensitivity)
        start = jnp.zeros(len(index))
        return solve.root("blip", lambda theta: index @ self.response(theta), start), followed

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.blip.units @ self.solved(solve, weights, sensitivity)[0]

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        """The estimating function for the user's terms, as a mean over subjects."""
        index, _ = self.prepare(solve, weights, sensitivity)
        inverse = jnp.linalg.inv(self.blip.units)
        return inverse.T @ (index @ self.response(inverse @ psi))

    def score_unit(self, psi: Array) -> Array:
        """What turns `score` into the units of the data."""
        theta = jnp.linalg.solve(self.blip.units, psi)
        return self.span * self.slowest(theta)


class FailureIndicator(FailureTime):
    """The same with Delta_m(psi), a step function, in place of X_m(psi)."""

    smooth: ClassVar[bool] = False
    grid: Array = shared()

    def response(self, theta: Array) -> Array:
        return self.times(theta)[1] * 1.0

    def solved(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        index, followed = self.prepare(solve, weights, sensitivity)
        fixed, unit = jax.lax.stop_gradient(index[0]), self.blip.units[0]
        return crossing(
            solve, lambda psi: fixed @ self.response(psi / unit), self.grid
        ) / unit, followed

    def score_unit(self, psi: Array) -> Array:
        return 1.0


class SNFTM(FollowsEpisodes[SNFTMFit]):
    """Structural nested failure time model: T(0) = integral of exp(A(t) x(t)'psi) dt.

    A positive psi shortens life. The estimate makes T(0), censored artificially, unrelated to each
    treatment decision given the past.

    Args:
        blip: The formula x, which may use covariates that change over time.
        propensity: A formula for the treatment given the past.
        artificial_censoring: "time" uses X(psi), which has a sandwich variance. "indicator" uses
            Delta(psi), a step function, with an interval by test inversion.
        competing: A formula for competing events. By default they count as loss to follow-up.
        timing: "rows" if treatment is chosen as each row starts; "continuous" if at any moment.
            By default it follows from the data, and the summary says which.
        decisions: A 0/1 column that marks the only rows on which treatment could change.
        search: The range in which the roots of Delta(psi)'s equation are sought.
    """

    blip: str = "1"
    propensity: Any
    artificial_censoring: str = "time"
    competing: Any = None
    timing: str | None = None
    decisions: str | None = None
    search: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        one_of("artificial_censoring", self.artificial_censoring, ("time", "indicator"))
        one_of("timing", self.timing, TIMINGS)
        if self.search is not None and self.artificial_censoring == "time":
            raise SpecificationError("search= applies only to artificial_censoring='indicator'.")

    @property
    def _result(self) -> type[SNFTMFit]:  # type: ignore[override]
        return SNFTMFit if self.artificial_censoring == "time" else SNFTMStepFit

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        cohort.require_events("SNFTM")
        end = cohort.planned_end("SNFTM")
        if np.isinf(end).any() and np.isfinite(end).any():
            raise DataError(f"end= is infinite for {cohort.who(np.isinf(end))}, but not for all.")
        if cohort.grid is None or self.timing == "continuous":
            cohort = dataclasses.replace(cohort, end=end).since_entry()
            end = cohort.planned_end("SNFTM")
        lost, duration = ~cohort.event & (cohort.exit < end), cohort.exit - cohort.entry
        decisions = Decisions.find(cohort, setup, self.propensity, self.timing, self.decisions)
        treatment = decisions.model(setup, self.propensity, "propensity")
        treated = (cohort.dose != 0) & cohort.event[cohort.subject]
        if not treated.any():
            raise IdentificationError(
                f"Nobody{cohort.place} who was treated has an event (column "
                f"{cohort.roles.event!r}), so psi has no finite estimate."
            )
        largest, span = np.abs(cohort.dose).max(), duration.mean()
        blip = Terms.of(cohort, self.blip, np.ones_like(treated), treated, "blip", 1 / largest)
        setup.labels += [Label("psi", term) for term in blip.names]
        setup.counts["events"] = int(cohort.event.sum())
        setup.models["blip"] = f"exp({cohort.roles.treatment} * ({self.blip}))"
        setup.warnings += end_warnings(cohort, end)
        if treatment.link == "logit":
            setup.extras["watched"] = {"propensity": decisions.at_risk[:2]}
        setup.assumptions += [
            "Each treatment decision is unrelated to T(0), given the measured past and the end of "
            "follow-up.",
            "The propensity model and the model for the effect are right.",
        ]
        setup.remedies["blip"] = (
            "Few events may be left after artificial censoring: use fewer blip terms, and ones "
            "with a narrow range."
        )
        remaining = np.nan_to_num(end[cohort.subject] - cohort.start, posinf=0.0)
        arrays: dict[str, Any] = {
            "layout": cohort.layout(),
            "blip": blip,
            "treatment": treatment,
            "loss": self._loss(cohort, setup, lost, ~lost, duration),
            "dose": padded(cohort.dose / largest),
            "fails": padded(cohort.event[cohort.subject]),
            "remaining": padded(remaining / span),
            "doses": np.array([cohort.dose.min(), cohort.dose.max()]) / largest,
            "span": span,
            "residual_size": largest if treatment.link == "identity" else 1.0,
        }
        setup.extras["score unit"] = arrays["residual_size"] / largest
        setup.extras["reach"] = reach = 3 * abs(blip.units[0, 0]) / np.abs(blip.columns[0]).max()
        if self.artificial_censoring == "time":
            setup.checks.append(functools.partial(_imprecise, cohort, blip))
            return FailureTime(**arrays)
        if len(blip.names) > 1 or np.isinf(end).any():
            raise SpecificationError(
                "artificial_censoring='indicator' needs a blip with one term and a finite end of "
                "follow-up. Use the default, 'time'."
            )
        setup.extras["grid"] = search_grid((-reach, reach) if self.search is None else self.search)
        return FailureIndicator(**arrays, grid=setup.extras["grid"])


def _imprecise(
    cohort: Histories, blip: Terms, solution: Solution
) -> Iterator[IdentificationWarning]:
    """With several terms, the equations bend within the reach of a wide Wald interval."""
    assert solution.influence is not None
    influence = solution.influence @ np.linalg.inv(blip.units).T
    covariance = cohort.subjects.sample.covariance(influence, cohort.members)
    if len(blip.names) > 1 and np.trace(covariance) > IMPRECISE**2:
        yield IdentificationWarning(
            f"The terms of psi are weakly identified{cohort.place}, so their standard errors may "
            "be too small. Use fit.confidence_set() or fit.score_test(), or fewer blip terms."
        )
