"""Sensitivity curves and maps, and the values at which conclusions change."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal import limits
from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import ConvergenceError, ConvergenceWarning, SpecificationError, one_of, warn
from jaxcausal.keywords import Better, IntervalKind, Margin, Numbers, SensitivityGrid
from jaxcausal.results import display
from jaxcausal.results.equivalence import Criteria, Rule
from jaxcausal.results.intervals.choice import AtPoint
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level
from jaxcausal.results.meanings import (
    Directions,
    controls,
    default_parameter,
    main_parameter,
    main_parameters,
    null_of,
)
from jaxcausal.results.sensitivity import grids, sensitivity_plots
from jaxcausal.results.sensitivity.intervals import IntervalMethod, Intervals, Limit
from jaxcausal.results.sensitivity.outcome_units import implied_differences
from jaxcausal.results.sensitivity.tipping_points import TippingPoints, change_at
from jaxcausal.results.sensitivity.tipping_search import TippingSearch
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import PARAMETERS
from jaxcausal.wording import agreeing, counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_REFITS = 10 * limits.DRAWS


class Sensitivity:
    """Estimates over a grid of sensitivity parameters.

    Attributes:
        table: A column for each sensitivity parameter, then `parameter`, `estimate`, `se`, `lower`
            and `upper`. A point with no solution has NaN there.
        failed: The points that have no solution.
        level: Of the intervals.
        notes: What a column means, where one grid gives two regimes values of opposite signs.
    """

    def __init__(
        self,
        state: FitState,
        at_point: Callable[[Analysis], AtPoint],
        grid: Mapping[str, SensitivityGrid],
        *,
        level: float,
        interval: IntervalKind,
        draws: int,
        seed: int,
        progress: bool | None,
    ) -> None:
        if not grid:
            known = ", ".join(settings.supported(state.task.estimator)) or "none"
            raise SpecificationError(
                f"Give a grid, as in alpha3=[-1, 0, 1]. This fit has: {known}."
            )
        sandwich = one_of("interval", interval, ("sandwich", "bootstrap")) == "sandwich"
        draws = checked_draws(draws)
        analysis = settings.prepared(state.task.estimator, state.analysis, list(grid))
        coordinates, self._points = grids.product(analysis, grid)
        self.level, self._columns = checked_level(level), list(map(str, coordinates))
        self._names, self._estimator = list(map(str, analysis.labels)), state.task.estimator
        self._meanings = state.meanings
        self._mirrors = {str(x): x.mirror for x in coordinates if x.mirror}
        self.notes = [
            f"{name} stands for one hidden confounder: it is the value shown, and {words}."
            for name, words in self._mirrors.items()
        ]
        self._method = IntervalMethod(
            analysis,
            coordinates,
            None if sandwich and analysis.smooth else draws,
            checked_count("seed", seed, 0),
            at_point(analysis),
        )
        refits = len(self._points) * (self._method.draws or 0)
        remedy = "Use fewer draws=, or a smaller grid."
        limits.require_at_most(refits, MOST_REFITS, "draws over all the grid points", remedy)
        self._found = self._method.at(self._points, level, progress)
        columns = ("estimate", "se", "lower", "upper")
        self.table = self._long({name: getattr(self._found, name) for name in columns})
        self._solved = self._found.solved
        self.failed = pd.DataFrame(self._points[~self._solved], columns=self._columns)
        self._report_failures()
        state.analysis.check_freed(analysis)

    def _report_failures(self) -> None:
        if len(self.failed):
            example = ", ".join(f"{k} = {v:g}" for k, v in self.failed.iloc[0].items())
            message = (
                f"{len(self.failed)} of {counted(len(self._points), 'grid point')} "
                f"{agreeing(len(self.failed), 'has', 'have')} no solution (such as {example})."
            )
            if not self._solved.any():
                raise ConvergenceError(f"{message} Use values nearer to 0.")
            warn(ConvergenceWarning(f"{message} They are NaN in the table and listed in .failed."))
        if most := self._found.failed:
            warn(
                ConvergenceWarning(
                    f"At some grid points up to {most} of {self._method.draws} bootstrap "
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
        slopes, how = self._found.slopes, self._method
        grids.require_exact_slopes(how.analysis)
        if slopes is None:
            slopes = grids.evaluate(how.analysis, how.coordinates, self._points, False).slopes
        if len(self._columns) == 1:
            return self._long({"slope": slopes})
        return self._long({f"slope in {x}": slopes[..., j] for j, x in enumerate(self._columns)})

    def outcome_units(self, values: Numbers | None = None) -> pd.DataFrame:
        """What each value of `alpha3` or `phi3` on the grid implies, in the outcome's own units.

        `difference` is the mean outcome of those who left, less that of similar subjects who
        stayed. `values` replace those of the grid, as for a tipping point.
        """
        tables, how = [], self._method
        for coordinate, column in zip(how.coordinates, self._points.T, strict=True):
            own = np.unique(column) if values is None else settings.floats("values", values).ravel()
            difference = implied_differences(how.analysis, coordinate, list(own))
            tables.append(
                pd.DataFrame({"name": str(coordinate), "value": own, "difference": difference})
            )
        return pd.concat(tables, ignore_index=True)

    def _criterion(self, rule: Rule | None) -> tuple[float, Intervals]:
        """The level of the interval that decides a conclusion, and its limits on the grid."""
        if rule is None:
            return self.level, self._found
        level = 1 - 2 * rule.alpha
        return level, self._method.at_level(self._points, self._found, level)

    def _varied(self) -> list[int]:
        return [int(j) for j in np.flatnonzero(np.ptp(self._points, axis=0))] or [0]

    @functools.cached_property
    def _default(self) -> str | None:
        """The only effect; or among several, that of the one arm or regime which was varied."""
        if len(found := main_parameters(self._meanings)) < 2:
            return default_parameter(self._meanings)
        analysis, coordinates = self._method.analysis, self._method.coordinates
        varied = {(coordinates[j].arm, coordinates[j].regime) for j in self._varied()}
        labels = dict(zip(self._names, analysis.labels, strict=True))
        own = [name for name in found if {(labels[name].arm, labels[name].regime)} == varied]
        is_crossed = len(grids.arms_of(analysis)) > 1 and len(grids.regimes_of(analysis)) > 1
        return own[0] if len(own) == 1 and varied != {(None, None)} and not is_crossed else None

    def _parameter(self, chosen: str | None) -> str:
        """The parameter that a search or a plot is about."""
        return main_parameter(self._meanings, self._default if chosen is None else chosen)

    def tipping_point(
        self,
        parameter: str | None = None,
        *,
        null: float = 0.0,
        margin: Margin | None = None,
        non_inferiority: float | None = None,
        alpha: float | None = None,
        better: Better | None = None,
        along: str | None = None,
    ) -> TippingPoints:
        """Find, by root finding, where significance, equivalence or non-inferiority changes.

        Without a margin, these are the values at which the interval's limits or the estimate reach
        `null` (for a ratio, 1). With `margin` for equivalence, or with `non_inferiority`, they are
        those at which the verdict of that method of the fit changes, with its `alpha` and `better`.
        With several sensitivity parameters the search runs `along` one of them (by default the
        first), for each combination of the others. It covers the range of the grid, and tries more
        values between the grid's points. Among several differences, `parameter` is by default that
        of the one arm or regime which was varied.
        """
        name = self._parameter(parameter)
        along = self._columns[self._varied()[0]] if along is None else along
        axis = self._columns.index(one_of("along", along, self._columns))
        span = self._points[self._solved, axis]
        if np.ptp(span) == 0:
            raise SpecificationError(
                f"A tipping point needs at least two solved values of {along}."
            )
        null = null_of(self._meanings[name], null)
        thresholds: dict[Limit, float] = {"estimate": null, "lower": null, "upper": null}
        rule = Criteria(margin, non_inferiority, alpha, better).rule(name, self._meanings[name])
        if rule is not None:
            thresholds = {"lower": rule.margin[0], "upper": rule.margin[1]}
        level, found = self._criterion(rule)
        label = self._names.index(name)
        each = zip(self._columns, self._method.coordinates, strict=True)
        neutral = {column: PARAMETERS[at.name].neutral for column, at in each}
        search = TippingSearch(
            self._method, label, axis, level, thresholds, rule is not None, neutral[along]
        )
        shows = Directions.of(self._meanings[name], null)
        if rule is not None:
            shows = Directions(rule.verdict, rule.verdict)
        rows = [
            (*point, limit, threshold, change_at(limit, threshold, rises, shows))
            for *point, limit, threshold, rises in search.run(self._points, found)
        ]
        table = pd.DataFrame(rows, columns=[*self._columns, "limit", "threshold", "change"])
        order = [column for column in self._columns if column != along] + [along]
        return TippingPoints(
            parameter=name,
            along=along,
            searched=(float(span.min()), float(span.max())),
            conclusion="significance" if rule is None else f"{rule.verdict} verdict",
            table=table.sort_values(order, ignore_index=True),
            differs=search.differs,
            _compares=self._meanings[name].compares,
            _notes=tuple(self.notes),
            _neutral=neutral,
            _solved=len(search.solved),
            _unsolved=len(search.tried) - len(search.solved),
        )

    def plot(
        self,
        parameter: str | None = None,
        *,
        null: float = 0.0,
        margin: Margin | None = None,
        non_inferiority: float | None = None,
        alpha: float | None = None,
        better: Better | None = None,
        outcome_units: bool = False,
        ax: Axes | None = None,
    ) -> Axes:
        """A curve with its band, or a contour map if two sensitivity parameters vary.

        The map has one colour where benefit is shown and another where harm is. If the data do not
        say which is which, they mark values above and below `null`. Given a margin as in
        `tipping_point`, it marks where equivalence or non-inferiority is shown. The band is the
        interval that decides. With `outcome_units`, the axes show `alpha3` and `phi3` as
        `outcome_units()` does. Returns the axes.
        """
        name = self._parameter(parameter)
        label, varied = self._names.index(name), self._varied()
        table = pd.DataFrame(self._points[:, varied], columns=[self._columns[j] for j in varied])
        counts = table.nunique()
        is_map = (
            len(varied) == 2 and counts.min() > 2 and counts.prod() == len(table.drop_duplicates())
        )
        if outcome_units:
            implied = self.outcome_units().set_index(["name", "value"])["difference"]
            table = table.apply(lambda x: x.map(implied[x.name]))
            table = table.rename(columns="leavers less stayers, from {}".format)
        if self._mirrors:
            words = [self._mirrors.get(self._columns[j]) for j in varied]
            table.columns = [f"{x} ({y})" if y else x for x, y in zip(table, words, strict=True)]
        rule = Criteria(margin, non_inferiority, alpha, better).rule(name, self._meanings[name])
        level, found = self._criterion(rule)
        table = table.assign(
            **{k: getattr(found, k)[:, label] for k in ("estimate", "lower", "upper")}
        )
        table, null = table.drop_duplicates(), null_of(self._meanings[name], null)
        if not is_map:
            return sensitivity_plots.curves(table, name, level, null, rule, ax)
        shows = Directions.of(self._meanings[name], null)
        return sensitivity_plots.contour_map(table, name, level, null, rule, shows, ax)

    def __repr__(self) -> str:
        names = main_parameters(self._meanings) if self._default is None else [self._default]
        title, shown = "Sensitivity of every parameter", self.table
        if names:
            title = f"Sensitivity of {', '.join(names)} (.table has every parameter)"
            shown = shown[shown["parameter"].isin(names)]
        if len(names) == 1:
            shown = shown.drop(columns="parameter")
        text = shown.to_string(index=False, float_format=display.NUMBER, max_rows=50)
        return "\n".join([title, text, *self.notes, *controls(self._meanings, names)])
