"""The results of a structural nested failure time model."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array, shared, static
from jaxcausal.engine.runtime import computing
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.survival.counterfactual.by_bootstrap import ByBootstrap
from jaxcausal.estimators.survival.counterfactual.curves import CounterfactualCurves
from jaxcausal.estimators.survival.counterfactual.times import CounterfactualTimes, TimeSample
from jaxcausal.estimators.survival.fit import FailureTimeFit
from jaxcausal.estimators.survival.kaplan_meier import kaplan_meier, plot_curves
from jaxcausal.estimators.survival.score_tests import FailureTimeTest, StepTest, require_finite
from jaxcausal.estimators.survival.snftm.model import FailureTime
from jaxcausal.keywords import Level, Numbers
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals import inference
from jaxcausal.results.intervals.confidence import Statistic
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.scores import Hypothesis, Scores, ScoreTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes


FURTHEST = 12.0  # a change in some treated row's log rate


class _ProfileScore(Model):
    """The estimating equations that a hypothesis about some of psi leaves unsolved."""

    model: FailureTime
    anchor: Array = shared()  # with the next two, a `Hypothesis`
    free: Array = shared()
    tested: Array = shared()
    start: Array = shared()  # of what is free: its value at the estimate

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        index, _ = self.model.prepare(solve, weights, sensitivity)

        def equations(rest: Array) -> Array:
            return index @ self.model.response(self.anchor @ sensitivity["psi"] + self.free @ rest)

        rest = solve.root("restricted blip", lambda x: equations(x) @ self.free, self.start)
        return equations(rest) @ self.tested


class _ExponentialMoment(Model):
    """E exp(-2 X / mean X), less its value for an exponential T(0) that has the same E X.

    Both moments are continuous in psi, so the variance allows for its estimate.
    """

    model: FailureTime

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        theta, followed = self.model.solved(solve, weights, sensitivity)
        opening = self.model.layout.opening
        weights = weights * followed[opening] / (weights @ followed[opening])
        time, limit = self.model.times(theta)[0][opening], self.model.remaining[opening]
        time, limit = (x / (weights @ time) for x in (time, limit))

        def beyond(rate: Array) -> Array:
            return weights @ jnp.where(limit > 0, jnp.exp(-rate * limit), 0.0)

        def equation(log_rate: Array) -> Array:
            return (1 - beyond(jnp.exp(log_rate[0]))) * jnp.exp(-log_rate) - 1

        rate = jnp.exp(solve.root("exponential", equation, jnp.zeros(1))[0])
        expected = (rate + 2 * beyond(rate + 2)) / (rate + 2)
        return (weights @ jnp.exp(-2 * time) - expected)[None]


class _RegimeTimes(CounterfactualTimes):
    """X(psi) and Delta(psi) from entry had nobody been treated, and then `always` at the `dose`."""

    model: FailureTime
    dose: Array = shared()  # over the largest
    always: bool = static()

    def samples(self, solve: Solver, weights: Array, sensitivity: Settings) -> list[TimeSample]:
        model, opening = self.model, self.model.layout.opening
        theta, followed = model.solved(solve, weights, sensitivity)
        unit, weights = model.span * model.slowest(theta), weights * followed[opening]
        time, event = (x[opening] for x in model.times(theta))
        never = TimeSample(time * unit, event, weights)
        if not self.always:
            return [never]
        rate = jnp.exp(self.dose * (theta @ model.blip.columns)[opening])
        limit = jnp.where(model.remaining > 0, model.remaining * unit, jnp.inf)[opening]
        time, limit = never.time / rate, limit / rate.max()  # a limit unrelated to the effect
        event = event & (time <= limit * (1 + 1e-9))
        return [never, TimeSample(jnp.minimum(time, limit), event, weights)]


def _regime_times(part: Part, dose: float) -> tuple[CounterfactualTimes, list[Label]]:
    cohort = part.cohort_as(Histories)
    columns = np.asarray(part.model.blip.columns)[:, : len(cohort.dose)]
    always = np.allclose(columns, columns[:, cohort.opens][:, cohort.subject])
    model = _RegimeTimes(model=part.model, dose=dose / np.abs(cohort.dose).max(), always=always)
    return model, [Label("risk", regime=name) for name in ("never", "always")[: 1 + always]]


def _gap(part: Part) -> Part:
    return part.derive(_ExponentialMoment(model=part.model), [Label("gap")])


def _names_in(test: ScoreTest, part: Part) -> list[str]:
    return [name for name in test.fit._names if test.part(name) is part]


class _ProfileTest(FailureTimeTest):
    """For X(psi), which is smooth, so that the components which are not tested can be solved."""

    def scores(self, part: Part, names: list[str]) -> Scores:
        own = _names_in(self, part)
        positions = [own.index(name) for name in names]
        if len(names) == len(own):
            return lambda values: self.at(part, values[:, np.argsort(positions)])
        units = np.asarray(part.model_as(FailureTime).blip.units)
        hypothesis = Hypothesis.of(units[positions])
        start = np.linalg.solve(units, part.solution.targets) @ hypothesis.free
        model = _ProfileScore(model=part.model, start=start, **hypothesis._asdict())
        return functools.partial(self.fit._analysis.scores, part, part.problem.with_model(model))

    def searched(self, name: str, statistic: Statistic, level: float) -> np.ndarray:
        """As far as the rates stay within what can be computed."""
        usual, part = super().searched(name, statistic, level), self.part(name)
        blip = part.model_as(FailureTime).blip
        unit = np.linalg.norm(np.asarray(blip.units)[_names_in(self, part).index(name)])
        furthest = FURTHEST * unit / np.abs(np.asarray(blip.columns)).max()
        return usual[np.abs(usual - self.fit.params[name]) < furthest]


class SNFTMFit(FailureTimeFit):
    """A fitted structural nested failure time model."""

    def _arm(self, arm: Level | None) -> Part:
        for part in self._parts:
            if part.arm == arm:
                return part
        arms = ", ".join(repr(part.arm) for part in self._parts)
        raise SpecificationError(f"arm={arm!r} is not in this fit. Give one of {arms}.")

    def _points(self, part: Part, psi: Numbers) -> tuple[np.ndarray, tuple[int, ...]]:
        values, size = settings.floats("psi", psi), len(part.labels)
        if size > 1 and values.shape[-1:] != (size,):
            raise SpecificationError(f"psi needs {size} values, in the order of fit.params.")
        return values.reshape(-1, size), values.shape

    def estimating_function(self, psi: Numbers, arm: Level | None = None) -> np.ndarray | float:
        """The sum whose root is the estimate, at the given `psi`.

        It runs over the treatment decisions. Each adds the treatment minus its expected value,
        times the blip's terms, the weight for loss, and the centred time without treatment (or its
        indicator) after artificial censoring. `psi` is one value or several, in rows if it has
        several terms, and the result has its shape.
        """
        part = self._arm(arm)
        points, shape = self._points(part, psi)
        total = (
            self._analysis.subjects.weights[part.members].sum()
            * part.model_as(FailureTime).residual_unit
        )
        with computing():
            units = np.array([float(part.model.score_unit(point)) for point in points])
        scores = np.array([score for score, _ in self._score_test().at(part, points)])
        return require_finite(total * units[:, None] * scores, psi).reshape(shape)[()]

    def score_test(self, psi: Numbers = 0.0, arm: Level | None = None) -> Test:
        """The robust test that the whole of psi has this value, through every fitted model."""
        part = self._arm(arm)
        points, _ = self._points(part, np.full(len(part.labels), psi) if np.ndim(psi) == 0 else psi)
        if len(points) > 1:
            raise SpecificationError("score_test takes one value of psi.")
        test = self._score_test()
        ((score, covariance),) = test.at(part, points)
        inflation, df = test.correction(_names_in(test, part))
        title = f"Score test of psi = {psi}"
        return inference.wald(title, require_finite(score, psi), covariance * inflation**2, df)

    def _score_test(self) -> FailureTimeTest:
        return _ProfileTest(self) if self._analysis.smooth else StepTest(self)

    def survival(self, dose: float = 1.0) -> pd.DataFrame:
        """Kaplan-Meier curves had everyone been treated "never", and "always" at this dose.

        The model does not determine "always" if the blip uses what changes over time; that curve
        is then left out.
        """
        samples = self._counterfactual_curves(float(settings.floats("dose", dose))).curves.samples
        tables = [
            kaplan_meier(*sample).assign(arm=label.arm, regime=label.regime)
            for label, sample in samples.items()
        ]
        keys = ["regime"] if self._parts[0].arm is None else ["arm", "regime"]
        return pd.concat(tables, ignore_index=True)[[*keys, "time", "survival", "at_risk"]]

    def _counterfactual_curves(self, dose: float = 1.0) -> ByBootstrap:
        about = f"The times are those had everyone been treated never, or always at dose {dose:g}."
        sampler = functools.partial(_regime_times, dose=dose)
        return ByBootstrap(self, CounterfactualCurves(self._analysis, sampler, about))

    def plot_survival(self, dose: float = 1.0, ax: Axes | None = None) -> Axes:
        """Draw `survival(dose)`."""
        return plot_curves(self.survival(dose), "Survival under each regime", ax)

    def median_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """exp(-psi): the median time always treated, at dose 1, over that never treated."""
        if any(label.term != "Intercept" for label in self._labels):
            raise SpecificationError(
                "The median ratio is exp(-psi) only for blip='1'. Compare the curves of survival()."
            )
        limits = self.conf_int(level)
        table = {"estimate": self.params, "lower": limits["upper"], "upper": limits["lower"]}
        names = [str(Label("median_ratio", arm=label.arm)) for label in self._labels]
        return np.exp(-pd.DataFrame(table)).set_axis(names)

    def exponential_test(self) -> Test:
        """Test that T(0) has a constant hazard, in which case psi is also a log hazard ratio."""
        fit: Fit = self
        if not self._analysis.smooth:
            fit = self._refit(artificial_censoring="time", search=None)
        gaps = fit._derive(fit._analysis.derived(_gap))
        title = "Test that T(0) is exponential"
        return inference.wald(title, gaps.params.to_numpy(), gaps.cov.to_numpy(), gaps.df.min())
