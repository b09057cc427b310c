"""Several fits side by side: one table and a forest plot."""

from __future__ import annotations

import copy
import functools
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import (
    ConvergenceError,
    ConvergenceWarning,
    IdentificationError,
    JaxCausalError,
    SpecificationError,
    nearest,
    warn,
)
from jaxcausal.keywords import Better, Margin, Strata, Time
from jaxcausal.results import display, meanings, plots
from jaxcausal.results.comparison import comparison_plots
from jaxcausal.results.comparison.units import require_one_unit
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.standard_errors import Resampling
from jaxcausal.results.over_time.curve_source import CurveSource

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")

HAZARD_RATIO = "hazard_ratio"
BY_RATIOS = "Compare their ratios, with parameter='ratio'."
NUMBERS = ["estimate", "se", "lower", "upper"]


def labels(fit: Estimates) -> list[str]:
    """What a fit estimates or bounds."""
    return list(dict.fromkeys([*fit._bounded, *fit.params.index]))


def labels_named(parameter: str, fits: Iterable[Estimates]) -> list[str]:
    """The label itself, or those that it stands for, as "hazard_ratio" does with three arms."""
    each = (meanings.named_by({**x._meanings, **x._reported}, parameter) for x in fits)
    return list(dict.fromkeys(name for own in each for name in own))


def require_label(parameter: str, fits: Collection[Estimates]) -> list[str]:
    if not (found := labels_named(parameter, fits)):
        available = [label for fit in fits for label in labels(fit)]
        raise SpecificationError(
            f"No fit has the parameter {parameter!r}. {nearest(parameter, available)}"
        )
    return found


def meanings_in(fits: Mapping[str, Estimates], parameter: str) -> dict[str, meanings.Meaning]:
    """A parameter's meaning, by the name of each fit that has it."""
    known = {name: {**fit._meanings, **fit._reported} for name, fit in fits.items()}
    return {name: each[parameter] for name, each in known.items() if parameter in each}


def controls_in(
    fits: Mapping[str, Estimates], parameter: str, called: str | None = None
) -> list[str]:
    """What a parameter compares: in one sentence, or in one for each fit if they differ.

    A single sentence starts with what the parameter is `called`, by default its label.
    """
    found = {name: x.compares for name, x in meanings_in(fits, parameter).items() if x.compares}
    if len(set(found.values())) > 1:
        return [f"{name}: {parameter} {compares}." for name, compares in found.items()]
    return [f"{called or parameter} {compares}." for compares in set(found.values())]


def by_name(entries: Iterable[tuple[str | None, T]]) -> dict[str, T]:
    """Estimators or fits, by default under the estimator's name. A second IPCW is "IPCW (2)"."""
    found: dict[str, T] = {}
    for name, method in entries:
        key = name = name or type(getattr(method, "estimator", method)).__name__
        number = 1
        while key in found:
            number += 1
            key = f"{name} ({number})"
        found[key] = method
    return found


def row_of(fit: Estimates, parameter: str, level: float) -> dict[str, Any]:
    """An estimate with its interval, or a `remark` that says why there is none."""
    if parameter in fit._bounded:
        bounds = fit._bounds(level).loc[parameter].to_dict()
        remark = f"bounds {bounds['lower']:.4g} to {bounds['upper']:.4g}"
        return {"lower": bounds["ci_lower"], "upper": bounds["ci_upper"], "remark": remark}
    if parameter not in fit.params.index:
        return {"remark": f"does not estimate {parameter}"}
    row = {"estimate": fit.params[parameter]}
    try:
        row |= fit.conf_int(level).loc[parameter, ["lower", "upper"]].to_dict()
    except JaxCausalError:
        row["remark"] = "no interval here: see its confidence_set()"
    return row if fit._covariance is None else row | {"se": fit.se[parameter]}


def _risk_times(fits: Mapping[str, Fit]) -> dict[str, Time | None]:
    """The time of each fit's risks, if they are not all the same."""
    curves = {name: fit._curves for name, fit in fits.items()}
    times = {name: x.horizon for name, x in curves.items() if x is not None and x.holds_risks}
    return times if len(set(times.values())) > 1 else {}


def _cox_terms(fits: Mapping[str, Fit], parameter: str) -> dict[str, str]:
    """Where each hazard ratio is cut and what it is conditional on, if the fits differ in that."""
    ratios = {name: fit._meanings.get(parameter) for name, fit in fits.items()}
    terms = {name: (x.through + x.given).lstrip(", ") for name, x in ratios.items() if x}
    return terms if len(set(terms.values())) > 1 else {}


def _together(names: list[str]) -> str:
    """One name for the labels that are shown."""
    return names[0].partition("[")[0] if names[1:] else names[0]


def _draw_truth(ax: Axes, names: list[str], truth: Any) -> None:
    """A line beside the rows of each label."""
    style: dict[str, Any] = {"color": plots.ORANGE, "linestyle": "--", "linewidth": 1.2}
    for i, name in enumerate(names):
        value = truth[name] if isinstance(truth, Mapping | pd.Series) else truth
        span = (1 - (i + 1) / len(names), 1 - i / len(names))
        ax.axvline(value, *span, label=None if i else "truth", **style)


class Comparison:
    """The result of `compare`.

    Attributes:
        fits: Each fit by name. `comparison[name]` gives one too.
        errors: By name, the error of each estimator that could not be fitted.
    """

    def __init__(
        self, results: Mapping[str, Fit | JaxCausalError], parameter: str | None, level: float
    ) -> None:
        self._results, self._level = dict(results), inference.checked_level(level)
        self.fits = {name: x for name, x in results.items() if not isinstance(x, Exception)}
        self.errors = {name: x for name, x in results.items() if isinstance(x, Exception)}
        self._sources: Mapping[str, Fit] = self.fits  # those that have the curves
        self._shown = self._usual() if parameter is None else self._known(parameter)
        for name in self._shown:
            require_one_unit(meanings_in(self.fits, name).values(), BY_RATIOS)

    @property
    def parameter(self) -> str:
        """The label that the table and the plot show by default, if there is just one."""
        if len(self._shown) != 1:
            raise SpecificationError(meanings.no_default(self._shown or self.params.columns))
        return self._shown[0]

    @parameter.setter
    def parameter(self, name: str) -> None:
        self._shown = self._known(name)

    @property
    def _shows_hazard_ratios(self) -> bool:
        return any(name.partition("[")[0] == HAZARD_RATIO for name in self._shown)

    def __getitem__(self, name: str) -> Fit:
        if name in self.errors:
            raise self.errors[name]
        if name not in self.fits:
            raise KeyError(f"No estimator is named {name!r}. {nearest(name, self._results)}")
        return self.fits[name]

    @property
    def table(self) -> pd.DataFrame:
        """`summary()` with its defaults."""
        return self.summary()

    @property
    def params(self) -> pd.DataFrame:
        """Every estimate, as estimators by labels."""
        table = pd.DataFrame([fit.params.rename(name) for name, fit in self.fits.items()])
        return table.reindex(list(self._results)).rename_axis("estimator")

    def summary(self, parameter: str | None = None, level: float | None = None) -> pd.DataFrame:
        """A row for each estimator, with its interval and the assumptions that it rests on.

        With several differences, as three arms have, there are rows for each in turn. `remark` says
        why a row has no estimate, or that its fit gave warnings.
        """
        shown = (self._shown or [self.parameter]) if parameter is None else self._known(parameter)
        if self._is_derived(shown[0]):
            return self._hazard_ratios.summary(shown[0], level)
        level = self._level if level is None else inference.checked_level(level)
        return pd.concat([self._rows(name, level) for name in shown])

    def _rows(self, parameter: str, level: float) -> pd.DataFrame:
        require_one_unit(meanings_in(self.fits, parameter).values(), BY_RATIOS)
        rows, times = [], _risk_times(self.fits)
        terms = _cox_terms(self.fits, parameter)
        for name, result in self._results.items():
            if isinstance(result, Exception):
                rows.append({"remark": f"failed: {type(result).__name__}", "assumptions": ""})
                continue
            row = row_of(result, parameter, level)
            when = f"through time {show(times[name])}" if name in times else None
            kinds = dict.fromkeys(type(warning).__name__ for warning in result.warnings)
            row["remark"] = "; ".join(
                filter(None, [row.get("remark"), when, terms.get(name), *kinds])
            )
            rows.append(row | {"assumptions": " ".join(result.assumptions)})
        index = pd.Index(list(self._results), name="estimator")
        table = pd.DataFrame(rows, index, ["parameter", *NUMBERS, "remark", "assumptions"])
        return table.assign(parameter=parameter).astype(dict.fromkeys(NUMBERS, float))

    def plot(
        self,
        parameter: str | None = None,
        *,
        margin: Margin | None = None,
        non_inferiority: float | None = None,
        alpha: float | None = None,
        better: Better | None = None,
        truth: float | Mapping[str, float] | pd.Series | None = None,
        level: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A forest plot. Returns the Axes.

        `margin` is one of equivalence, and `non_inferiority` one of non-inferiority. With either,
        the intervals are by default those that decide the verdict at `alpha`: 90% and 95%. `truth`
        is a number, or true values by label such as a simulated study's `truth`.
        """
        names = (self._shown or [self.parameter]) if parameter is None else self._known(parameter)
        criteria = Criteria(margin, non_inferiority, alpha, better)
        if self._is_derived(names[0]):
            return self._hazard_ratios.plot(
                names[0], **criteria._asdict(), truth=truth, level=level, ax=ax
            )
        meaning = next(iter(meanings_in(self.fits, names[0]).values()))
        limits = criteria.limits(names[0], meaning)
        decides = limits is not None and level is None
        level = criteria.level(names[0], meaning, self._level) if level is None else level
        table = self.summary(parameter, level)
        bounded = np.array(
            [x in self.fits and y in self.fits[x]._bounded for x, y in table["parameter"].items()]
        )
        of_bounds = ""
        if decides and bounded.any():  # either end of a bound may take all of alpha
            table.loc[bounded] = self.summary(parameter, (1 + level) / 2).loc[bounded].to_numpy()
            of_bounds = f" ({50 * (1 + level):g}% for bounds)"
        if isinstance(truth, Mapping | pd.Series):
            for name in (name for name in names if name not in truth):
                raise SpecificationError(f"truth has no value for {name!r}.")
        ax = plots.axes(ax, (7.0, 1.5 + 0.36 * len(table)))
        if meaning.scale == "log":
            ax.set_xscale("log")
        if meaning.role in ("difference", "effect"):
            ax.axvline(meaning.null, color=plots.GREY, linewidth=0.8)
        if truth is not None:
            _draw_truth(ax, names, truth)
        labels = [
            (f"{plots.plain(row['parameter'])}: " if names[1:] else "")
            + self._draw(ax, y, str(name), row)
            for y, (name, row) in enumerate(table.iterrows())
        ]
        ax.set_yticks(np.arange(len(table)), labels)
        ax.tick_params(axis="y", length=0)
        if limits is not None:
            plots.shade_margin(ax, limits)
        if meaning.scale == "log":
            plots.ratio_axis(ax)
        ax.set(ylim=(len(table) - 0.4, -0.6))
        ax.set_xlabel(f"{plots.plain(_together(names))}, with {100 * level:g}% interval{of_bounds}")
        if limits is not None or truth is not None:
            ax.legend(
                frameon=False, ncols=2, reverse=True, loc="lower right", bbox_to_anchor=(1, 1)
            )
        return ax

    def hazard_ratios(
        self,
        *,
        covariates: str | None = None,
        strata: Strata = None,
        draws: int = 500,
        seed: int = 0,
    ) -> Comparison:
        """The comparison of each fit's `hazard_ratio()`, with these baseline terms in all.

        Without any, `RPSFTM` and `IPE` use their own, and the table's `remark` says so. `draws`
        and `seed` are for the estimators whose intervals come from the bootstrap.
        """
        terms = {"covariates": covariates, "strata": strata}
        terms = {name: value for name, value in terms.items() if value is not None}
        results = self._results | dict(self._sources)
        for name, fit in self._sources.items():
            try:
                if fit._gives_hazard_ratio:
                    results[name] = fit._hazard_ratio(terms, Resampling(draws, seed))
            except (ConvergenceError, IdentificationError) as error:
                warn(
                    ConvergenceWarning(f"{name} has no hazard ratio, so its row is empty. {error}")
                )
                results[name] = error
        result = Comparison(results, HAZARD_RATIO, self._level)
        result._sources = self._sources
        return result

    @functools.cached_property
    def curves(self) -> pd.DataFrame:
        """Risks or counts, with no intervals: `estimator`, `time`, `parameter` and `estimate`."""
        tables = {name: x.risk_table() for name, x in self._curve_sources.items()}
        found = [
            table.assign(estimator=name) for name, table in tables.items() if table is not None
        ]
        if not found:
            raise SpecificationError(
                "No fit has a curve of risks or counts, which needs data with event= or count=."
            )
        return pd.concat(found, ignore_index=True)[["estimator", "time", "parameter", "estimate"]]

    def plot_curves(
        self, *, survival: bool | None = None, until: float | None = None
    ) -> list[Axes]:
        """One figure, with a panel for each arm or regime and a line for each estimator.

        Risks are drawn as the share without the event, unless `survival=False`. The figure ends at
        `until`, or else with the observed follow-up, which adjusted times may outlast. Returns the
        panels.
        """
        table = self.curves
        if until is None:
            until = max(x.follow_up for x in self._curve_sources.values())
        return comparison_plots.curves(table, survival, until)

    @property
    def _curve_sources(self) -> dict[str, CurveSource[Fit]]:
        return {name: x._curves for name, x in self._sources.items() if x._curves is not None}

    @functools.cached_property
    def _hazard_ratios(self) -> Comparison:
        return self.hazard_ratios()

    def _is_derived(self, parameter: str) -> bool:
        """Whether it is a hazard ratio that some fit has yet to give."""
        wanted = parameter.partition("[")[0] == HAZARD_RATIO
        return wanted and any(fit._gives_hazard_ratio for fit in self.fits.values())

    def _known(self, parameter: str) -> list[str]:
        derived = self._is_derived(parameter)
        if derived or not self.fits:  # with none, `errors` says why
            return [parameter]
        return require_label(parameter, self.fits.values())

    def _draw(self, ax: Axes, y: int, name: str, row: pd.Series) -> str:
        """Draw one row, and return its label."""
        fit = self.fits.get(name)
        if row["lower"] <= row["upper"]:
            plots.interval(ax, y, row["estimate"], row["lower"], row["upper"])
        else:
            plots.remark(ax, y, row["remark"] or "empty interval")
            ax.plot(row["estimate"], y, "o", color=plots.BLUE, markersize=6)
        if fit is not None and row["parameter"] in fit._bounded:
            bounds = fit._bounds(0.95).loc[row["parameter"], ["lower", "upper"]]
            ax.plot(bounds, [y, y], color=plots.BLUE, linewidth=6, solid_capstyle="butt")
        return plots.plain(name) + (" (see warnings)" if fit is not None and fit.warnings else "")

    def _usual(self) -> list[str]:
        """The effect or mean that most fits have; among equals, a difference and then a mean.

        If that is one of several effects, it is all of them. Survival fits that share none, or
        whose risks are at different times, have their hazard ratio in common.
        """
        every = []
        for fit in self.fits.values():
            if main := meanings.main_parameters(fit._reported):
                own = fit._reported.items()
                every += [name for name, x in own if x.role != "other" or name in main]

        def preference(name: str) -> tuple[int, bool, bool]:
            role = next(iter(meanings_in(self.fits, name).values())).role
            return every.count(name), role == "difference", name in ("mean", "risk", "count")

        usual, fits = max(every, key=preference, default=None), self.fits.values()
        apart = _risk_times(self.fits)
        if usual is None:
            return []
        ratios = (x._gives_hazard_ratio or HAZARD_RATIO in x._names for x in fits)
        if (every.count(usual) < len(fits) or apart) and all(ratios):
            return self._known(HAZARD_RATIO)
        mains = (meanings.main_parameters(fit._reported) for fit in fits)
        return next((main for main in mains if usual in main), [usual])

    def _display(self) -> tuple[str, pd.DataFrame, dict[str, list[str]]]:
        """A title, the table with its assumptions numbered, and the lists that follow it."""
        if not self._shown:
            advice = [meanings.no_default(self.params.columns)]
            return "Comparison of every estimate", self.params, {"Warnings": advice}
        if self._is_derived(self._shown[0]):
            ratios = copy.copy(self._hazard_ratios)
            ratios.parameter = self._shown[0]
            return ratios._display()
        table = self.table
        stated = [x for fit in self.fits.values() for x in fit.assumptions]
        numbers = {text: str(i) for i, text in enumerate(dict.fromkeys(stated), 1)}
        table["assumptions"] = [
            ", ".join(sorted(map(numbers.__getitem__, self.fits[name].assumptions), key=int))
            if name in self.fits
            else ""
            for name in table.index
        ]
        columns = [*NUMBERS, "assumptions", *(["remark"] if table["remark"].any() else [])]
        columns = ["parameter", *columns] if self._shown[1:] else columns
        sections = {
            display.CONTROL: [x for name in self._shown for x in controls_in(self.fits, name)],
            "Assumptions": [f"{i}. {text}" for text, i in numbers.items()],
            "Warnings": [f"{name}: {x}" for name, fit in self.fits.items() for x in fit.warnings],
            "Failed": [f"{name}: {error}" for name, error in self.errors.items()],
        }
        cuts = {x.through for x in meanings_in(self.fits, self._shown[0]).values()}
        subject = _together(self._shown) + (cuts.pop() if len(cuts) == 1 else "")
        title = f"Comparison of {subject}, with {100 * self._level:g}% intervals"
        return title, table[columns], sections

    def __repr__(self) -> str:
        return display.as_text(*self._display())

    def _repr_html_(self) -> str:
        return display.as_html(*self._display())
