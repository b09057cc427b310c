"""The result of fitting an estimator."""

from __future__ import annotations

import copy
import dataclasses
import functools
import itertools
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import Adjustment, require_adjustable
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.data.conversion import sentences
from jaxcausal.data.functions.snapshots import fixed_afterwards
from jaxcausal.errors import (
    JaxCausalWarning,
    ModelWarning,
    SpecificationError,
    one_of,
    warn,
)
from jaxcausal.keywords import IntervalKind, Numbers, SensitivityGrid
from jaxcausal.results import display, meanings
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.contrasts import Contrast, ContrastFunction
from jaxcausal.results.diagnostics import nuisance
from jaxcausal.results.diagnostics.diagnostics import Diagnostics
from jaxcausal.results.estimates import Estimates, no_sandwich
from jaxcausal.results.intervals import bootstrap, choice, standard_errors
from jaxcausal.results.intervals.base import Interval, WaldInterval
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.intervals.confidence import ConfidenceSet
from jaxcausal.results.intervals.confidence_region import ConfidenceRegion
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.intervals.standard_errors import CORRECTED, SANDWICHES, Inferred
from jaxcausal.results.meanings import Meanings, main_parameter
from jaxcausal.results.posteriors import posterior
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.posteriors.priors import Prior, PriorOrOption
from jaxcausal.results.posteriors.widening import Widening
from jaxcausal.results.provenance import Provenance, keywords_of
from jaxcausal.results.sensitivity import grids
from jaxcausal.results.sensitivity.guide import SensitivityGuide, guide
from jaxcausal.results.sensitivity.sensitivity import Sensitivity
from jaxcausal.results.task import Task
from jaxcausal.singulars import in_singular

# One label gives a set. A g-estimator gives a region for two, and a dict by label for more.
ConfidenceResult: TypeAlias = "ConfidenceSet | ConfidenceRegion | Mapping[str, ConfidenceResult]"


class Fit(Estimates):
    """Estimates with a sandwich covariance through every fitted model.

    Where few subjects or clusters carry it, the sandwich is corrected and the intervals are t.
    `warnings` are those that fitting gave.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> fit.conf_int().loc["difference"].round(1).to_dict()
        {'lower': -1.8, 'upper': 1.4}
    """

    # The quantities that the fit bounds and does not estimate, with the range that each could have.
    _bounded: Mapping[str, tuple[float, float]] = types.MappingProxyType({})

    # For estimates that are steps in the weights, as quantiles are: the fit that they came from.
    _smooth_source: Fit | None = None
    _adjustment_warnings: tuple[JaxCausalWarning, ...] = ()  # what is made from it keeps them
    # Its intervals follow those that the first fit has by inverting a test.
    _contrast_of: tuple[Fit, Contrast] | None = None
    _unadjusted: Fit | None = None

    def __init__(
        self,
        task: Task[Fit],
        analysis: Analysis,
        warnings: Sequence[JaxCausalWarning] = (),
    ) -> None:
        self._task = task
        self.warnings, self._analysis, self._variance = tuple(warnings), analysis, "sandwich"
        self._better, title = analysis.subjects.better, type(task.estimator).__name__
        if not analysis.smooth:
            super().__init__(title, analysis.labels, analysis.solved()[0], None)
            return
        solutions, values = zip(*((x.solution, x.settings) for x in analysis.parts), strict=True)
        found = analysis.linearised(solutions)
        refits = standard_errors.refits(analysis, found, solutions, values)
        variance = standard_errors.variance(analysis, found.influence, refits)
        self._inferred = Inferred.of(analysis, found.values, variance)
        self._influence = found.influence @ self._inferred.jacobian.T
        self._variance = CORRECTED if variance.corrected else "sandwich"
        super().__init__(title, analysis.labels, *self._inferred.reported)

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Fit:
        """An estimator's own fit. A subclass may choose its class, or add to its warnings."""
        return cls(task, analysis, warnings)

    @property
    def estimator(self) -> Any:
        """The specification that was fitted."""
        return self._task.estimator

    @property
    def _data(self) -> Any:
        return self._task.data

    @property
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each subject's weight.

        Without clusters, `sandwich().cov` is `influence.T @ influence`.
        """
        self._require_smooth()
        return pd.DataFrame(self._influence, self._analysis.subjects.ids, self._names, copy=True)

    @functools.cached_property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """For each nuisance model, its coefficients with their sandwich standard errors."""
        return nuisance.coefficients(self._analysis)

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the estimates to mean what their labels say."""
        return list(
            dict.fromkeys(x for part in self._parts for x in part.setup.account.assumptions)
        )

    @property
    def estimand(self) -> str | None:
        """The strategy for intercurrent events that the fit estimates, as ICH E9(R1) names them."""
        strategy = self._parts[0].setup.account.strategy
        if strategy is None or self._data._roles.competing is None:
            return strategy
        if self._task.outcome.effect == "direct":
            return f"{strategy} The competing event is hypothetical too: it is prevented."
        return f"{strategy} For the competing event it is while alive: no event counts after it."

    def adjusted(self, formula: str) -> Self:
        """The same estimates, made more precise by covariates from before randomisation.

        Each arm's influence function is regressed on the terms of `formula`, and the part that
        chance imbalance explains is removed. For a plain mean that is the fully interacted analysis
        of covariance. With the strata in the formula, it credits stratified randomisation.

        The result has this fit's methods, and what they estimate is adjusted too.
        """
        require_adjustable(self._analysis.subjects, bool(self._bounded), self._analysis.smooth)
        if self._analysis.adjustment is not None:
            raise SpecificationError("This fit is adjusted already. Put all terms in one formula.")
        adjustment, warnings = baseline_adjustment(self._data._cohort(None), formula)
        result = self._with_adjustment(adjustment)
        result._keep(warnings)
        for warning in warnings:
            warn(warning)
        return result.jackknife() if self._variance == "jackknife" else result

    def _with_adjustment(self, adjustment: Adjustment) -> Self:
        result = self._with_analysis(dataclasses.replace(self._analysis, adjustment=adjustment))
        result._unadjusted = self
        return result

    def _with_analysis(self, analysis: Analysis) -> Self:
        """Of the same class and labels, with that analysis's own standard errors."""
        result = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(type(self), name, None), functools.cached_property):
                delattr(result, name)
        Fit.__init__(result, self._task, analysis, self.warnings)
        result._better = self._better
        return result._with_meanings(self._meanings)

    def _keep(self, adjustment_warnings: Sequence[JaxCausalWarning]) -> None:
        self._adjustment_warnings = tuple(adjustment_warnings)
        self.warnings += tuple(x for x in adjustment_warnings if x not in self.warnings)

    def diagnostics(self) -> Diagnostics:
        """Weights, effective sample size, numbers at risk and covariate balance, by period."""
        return Diagnostics.of(self._parts)

    def contrast(self, fn: ContrastFunction) -> Fit:
        """A function of the estimates, by the delta method.

        `fn` reads them by label, as in `lambda p: p["mean[new]"] / p["mean[standard]"]`, and
        returns a number (labelled `contrast`) or a dict of named numbers. The result is a `Fit`,
        so it has its own bootstrap, sensitivity curves and posterior. A step function has no delta
        method, so its contrast gets the standard error of a bootstrap.
        """
        has_errors = self._covariance is not None
        scale = self.se.to_numpy() if has_errors else np.abs(self._values) / 100
        contrast = Contrast.of(fn, self.params, scale, self._meanings)
        maps = (*self._analysis.maps, contrast.evaluate)
        analysis = dataclasses.replace(self._analysis, labels=contrast.labels, maps=maps)
        result = self._over(analysis)._with_meanings(contrast.meanings)
        result._better, result._smooth_source = self._better, self._smooth_source
        result._contrast_of = self, contrast
        result._keep(self._adjustment_warnings)
        return self._with_own_errors(result, contrast)

    def _with_own_errors(self, result: Fit, contrast: Contrast) -> Fit:
        """A contrast of this fit, with standard errors of the same kind."""
        if self._covariance is None or self._variance == "bootstrap":
            return result._with_replicates(result.bootstrap().draws)
        if self._variance in SANDWICHES:
            return result
        _, covariance, df = self._delta_method(contrast)
        return result._with_variance(self._variance, covariance, df)

    def _with_replicates(self, draws: pd.DataFrame) -> Self:
        """With the covariance of a bootstrap, which falls short too if clusters are few."""
        inflation, df = self._analysis.subjects.sample.few_clusters
        covariance = draws.cov().to_numpy() * inflation**2
        return self._with_variance("bootstrap", covariance, np.full(len(self._names), df))

    def sandwich(self) -> Self:
        """This fit with the plain sandwich and normal limits, as other software reports them.

        They can be too narrow with few subjects, clusters or events, or with heavy weights. What is
        made from the result keeps them.
        """
        self._require_smooth()
        return self._with_analysis(dataclasses.replace(self._analysis, corrects=False))

    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, progress: bool | None = None
    ) -> Bootstrap:
        """Refit every model on resamples of the subjects (or clusters), drawn within arms."""
        result = Bootstrap.run(self._analysis, self.params, draws, seed, progress)
        few = choice.of_few_events(self) if self._analysis.smooth else {}
        return dataclasses.replace(
            result,
            warnings=self.warnings,
            _meanings=self._meanings,
            _provenance=self._provenance,
            _score_limits=few,
        )

    def jackknife(self, *, progress: bool | None = None) -> Self:
        """This fit with t intervals from leaving out every subject, or cluster, in turn.

        By default only the most influential are left out, which gives much the same. Its contrasts,
        predictions, sensitivity curves and posteriors keep them.
        """
        self._require_smooth()
        if (source := self._smooth_source) is None:
            within_arms = self._parts[0].setup.targets.jackknife_within_arms
            found = bootstrap.jackknife(self._analysis, progress, within_arms)
            return self._with_variance("jackknife", *found)
        # The jackknife of a quantile is not consistent, so it borrows the correction of the means.
        if source._variance != "jackknife":
            source = source.jackknife(progress=progress)
        means = [source._meanings[name].role == "outcome" for name in source._names]
        covariance = self._sandwich() * source._inflation()[means].max() ** 2
        df = np.full(len(self._names), source._df[means].min())
        return self._with_variance("jackknife", covariance, df)

    def confidence_set(
        self, parameter: str | None = None, level: float = 0.95, *, grid: Numbers | None = None
    ) -> ConfidenceResult:
        """The values of a parameter that its test does not reject, as a `ConfidenceSet`.

        Here the set is `conf_int`. Estimators that have a better test to invert (g-estimators and
        likelihoods) use it instead.
        """
        name = main_parameter(self._meanings, parameter)
        found = self._intervals[name].confidence_set(name, checked_level(level), grid)
        return dataclasses.replace(found, _compares=self._meanings[name].compares)

    def sensitivity(
        self,
        *,
        level: float = 0.95,
        interval: IntervalKind = "sandwich",
        draws: int = 500,
        seed: int = 0,
        progress: bool | None = None,
        **grids: SensitivityGrid,
    ) -> Sensitivity:
        """Estimate again at every combination of the grids for the sensitivity parameters.

        These are `alpha3`, `phi3`, `eta`, `delta` and `effect_ratio`, where the estimator has them.

        A grid is a list of values, used in all arms at once; or a dict with a grid for each arm,
        each named regime, or each term of a vector; or a list of whole vectors. For two regimes
        such as "never" and "always", one list of `alpha3` stands for one confounder: the control
        gets minus each value. `interval="bootstrap"` gives percentile intervals from `draws`
        replicates, the same ones at every point. A step function has no sandwich, and always gets
        those.
        """
        return Sensitivity(
            self, grids, level=level, interval=interval, draws=draws, seed=seed, progress=progress
        )

    def slopes(self, *names: str) -> pd.DataFrame:
        """The exact derivative of each estimate in the named sensitivity parameters, at the fit."""
        if not names:
            raise SpecificationError("Name a sensitivity parameter, as in fit.slopes('alpha3').")
        analysis = settings.prepared(self.estimator, self._analysis, names)
        varied = [x for name in names for x in grids.spanning(analysis, settings.Coordinate(name))]
        slopes = grids.slopes_at_fit(analysis, varied)
        return pd.DataFrame(slopes, self.params.index, list(map(str, varied)))

    def sensitivity_guide(
        self, name: Literal["alpha3", "phi3", "eta"] | None = None
    ) -> SensitivityGuide:
        """Yardsticks for choosing the range of `alpha3` (the default), `phi3` or `eta`."""
        return guide(self, name)

    def posterior(
        self,
        *,
        draws: int = 1000,
        seed: int = 0,
        method: Literal["bootstrap", "nuts"] = "bootstrap",
        model: Callable[[], object] | None = None,
        progress: bool | None = None,
        **priors: PriorOrOption,
    ) -> Posterior:
        """Posterior draws, as ArviZ data, under NumPyro priors on the sensitivity parameters.

        A prior is a distribution, whose draw all arms share, or a dict of independent ones by arm,
        regime or term. `model` is a NumPyro model with sites of those names, for any other prior.

        The default method pairs each prior draw with Bayesian-bootstrap weights and solves the
        estimator, so the data do not update the sensitivity parameters. Likelihoods also have
        `method="nuts"`, with options of its own.
        """
        if one_of("method", method, ("bootstrap", "nuts")) == "nuts":
            self._require_unadjusted("method='nuts'", "Use the default method.")
            options = {name: priors.pop(name) for name in priors.keys() - settings.NAMES}
            prior = Prior.of(self, priors, model)
            result = self._nuts(prior, draws=draws, seed=seed, progress=progress, **options)
            if self._variance == "jackknife":
                warn(
                    ModelWarning(
                        "NUTS samples the likelihood, so this posterior does not use the fit's "
                        "jackknife standard errors. The default method does."
                    )
                )
        else:
            prior = Prior.of(self, priors, model)
            self._analysis.check_freed(prior.analysis)
            result = posterior.by_bootstrap(prior, draws, seed, progress, self._widening())
        posterior.record_meanings(result, self._meanings)
        return result

    def _widening(self) -> Widening | None:
        """None if the intervals are the plain sandwich's, or those of a step function."""
        is_wald = all(isinstance(x, WaldInterval) for x in self._intervals.values())
        if not self._analysis.smooth or (self._variance == "sandwich" and is_wald):
            return None
        sample, intervals = self._analysis.subjects.sample, list(self._intervals.values())
        return Widening(sample, self._labels, self._meanings, intervals, self._inflation())

    def _nuts(self, prior: Prior, **options: Any) -> Any:
        raise SpecificationError(
            f"method='nuts' needs a full likelihood, which {self._title} does not have here. "
            "Use the default method."
        )

    def _require_smooth(self) -> None:
        if not self._analysis.smooth:
            raise no_sandwich(self._title)

    def _require_unadjusted(self, what: str, remedy: str = "Call it before adjusted().") -> None:
        """For a method that does not go through the influence function."""
        if self._analysis.adjustment is not None:
            raise SpecificationError(f"{what} cannot take the adjustment of this fit. {remedy}")

    def _sandwich(self) -> np.ndarray:
        return self._analysis.subjects.sample.covariance(self._influence)

    def _inflation(self) -> np.ndarray:
        """The ratio of each standard error to the sandwich's: 1, unless it is another kind."""
        if self._variance == "sandwich" or not self._analysis.smooth:
            return np.ones(len(self._names))
        sandwich = np.sqrt(np.diag(self._sandwich()))
        return np.divide(self.se.values, sandwich, out=np.ones_like(sandwich), where=sandwich > 0)

    def _own_intervals(self) -> dict[str, Interval]:
        return choice.in_place_of_wald(self)

    def _by_tests(self) -> dict[str, Interval]:
        """By label, the intervals that come from a test, where Wald's would fail."""
        return {}

    @property
    def _risks_at(self) -> float | None:
        """In continuous time, when its risks are read."""
        return None

    @property
    def _parts(self) -> Sequence[Part]:
        return self._analysis.parts

    @functools.cached_property
    def _meanings(self) -> Meanings:
        return meanings.of_data(self._analysis, self._data, self._better)

    @property
    def _reported(self) -> Meanings:
        """The meanings of what the fit bounds, if anything, or else of what it estimates."""
        if not self._bounded:
            return self._meanings
        found = {}
        for name, lower_end in zip(self._bounded, self._names[::2], strict=True):
            own = meanings.from_name(name, self._better)
            found[name] = dataclasses.replace(
                self._meanings[lower_end], role=own.role, better=own.better, scale=own.scale
            )
        return found

    @property
    def _provenance(self) -> Provenance:
        adjustment, subjects = self._analysis.adjustment, self._analysis.subjects
        specification = keywords_of(self.estimator)
        specification["adjusted()"] = repr(adjustment and "".join(adjustment.formula.split()))
        return Provenance(self._title, specification, subjects.control, len(subjects.ids))

    def _over(self, analysis: Analysis) -> Fit:
        """A bare fit of another analysis. A subclass may choose its class."""
        return Fit(self._task, analysis, self.warnings)

    def _inherited_by(self, result: Fit) -> Fit:
        """A fit made from this one, with its direction of benefit, adjustment and variance."""
        result._better = self._better
        if self._analysis.adjustment is not None and result._analysis.adjustment is None:
            result = result._with_adjustment(self._analysis.adjustment)
        result._keep(self._adjustment_warnings)
        if not result._analysis.smooth:
            return result
        is_plain = result._variance == "sandwich" and not result._analysis.corrects
        if not (self._analysis.corrects or is_plain):
            result = result.sandwich()
        return result.jackknife() if self._variance == "jackknife" else result

    def _derived(self, derive: Callable[[Part], Part], *, steps: bool = False) -> Fit:
        """A fit of other targets of the same models; see `Part.derive`.

        `steps` says that the targets are steps in the weights, with a derivative that is smoothed.
        """
        result = self._over(self._analysis.derived(derive))
        result._smooth_source = self if steps else None
        return self._inherited_by(result)

    def _refit(self, **changes: object) -> Any:
        """The fit of a changed specification to the same data, on the same devices."""
        with fixed_afterwards(dataclasses.replace(self.estimator, **changes)) as estimator:
            return self._inherited_by(self._task.fit(estimator))

    def _with_variance(self, kind: str, covariance: np.ndarray, df: np.ndarray) -> Self:
        other = copy.copy(self)
        other._variance, other._covariance, other._df = kind, covariance, df
        return other._afresh()

    def _conversions(self) -> list[str]:
        return sentences(self._data._conversions)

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
            named = {"subjects": len(part.members), **part.setup.account.counts}
            return [", ".join(f"{count:,} {name}" for name, count in named.items())]

        def values(part: Part) -> list[str]:
            return [
                f"{Label(name, term if len(terms) > 1 else None, arm)} = {value:g}"
                for name, terms in part.setup.targets.parameters.items()
                for (arm, term), value in zip(
                    itertools.product(part.setup.targets.joint_arms or [None], terms),
                    part.settings[name],
                    strict=True,
                )
            ]

        variance = [] if self._covariance is None else choice.described(self)
        if (adjustment := self._analysis.adjustment) is not None:
            variance.insert(0, f"Adjusted for chance imbalance in {adjustment.formula}.")
        sections = {
            display.CONTROL: meanings.controls(self._reported),
            "Estimand": [*filter(None, [self.estimand])],
            "Data": [*listed(counts), *self._conversions(), *self._data._notes],
            "Models": listed(
                lambda p: [f"{name}: {x}" for name, x in p.setup.account.models.items()]
            ),
            "Sensitivity parameters": listed(values),
            "Assumptions": self.assumptions,
            "Notes": [*listed(lambda part: part.setup.account.notes), *variance],
            "Warnings": [str(warning) for warning in self.warnings],
        }
        return {heading: list(map(in_singular, lines)) for heading, lines in sections.items()}
