"""A user's own log-likelihood."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.custom.base import UserEstimator
from jaxcausal.estimators.custom.model import UserModel
from jaxcausal.outcomes.user_defined import UserDefined


class Likelihood(UserEstimator):
    """The parameters that maximise the sum of `function(params, data)` over subjects.

    Args:
        function: Returns each subject's log-likelihood. The variance is the sandwich.
        start: A starting value (a number or an array) for each named parameter.

    Example:
        >>> frame = jc.simulate.equivalence_trial(200, periods=1).frame
        >>> def normal(params, row):
        ...     return -((row["y"] - params["mu"]) ** 2) / 2
        >>> fit = jc.Likelihood(function=normal, start={"mu": 0.0}).fit(frame[["y"]])
        >>> fit.params.round(1).to_dict()
        {'mu': 48.7}
    """

    @builds(UserDefined)
    def _maximum(self, outcome: UserDefined, cohort: SubjectArrays, setup: Setup) -> Model:
        model, _ = self._user_model(UserMaximum, cohort, setup)
        return model


class UserMaximum(UserModel):
    """The maximum of sum_i w_i log f_i(theta)."""

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        start, units = self.first_guess, self.units(solve, lambda slopes: slopes.sum(axis=1))

        def log_likelihood(step: Array) -> Array:
            return (weights @ self.contributions(solve, start + units * step)).sum()

        theta = start + units * solve.maximum("user's", log_likelihood, jnp.zeros_like(start))
        self.note_dependence(solve, theta)
        return theta
