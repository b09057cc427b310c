"""Intention to treat, adjusted for baseline: one regression over the arms, standardised."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.errors import IdentificationError
from jaxcausal.estimators.baseline_terms import BaselineTerms, require_arms
from jaxcausal.estimators.joint_arms import each_arm, tagged
from jaxcausal.models.design import ARBITRARY, Design
from jaxcausal.models.regression import LINKS, regress
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.staying.model import FollowUp


class StandardisedMean(Model):
    """For each arm, the mean over all subjects of the outcome that is predicted in that arm."""

    follow_ups: tuple[FollowUp, ...]  # by arm
    design: Design
    in_arms: tuple[Design, ...]
    link: str = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        inverse: Array = 0.0
        outcome: Array = 0.0
        for i, arm in enumerate(self.follow_ups):
            own = in_arm(sensitivity, i, len(self.follow_ups))
            inverse += arm.weights(solve, weights, own)[:, 0]
            outcome += arm.seen * arm.outcome
        solve.note(SUBJECT_WEIGHTS, inverse)
        mass = (weights * inverse)[:, None]
        theta = regress(solve, self.design, outcome[:, None], mass, self.link, name="outcome")

        def informed() -> Array:
            free = self.design.undetermined(mass)
            changes = jnp.stack([each.predict(free)[:, 0] for each in self.in_arms])
            return (jnp.abs(changes) * (weights > 0)[None]).max() < ARBITRARY

        solve.require_information(informed)
        mean = LINKS[self.link].mean
        return jnp.stack([weights @ mean(each.predict(theta)[:, 0]) for each in self.in_arms])


def standardised_mean(
    cohort: Cohort, setup: Setup, covariates: str, link: str | None, loss: LossProcess
) -> StandardisedMean:
    require_arms(cohort, "ITT with covariates=")
    follow_ups = each_arm(
        cohort, setup, lambda arm, own, tag: tagged(loss.among_everyone(arm, own), tag)
    )
    if link is None:
        link = (
            "logit"
            if set(cohort.distinct(cohort.outcome[cohort.seen], 3)) == {0, 1}
            else "identity"
        )
    require_range(cohort, link, "covariates")
    terms = BaselineTerms.of(cohort, setup, [cohort.parse(covariates, "covariates")])
    if cohort.any(lacking := terms.beyond(cohort, cohort.seen, len(terms.names))):
        raise IdentificationError(
            f"The subjects who have an outcome say nothing about {terms.like(cohort, lacking)}. "
            "Remove that term of covariates=, or merge its rare levels."
        )
    everyone = np.ones((len(terms.own), 1), bool)
    design = cohort.matrix_of("outcome", terms.own.T, terms.names, everyone, ()).design()
    in_arms = (
        cohort.matrix_of("outcome", x, terms.names, everyone, ()).like(design)
        for x in terms.in_arm.transpose(1, 2, 0)
    )
    setup.targets.labels += [Label("mean", arm=arm) for arm in cohort.subjects.arms]
    kind = "linear" if link == "identity" else "logistic"
    setup.account.models["outcome"] = (
        f"{kind}, the arm and {covariates}; averaged over all subjects"
    )
    setup.account.assumptions.append(
        "The arms were randomised. The outcome model need not be right."
    )
    return StandardisedMean(follow_ups=follow_ups, design=design, in_arms=tuple(in_arms), link=link)
