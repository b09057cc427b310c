"""Sensitivity curves and maps, and the values at which conclusions change."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.errors import ConvergenceError, ConvergenceWarning, SpecificationError, one_of, warn
from jaxcausal.results import bootstrap, display, grids, sensitivity_plots, settings
from jaxcausal.results.analysis import Analysis
from jaxcausal.results.confidence import crossings
from jaxcausal.results.estimates import main_parameter
from jaxcausal.results.inference import checked_count, checked_level, critical, margins
from jaxcausal.results.settings import Coordinate


@dataclasses.dataclass(frozen=True)
class _Intervals:
    """How intervals are made at any point."""

    analysis: Analysis
    coordinates: Sequence[Coordinate]
    draws: int | None  # of the bootstrap; None for the sandwich
    seed: int
    inflation: np.ndarray  # of the sandwich, by label, if the fit has jackknife errors
    df: np.ndarray

    def at(self, points: np.ndarray, level: float, progress: bool | None = False) -> dict[str, Any]:
        """The columns of the table, each points by labels, and the count of failed replicates."""
        if self.draws is None:
            found = grids.evaluate(self.analysis, self.coordinates, points, progress)
            se = found.se * self.inflation
            lower, upper = (found.estimate + s * critical(level, self.df) * se for s in (-1, 1))
            return {
                "estimate": found.estimate,
                "se": se,
                "lower": lower,
                "upper": upper,
                "slopes": found.slopes,
            }
        analysis, sample = self.analysis, self.analysis.subjects.sample
        assigned = settings.assign(analysis, self.coordinates, points)
        estimate = analysis.replicates(np.ones((1, sample.size)), assigned)[0]
        result = {"estimate": estimate, "failed": np.zeros(len(points), int)}
        result |= {name: np.full_like(estimate, np.nan) for name in ("se", "lower", "upper")}
        if not (solved := ~np.isnan(estimate).any(axis=1)).any():
            return result
        assigned = settings.assign(analysis, self.coordinates, points[solved])
        chunks = sample.bootstrap(self.draws, self.seed)
        values = bootstrap.resample(analysis, chunks, self.draws, "Sensitivity", progress, assigned)
        for i, draws in zip(np.flatnonzero(solved), values.swapaxes(0, 1), strict=True):
            draws = draws[~np.isnan(draws).any(axis=1)]
            result["failed"][i] = self.draws - len(draws)
            if len(draws) > 1:
                limits = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
                result["se"][i], (result["lower"][i], result["upper"][i]) = (
                    draws.std(0, ddof=1),
                    limits,
                )
        return result


@dataclasses.dataclass(frozen=True)
class TippingPoints:
    """Where, within the range searched, a conclusion about `parameter` changes.

    `table` has the sensitivity parameters' values at each crossing, then `limit` (the `estimate`,
    or the `lower` or `upper` end of its interval) and the `threshold` that it crosses there.
    `differs` says whether the conclusion differs between any two points of the grid, which it can
    do with no crossing `along` one parameter if there are others.
    """

    parameter: str
    along: str
    searched: tuple[float, float]
    conclusion: str
    table: pd.DataFrame
    differs: bool = False

    @property
    def value(self) -> float | None:
        """The value nearest to 0 at which the conclusion changes, or None if there is none."""
        values = self.table.loc[self.table["limit"] != "estimate", self.along]
        return None if values.empty else float(values.iloc[values.abs().argmin()])

    def __bool__(self) -> bool:
        return self.value is not None

    def __float__(self) -> float:
        if self.value is None:
            raise ValueError(repr(self))
        return self.value

    def __repr__(self) -> str:
        span = f"{self.along} from {self.searched[0]:g} to {self.searched[1]:g}"
        verdict = (
            f"No tipping point: the {self.conclusion} of {self.parameter} is the same for {span}."
        )
        if self.differs:
            verdict = (
                f"The {self.conclusion} of {self.parameter} differs within the grid, but not along "
                f"{span} with the other parameters held fixed. Search along= another."
            )
        if self.value is not None:
            verdict = (
                f"The {self.conclusion} of {self.parameter} changes at {self.along} = "
                f"{self.value:.4g} (searched: {span})."
            )
        table = self.table.to_string(index=False, float_format=display.NUMBER)
        return verdict if self.table.empty else f"{verdict}\n{table}"


class Sensitivity:
    """Estimates over a grid of sensitivity parameters.

    Attributes:
        table: A column for each sensitivity parameter, then `parameter`, `estimate`, `se`, `lower`
            and `upper`. A point with no solution has NaN there.
        failed: The points that have no solution.
        level: Of the intervals.
    """

    def __init__(
        self,
        fit: Any,
        grid: Mapping[str, Any],
        *,
        level: float,
        interval: str,
        draws: int,
        seed: int,
        progress: bool | None,
    ) -> None:
        if not grid:
            known = ", ".join(settings.supported(fit.estimator)) or "none"
            raise SpecificationError(
                f"Give a grid, as in alpha3=[-1, 0, 1]. This fit has: {known}."
            )
        sandwich = one_of("interval", interval, ("sandwich", "bootstrap")) == "sandwich"
        analysis = settings.prepared(fit.estimator, fit._analysis, list(grid))
        coordinates, self._points = grids.product(analysis, grid)
        self.level, self._columns = checked_level(level), list(map(str, coordinates))
        self._names, self._estimator = list(map(str, analysis.labels)), fit.estimator
        self._intervals = _Intervals(
            analysis,
            coordinates,
            None if sandwich else checked_count("draws", draws, 2),
            checked_count("seed", seed, 0),
            fit._inflation(),
            fit.df.to_numpy(),
        )
        self._found = self._intervals.at(self._points, level, progress)
        self.table = self._long({k: self._found[k] for k in ("estimate", "se", "lower", "upper")})
        self._solved = ~np.isnan(self._found["se"]).any(axis=1)
        self.failed = pd.DataFrame(self._points[~self._solved], columns=self._columns)
        self._report_failures()
        fit._analysis.warn_if_apart(analysis)

    def _report_failures(self) -> None:
        if len(self.failed):
            example = ", ".join(f"{k} = {v:g}" for k, v in self.failed.iloc[0].items())
            message = (
                f"{len(self.failed)} of {len(self._points)} grid points have no solution (such as "
                f"{example})."
            )
            if not self._solved.any():
                raise ConvergenceError(f"{message} Use values nearer to 0.")
            warn(ConvergenceWarning(f"{message} They are NaN in the table and listed in .failed."))
        if most := self._found.get("failed", np.zeros(1)).max():
            warn(
                ConvergenceWarning(
                    f"At some grid points up to {most} of {self._intervals.draws} bootstrap "
                    "replicates had no solution. They are left out, so those intervals may be too "
                    "narrow."
                )
            )

    def _long(self, values: Mapping[str, np.ndarray]) -> pd.DataFrame:
        table = pd.DataFrame(np.repeat(self._points, len(self._names), 0), columns=self._columns)
        table["parameter"] = self._names * len(self._points)
        return table.assign(**{name: value.ravel() for name, value in values.items()})

    @functools.cached_property
    def slopes(self) -> pd.DataFrame:
        """The exact derivative of each estimate in each sensitivity parameter, at each point."""
        slopes, how = self._found.get("slopes"), self._intervals
        if slopes is None:
            slopes = grids.evaluate(how.analysis, how.coordinates, self._points, False).slopes
        if len(self._columns) == 1:
            return self._long({"slope": slopes})
        return self._long({f"slope in {x}": slopes[..., j] for j, x in enumerate(self._columns)})

    def _criterion(self, margin: Any, alpha: float) -> tuple[float, dict[str, np.ndarray]]:
        """The level of the interval that decides a conclusion, and its limits on the grid."""
        if margin is None:
            return self.level, self._found
        level = checked_level(1 - 2 * alpha)
        if self._intervals.draws is not None:
            return level, self._intervals.at(self._points, level)
        estimate, reach = (
            self._found["estimate"],
            critical(level, self._intervals.df) * self._found["se"],
        )
        return level, {"estimate": estimate, "lower": estimate - reach, "upper": estimate + reach}

    def _varied(self) -> list[int]:
        return [int(j) for j in np.flatnonzero(np.ptp(self._points, axis=0))] or [0]

    def tipping_point(
        self,
        parameter: str | None = None,
        *,
        null: float = 0.0,
        margin: Any = None,
        alpha: float = 0.05,
        along: str | None = None,
    ) -> TippingPoints:
        """Find, by root finding, where significance or equivalence is lost or gained.

        Without a `margin`, these are the values at which the interval's limits or the estimate
        reach `null`. With one, they are those at which the two one-sided tests of size `alpha`
        change their verdict. With several sensitivity parameters the search runs `along` one of
        them (by default the first), for each combination of the others.
        """
        name = main_parameter(self._names, parameter)
        along = self._columns[self._varied()[0]] if along is None else along
        axis, label = (
            self._columns.index(one_of("along", along, self._columns)),
            self._names.index(name),
        )
        level, found = self._criterion(margin, alpha)
        thresholds = {"estimate": null, "lower": null, "upper": null}
        if margin is not None:
            thresholds = dict(zip(("lower", "upper"), margins(margin), strict=True))
        others = np.delete(self._points, axis, axis=1)
        lines = np.unique(
            np.column_stack([others, np.zeros(len(others))]), axis=0, return_inverse=True
        )[1].ravel()
        rows, span = [], self._points[self._solved, axis]
        if np.ptp(span) == 0:
            raise SpecificationError(
                f"A tipping point needs at least two solved values of {along}."
            )
        for line in np.unique(lines[self._solved]):
            chosen = np.flatnonzero((lines == line) & self._solved)
            grid, first = np.unique(self._points[chosen, axis], return_index=True)

            def placed(values: np.ndarray, row: int = chosen[0]) -> np.ndarray:
                points = np.tile(self._points[row], (len(values), 1))
                points[:, axis] = values
                return points

            for limit, threshold in thresholds.items():

                def curve(
                    values: np.ndarray, limit: str = limit, placed: Any = placed
                ) -> np.ndarray:
                    return self._intervals.at(placed(values), level)[limit][:, label]

                (roots,) = crossings(curve, grid, found[limit][chosen[first], label], [threshold])
                if margin is not None and len(roots):  # the other test must pass for it to matter
                    other, sign = ("upper", 1) if limit == "lower" else ("lower", -1)
                    roots = roots[sign * curve(roots, other) < sign * thresholds[other]]
                rows += [(*point, limit, threshold) for point in placed(roots)]
        table = pd.DataFrame(rows, columns=[*self._columns, "limit", "threshold"])
        order = [column for column in self._columns if column != along] + [along]
        conclusion = "significance" if margin is None else "equivalence verdict"
        table = table.sort_values(order, ignore_index=True)
        lower, upper = (found[limit][self._solved, label] for limit in ("lower", "upper"))
        above, below = lower > thresholds["lower"], upper < thresholds["upper"]
        verdicts = above * 1 - below if margin is None else above & below
        searched = (float(span.min()), float(span.max()))
        return TippingPoints(name, along, searched, conclusion, table, len(set(verdicts)) > 1)

    def plot(
        self,
        parameter: str | None = None,
        *,
        null: float = 0.0,
        margin: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """A curve with its band, or a contour map if two sensitivity parameters vary.

        The map marks where the parameter differs significantly from `null` or, given a `margin`,
        where equivalence is shown. Returns the axes.
        """
        name = main_parameter(self._names, parameter)
        label, varied = self._names.index(name), self._varied()
        table = pd.DataFrame(self._points[:, varied], columns=[self._columns[j] for j in varied])
        counts = table.nunique()
        is_map = (
            len(varied) == 2 and counts.min() > 2 and counts.prod() == len(table.drop_duplicates())
        )
        level, found = self._criterion(margin, alpha)
        table = table.assign(**{k: found[k][:, label] for k in ("estimate", "lower", "upper")})
        draw = sensitivity_plots.contour_map if is_map else sensitivity_plots.curves
        limits = None if margin is None else margins(margin)
        return draw(table.drop_duplicates(), name, level, null, limits, ax)

    def __repr__(self) -> str:
        name = main_parameter(self._names)
        shown = self.table[self.table["parameter"] == name].drop(columns="parameter")
        text = shown.to_string(index=False, float_format=display.NUMBER, max_rows=50)
        return f"Sensitivity of {name} (.table has every parameter)\n{text}"
