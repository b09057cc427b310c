"""Several fits side by side: one table and a forest plot."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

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
from jaxcausal.keywords import Margin, Strata
from jaxcausal.results import (
    comparison_plots,
    display,
    inference,
    meanings,
    plots,
    survival_results,
)
from jaxcausal.results.equivalence import margins
from jaxcausal.results.fit import Fit
from jaxcausal.results.pooled import Pooled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HAZARD_RATIO = "hazard_ratio"
NUMBERS = ["estimate", "se", "lower", "upper"]


def labels(fit: Fit | Pooled) -> list[str]:
    """What a fit estimates or bounds."""
    return list(dict.fromkeys([*fit._bounded, *fit.params.index]))


def require_label(parameter: str, fits: Iterable[Fit]) -> str:
    if parameter not in (available := [label for fit in fits for label in labels(fit)]):
        raise SpecificationError(
            f"No fit has the parameter {parameter!r}. {nearest(parameter, available)}"
        )
    return parameter


def meanings_in(fits: Mapping[str, Fit], parameter: str) -> dict[str, meanings.Meaning]:
    """A parameter's meaning, by the name of each fit that has it."""
    known = {name: {**fit._meanings, **fit._reported} for name, fit in fits.items()}
    return {name: each[parameter] for name, each in known.items() if parameter in each}


def controls_in(fits: Mapping[str, Fit], parameter: str) -> list[str]:
    """What a parameter compares: in one sentence, or in one for each fit if they differ."""
    found = meanings_in(fits, parameter).items()
    sentences = {name: f"{parameter} {x.compares}." for name, x in found if x.compares}
    if len(set(sentences.values())) > 1:
        return [f"{name}: {sentence}" for name, sentence in sentences.items()]
    return list(set(sentences.values()))


def by_name(entries: Iterable[tuple[str | None, Any]]) -> dict[str, Any]:
    """Estimators or fits, by default under the estimator's name. A second IPCW is "IPCW (2)"."""
    found: dict[str, Any] = {}
    for name, method in entries:
        key = name = name or type(getattr(method, "estimator", method)).__name__
        number = 1
        while key in found:
            number += 1
            key = f"{name} ({number})"
        found[key] = method
    return found


def row_of(fit: Fit | Pooled, parameter: str, level: float) -> dict[str, Any]:
    """An estimate with its interval, or a `remark` that says why there is none."""
    if parameter in fit._bounded:
        bounds = fit.bounds(level).loc[parameter]  # type: ignore[union-attr]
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
        self._parameter = self._usual() if parameter is None else self._known(parameter)

    @property
    def parameter(self) -> str:
        """The label that the table and the plot show by default."""
        if self._parameter is None:
            raise SpecificationError(meanings.no_default(self.params.columns))
        return self._parameter

    @parameter.setter
    def parameter(self, name: str) -> None:
        self._parameter = self._known(name)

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

        `remark` says why a row has no estimate, or that its fit gave warnings.
        """
        parameter = self.parameter if parameter is None else self._known(parameter)
        if self._is_derived(parameter):
            return self._hazard_ratios.summary(parameter, level)
        level = self._level if level is None else inference.checked_level(level)
        rows, times = [], survival_results.risk_times(self.fits)
        terms = survival_results.cox_terms(self.fits) if parameter == HAZARD_RATIO else {}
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
        truth: float | Mapping[str, float] | pd.Series | None = None,
        level: float | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """A forest plot. Returns the Axes.

        `margin` is an equivalence margin, as a positive number or a pair of limits. `truth` is a
        number, or true values by label such as a simulated study's `truth`.
        """
        table = self.summary(parameter, level)
        parameter = str(table["parameter"].iloc[0])
        if self._is_derived(parameter):
            return self._hazard_ratios.plot(
                parameter, margin=margin, truth=truth, level=level, ax=ax
            )
        meaning = next(iter(meanings_in(self.fits, parameter).values()))
        limits = None if margin is None else margins(margin, meaning.scale)
        if isinstance(truth, Mapping | pd.Series):
            if parameter not in truth:
                raise SpecificationError(f"truth has no value for {parameter!r}.")
            truth = truth[parameter]
        ax = plots.axes(ax, (7.0, 1.5 + 0.36 * len(table)))
        if limits is not None:
            ax.axvspan(*limits, color=plots.BLUE, alpha=0.1, linewidth=0, label="margin")
        if meaning.role in ("difference", "effect"):
            ax.axvline(meaning.null, color=plots.GREY, linewidth=0.8)
        if truth is not None:
            ax.axvline(truth, color=plots.ORANGE, linestyle="--", linewidth=1.2, label="truth")
        labels = [self._draw(ax, y, name, table.loc[name]) for y, name in enumerate(table.index)]
        ax.set_yticks(np.arange(len(table)), labels)
        ax.tick_params(axis="y", length=0)
        if meaning.scale == "log":
            comparison_plots.ratio_axis(ax)
        shown = 100 * (self._level if level is None else level)
        ax.set(ylim=(len(table) - 0.4, -0.6))
        ax.set_xlabel(f"{plots.plain(parameter)}, with {shown:g}% interval")
        if limits is not None or truth is not None:
            ax.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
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
                results[name] = survival_results.hazard_ratio(fit, terms, draws, seed)
            except (ConvergenceError, IdentificationError) as error:
                warn(
                    ConvergenceWarning(f"{name} has no hazard ratio, so its row is empty. {error}")
                )
                results[name] = error
        fits = [x for x in results.values() if not isinstance(x, Exception)]
        result = Comparison(results, require_label(HAZARD_RATIO, fits), self._level)
        result._sources = self._sources
        return result

    @functools.cached_property
    def curves(self) -> pd.DataFrame:
        """The fits' risks, with no intervals: `estimator`, `time`, `parameter` and `estimate`."""
        tables = {name: survival_results.risk_table(fit) for name, fit in self._sources.items()}
        found = [
            table.assign(estimator=name) for name, table in tables.items() if table is not None
        ]
        if not found:
            raise SpecificationError("No fit has a curve of risks, which needs data with event=.")
        return pd.concat(found, ignore_index=True)[["estimator", "time", "parameter", "estimate"]]

    def plot_curves(self, *, survival: bool = True, until: float | None = None) -> list[Axes]:
        """One figure, with a panel for each arm or regime and a line for each estimator.

        `survival=False` draws the risks. The figure ends at `until`, or else with the observed
        follow-up, which adjusted times may outlast. Returns the panels.
        """
        table = self.curves
        if until is None:
            until = max(map(survival_results.follow_up, self._sources.values()))
        return comparison_plots.curves(table, survival, until)

    @functools.cached_property
    def _hazard_ratios(self) -> Comparison:
        return self.hazard_ratios()

    def _is_derived(self, parameter: str) -> bool:
        fits = self.fits.values()
        return parameter == HAZARD_RATIO and any(map(survival_results.gives_hazard_ratio, fits))

    def _known(self, parameter: str) -> str:
        return (
            parameter
            if self._is_derived(parameter)
            else require_label(parameter, self.fits.values())
        )

    def _draw(self, ax: Axes, y: int, name: str, row: pd.Series) -> str:
        """Draw one row, and return its label."""
        fit: Any = self.fits.get(name)
        ends = row[["lower", "upper"]].to_numpy(float)
        if np.isfinite(ends).all():
            ax.plot(ends, [y, y], color=plots.BLUE, linewidth=1.6)
        else:
            words = row["remark"] or "unbounded interval"
            style: dict[str, Any] = {"color": plots.GREY, "fontsize": 8, "style": "italic"}
            ax.text(
                0.01,
                y,
                plots.plain(words),
                va="center",
                transform=ax.get_yaxis_transform(),
                **style,
            )
        if fit is not None and row["parameter"] in fit._bounded:
            bounds = fit.bounds().loc[row["parameter"], ["lower", "upper"]]
            ax.plot(bounds, [y, y], color=plots.BLUE, linewidth=6, solid_capstyle="butt")
        ax.plot(row["estimate"], y, "o", color=plots.BLUE, markersize=6)
        return plots.plain(name) + (" (see warnings)" if fit is not None and fit.warnings else "")

    def _usual(self) -> str | None:
        """The effect or mean that most fits have; among equals, a difference and then a mean.

        Survival fits that share none, or whose risks are at different times, have their
        hazard ratio in common.
        """
        every = []
        for fit in self.fits.values():
            if (default := meanings.default_parameter(fit._reported)) is not None:
                own = fit._reported.items()
                every += [name for name, x in own if x.role != "other" or name == default]

        def preference(name: str) -> tuple[int, bool, bool]:
            role = next(iter(meanings_in(self.fits, name).values())).role
            return every.count(name), role == "difference", name in ("mean", "risk")

        usual, fits = max(every, key=preference, default=None), self.fits.values()
        apart = survival_results.risk_times(self.fits)
        if usual is not None and (every.count(usual) < len(fits) or apart):
            ratios = (
                survival_results.gives_hazard_ratio(x) or HAZARD_RATIO in x._names for x in fits
            )
            return HAZARD_RATIO if all(ratios) else usual
        return usual

    def _display(self) -> tuple[str, pd.DataFrame, dict[str, list[str]]]:
        """A title, the table with its assumptions numbered, and the lists that follow it."""
        if self._parameter is None:
            advice = [meanings.no_default(self.params.columns)]
            return "Comparison of every estimate", self.params, {"Warnings": advice}
        if self._is_derived(self._parameter):
            return self._hazard_ratios._display()
        table = self.table.drop(columns="parameter")
        stated = [x for fit in self.fits.values() for x in fit.assumptions]
        numbers = {text: str(i) for i, text in enumerate(dict.fromkeys(stated), 1)}
        table["assumptions"] = [
            ", ".join(sorted(map(numbers.__getitem__, self.fits[name].assumptions), key=int))
            if name in self.fits
            else ""
            for name in table.index
        ]
        columns = [*NUMBERS, "assumptions", *(["remark"] if table["remark"].any() else [])]
        sections = {
            display.CONTROL: controls_in(self.fits, self.parameter),
            "Assumptions": [f"{i}. {text}" for text, i in numbers.items()],
            "Warnings": [f"{name}: {x}" for name, fit in self.fits.items() for x in fit.warnings],
            "Failed": [f"{name}: {error}" for name, error in self.errors.items()],
        }
        title = f"Comparison of {self.parameter}, with {100 * self._level:g}% intervals"
        return title, table[columns], sections

    def __repr__(self) -> str:
        return display.as_text(*self._display())

    def _repr_html_(self) -> str:
        return display.as_html(*self._display())
