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
from jaxcausal.engine.devices import is_large
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models import regression
from jaxcausal.models.design import Design, LeanDesign

SPARSE = 16  # with fewer than one cell in so many in use, each row is taken for a subject


class _Logistic(Model):
    design: Design
    response: Array

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        response = jnp.asarray(self.response, float)
        return regression.regress(solve, self.design, response, weights[:, None], "logit")


def head_start(cohort: Cohort, setup: Setup, design: Design, response: np.ndarray) -> Array | None:
    """Coefficients that the device may still be computing, or None if the model is small."""
    if not is_large(design.rows.size) or not setup.will_fit or cohort.hosts.count > 1:
        return None

    def begin() -> Array:
        model, sampling = (
            _Logistic(design=design, response=response),
            cohort.subjects.weights[cohort.members],
        )
        room = design.rows.size // SPARSE
        if not isinstance(design, LeanDesign) or np.count_nonzero(design.rows) > room:
            return Problem(model, sampling, cohort.devices).begun({})
        subject, period = np.divmod(np.flatnonzero(design.rows)[:, None], design.rows.shape[1])
        packed = design.replace(varying=design.varying[:, subject, period], rows=subject >= 0)
        model = _Logistic(design=packed, response=response[subject, period])
        return Problem(model, sampling[subject[:, 0]], cohort.devices, room).begun({})

    return cohort.once(("start", design.whitening, np.packbits(response).tobytes()), begin)
