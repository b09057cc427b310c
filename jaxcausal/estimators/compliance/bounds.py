"""Bounds that assume nothing about who complies or who is lost (Robins 1998, 2.1)."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label, with_differences
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome import require_within
from jaxcausal.checks.rules import checked_regime
from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.traits import Traits
from jaxcausal.outcomes.measured import Measured
from jaxcausal.regimes.default_regime import DEFAULT_REGIME
from jaxcausal.regimes.kinds import Rules, deterministic
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import WaldInterval
from jaxcausal.results.intervals.inference import checked_level, checked_range, critical, tail
from jaxcausal.results.task import Task


class _Extremes(Model):
    """The means with every unknown Y(d) at the bottom of the range, and then at the top."""

    least: Array
    most: Array

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return jnp.stack([weights @ self.least, weights @ self.most])


def _critical(width: float, level: float, df: float) -> float:
    """The c with Phi(c + width) - Phi(-c) = level (Imbens and Manski 2004), by bisection.

    Phi is Student's t if `df` is finite.
    """
    high = float(critical(level, df))
    low = -float(critical(1 - level, df))
    for _ in range(60):
        middle = (low + high) / 2
        covers = tail(-middle - width, df) - tail(middle, df) >= level
        low, high = (low, middle) if covers else (middle, high)
    return float(high)


class BoundsFit(Fit):
    """A `Fit` whose estimates are the two ends of each mean and each difference."""

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Fit:
        """A difference is least when one mean is at its lower bound and the other at its upper."""
        means = [Label("mean", arm=part.arm, regime=part.regime) for part in analysis.parts]
        quantities, matrix = with_differences(means, analysis.subjects.control)
        ends = np.kron(matrix.clip(min=0), np.eye(2)) + np.kron(matrix.clip(max=0), np.eye(2)[::-1])
        labels = [
            x._replace(name=end, term=x.name if x.name != "mean" and str(x) != x.name else None)
            for x in quantities
            for end in ("lower", "upper")
        ]
        fit = cls(task, dataclasses.replace(analysis, labels=labels, matrix=ends), warnings)
        limits = (ends @ np.tile(fit.estimator.range or (0, 1), len(means))).reshape(-1, 2)
        fit._bounded = {str(x): tuple(pair) for x, pair in zip(quantities, limits, strict=True)}
        return fit

    def bounds(self, level: float = 0.95) -> pd.DataFrame:
        """For each mean and difference, its bounds and a confidence interval for its true value.

        The interval, from `ci_lower` to `ci_upper`, is that of Imbens and Manski (2004).
        """
        level, rows = checked_level(level), []
        intervals = list(self._intervals.values())
        for i, limits in enumerate(self._bounded.values()):
            ends, se = intervals[2 * i : 2 * i + 2], self._errors[2 * i : 2 * i + 2]
            lower, upper = (x.estimate for x in ends)
            df = self._df[2 * i : 2 * i + 2].min()
            reach = se * _critical((upper - lower) / max(*se, 1e-150), level, df)
            outer = [lower - reach[0], upper + reach[1]]
            for side, own in enumerate(ends):
                if not isinstance(own, WaldInterval):  # as with few events
                    outer[side] = own.limits(level)[side]
            rows.append([lower, upper, *np.clip(outer, *limits)])
        index = pd.Index(list(self._bounded), name="parameter")
        return pd.DataFrame(rows, index, ["lower", "upper", "ci_lower", "ci_upper"])

    def _sections(self) -> dict[str, list[str]]:
        lines = [
            f"{name}: {x.lower:.4g} to {x.upper:.4g} ({x.ci_lower:.4g} to {x.ci_upper:.4g})"
            for name, x in zip(self._bounded, self.bounds().itertuples(), strict=True)
        ]
        return {"Bounds, with 95% intervals for the true values": lines, **super()._sections()}


class Bounds(Estimator[BoundsFit]):
    """Sharp bounds on E[Y(d)] and on the effect, for a binary or bounded outcome.

    Y(d) is known for those who follow the regime to the end and have an outcome. For everyone else
    it may be anywhere in its range. `lower` and `upper` bound the difference (or the mean, if there
    is only one), and `lower[new]` and `upper[new]` bound an arm's mean.

    Args:
        range: (low, high), the values that the outcome can take. Not needed if it is 0 or 1.
        regime: A level, one level per period, a function from the data frame to levels, or a dict
            of named regimes.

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
