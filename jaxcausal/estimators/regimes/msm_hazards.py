"""A marginal structural model for an event: weighted pooled logistic regression."""

from __future__ import annotations

import dataclasses
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.paths import SummedPath
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.msm_rows import pooled_root
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.models.design import Design
from jaxcausal.models.product_limit import survival_before
from jaxcausal.models.regression import regress
from jaxcausal.processes.confounding.bias import (
    TOO_FAR,
    Bias,
    Possible,
    relative_survival,
    risk_factors,
)
from jaxcausal.processes.loss.event_follow_up import EventFollowUp
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.weights.cumulative import weights_for_history
from jaxcausal.processes.weights.notes import note_row_weights
from jaxcausal.processes.weights.quantiles import truncated_rows
from jaxcausal.sensitivity_parameters import ETA

BIASED = "structural (under eta)"


class HistoryWeights(Arrays):
    """One arm's stabilised weights for the treatment history through each period."""

    members: Array
    follow_up: EventFollowUp
    propensity: Treatment
    numerator: Treatment | None
    bias: Bias | None = None
    tag: str = static(default="")

    def by_row(
        self, solve: Solver, weights: Array, sensitivity: Settings, last: Array
    ) -> tuple[Array, Array | float]:
        """The weights, and what an event counts for under eta."""
        follow_up, tag = self.follow_up, self.tag
        censoring = follow_up.retention(solve, weights, sensitivity, last)
        w, natural = weights_for_history(
            solve, censoring, self.propensity, self.numerator, follow_up.observed, tag
        )
        solve.note(SUBJECT_WEIGHTS.in_arm(tag), follow_up.deciding_weights(w, last))
        if self.bias is None:
            return w, 1.0
        return w, risk_factors(self.bias.natural(natural), self.bias.g(sensitivity))


class MarginalHazards(Model):
    """sum_it SW_it z_it (dN_it - expit(beta' z_it)) = 0, over the rows with no competing event.

    Intercepts by period are nuisance coefficients, since a period may have no event.
    """

    form: ClassVar[str] = "pooled logistic"
    recurs: ClassVar[bool] = False  # if so, the period of a competing event may have events too

    arms: tuple[HistoryWeights, ...]
    structural: Design
    event: Array
    competing_model: Design | None  # the same terms on all rows, for a cumulative incidence
    competing: Array
    last: Array = shared()  # phi3 concerns the event by this period
    truncation: Array | None = shared(default=None)
    encoder: Encoder | None = descriptive(default=None)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        beta = self.structural.raw(self.coefficients(solve, weights, sensitivity)[0])
        return beta[self.structural.intercepts :]

    def coefficients(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array | None]:
        """Of the two hazards, on the scale of their designs."""
        each = [
            arm.by_row(solve, weights, in_arm(sensitivity, i, len(self.arms)), self.last)
            for i, arm in enumerate(self.arms)
        ]
        inverse: Array = sum(w for w, _ in each)
        inverse = truncated_rows(solve, inverse, weights[:, None], self.truncation)
        note_row_weights(solve, inverse)
        mass = weights[:, None] * inverse / (weights @ inverse[:, 0])
        at_risk = jnp.where(self.structural.rows, mass, 0.0)
        factors = math.prod(x for _, x in each)  # outside its own arm, a factor is 1
        theta = self._of_event(solve, at_risk, factors if ETA in sensitivity else None)
        if self.competing_model is None:
            return theta, None
        return theta, regress(solve, self.competing_model, self.competing * 1.0, mass, "logit")

    def _of_event(self, solve: Solver, mass: Array, factors: Array | None) -> Array:
        """Under eta, each event counts for its `factors`."""
        theta = pooled_root(solve, self.structural, self.event, mass, "logit")
        return theta if factors is None else self._under_bias(solve, mass, factors, theta)

    def _under_bias(self, solve: Solver, mass: Array, factors: Array, unbiased: Array) -> Array:
        """The same equation, with the events and those at risk as they count under eta."""
        design, plain = self.structural, self.structural.predict(unbiased)

        def equation(theta: Array) -> Array:
            log_odds = design.predict(theta)
            expected = jax.nn.sigmoid(log_odds) * relative_survival(log_odds, plain, design.rows, 1)
            residuals = mass * (self.event * factors - expected)
            return design.score(residuals, theta * (jnp.arange(design.size) < design.intercepts))

        return solve.root(BIASED, equation, unbiased, nuisance=design.intercepts)


class PredictedRisk(RiskModel, SummedPath):
    """Each subject's cumulative incidence under one treatment history, averaged."""

    model: MarginalHazards
    structural: Design  # on every subject and period, under that history
    competing_model: Design | None
    possible: Possible | None = None  # under eta

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        totals = super().totals(solve, weights, sensitivity)
        if self.possible is not None:
            risk = self.from_totals(totals)[self.last]
            self.possible.require(solve, sensitivity[ETA], risk, self.last)
        return totals

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        """Each subject's expected events in each period."""
        at_risk, event = self._by_period(solve, weights, sensitivity)
        return (at_risk * event,)

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        return jnp.cumsum(totals[0])

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        at_risk, event = self._by_period(solve, weights, sensitivity)
        return weights @ (at_risk * event), weights @ at_risk

    def _by_period(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        """The chance of being at risk in each period, and the expected events of those who are."""
        theta, other = self.model.replace(last=self.last).coefficients(solve, weights, sensitivity)
        event = jax.nn.sigmoid(self.structural.predict(theta)) * self.structural.rows
        if self.competing_model is None:
            return survival_before(event), event
        competing = jax.nn.sigmoid(self.competing_model.predict(other))
        event = event * (1 - competing)
        return survival_before(event + competing), event


def model_by_period(
    kind: type[MarginalHazards],
    cohort: Cohort,
    setup: Setup,
    structural: str,
    arms: tuple[HistoryWeights, ...],
    truncation: np.ndarray | None,
    last: int,
) -> MarginalHazards:
    observed = np.any([arm.follow_up.observed for arm in arms], axis=0)
    competing = cohort.ends_in(Ending.COMPETING) & observed
    encoder, (matrix,) = cohort.matrices(
        structural, [(observed, None)], "structural", implicit=True
    )
    design = matrix.design(None if kind.recurs else ~competing, full_rank=True)
    of_competing = None
    if design.size == design.intercepts:
        raise SpecificationError("The structural model has no term but the period's. Add one.")
    if cohort.any(competing):
        of_competing = dataclasses.replace(matrix, model="competing").design()
        setup.account.models["competing"] = f"pooled logistic, {structural}"
    setup.targets.labels += [Label("beta", term) for term in design.terms[design.intercepts :]]
    setup.account.models["structural"] = f"{kind.form}, {structural}"
    setup.account.assumptions.append("The structural model is right.")
    setup.account.remedies["structural"] = (
        "Use fewer terms, and look for a group that has no events."
    )
    setup.account.remedies[BIASED] = TOO_FAR
    return kind(
        arms=arms,
        structural=design,
        event=cohort.events,
        competing_model=of_competing,
        competing=competing,
        last=last,
        truncation=truncation,
        encoder=encoder,
    )
