"""The result of fitting an estimator."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypeAlias, TypedDict, Unpack

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.adjustment import Adjustment, require_adjustable
from jaxcausal.analysis.analysis import Analysis, Map, Part
from jaxcausal.analysis.specification import Specification, changed
from jaxcausal.data.functions.snapshots import fixed_afterwards, snapshot
from jaxcausal.errors import (
    IdentificationError,
    JaxCausalWarning,
    ModelWarning,
    SpecificationError,
    one_of,
    warn,
)
from jaxcausal.keywords import Better, IntervalKind, Margin, Numbers, SensitivityGrid
from jaxcausal.processes.names import is_propensity
from jaxcausal.results import printout
from jaxcausal.results.baseline_adjustment import baseline_adjustment
from jaxcausal.results.cautions import distinct
from jaxcausal.results.contrasts import Contrast, ContrastFunction
from jaxcausal.results.decisions.subgroups.subgroups import Subgroups
from jaxcausal.results.diagnostics import balance_plots, nuisance
from jaxcausal.results.diagnostics.baseline_table import BaselineTable
from jaxcausal.results.diagnostics.diagnostics import Diagnostics
from jaxcausal.results.diagnostics.episodes import episode_diagnostics
from jaxcausal.results.diagnostics.row_weights import weights_table
from jaxcausal.results.diagnostics.truncated import with_truncated
from jaxcausal.results.estimates import Estimates, no_sandwich
from jaxcausal.results.intervals import bootstrap, choice
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.bootstrap import Bootstrap
from jaxcausal.results.intervals.confidence import ConfidenceSet
from jaxcausal.results.intervals.confidence_region import ConfidenceRegion
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.intervals.standard_errors import (
    SANDWICHES,
    OtherErrors,
    Resampling,
    Sandwich,
)
from jaxcausal.results.meanings import Meanings, main_parameter
from jaxcausal.results.origins import Origin, repeatable
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.population import truncates_last
from jaxcausal.results.posteriors import posterior
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.posteriors.priors import Prior, PriorOrOption
from jaxcausal.results.posteriors.widening import Widening
from jaxcausal.results.provenance import Provenance, provenance_of
from jaxcausal.results.sensitivity import e_values, grids, guide
from jaxcausal.results.sensitivity.benchmarks import Groups, require_groups
from jaxcausal.results.sensitivity.confounding_bounds import confounding_bounds
from jaxcausal.results.sensitivity.guide import SensitivityGuide
from jaxcausal.results.sensitivity.robustness import DRAWS, Robustness, RobustnessOptions
from jaxcausal.results.sensitivity.sensitivity import Sensitivity
from jaxcausal.results.state import FitState, OwnIntervals
from jaxcausal.results.task import Task
from jaxcausal.sensitivity_parameters import PARAMETERS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# One label gives a set. A g-estimator gives a region for two, and a dict by label for more.
ConfidenceResult: TypeAlias = "ConfidenceSet | ConfidenceRegion | Mapping[str, ConfidenceResult]"


class Changes(TypedDict, total=False):
    """What may be named when one fit is made from another. `FitState` describes each."""

    task: Task[Fit]
    warnings: tuple[JaxCausalWarning, ...]
    adjustment_warnings: tuple[JaxCausalWarning, ...]
    better: Better | None
    meanings: Meanings
    about: str | None
    steps: tuple[operator.methodcaller, ...]
    curves: Callable[[Fit], CurveSource[Fit]]
    errors: OtherErrors | None
    own_intervals: OwnIntervals
    unadjusted: Fit
    contrast_of: tuple[Fit, Contrast]
    smooth_source: Fit | None


class Fit(Estimates):
    """Estimates with a sandwich covariance through every fitted model.

    Where few subjects or clusters carry it, the sandwich is corrected and the intervals are t.

    Example:
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> fit.conf_int().loc["difference"].round(1).to_dict()
        {'lower': -1.8, 'upper': 1.4}
    """

    # What a plan must know of an estimator's fit before there is one.
    _gives_bounds: ClassVar[bool] = False  # and no estimate of the quantities that they bound
    _has_likelihood: ClassVar[bool] = False  # for `_nuts` to sample
    _resamples_curves: ClassVar[bool] = False  # its results over time each take a bootstrap
    _leads_with_hazard_ratio: ClassVar[bool] = False  # a report gives its psi as a detail

    _origin: Origin[Fit] | None = None  # None for an estimator's own fit

    def __init__(self, state: FitState[Fit]) -> None:
        self._state, title = state, type(state.task.estimator).__name__
        super().__init__(title, state.analysis.labels, *state.estimated, state.meanings)

    @property
    def estimator(self) -> Specification:
        """The specification that was fitted."""
        return self._task.estimator

    @property
    def warnings(self) -> tuple[JaxCausalWarning, ...]:
        """Those that fitting gave."""
        return self._state.warnings

    @property
    def influence(self) -> pd.DataFrame:
        """The derivative of each estimate in each subject's weight.

        Without clusters, `sandwich().cov` is `influence.T @ influence`.
        """
        return pd.DataFrame(self._influence, self._analysis.subjects.ids, self._names, copy=True)

    @functools.cached_property
    def nuisance(self) -> dict[str, pd.DataFrame]:
        """For each supporting model, its coefficients with their sandwich standard errors.

        A logistic model of loss gives the log odds of staying, and so does the propensity model of
        `IPCW` and `MarginalLikelihood`. Other propensity models give the log odds of treatment. A
        Cox model gives the log hazard of loss, or of a change of treatment.
        """
        return nuisance.coefficients(self._analysis)

    @property
    def assumptions(self) -> list[str]:
        """What must hold for the estimates to mean what their labels say."""
        return printout.assumptions(self._state)

    @property
    def estimand(self) -> str | None:
        """The strategy for intercurrent events that the fit estimates, as ICH E9(R1) names them."""
        return printout.strategy(self._state)

    @repeatable
    def adjusted(self, formula: str) -> Self:
        """The same estimates, made more precise by covariates from before randomisation.

        Each arm's influence function is regressed on the terms of `formula`, and the part that
        chance imbalance explains is removed. For a plain mean that is the fully interacted analysis
        of covariance. With the strata in the formula, it credits stratified randomisation.

        The result has this fit's methods, and what they estimate is adjusted too.
        """
        require_adjustable(self._analysis.subjects, self._gives_bounds, self._analysis.smooth)
        if self._analysis.adjustment is not None:
            raise SpecificationError("This fit is adjusted already. Put all terms in one formula.")
        adjustment, warnings = baseline_adjustment(self._task.data, formula)
        result = self._adjusted_by(adjustment)._with_adjustment_warnings(warnings)
        for warning in warnings:
            warn(warning)
        return result.jackknife() if self._state.variance == "jackknife" else result

    def subgroups(
        self, by: str | Sequence[str], parameter: str | None = None, *, level: float = 0.95
    ) -> Subgroups:
        """The whole analysis again in each level of some baseline covariates, at the same horizon.

        Every model is fitted within the level, and all that made this fit is done again. A level
        that cannot be fitted is shown as not estimable. Blank values form a level of their own. If
        a model uses the covariate, its terms drop out within a level.

        Args:
            by: Columns, or expressions such as "age > 65". Each divides all the subjects. Write
                "C(site)" for a column of many numbers that are labels.
            parameter: The label to compare. By default it is every comparison of arms or regimes,
                or else the main effect.
            level: The confidence level of the intervals.
        """
        if self._gives_bounds:
            raise SpecificationError(
                "Bounds have no estimate to compare between subgroups. Fit each subgroup's rows."
            )
        return Subgroups(self, [self], lambda fits: (fits[0], fits), by, parameter, level)

    def diagnostics(self) -> Diagnostics:
        """Weights, effective sample size, numbers at risk and covariate balance, by period.

        On Episodes, weights are stabilised where the estimator does so. Irregular rows fall into up
        to ten periods, each named by the time at which it starts. Those of a weighted risk end at
        its horizon. Balance is after weighting for that period alone, not by the cumulative weight.
        """
        in_time = self._task.data._in_continuous_time
        own = episode_diagnostics(self._parts) if in_time else Diagnostics.of(self._parts)
        if truncates_last(self._state) and not own.weights.empty:
            return with_truncated(own, self.weights())
        return own

    def weights(self) -> pd.DataFrame:
        """A row for each `id`, `time` and `regime`, with its `propensity` and its `weight`.

        The propensity is the fitted chance, given the past, of the higher of two treatments, and so
        P(A = 1) for 0 and 1. With more levels it is the chance of the one that was taken, and each
        level has a column too; a model of leaving a regime then gives the chance of staying. For a
        dose it is the expected dose, and with an instrument it concerns that. It is blank where no
        model applies. A Cox model of a change of treatment gives a `relative_hazard` instead.

        The weight is the one in the estimate, through that time. It is for treatment and loss, has
        any sampling weight, tilt, bound and truncation, and is 0 off the regime. A measured outcome
        takes that of the subject's last row. G-estimators weight by no propensity, so theirs is for
        loss alone. On Episodes a row runs from `start` to `time`, and is cut where its weight
        changes; that of `DoublyRobust` is there for treatment alone. Sequential trials have the
        rows of every `trial`.
        """
        return weights_table(self._parts, self._task)

    def baseline_table(self, covariates: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Table 1: the covariates on each subject's first row, by arm, regime or first treatment.

        Each group has its `n` with a value, the `count` of a level, the `mean` (for a level, its
        share) and the `sd`. Blanks have a row of their own. If the fit weights for treatment, the
        same follow after weighting. `smd_before` and `smd_after` are standardised differences from
        the first group, with one denominator. `attrs["about"]` says which, and who is compared.

        Args:
            covariates: Columns. Write "C(stage)" for numbers that are labels. By default they are
                those in the fit's models. An unweighted trial adds those whose name or label shows
                them to be of baseline, such as age, sex or `WEIGHTBL`.
        """
        return BaselineTable.of(self._parts, self._task, covariates).wide()

    def plot_balance(
        self, covariates: str | Sequence[str] | None = None, *, ax: Axes | None = None
    ) -> Axes:
        """The standardised differences of `baseline_table`, before and after weighting.

        If all subjects start on one treatment, it draws those of each period, from `diagnostics`.

        Args:
            covariates: The columns, as in `baseline_table`.
            ax: The Matplotlib axes to draw on. By default a new figure is made.
        """
        lines = BaselineTable.of(self._parts, self._task, covariates).lines
        if "smd_before" in lines and not lines.empty:
            return balance_plots.plot_balance(lines, ax)
        if covariates is not None:
            raise SpecificationError(
                "All subjects start in one group, so there are no columns to compare at baseline. "
                "With no arguments, plot_balance() draws the treatment model's terms by period."
            )
        balance = self.diagnostics().balance
        own = balance if balance.empty else balance[balance["model"].map(is_propensity)]
        return balance_plots.plot_balance_by_period(own, ax)

    def plot_overlap(self, *, ax: Axes | None = None) -> Axes:
        """Mirrored histograms of the propensity, for the treated above and the untreated below.

        They cover every row on which the treatment was chosen, with an outline for each arm, and
        for each level if there are more than two. They are drawn on `ax`, or on a new figure.
        """
        return balance_plots.plot_overlap(balance_plots.histograms_of(self._parts, self._task), ax)

    @repeatable
    def contrast(self, fn: ContrastFunction) -> Fit:
        """A function of the estimates, by the delta method.

        `fn` reads them by label, as in `lambda p: p["mean[new]"] / p["mean[standard]"]`, and
        returns a number (labelled `contrast`) or a dict of named numbers. The result is a `Fit`,
        so it has its own bootstrap, sensitivity curves and posterior. A step function has no delta
        method, so its contrast gets the standard error of a bootstrap.

        A positive contrast that would be 1 without an effect is a ratio, and has its interval from
        the log scale. Which direction is better follows from how it moves with the estimates. Where
        that is not clear, as for a square, a verdict that needs it asks for `better=`.
        """
        state, has_errors, fn = self._state, self._covariance is not None, snapshot(fn)
        scale = self.se.to_numpy() if has_errors else np.abs(self._values) / 100
        contrast = Contrast.of(fn, self.params, scale, self._meanings)
        maps = (*self._analysis.maps, contrast.evaluate)
        analysis = dataclasses.replace(self._analysis, labels=contrast.labels, maps=maps)
        named = Changes(
            meanings=contrast.meanings,
            steps=(*state.steps, operator.methodcaller("contrast", fn)),
            contrast_of=(self, contrast),
            smooth_source=state.smooth_source,
        )
        if state.variance not in (*SANDWICHES, "bootstrap"):
            named["errors"] = self._errors_through(contrast.evaluate)
        result = self._derive(analysis, **named)
        if result._covariance is not None:
            return result
        draws = result.bootstrap().draws
        return result._with(errors=bootstrap.errors_of(draws, analysis.subjects.sample))

    @repeatable
    def sandwich(self) -> Self:
        """This fit with the plain sandwich and normal limits, as other software reports them.

        They can be too narrow with few subjects, clusters or events, or with heavy weights. What is
        made from the result keeps them.
        """
        self._require_smooth()
        return self._reanalysed(dataclasses.replace(self._analysis, corrects=False))

    def bootstrap(
        self, draws: int = 500, seed: int = 0, *, progress: bool | None = None
    ) -> Bootstrap:
        """Refit every model on resamples of the subjects (or clusters), drawn within arms.

        The result has percentile intervals, `contrast`, and the tests against a margin. A replicate
        with no solution is left out of its `draws` and counted in its `failed`.

        Args:
            draws: The number of resamples.
            seed: The same seed gives the same resamples.
            progress: Whether to show a progress bar. By default a terminal or a notebook does.
        """
        result = Bootstrap.run(self._analysis, self.params, draws, seed, progress)
        return dataclasses.replace(
            result,
            warnings=self.warnings,
            _meanings=self._meanings,
            _provenance=self._provenance,
            _score_limits=choice.of_few_events(self._state, self._risks_at),
        )

    @repeatable
    def jackknife(self, *, progress: bool | None = None) -> Self:
        """This fit with t intervals from leaving out every subject, or cluster, in turn.

        A fit's own correction leaves out only the most influential, which gives much the same. The
        result's contrasts, predictions, sensitivity curves and posteriors keep its intervals.
        `progress` is as in `bootstrap`.
        """
        self._require_smooth()
        if (source := self._state.smooth_source) is None:
            within_arms = self._parts[0].setup.targets.jackknife_within_arms
            return self._with(errors=bootstrap.jackknife(self._analysis, progress, within_arms))
        # The jackknife of a quantile is not consistent, so it borrows the correction of the means.
        if source._state.variance != "jackknife":
            source = source.jackknife(progress=progress)
        means = [source._meanings[name].role == "outcome" for name in source._names]
        covariance = self._sandwich() * source._inflation()[means].max() ** 2
        df = np.full(len(self._names), source._df[means].min())
        return self._with(errors=OtherErrors("jackknife", covariance, df))

    def confidence_set(
        self, parameter: str | None = None, level: float = 0.95, *, grid: Numbers | None = None
    ) -> ConfidenceResult:
        """The values of a parameter that its test does not reject, as a `ConfidenceSet`.

        Here the set is `conf_int`. Estimators that have a better test to invert (g-estimators and
        likelihoods) use it instead.

        Args:
            parameter: Its label. By default it is the difference, or else the main effect.
            level: The confidence level.
            grid: The values at which to try the test, in place of its own search.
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
        gets minus each value. Dicts by arm and by regime may be nested. Whatever is not varied
        stays as it was fitted.

        Args:
            level: The confidence level of the intervals.
            interval: "sandwich" gives each point the fit's own kind of interval. "bootstrap" gives
                percentile intervals, from the same replicates at every point. A step function has
                no sandwich, and always gets those.
            draws, seed, progress: As in `bootstrap`.
            grids: The grid of each parameter, as in `alpha3=[-0.1, 0, 0.1]`.
        """
        return Sensitivity(
            self._state,
            self._intervals_along,
            grids,
            level=level,
            interval=interval,
            draws=draws,
            seed=seed,
            progress=progress,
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
        self, name: str | None = None, *, groups: Groups | None = None
    ) -> SensitivityGuide:
        """Yardsticks for the range of a sensitivity parameter, from the measured covariates.

        Args:
            name: The sensitivity parameter. By default it is the fit's parameter for hidden
                confounding, or else that for loss.
            groups: By name, lists of covariates that are also to be left out together.
        """
        name = name or guide.default_name(self._state)
        require_groups(self._state, groups, PARAMETERS.keys() & {name})
        return guide.guide(self._state, name, groups)

    def robustness(
        self,
        margin: Margin | None = None,
        *,
        non_inferiority: float | None = None,
        better: Better | None = None,
        parameter: str | None = None,
        groups: Groups | None = None,
        level: float = 0.95,
        alpha: float | None = None,
        draws: int = DRAWS,
        seed: int = 0,
    ) -> Robustness:
        """For each assumption, the smallest violation that changes the conclusion.

        By default the conclusion is whether the interval excludes no effect. Each arm and regime is
        biased in its worst direction. Hidden confounding is varied by `eta` if the fit can take it,
        and otherwise by `alpha3`. A bias with several terms is varied through its intercept.

        Args:
            margin: With it, the conclusion is the verdict of `equivalence` on this margin.
            non_inferiority: With it, the conclusion is the verdict of that method on this margin.
            better, alpha: As in those two methods.
            parameter: The label to assess. By default it is every comparison of arms or regimes, or
                else every effect.
            groups: As in `sensitivity_guide`, which gives the benchmarks. Each benchmark is a
                further fit, so with a `Learner` the call is slow.
            level: The confidence level of the interval, if there is no margin.
            draws, seed: As in `bootstrap`, for a step function.
        """
        options = RobustnessOptions(
            level, seed, margin, parameter, groups, alpha, draws, non_inferiority, better
        )
        return Robustness(self, self._state, self._intervals_along, options)

    def confounding_bounds(self, gamma: Numbers | None = None, level: float = 0.95) -> pd.DataFrame:
        """The range of each estimate under hidden confounding of any form, up to a strength.

        The columns are `gamma`, `parameter`, the bounds `least` and `greatest`, and `lower` and
        `upper`, which add sampling error. The table's corner says whether the bounds are sharp or
        conservative. In its `attrs` are `sharp`, and by label the `tipping_gamma`, which is
        infinite if no value up to 1,024 changes the conclusion.

        Args:
            gamma: One value or several. Each bounds the odds ratio of treatment given the past and
                Y(d), against the past alone, in each period. By default the rows are for 1, and for
                each value at which a conclusion changes.
            level: The confidence level of `lower` and `upper`.
        """
        return confounding_bounds(self._state, self._intervals_along, gamma, level)

    def e_value(
        self, parameter: str | None = None, level: float = 0.95, *, rare: bool | None = None
    ) -> pd.Series:
        """The E-value of the `estimate`, and of the `limit` of its interval nearest to no effect.

        It is the least ratio of risks that a hidden confounder needs, with both the treatment and
        the outcome, to explain the effect away. A difference of risks is taken as their ratio,
        and so is one of mean counts or of rates. A difference of means is taken as the ratio
        exp(0.91 d), where d is that difference over the outcome's standard deviation within arms.

        Args:
            parameter: The label of the comparison, if there are several.
            level: The confidence level of the interval.
            rare: For a hazard ratio, whether it may stand for a ratio of risks. By default it does
                if under 15% of the subjects have the event. Otherwise the ratio of risks is taken
                as (1 - 0.5^sqrt(HR)) / (1 - 0.5^sqrt(1 / HR)).
        """
        has_ratio = any(x.scale == "log" for x in self._meanings.values())
        try:
            fit = self._relative() if e_values.is_of_events(self._state) and not has_ratio else self
        except IdentificationError as error:
            raise IdentificationError(e_values.NO_RATIO) from error
        return e_values.e_value(fit, fit._state, parameter, level, rare)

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

        It is `InferenceData` under ArviZ 0.23, and a `DataTree` under 1.x. Its groups `posterior`
        and `prior` have variables such as `mean` and `difference`, over `arm`, `regime` and `term`.

        Args:
            draws: The number of posterior draws.
            seed, progress: As in `bootstrap`.
            method: "bootstrap" pairs each prior draw with Bayesian-bootstrap weights and solves the
                estimator, so the data do not update the sensitivity parameters. With a `Learner`
                the weights act through the influence function. `MarginalLikelihood` also has
                "nuts", with options of its own.
            model: A NumPyro model, for correlated or hierarchical priors. It calls `numpyro.sample`
                with each parameter's name. A site's first axis has the arms in sorted order, and
                then any regimes in their own order.
            priors: The prior of each parameter, as in `alpha3=dist.Normal(0, 0.02)`. All arms share
                each draw from one distribution. A dict by arm, regime or term has independent ones.
        """
        if one_of("method", method, ("bootstrap", "nuts")) == "nuts":
            self._require_unadjusted("method='nuts'", "Use the default method.")
            options = {name: priors.pop(name) for name in priors.keys() - PARAMETERS.keys()}
            prior = Prior.of(self.estimator, self._analysis, priors, model)
            result = self._nuts(prior, draws=draws, seed=seed, progress=progress, **options)
            if self._state.variance == "jackknife":
                warn(
                    ModelWarning(
                        "NUTS samples the likelihood, so this posterior does not use the fit's "
                        "jackknife standard errors. The default method does."
                    )
                )
        else:
            prior = Prior.of(self.estimator, self._analysis, priors, model)
            self._analysis.check_freed(prior.analysis)
            widening = Widening.of(self, self._state, self._inflation())
            result = posterior.by_bootstrap(prior, draws, seed, progress, widening)
        posterior.record_meanings(result, self._meanings)
        return result

    # Making fits. None is changed once it is made.

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        """An estimator's own fit. A subclass may add to its warnings, or give it other errors."""
        return cls(FitState.of(task, analysis, warnings))

    def _derive(
        self,
        analysis: Analysis,
        kind: type[Fit] | None = None,
        resampling: Resampling | None = None,
        **named: Unpack[Changes],
    ) -> Fit:
        """A fit of other estimates from the same data. All that is not named carries over.

        So it is adjusted if this fit is, and has the same kind of standard errors.

        Args:
            kind: Its class, by default the `_derived_class`.
            resampling: For step functions, the bootstrap, by default that of this fit.
        """
        state = self._state.for_analysis(analysis, named.get("meanings"))
        result = (kind or self._derived_class)(dataclasses.replace(state, **named))
        return result if "errors" in named else self._treated_alike(result, resampling)

    def _refit(self, **keywords: object) -> Fit:
        """The same for a changed specification, fitted on the same devices."""
        with fixed_afterwards(changed(self.estimator, **keywords)) as estimator:
            return self._treated_alike(self._task.fit(estimator), None)

    def _with(self, **named: Unpack[Changes]) -> Self:
        """The same estimates, with other standard errors or other words."""
        return type(self)(dataclasses.replace(self._state, **named))

    @property
    def _derived_class(self) -> type[Fit]:
        """The class whose methods suit any estimates that are derived from this fit."""
        return Fit

    def _treated_alike(self, other: Fit, resampling: Resampling | None) -> Fit:
        """The other fit, with the adjustment and the kind of standard errors that this one has."""
        state = self._state
        if state.analysis.adjustment is not None:
            if other._analysis.adjustment is None:
                other = other._adjusted_by(state.analysis.adjustment)
            other = other._with_adjustment_warnings(state.adjustment_warnings)
        if not other._analysis.smooth:
            resampling = resampling or state.resampling
            return other if resampling is None else other._resampled(resampling)
        is_plain = other._state.variance == "sandwich" and not other._analysis.corrects
        if not (state.analysis.corrects or is_plain):
            other = other.sandwich()
        return other.jackknife() if state.variance == "jackknife" else other

    def _reanalysed(self, analysis: Analysis) -> Self:
        """The same quantities, with that analysis's own sandwich."""
        sandwich = Sandwich.of(analysis)
        return type(self)(
            dataclasses.replace(self._state, analysis=analysis, sandwich=sandwich, errors=None)
        )

    def _adjusted_by(self, adjustment: Adjustment) -> Self:
        analysis = dataclasses.replace(self._analysis, adjustment=adjustment)
        return self._reanalysed(analysis)._with(unadjusted=self)

    def _with_adjustment_warnings(self, found: Sequence[JaxCausalWarning]) -> Self:
        warnings = (*self.warnings, *(x for x in found if x not in self.warnings))
        return self._with(warnings=warnings, adjustment_warnings=tuple(found))

    def _resampled(self, resampling: Resampling) -> Self:
        errors, failures = bootstrap.resampled_errors(
            self._analysis, self.params, self._meanings, resampling
        )
        return self._with(errors=errors, warnings=distinct([*self.warnings, *failures]))

    def _errors_through(self, function: Map) -> OtherErrors:
        """Those of a function of the estimates, by the delta method."""
        _, covariance, df = self._delta_method(function)
        return OtherErrors(self._state.variance, covariance, df)

    # What a subclass may have to add. Reports and plans ask these, and never for a fit's class.

    @functools.cached_property
    def _curves(self) -> CurveSource[Fit] | None:
        """Where its estimates at other times come from, if it has any."""
        return None

    @property
    def _gives_hazard_ratio(self) -> bool:
        """Whether a comparison of hazard ratios is to take its `hazard_ratio()`."""
        return False

    @property
    def _models_first_visit(self) -> bool:
        """Whether it takes the outcome on each subject's first row to follow baseline."""
        return False

    def _hazard_ratio(self, options: Mapping[str, Any], resampling: Resampling) -> Fit:
        """Its `hazard_ratio` with these arguments, and this bootstrap if it takes one."""
        raise SpecificationError(f"This fit of {self._title} has no hazard_ratio().")

    @classmethod
    def _hazard_ratio_meanings(cls, analysis: Analysis, meanings: Meanings) -> Meanings:
        """What the labels of `hazard_ratio()` will mean, for a fit with these meanings."""
        return {}

    def _relative(self) -> Fit:
        """Its effects on a risk as ratios of risks or of hazards, if it can give those."""
        return self

    def _by_tests(self) -> dict[str, Interval]:
        """By label, the intervals that come from a test, where Wald's would fail."""
        return {}

    def _restrictions(
        self, fits: Sequence[Self], **options: Any
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """If `goodness_of_fit` is a Wald test: its values and covariance in each fit, and df."""
        return None

    def _nuts(self, prior: Prior, **options: Any) -> Posterior:
        raise SpecificationError(
            f"method='nuts' needs a full likelihood, which {self._title} does not have here. "
            "Use the default method."
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        """By name, the tables of its own that a report saves."""
        return {}

    def _sections(self) -> dict[str, list[str]]:
        of_time = [] if self._curves is None else self._curves.notes()
        return printout.sections(self, self._state, of_time)

    # What follows from the state.

    @property
    def _task(self) -> Task[Fit]:
        return self._state.task

    @property
    def _analysis(self) -> Analysis:
        return self._state.analysis

    @property
    def _parts(self) -> Sequence[Part]:
        return self._analysis.parts

    @property
    def _influence(self) -> np.ndarray:
        if self._state.sandwich is None:
            raise no_sandwich(self._title)
        return self._state.sandwich.influence

    @property
    def _risks_at(self) -> float | None:
        """In continuous time, when its risks are read."""
        return None if self._curves is None else self._curves.moment

    @property
    def _reading(self) -> str:
        if self._curves is None or not self._task.outcome.cumulative:
            return ""
        return self._state.about or " ".join(self._curves.notes())

    @property
    def _provenance(self) -> Provenance:
        return provenance_of(self._state, self._curves)

    def _intervals_along(self, analysis: Analysis) -> choice.AtPoint:
        """Those of this fit's kind, for the analysis at other sensitivity parameters."""
        return choice.along_grid(self, self._state, self._from_tests(), self._risks_at, analysis)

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
        if self._state.variance == "sandwich" or not self._analysis.smooth:
            return np.ones(len(self._names))
        sandwich = np.sqrt(np.diag(self._sandwich()))
        return np.divide(self.se.values, sandwich, out=np.ones_like(sandwich), where=sandwich > 0)

    def _own_intervals(self) -> dict[str, Interval]:
        state = self._state
        if state.analysis.smooth:
            return choice.of_few_events(state, self._risks_at) | self._from_tests()
        own = self._by_tests() if state.own_intervals is None else state.own_intervals(self)
        return choice.of_resampled_ratios(self, state) | own

    def _from_tests(self) -> dict[str, Interval]:
        """Those that invert a test, or what they come to after a contrast or an adjustment."""
        state = self._state
        if not (state.analysis.corrects and state.analysis.smooth):
            return {}
        if (plain := state.unadjusted) is not None:
            return choice.of_adjusted(self, plain, plain._from_tests())
        if state.contrast_of is None:
            return self._by_tests()
        source, contrast = state.contrast_of
        return choice.of_contrast(
            source, source._from_tests(), contrast.evaluate, contrast.meanings
        )
