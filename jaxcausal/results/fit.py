"""The result of fitting an estimator."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxcausal.data.columns import show
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.results import bootstrap, nuisance
from jaxcausal.results.analysis import Analysis, Part
from jaxcausal.results.bootstrap import Bootstrap
from jaxcausal.results.contrasts import contrast_map
from jaxcausal.results.diagnostics import Diagnostics
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.labels import Label


class Fit(Estimates):
    """Estimates with a sandwich covariance through every fitted model.

    `estimator` is the specification that was fitted, and `warnings` are those that fitting gave.
    """

    def __init__(
        self,
        estimator: Any,
        data: Any,
        analysis: Analysis,
        warnings: Sequence[JaxCausalWarning] = (),
    ) -> None:
        self.estimator, self.warnings = estimator, tuple(warnings)
        self._data, self._analysis, self._variance = data, analysis, "sandwich"
        solutions = [part.solution for part in analysis.parts]
        values, jacobian = analysis.combine([solution.targets for solution in solutions])
        covariance = None
        if analysis.smooth:
            self._influence = analysis.influence(solutions, jacobian)
            covariance = analysis.subjects.sample.covariance(self._influence)
        super().__init__(type(estimator).__name__, analysis.labels, values, covariance)

    @property
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each subject's weight.

        Without clusters, `cov` is `influence.T @ influence`.
        """
        columns = self.cov.columns
        return pd.DataFrame(self._influence, self._analysis.subjects.ids, columns, copy=True)

    @functools.cached_property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """For each nuisance model, its coefficients with their sandwich standard errors."""
        return nuisance.coefficients(self._analysis)

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the estimates to mean what their labels say."""
        return list(dict.fromkeys(x for part in self._parts for x in part.setup.assumptions))

    def diagnostics(self) -> Diagnostics:
        """Weights, effective sample size, numbers at risk and covariate balance, by period."""
        return Diagnostics.of(self._parts)

    def contrast(self, fn: Callable[[Any], Any]) -> Fit:
        """A function of the estimates, by the delta method.

        `fn` reads them by label, as in `lambda p: p["mean[new]"] / p["mean[standard]"]`, and
        returns a number (labelled `contrast`) or a dict of named numbers. The result is a `Fit`,
        so it has its own bootstrap, sensitivity curves and posterior.
        """
        smooth = self._analysis.smooth
        scale = self.se.to_numpy() if smooth else np.abs(self._values) / 100
        labels, function = contrast_map(fn, self.params, scale)
        maps = (*self._analysis.maps, function)
        result = self._over(dataclasses.replace(self._analysis, labels=labels, maps=maps))
        if self._variance != "sandwich":
            delta = super().contrast(fn)
            result = result._with_variance(self._variance, delta.cov.values, delta.df.values)
        return result

    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, progress: bool | None = None
    ) -> Bootstrap:
        """Refit every model on resamples of the subjects (or clusters), drawn within arms."""
        return Bootstrap.run(self._analysis, self.params, draws, seed, progress)

    def jackknife(self, *, progress: bool | None = None) -> Self:
        """This fit with leave-one-out standard errors and t intervals, for small samples."""
        self.cov  # noqa: B018  The jackknife fails for a step function, as the sandwich does.
        return self._with_variance("jackknife", *bootstrap.jackknife(self._analysis, progress))

    @property
    def _parts(self) -> Sequence[Part]:
        return self._analysis.parts

    def _over(self, analysis: Analysis) -> Fit:
        return Fit(self.estimator, self._data, analysis, self.warnings)

    def _derived(self, derive: Callable[[Part], Part]) -> Fit:
        """A fit of other targets of the same models; see `Part.derive`."""
        analysis = self._analysis

        def rebuild(names: frozenset[str]) -> list[Part]:
            return [derive(part) for part in analysis.varying(names).parts]

        parts = [derive(part) for part in self._parts]
        return self._over(Analysis.of(parts, analysis.subjects, rebuild))

    def _refit(self, **changes: Any) -> Any:
        """The fit of a changed specification to the same data, on the same devices."""
        devices = self._parts[0].problem.devices
        return dataclasses.replace(self.estimator, **changes)._fit(self._data, devices)

    def _with_variance(self, kind: str, covariance: np.ndarray, df: Any) -> Self:
        other = copy.copy(self)
        other._variance, other._covariance, other._df = kind, covariance, df
        return other

    def _sections(self) -> dict[str, list[str]]:
        def listed(lines: Callable[[Part], Sequence[str]]) -> list[str]:
            """Each line once, with the arms that it is about unless it holds for all."""
            holders: dict[str, list[str]] = {}
            for part in self._parts:
                for line in dict.fromkeys(lines(part)):
                    name = ", ".join(show(x) for x in (part.arm, part.regime) if x is not None)
                    holders.setdefault(line, []).append(name)
            return [
                line if len(names) == len(self._parts) else f"[{'; '.join(names)}] {line}"
                for line, names in holders.items()
            ]

        def counts(part: Part) -> list[str]:
            named = {"subjects": len(part.members), **part.setup.counts}
            return [", ".join(f"{count:,} {name}" for name, count in named.items())]

        def values(part: Part) -> list[str]:
            return [
                f"{Label(name, term if len(terms) > 1 else None)} = {value:g}"
                for name, terms in part.setup.parameters.items()
                for term, value in zip(terms, part.settings[name], strict=True)
            ]

        sample, variance = self._analysis.subjects.sample, []
        if self._analysis.smooth:
            clusters = "" if sample.clusters is None else f", over {sample.unit_count} clusters"
            variance = [f"Standard errors: {self._variance} through all fitted models{clusters}."]
        return {
            "Data": [*listed(counts), *self._data._notes],
            "Models": listed(lambda p: [f"{name}: {x}" for name, x in p.setup.models.items()]),
            "Sensitivity parameters": listed(values),
            "Assumptions": self.assumptions,
            "Notes": [*listed(lambda part: part.setup.notes), *variance],
            "Warnings": [str(warning) for warning in self.warnings],
        }
