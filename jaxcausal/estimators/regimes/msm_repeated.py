"""A marginal structural model for the outcome of every visit: a weighted regression on the rows."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.checks.msm import require_link
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, Arrays, descriptive, shared, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.msm_rows import pooled_root
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.keywords import Link
from jaxcausal.models.design import Design
from jaxcausal.models.regression import LINKS
from jaxcausal.processes.confounding.bias import Bias
from jaxcausal.processes.loss.visits import VisitFollowUp, require_range_at_visits
from jaxcausal.processes.staying.model import is_ignorable
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.weights.cumulative import weights_for_history
from jaxcausal.processes.weights.notes import note_row_weights
from jaxcausal.processes.weights.quantiles import truncated_rows
from jaxcausal.sensitivity_parameters import ETA


class VisitWeights(Arrays):
    """One arm's stabilised weights for the treatment history through each visit."""

    follow_up: VisitFollowUp
    propensity: Treatment
    numerator: Treatment | None
    bias: Bias | None = None
    tag: str = static(default="")

    def by_row(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """The weights, and the outcomes as eta moves them. Both are 0 where there is none."""
        follow_up, tag = self.follow_up, self.tag
        censoring = follow_up.retention(solve, weights, sensitivity)
        w, natural = weights_for_history(
            solve, censoring, self.propensity, self.numerator, follow_up.present, tag
        )
        solve.note(SUBJECT_WEIGHTS.in_arm(tag), w[:, -1])
        if (bias := self.bias) is None:
            return w, follow_up.outcomes
        g = bias.g(sensitivity)
        shifts, own = bias.natural(natural).shift(g), g[:, 0] * bias.taken[:, 0]
        expected = shifts[:, 0] + own
        first = bias.in_first_period(weights, own, expected) - expected
        moved = first[:, None] + jnp.cumsum(shifts, axis=1)
        return w, follow_up.outcomes + follow_up.measured * moved


class RepeatedMeans(Model):
    """sum_it SW_it z_it (Y_it - mu(beta' z_it)) = 0, over the visits that have an outcome."""

    arms: tuple[VisitWeights, ...]
    structural: Design
    link: str = static()
    unit: Array = shared(default=1.0)  # brings the equation to order 1
    truncation: Array | None = shared(default=None)
    encoder: Encoder | None = descriptive(default=None)

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def affine_in(self) -> tuple[str, ...]:
        return (ETA,) if self.link == "identity" else ()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        beta = self.structural.raw(self.coefficients(solve, weights, sensitivity))
        return beta[self.structural.intercepts :]

    def coefficients(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        each = [
            arm.by_row(solve, weights, in_arm(sensitivity, i, len(self.arms)))
            for i, arm in enumerate(self.arms)
        ]
        inverse, outcomes = (sum(x) for x in zip(*each, strict=True))
        inverse = truncated_rows(solve, inverse, weights[:, None], self.truncation)
        note_row_weights(solve, inverse)
        mass = weights[:, None] * inverse
        return pooled_root(
            solve, self.structural, outcomes, mass / mass.sum(), self.link, self.unit
        )


class PredictedMeans(Model):
    """The mean outcome at one visit, under each of some treatment histories."""

    model: RepeatedMeans
    designs: tuple[Design, ...]  # for each history, on every subject's row of that visit

    def affine_in(self) -> tuple[str, ...]:
        return self.model.affine_in()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        theta, link = self.model.coefficients(solve, weights, sensitivity), LINKS[self.model.link]
        means = (link.mean(design.predict(theta)) * design.rows for design in self.designs)
        return jnp.stack([weights @ mean.sum(axis=1) for mean in means])


def repeated_model(
    cohort: Cohort,
    setup: Setup,
    structural: str,
    arms: tuple[VisitWeights, ...],
    truncation: np.ndarray | None,
    stated_link: Link | None,
) -> RepeatedMeans:
    link, measured = stated_link or "identity", np.any([x.follow_up.measured for x in arms], axis=0)
    outcomes = np.sum([arm.follow_up.outcomes for arm in arms], axis=0)
    require_range_at_visits(cohort, outcomes, link, "structural")
    unbounded = _has_infinite_intercept(cohort, outcomes, measured, link)
    views = [(measured, None)]
    encoder, (matrix,) = cohort.matrices(structural, views, "structural", implicit=unbounded)
    design = matrix.design(full_rank=True)
    if design.size == design.intercepts:
        raise SpecificationError("The structural model has no term but the period's. Add one.")
    if design.per_period:
        setup.account.notes.append(
            "The visits' intercepts are not reported, since at one of them every outcome is 0, or "
            "every one is 1."
        )
    if stated_link is None:
        require_link(cohort, matrix, "link")
    columns, subject = design.columns[:, measured], np.nonzero(measured)[0]
    setup.account.warnings += leverage_warnings(cohort, "structural", columns, subject)
    setup.targets.labels += [Label("beta", term) for term in design.terms[design.intercepts :]]
    setup.account.models["structural"] = f"{link} link, at every visit, {structural}"
    setup.account.assumptions.append("The structural model is right.")
    setup.account.remedies["structural"] = (
        "Use fewer terms. With a log or logit link, look for a group whose outcomes are all 0 "
        "or all 1."
    )
    typical = cohort.moments(outcomes[measured])[0] if link == "log" else 1.0
    return RepeatedMeans(
        arms=arms,
        structural=design,
        link=link,
        unit=typical or 1.0,
        truncation=truncation,
        encoder=encoder,
    )


def _has_infinite_intercept(
    cohort: Cohort, outcomes: np.ndarray, measured: np.ndarray, link: str
) -> bool:
    """Whether all the outcomes of some visit are at a limit of the link's range."""
    count = cohort.by_period(measured)
    limits = {"log": (0,), "logit": (0, 1)}.get(link, ())
    at_limit = (cohort.by_period(measured & (outcomes == limit)) for limit in limits)
    return any(np.any((found == count) & (count > 0)) for found in at_limit)
