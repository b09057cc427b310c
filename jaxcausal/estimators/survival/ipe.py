"""Iterative parameter estimation: a parametric model of survival, with randomisation alone."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.survival.rpsftm.fit import RPSFTMFit
from jaxcausal.estimators.survival.switching.common_effect import (
    CommonEffect,
    CommonEffectEstimator,
)
from jaxcausal.estimators.survival.switching.model import CoxAdjustment
from jaxcausal.estimators.traits import Traits
from jaxcausal.models.accelerated_failure import Distribution, fit_failure_times
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.results.over_time.cox_terms import cox_terms


class ParametricComparison(CommonEffect):
    """The score of the arm in an accelerated failure time model of T(0).

    Where it is zero, the arm's coefficient in a model of the unswitched times is -psi. That is the
    point to which the iteration converges, when it does.
    """

    distribution: Distribution = static()

    def score(self, solve: Solver, weights: Array, sensitivity: Settings, psi: Array) -> Array:
        time, event = self.untreated(psi, sensitivity)
        columns = self.adjustment.covariates
        columns = jnp.zeros((0, len(time))) if columns is None else columns
        found = fit_failure_times(
            solve, "survival", self.distribution, columns, time, event, weights
        )
        return -(weights @ (self.assigned * found.residuals))[None]


class IPE(CommonEffectEstimator[RPSFTMFit]):
    """Iterative parameter estimation for a two-arm trial with switching.

    The treatment is 1 while a patient is on the experimental drug, in either arm. The drug
    stretches the time spent on it by the factor exp(-psi), so a negative `psi` means that it delays
    the event. The estimate is the `psi` at which the arm has no effect on the times without the
    drug, in an accelerated failure time model. The fit has the methods of an `RPSFTM` fit.

    Args:
        covariates: That model's formula in baseline covariates, without the arm.
        distribution: The distribution of the time without the drug, which is "weibull",
            "exponential", "lognormal" or "loglogistic".

    Example:
        >>> data = jc.simulate.switching_trial(300, psi=-0.5).data()
        >>> fit = jc.IPE(covariates="risk").fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -0.7
    """

    covariates: str = "1"
    distribution: Distribution = "weibull"

    _traits = Traits(result=RPSFTMFit, spans_arms=True, competing="prevented")

    @builds(EventInTime)
    def _parametric(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        shared = self._shared_fields(cohort, setup)
        setup.account.models["survival"] = (
            f"{self.distribution}, {self.covariates}, read on the first row"
        )
        setup.account.assumptions.append(
            "The untreated time follows the accelerated failure time model."
        )
        return ParametricComparison(
            **shared,
            modifier=np.ones(len(cohort.members)),
            adjustment=CoxAdjustment.of(cox_terms(cohort, "IPE", self.covariates, None)),
            distribution=self.distribution,
        )
