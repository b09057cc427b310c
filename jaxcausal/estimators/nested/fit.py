"""Results of g-estimation: confidence sets by test inversion, and tests of the structural model."""

from __future__ import annotations

import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, by_subject, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.nested import instrument
from jaxcausal.estimators.nested.equations import Restriction
from jaxcausal.estimators.nested.model import NestedModel
from jaxcausal.estimators.nested.pairs import Pairs
from jaxcausal.estimators.nested.repeated import RepeatedNestedModel
from jaxcausal.keywords import BlipFunction, Numbers
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.fit import ConfidenceResult, Fit
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence import Statistic
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.origins import repeatable
from jaxcausal.results.scores import Hypothesis, Scores, ScoreTest


class _RestrictedScore(Model):
    """The estimating equations that a hypothesis about some of psi leaves unsolved."""

    model: NestedModel
    anchor: Array = shared()  # with the next two, a `Hypothesis`
    free: Array = shared()
    tested: Array = shared()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        restriction = Restriction(self.anchor @ sensitivity["psi"], self.free)
        state = self.model.solved(solve, weights, sensitivity, restriction)
        return state.moments(state.index) @ self.tested


class _Moments(Model):
    """Further estimating equations, which the fitted psi was not made to solve."""

    model: NestedModel
    index: Array = by_subject(axis=1)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        state = self.model.solved(solve, weights, sensitivity)
        if self.model.g is not None:
            state = state._replace(response=state.response * state.index[0])
        return state.moments(self.index)


class _RestrictedTest(ScoreTest):
    def scores(self, part: Part, names: list[str]) -> Scores:
        blip = part.model.blip
        rows = np.asarray(blip.units)[[blip.terms.index(self.label(x).term) for x in names]]
        model = _RestrictedScore(model=part.model, **Hypothesis.of(rows)._asdict())
        return functools.partial(self.fit._analysis.scores, part, part.problem.with_model(model))

    def searched(self, name: str, statistic: Statistic, level: float) -> np.ndarray:
        usual = super().searched(name, statistic, level)
        if self.fit._task.keyword("instrument") is None:
            return usual
        return np.concatenate([usual, instrument.plausible(self.part(name), self.label(name).term)])


class NestedFit(FitWithRatios):
    """A fitted structural nested model."""

    def confidence_set(
        self,
        parameter: str | Sequence[str] | None = None,
        level: float = 0.95,
        *,
        grid: Numbers | None = None,
    ) -> ConfidenceResult:
        """The values of psi that the robust score test does not reject.

        The test accounts for every fitted nuisance model, and stays valid when psi is weakly
        identified. One label gives a `ConfidenceSet`, and two of one arm a `ConfidenceRegion`. By
        default it covers psi; if that has more than two components, or several arms, the result is
        a dict by label. A label that has no score test of its own gets its `conf_int`, as do
        those of an `adjusted` fit. `grid` replaces the values searched for one label.
        """
        return self._test.confidence_set(parameter, level, grid)

    @functools.cached_property
    def _test(self) -> ScoreTest:
        return _RestrictedTest(self)

    def _by_tests(self) -> dict[str, Interval]:
        return self._test.intervals()

    def instrument_strength(self) -> float | pd.Series:
        """The robust first-stage F statistic, by arm if there are arms. Below 10 is weak.

        If the blip has several terms, it is for the combination that the instrument predicts worst.
        """
        sample = self._analysis.subjects.sample
        found = {p.arm: instrument.FirstStage(p).strength(sample) for p in self._instrumented()}
        return found[None] if None in found else pd.Series(found, name="F").rename_axis("arm")

    @repeatable
    def compliance(self) -> Fit:
        """The shares `compliers`, `always_takers` and `never_takers`, if nobody is a defier.

        They need a binary instrument and treatment, and are adjusted for the terms of `propensity`
        by weighting. With many periods, they are shares of the rows at risk.
        """
        self._instrumented()
        return self._derive(self._analysis.derived(instrument.compliance))

    def _instrumented(self) -> Sequence[Part]:
        if self._task.keyword("instrument") is None:
            raise SpecificationError("This fit has no instrument=.")
        return self._parts

    def goodness_of_fit(self, **larger: BlipFunction | Mapping[Any, float] | None) -> Test:
        """Test this structural model against a larger one (Robins 1998, 7.3).

        The keywords replace the estimator's, as in `blip="1 + x"`. The result is the joint Wald
        test, over all arms, that the added components of psi are zero.
        """
        if not larger or larger.keys() - {"blip", "scale", "start", "g"}:
            raise SpecificationError("Give the larger model, as in goodness_of_fit(blip='1 + x').")
        other = self._refit(**larger)
        own, all_terms = (fit._tested(None) for fit in (self, other))
        if not set(own) < set(all_terms):
            raise SpecificationError(
                f"The larger model must have all of {', '.join(own)} and more; it has "
                f"{', '.join(all_terms)}."
            )
        return other.test([name for name in all_terms if name not in own])

    def overidentification_test(self, terms: str) -> Test:
        """Test that H(psi) stays unrelated to treatment when weighted by further terms of the past.

        `terms` is a formula. Those of its columns that the fit already used add no degrees of
        freedom. The test is joint over the arms, and accounts for the estimate of psi.
        """

        def moments(part: Part, solved: Collection[str | None] = ()) -> Part:
            cohort, risk = part.cohort_as(Cohort), part.problem.fetch(part.model.risk)
            if isinstance(part.model, RepeatedNestedModel):
                measured = part.problem.fetch(part.model.visits.measured)
                cohort = Pairs.of(cohort, measured, [terms]).cohort
            design = cohort.matrix(terms, risk, "over-identification", past=True).design()
            new = np.flatnonzero([term not in solved for term in design.terms])
            labels = [Label("moment", design.terms[i]) for i in new]
            return part.derive(_Moments(model=part.model, index=design.columns[new]), labels)

        extra = self._derive(self._analysis.derived(moments))
        plain = extra.sandwich().se ** 2
        rounding = max(1e-9 * plain.max(), 1e-14 / len(self._analysis.subjects.ids))
        varies = plain.groupby([x.term for x in extra._analysis.labels]).max() > rounding
        if not varies.any():
            raise SpecificationError(f"{terms!r} adds no equation to those that the fit solved.")
        if solved := set(varies.index[~varies]):  # a correction would take their noise for data
            extra = self._derive(self._analysis.derived(lambda part: moments(part, solved)))
        variances, directions = np.linalg.eigh(extra.cov.to_numpy())
        kept = variances > rounding
        statistic = ((extra.params.to_numpy() @ directions[:, kept]) ** 2 / variances[kept]).sum()
        size, df = int(kept.sum()), float(extra.df.min())
        statistic /= 1 if np.isinf(df) else size  # an F test where the limits are t
        return Test("Over-identification test", float(statistic), size, df)
