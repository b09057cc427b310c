"""Iterative parameter estimation: a parametric model of survival, with randomisation alone."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from jaxcausal.data.cox_terms import cox_terms
from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import one_of
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.estimators.survival.rpsftm.model import RankPreserving, rank_scores
from jaxcausal.estimators.survival.step_roots import search_grid
from jaxcausal.estimators.survival.switching import common_effect, trial
from jaxcausal.estimators.survival.switching.common_effect import CommonEffect, CommonEffectFit
from jaxcausal.estimators.survival.switching.model import CoxAdjustment
from jaxcausal.nuisance.accelerated_failure import DISTRIBUTIONS, Distribution, fit_failure_times
from jaxcausal.results.fit import Fit
from jaxcausal.results.setup import Setup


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


class IPEFit(CommonEffectFit):
    """A trial adjusted for switching by iterative parameter estimation."""

    def _intention_to_treat_z(self) -> float:
        """Of the log-rank test."""
        part = self._parts[0]
        fields = {x.name: getattr(part.model, x.name) for x in dataclasses.fields(CommonEffect)}  # type: ignore[arg-type]
        fields["adjustment"] = part.model.adjustment.replace(covariates=None)
        log_rank = RankPreserving(**fields, stratified=False)
        return float(self._signed(rank_scores(self._analysis, part, log_rank, np.zeros((1, 1))))[0])


class IPE(OnEpisodes[IPEFit]):
    """Iterative parameter estimation for a two-arm trial with switching.

    The untreated time is T(0) = integral of exp(psi A(t)) dt, as in `RPSFTM`, so psi < 0 is a
    benefit. The estimate is the psi at which the arm has no effect on T(0) in an accelerated
    failure time model.

    Args:
        covariates: That model's formula of baseline covariates, without the arm.
        distribution: "weibull", "exponential", "lognormal" or "loglogistic".
        recensor: True recensors the arms in which somebody switched, "all" both, False neither.
        search: The range in which roots are sought.
        effect_ratio: A sensitivity parameter: the control arm's effect is this times psi.
    """

    _result: ClassVar[type[Fit]] = IPEFit

    covariates: str = "1"
    distribution: Distribution = "weibull"
    recensor: bool | Literal["all"] = True
    search: tuple[float, float] = (-3.0, 3.0)
    effect_ratio: float = 1.0

    def __post_init__(self) -> None:
        one_of("distribution", self.distribution, DISTRIBUTIONS)
        one_of("recensor", self.recensor, trial.RECENSOR)
        common_effect.check_effect_ratio(self.effect_ratio)
        search_grid(self.search)

    def _by_arm(self) -> bool:
        return False

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        times = common_effect.times_on_and_off(cohort, setup, "IPE", self.recensor)
        setup.models["survival"] = f"{self.distribution}, {self.covariates}, read on the first row"
        setup.assumptions.append("The untreated time follows the accelerated failure time model.")
        return ParametricComparison(
            **times,
            modifier=np.ones(len(cohort.members)),
            adjustment=CoxAdjustment.of(cox_terms(cohort, "IPE", self.covariates, None)),
            grid=search_grid(self.search),
            distribution=self.distribution,
        )
