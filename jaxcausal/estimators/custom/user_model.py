"""A user's own estimating function or log-likelihood, solved by the same engine."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxcausal.data.subject_arrays import SubjectArrays
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.estimators.base import Estimator
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


def _as_columns(result: Any, subjects: int) -> Array:
    pieces = list(result) if isinstance(result, tuple | list) else [result]
    for piece in pieces:
        if jnp.shape(piece)[:1] != (subjects,):
            raise SpecificationError(
                f"The function returned shape {jnp.shape(piece)}. It must return each subject's "
                "own contribution, with subjects along the first axis, not a sum over subjects."
            )
    return jnp.concatenate([piece.reshape(subjects, -1) for piece in pieces], axis=1)


class _Custom(Model):
    arrays: dict[str, Array]
    start: dict[str, Array] = shared()
    function: Callable[..., Any] = static()
    names: tuple[str, ...] = static()  # of the parameters, in the user's order
    likelihood: bool = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        start, unravel = ravel_pytree([self.start[name] for name in self.names])

        def contributions(theta: Array) -> Array:
            params = dict(zip(self.names, unravel(theta), strict=True))
            return _as_columns(self.function(params, self.arrays), weights.size)

        def size(values: Array) -> Array:
            root = jnp.sqrt(solve.uniform @ values**2)
            return jax.lax.stop_gradient(jnp.where((root > 0) & jnp.isfinite(root), root, 1.0))

        # Rescale the equations and the parameters by their sizes at the start, so that the
        # solver's tolerances mean the same whatever the user's units.
        rows = 1.0 if self.likelihood else size(contributions(start))

        def reach(unit: Array) -> Array:
            slopes = jax.jvp(contributions, (start,), (unit,))[1] / rows
            return size(slopes.sum(axis=1) if self.likelihood else jnp.linalg.norm(slopes, axis=1))

        units = 1 / jax.lax.map(reach, jnp.eye(start.size), batch_size=min(solve.batch, start.size))

        def mean(step: Array) -> Array:
            return weights @ contributions(start + units * step) / rows

        zeros = jnp.zeros_like(start)
        if self.likelihood:
            return start + units * solve.maximum("user's", lambda step: mean(step).sum(), zeros)
        return start + units * solve.root("user's", mean, zeros)


class _UserModel(Estimator[Fit]):
    function: Callable[..., Any]
    start: Mapping[str, Any]

    _takes = SubjectArrays

    def fit(  # type: ignore[override]
        self, data: Any, *, cluster: Any = None, weights: Any = None, devices: Any = None
    ) -> Fit:
        """Fit to a data frame with a row per subject, or to a dict of arrays with subjects first.

        `cluster` and `weights` name columns of it.
        """
        return super().fit(SubjectArrays(data, cluster, weights), devices=devices)

    def _model(self, cohort: SubjectArrays, setup: Setup) -> Model:
        if not (isinstance(self.start, Mapping) and self.start):
            raise SpecificationError("start= must be a dict of starting values, as in {'mu': 0.0}.")
        start = {name: np.asarray(value, float) for name, value in self.start.items()}
        likelihood, count = isinstance(self, Likelihood), len(cohort.members)
        arrays = cohort.reader()

        def trial(params: dict[str, Array]) -> Array:
            return _as_columns(self.function(params, arrays), count)

        try:
            with computing():
                width = jax.eval_shape(trial, start).shape[1]
        except JaxCausalError:
            raise
        except Exception as error:
            raise SpecificationError(
                "The function must take (params, data) and use jax.numpy. Calling it gave "
                f"{type(error).__name__}: {str(error).splitlines()[0]}"
            ) from error
        for name, value in start.items():
            indices = (", ".join(map(str, index)) or None for index in np.ndindex(value.shape))
            setup.labels += [Label(name, index) for index in indices]
        if not likelihood and width != len(setup.labels):
            raise SpecificationError(
                f"The function gives {width} equations for {len(setup.labels)} parameters."
            )
        setup.models["function"] = getattr(self.function, "__name__", "yours")
        setup.remedies["user's"] = "Check the equations, or give other values in start=."
        return _Custom(
            arrays=dict(arrays),
            start=start,
            function=self.function,
            names=tuple(start),
            likelihood=likelihood,
        )


class EstimatingEquation(_UserModel):
    """The parameters at which the sum of `function(params, data)` over subjects is zero.

    Args:
        function: Returns each subject's contribution to the equations: an array with subjects
            first, or a tuple of them. Stack the nuisance models' equations in, and the variance
            includes them. It must treat subjects separately, and take no sums or means over them.
        start: A starting value (a number or an array) for each named parameter.
    """


class Likelihood(_UserModel):
    """The parameters that maximise the sum of `function(params, data)` over subjects.

    Args:
        function: Returns each subject's log-likelihood. The variance is the sandwich.
        start: A starting value (a number or an array) for each named parameter.
    """
