"""Bounds that assume nothing about who complies or who is lost (Robins 1998, 2.1)."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome import require_within
from jaxcausal.checks.rules import checked_regime
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.compliance.bounds_fit import BoundsFit
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.traits import Traits
from jaxcausal.outcomes.measured import Measured
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Rules, deterministic
from jaxcausal.results.intervals.inference import checked_range


class _Extremes(Model):
    """The means with every unknown Y(d) at the bottom of the range, and then at the top."""

    least: Array
    most: Array

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return jnp.stack([weights @ self.least, weights @ self.most])


class Bounds(Estimator[BoundsFit]):
    """Sharp bounds on the mean outcome on protocol and on the effect, for a bounded outcome.

    The outcome on protocol is known for those who follow it to the end and have an outcome. For
    everyone else it may be anywhere in its range. By default the treatment is 0 on protocol and 1
    off it.

    `lower` and `upper` bound the other arm minus the control, or the mean if there is only one.
    `lower[new]` and `upper[new]` bound an arm's mean, and `lower[new, difference]` is one of
    several differences. The fit's `bounds()` gives intervals that cover the true values, whereas
    its `conf_int()` gives an interval for each bound.

    Args:
        range: The pair (low, high) of values that the outcome could take, and not merely those that
            were seen. It is not needed for an outcome of 0s and 1s.
        regime: What counts as the protocol. It may be a level of the treatment, one level for each
            period, a function from the data frame to levels, or a dict of named regimes.

    Example:
        >>> study = jc.simulate.equivalence_trial(500, stopping=0.1)
        >>> frame = study.frame.assign(y=lambda x: x["y"].gt(50).where(x["y"].notna()) * 1.0)
        >>> fit = jc.Bounds().fit(jc.Panel(frame, **study.roles))
        >>> fit.params.round(2).to_dict()
        {'lower': 0.45, 'upper': 0.54}
    """

    regime: Rules = DEFAULT_REGIME
    range: tuple[float, float] | None = keyword(converter=checked_range)

    _traits = Traits(result=BoundsFit)

    @builds(Measured)
    def _extremes(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        y, name, (low, high) = cohort.outcome, cohort.roles.outcome, self.range or (0, 1)
        if self.range is None and cohort.any(odd := cohort.seen & ~np.isin(y, (0, 1))):
            raise SpecificationError(
                f"The outcome {name!r} is not 0 or 1 (see {cohort.where(odd)}), so Bounds needs "
                "range=(low, high): the values that it could take, and not merely those seen."
            )
        require_within(cohort, (low, high))
        regime = deterministic(self.regime, "Bounds")
        support = checked_regime(cohort, setup, regime, may_allow_any=True)
        known, leaves = cohort.seen & support.follows[:, -1], support.leaves
        setup.account.counts["leave the protocol"] = cohort.count(leaves)
        setup.account.counts["lost to follow-up"] = cohort.count(cohort.lost)
        setup.targets.outcome_values = low, high
        setup.targets.labels += [Label("lower"), Label("upper")]
        setup.account.assumptions.append(
            f"The outcome lies between {show(low)} and {show(high)}. Nothing is assumed about who "
            "leaves the protocol or is lost."
        )
        return _Extremes(least=np.where(known, y, low), most=np.where(known, y, high))
