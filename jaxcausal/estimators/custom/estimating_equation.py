"""A user's own estimating function."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.custom.base import UserEstimator
from jaxcausal.estimators.custom.model import UserModel, typical_size
from jaxcausal.outcomes.user_defined import UserDefined
from jaxcausal.wording import counted


class EstimatingEquation(UserEstimator):
    """The parameters at which the sum of `function(params, data)` over subjects is zero.

    Args:
        function: Returns each subject's contribution to the equations: an array with subjects
            first, or a tuple of them. Stack the nuisance models' equations in, and the variance
            includes them. It must treat subjects separately, and take no sums or means over them.
        start: A starting value (a number or an array) for each named parameter.

    Example:
        >>> frame = jc.simulate.equivalence_trial(200, periods=1).frame
        >>> def centred(params, row):
        ...     return (row["y"] - params["mu"],)
        >>> fit = jc.EstimatingEquation(function=centred, start={"mu": 0.0}).fit(frame[["y"]])
        >>> fit.params.round(1).to_dict()
        {'mu': 48.7}
    """

    @builds(UserDefined)
    def _root(self, outcome: UserDefined, cohort: SubjectArrays, setup: Setup) -> Model:
        model, equations = self._user_model(UserRoot, cohort, setup)
        if equations != (parameters := len(setup.targets.labels)):
            raise SpecificationError(
                f"The function gives {counted(equations, 'equation')} for "
                f"{counted(parameters, 'parameter')}."
            )
        return model


class UserRoot(UserModel):
    """The root of sum_i w_i U_i(theta)."""

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        start = self.first_guess
        sizes = typical_size(solve, self.contributions(solve, start))
        units = self.units(solve, lambda slopes: jnp.linalg.norm(slopes / sizes, axis=1))

        def equations(step: Array) -> Array:
            return weights @ self.contributions(solve, start + units * step) / sizes

        theta = start + units * solve.root("user's", equations, jnp.zeros_like(start))
        self.note_dependence(solve, theta)
        return theta
