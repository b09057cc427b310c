"""Structural nested distribution models: Robins (1998), sections 4.3, 5, 6.2, 7.2 and 9."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import jax

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.nested.blips import require_continuous
from jaxcausal.estimators.nested.distribution import DistributionFit
from jaxcausal.estimators.nested.g_estimation import GEstimator
from jaxcausal.estimators.traits import Traits
from jaxcausal.keywords import Named, Terms
from jaxcausal.outcomes.measured import Measured
from jaxcausal.wording import counted


class SNDM(GEstimator[DistributionFit]):
    """G-estimation of a structural nested distribution model.

    H_m is the outcome mapped back through the blips of periods m and later, and psi solves

        sum_m W_m (A_m - P(A_m = 1 | past, H)) g_m(H_m) = 0.

    H_0 then has the distribution of Y(d).

    Args:
        blip: A formula for the shift, which multiplies the treatment; None for no shift; or a JAX
            function(psi, y, a, row) that returns y without the row's treatment and increases in y.
        scale: A formula for the log of the factor by which treatment multiplies the outcome.
        g: "linear" in H, "bounded" (no single outcome has much influence), or a function(y, row)
            that returns one term for each parameter.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.SNDM(propensity="C(time) + x").fit(data)
        >>> print(fit.params["difference"].round(1))
        -0.1
    """

    scale: str | None = None
    g: Literal["linear", "bounded"] | Callable[[jax.Array, Named], Terms] = "linear"

    _traits = Traits(result=DistributionFit)

    @builds(Measured)
    def _distribution_model(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        model = self._nested_model(cohort, setup, "distribution", self.scale)
        require_continuous(cohort, cohort.seen, "SNMM")
        setup.account.assumptions.append(
            "The blip maps the quantiles of the outcome, and the propensity model is right."
        )
        centre, spread = cohort.moments(cohort.outcome[cohort.seen])
        if not callable(self.g):
            return model.replace(centre=centre, spread=spread, response=self.g)
        g = functions.selection(cohort, self.g, model.risk, "g", past=True)
        if len(g.terms) != len(model.blip.terms):
            raise SpecificationError(
                f"g returns {counted(len(g.terms), 'term')}, but the blip has "
                f"{counted(len(model.blip.terms), 'parameter')}. It must return one for each."
            )
        return model.replace(centre=centre, spread=spread, response="custom", g=g)
