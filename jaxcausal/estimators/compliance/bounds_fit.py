"""The result of `Bounds`."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label, with_differences
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import WaldInterval
from jaxcausal.results.intervals.inference import checked_level, critical, tail
from jaxcausal.results.meanings import Limits, Meanings, from_name
from jaxcausal.results.task import Task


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


def _quantities(analysis: Analysis) -> tuple[list[Label], np.ndarray]:
    """Each part's mean and their differences, with the matrix that gives them from the means."""
    means = [Label("mean", arm=part.arm, regime=part.regime) for part in analysis.parts]
    return with_differences(means, analysis.subjects.control)


class BoundsFit(Fit):
    """A `Fit` whose estimates are the two ends of each mean and each difference."""

    _gives_bounds = True

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        """A difference is least when one mean is at its lower bound and the other at its upper."""
        quantities, matrix = _quantities(analysis)
        ends = np.kron(matrix.clip(min=0), np.eye(2)) + np.kron(matrix.clip(max=0), np.eye(2)[::-1])
        labels = [
            x._replace(name=end, term=x.name if x.name != "mean" and str(x) != x.name else None)
            for x in quantities
            for end in ("lower", "upper")
        ]
        return super()._of(
            task, dataclasses.replace(analysis, labels=labels, matrix=ends), warnings
        )

    def bounds(self, level: float = 0.95) -> pd.DataFrame:
        """For each mean and difference, its bounds and a confidence interval for its true value.

        The interval, from `ci_lower` to `ci_upper`, is that of Imbens and Manski (2004). At 95% it
        reaches 1.96 standard errors beyond the bounds when they meet, and 1.64 when they are far
        apart. A bound with few events takes its score limit.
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

    def _bounds(self, level: float) -> pd.DataFrame:
        return self.bounds(level)

    @functools.cached_property
    def _bounded(self) -> Mapping[str, Limits]:
        assert self._analysis.matrix is not None
        extremes = np.tile(self._task.keyword("range") or (0, 1), len(self._parts))
        limits = (self._analysis.matrix @ extremes).reshape(-1, 2)
        quantities, _ = _quantities(self._analysis)
        return {str(x): (low, high) for x, (low, high) in zip(quantities, limits, strict=True)}

    @property
    def _reported(self) -> Meanings:
        found = {}
        for name, lower_end in zip(self._bounded, self._names[::2], strict=True):
            own = from_name(name, self._state.better)
            found[name] = dataclasses.replace(
                self._meanings[lower_end], role=own.role, better=own.better, scale=own.scale
            )
        return found

    def _sections(self) -> dict[str, list[str]]:
        lines = [
            f"{name}: {x.lower:.4g} to {x.upper:.4g} ({x.ci_lower:.4g} to {x.ci_upper:.4g})"
            for name, x in zip(self._bounded, self.bounds().itertuples(), strict=True)
        ]
        return {"Bounds, with 95% intervals for the true values": lines, **super()._sections()}
