"""Fitting a large logistic model as soon as its design exists, while the rest is being built.

The result is only where the estimator starts, so nothing depends on it. It is often the root
itself. Regimes that share the model then share nearly all the work of fitting it.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models import regression
from jaxcausal.models.design import Design


class _Logistic(Model):
    design: Design
    response: Array

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        response = jnp.asarray(self.response, float)
        return regression.regress(solve, self.design, response, weights[:, None], "logit")


def head_start(cohort: Cohort, setup: Setup, design: Design, response: np.ndarray) -> Array | None:
    """Coefficients that the device may still be computing, or None if the model is small."""
    if design.rows.size < regression.PILOT_CELLS or not setup.will_fit or cohort.hosts.count > 1:
        return None

    def begin() -> Array:
        model, sampling = _Logistic(design=design, response=response), cohort.subjects.weights
        return Problem(model, sampling[cohort.members], cohort.devices).begun({})

    return cohort.once(("start", design.whitening, np.packbits(response).tobytes()), begin)
