"""The standardised rates of a negative binomial regression, and its dispersion."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models import negative_binomial
from jaxcausal.models.standardised import Standardised
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.fit import Fit

POISSON = "The counts vary no more than Poisson counts do, so the dispersion is 0."


class StandardisedRates(Model):
    """For each arm, the mean over all subjects of the rate that is predicted in that arm."""

    regression: Standardised
    arm: Array  # each subject's position among the arms
    events: Array
    exposure: Array  # 0 for a subject whose events were never seen
    unit: Array = shared()  # a typical exposure
    units: Array = shared()  # as in `BaselineTerms`

    def reads_only_the_drawn(self) -> bool:
        return True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        design, seen = self.regression.design, self.exposure > 0
        solve.note(SUBJECT_WEIGHTS, seen * 1.0)
        mass = (weights * seen)[:, None]
        offset = jnp.log(jnp.where(seen, self.exposure / self.unit, 1.0))[:, None]
        theta = negative_binomial.fit(solve, design, self.events[:, None], offset, mass)
        coefficients = (self.units @ design.raw(theta[:-1])).at[0].add(-jnp.log(self.unit))
        dispersion = negative_binomial.dispersion_of(theta[-1])
        solve.report(design.name, jnp.append(coefficients, dispersion))
        rates = self.regression.means(solve, theta[:-1], mass, weights) / self.unit
        events = (weights * self.events) @ (self.arm[:, None] == jnp.arange(len(rates))[None])
        return jnp.where(events > 0, rates, 0.0)  # the limit, as an arm's coefficient runs off


class NegativeBinomialFit(FitWithRatios):
    """A fitted negative binomial regression. `nuisance["outcome"]` has its coefficients."""

    @property
    def dispersion(self) -> float:
        """The k in a count's variance, mean + k mean^2. It is 0 for Poisson counts.

        R's `glm.nb` reports its inverse, as theta.
        """
        return float(self._parts[0].solution.reports["outcome"][-1])

    def _relative(self) -> Fit:
        return self.ratio()

    def _sections(self) -> dict[str, list[str]]:
        sections, k = super()._sections(), self.dispersion
        note = f"The dispersion is {k:.3g}: a count's variance is mean + {k:.3g} mean^2."
        return sections | {"Notes": [note if k else POISSON, *sections["Notes"]]}
