"""Hessians that are written out by hand, against automatic differentiation."""

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.engine.runtime import computing
from jaxcausal.models.laws import Law


class Recorder:
    """Stands in for a solver, and keeps what it is asked to maximise."""

    def maximum(self, name, objective, start, *, hessian, nuisance):
        self.objective, self.hessian = objective, hessian


@pytest.mark.parametrize("formula", ["x", "C(time) + x"])
def test_the_multinomial_hessian(formula):
    cohort = jc.simulate.event_study(60, loss=0.2).data()._cohort(None)
    design = cohort.matrix(formula, cohort.present, "law", implicit=True).design()
    rng, shape, solve = np.random.default_rng(0), design.rows.shape, Recorder()
    law = Law(design=design, response=rng.integers(4, size=shape), family="multinomial", levels=4)
    theta = rng.normal(size=law.size)
    with computing():
        law.fit(solve, rng.random(shape))
        expected = jax.jit(jax.hessian(solve.objective))(theta)
        np.testing.assert_allclose(jax.jit(solve.hessian)(theta), expected, atol=1e-9)
