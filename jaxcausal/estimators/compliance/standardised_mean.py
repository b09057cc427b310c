"""Intention to treat, adjusted for baseline: one regression over the arms, standardised."""

from __future__ import annotations

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome import require_range
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver, in_arm
from jaxcausal.estimators.baseline_terms import BaselineTerms, require_arms
from jaxcausal.estimators.joint_arms import each_arm, tagged
from jaxcausal.models.regression import regress
from jaxcausal.models.standardised import Standardised
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.staying.model import FollowUp


class StandardisedMean(Model):
    """For each arm, the mean over all subjects of the outcome that is predicted in that arm."""

    follow_ups: tuple[FollowUp, ...]  # by arm
    regression: Standardised

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        inverse: Array = 0.0
        outcome: Array = 0.0
        for i, arm in enumerate(self.follow_ups):
            own = in_arm(sensitivity, i, len(self.follow_ups))
            inverse += arm.weights(solve, weights, own)[:, 0]
            outcome += arm.seen * arm.outcome
        solve.note(SUBJECT_WEIGHTS, inverse)
        mass = (weights * inverse)[:, None]
        design, link = self.regression.design, self.regression.link
        theta = regress(solve, design, outcome[:, None], mass, link, name="outcome")
        return self.regression.means(solve, theta, mass, weights)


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
    regression = terms.regression(cohort, cohort.seen, link)
    setup.targets.labels += [Label("mean", arm=arm) for arm in cohort.subjects.arms]
    kind = "linear" if link == "identity" else "logistic"
    setup.account.models["outcome"] = (
        f"{kind}, the arm and {covariates}; averaged over all subjects"
    )
    setup.account.assumptions.append(
        "The arms were randomised. The outcome model need not be right."
    )
    return StandardisedMean(follow_ups=follow_ups, regression=regression)
