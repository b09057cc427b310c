"""What eta adds to an estimate by iterated regressions, which themselves stay as they are.

With mu_m their prediction at the regime's treatment d_m, a subject who took A_m counts for

    (mu_m + e_m) + (A_m - d_m) g_m,    or for a risk    mu_m (1 + e_m) exp((A_m - d_m) g_m).

The excess e_m is what the bias of later periods adds. It comes from a second run of linear
regressions on the same terms. The treatment that was taken stands in for its propensity, so the
estimate needs no model of it, and is doubly robust if it has one.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array, Arrays, by_subject, static
from jaxcausal.engine.solver import Solver
from jaxcausal.models.iterated import Mixture, Outcomes, Predictions, Regressions, at_settings
from jaxcausal.models.rescaled import Rescaled
from jaxcausal.models.targeted import Targeted
from jaxcausal.processes.confounding.bias import Bias
from jaxcausal.regimes.support import RegimeSupport

LEAST_RISK = 1e-6  # by which an excess is divided
ENOUGH_FOLLOWERS = 100  # for a period's excess to rest on them
OTHERS = 1e-6  # then the weight of the others, who only settle the terms that followers leave open


class Added(NamedTuple):
    first: Array  # by subject, to the first predictions
    residuals: Array  # by row, of the excess


class Excess(Arrays):
    bias: Bias
    gaps: Array = by_subject(axis=1)  # the treatment taken, less each that the regime may give
    emphasis: Array  # on each row of the outcome's regressions
    of_risk: bool = static()

    @classmethod
    def of(cls, support: RegimeSupport, bias: Bias | None, *, of_risk: bool) -> Excess | None:
        """Those who have left the regime go on in their own way, so they serve only if needed."""
        if bias is None:
            return None
        cohort = support.cohort
        given = cohort.levels[:, None, None] if support.is_random else support.prescribed[None]
        rows = support.follows | (cohort.by_period(support.follows) < ENOUGH_FOLLOWERS)
        gaps, emphasis = np.nan_to_num(bias.taken - given), np.where(rows, 1.0, OTHERS)
        return cls(bias=bias, gaps=gaps, emphasis=emphasis, of_risk=of_risk)

    def added(
        self,
        solve: Solver,
        regressions: Regressions | Targeted | Rescaled,
        g: Array,
        weights: Array,
        outcomes: Outcomes,
        chances: Array | None,
        unbiased: Predictions,
    ) -> Added:
        """The arguments are those of the outcome's own regressions, and what they predicted."""
        used = slice(unbiased.expected.shape[1])
        logs = g[:, used] * self.gaps[:, :, used]
        chances = jnp.ones_like(logs) if chances is None else chances
        scale: Array
        if self.of_risk:
            means = jnp.maximum(unbiased.means, LEAST_RISK)
            scale, before = means[0], jnp.pad(means[0, :, :-1], ((0, 0), (1, 0)), constant_values=1)
            now = chances * at_settings(unbiased.means, chances) * jnp.expm1(logs)
            later = chances * at_settings(means, chances) * jnp.exp(logs)
            mixture = Mixture(later / before, now.sum(axis=0) / before)
        else:
            scale, mixture = 1.0, Mixture(chances, (chances * logs).sum(axis=0))
        values = None if outcomes.values is None else jnp.zeros_like(outcomes.values)
        none = outcomes._replace(final=jnp.zeros_like(outcomes.final), values=values)
        weights = weights * scale * self.emphasis[:, used]
        if isinstance(regressions, Targeted | Rescaled):
            regressions = regressions.regressions
        with solve.in_passing():
            found = regressions.for_excess().fit(solve, weights, weights[:, 0] > 0, none, mixture)
        return Added(found.expected[:, 0], scale * (none.following(found.expected) - found.fitted))
