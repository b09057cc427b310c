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
    """G-estimation of a structural nested distribution model (Robins 1998, sections 4.3 and 7.2).

    The blip is the effect of one period's treatment on every quantile of a continuous outcome.
    `psi` holds its coefficients, and is positive if treatment raises the outcome. In a study of
    compliance the treatment is 1 when off protocol, so a negative `psi` means that leaving lowers
    the outcome. `mean`, and the fit's `quantile`, `cdf` and `rank_comparison`, describe the outcome
    had the treatment been 0 throughout.

    Args:
        blip: A formula that multiplies the treatment, for the amount by which it shifts the
            outcome. None means no shift. It may instead be a function blip(psi, y, a, row), written
            with `jax.numpy`. That returns the outcome y with the effect of the row's treatment a
            taken out, and must increase in y.
        scale: A formula for the log of the factor by which treatment multiplies the outcome. Its
            labels are like `psi[scale:Intercept]`, and a negative value shrinks the outcome towards
            0.
        g: The function of the outcome, with the blips removed, that must be unrelated to treatment.
            It affects only the precision. "linear" takes that outcome itself. "bounded" takes 2
            tanh(z / 2) of its standardised value z, which limits the pull of outliers. A function
            g(y, row) returns one term for each parameter, as a likelihood's `efficient_g()` does.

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
