"""The mean outcome that a marginal structural model predicts for a treatment history."""

from __future__ import annotations

import dataclasses
import functools
import operator
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.checks.covariates import restates_treatment
from jaxcausal.columns import show
from jaxcausal.data.functions.snapshots import snapshot
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.data.panel.periods import period_at
from jaxcausal.engine.arrays import Array, by_subject
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import PositivityWarning, SpecificationError, nearest, warn
from jaxcausal.estimators.regimes.equations import MarginalMean
from jaxcausal.estimators.regimes.msm_counts import PredictedCount
from jaxcausal.estimators.regimes.msm_hazards import MarginalHazards, PredictedRisk
from jaxcausal.estimators.regimes.msm_repeated import PredictedMeans, RepeatedMeans
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.keywords import Level
from jaxcausal.models.regression import LINKS
from jaxcausal.outcomes.base import Outcome
from jaxcausal.processes.confounding.panel import possible_risks
from jaxcausal.results.fit import Fit
from jaxcausal.results.origins import repeatable
from jaxcausal.results.over_time.by_influence import ByPrediction
from jaxcausal.results.over_time.by_modelled_visit import ByModelledVisit, ByPredictedVisit
from jaxcausal.results.over_time.by_visit import ByVisit
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.sensitivity_parameters import ETA

TreatmentHistory: TypeAlias = Level | Sequence[Level] | np.ndarray


class _Predictions(Model):
    model: MarginalMean
    columns: Array = by_subject(axis=2)  # histories by terms by subjects

    def affine_in(self) -> tuple[str, ...]:
        return self.model.affine_in()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        beta = self.model.estimate(solve, weights, sensitivity)
        return LINKS[self.model.link].mean(jnp.tensordot(beta, self.columns, (0, 1))) @ weights


class MSMFit(FitOverTime):
    """A fitted marginal structural model.

    For an event, a count or repeated outcomes, `at`, `curve`, `ratio` and their like compare always
    with never being treated. For other histories, call them on the result of `predict`.
    """

    @repeatable
    def predict(
        self,
        history: TreatmentHistory | Mapping[Any, TreatmentHistory],
        *,
        at: Mapping[str, Level] | None = None,
    ) -> FitOverTime:
        """The mean outcome had everyone had this treatment history: `mean`, `risk` or `count`.

        Args:
            history: A level, one level per period, or a dict of named histories to compare.
            at: Values for baseline covariates. Those left out are averaged over the subjects.
        """
        history, at = snapshot(history), snapshot(at)  # a sensitivity analysis reads them again
        named = history if isinstance(history, Mapping) else {None: history}
        if not named:
            raise SpecificationError("history={} names no history.")
        steps = (operator.methodcaller("predict", history, at=at),)
        if self._task.keyword("repeated"):
            curves = functools.partial(ByModelledVisit, coefficients=self)
            found = self._derive(self._visit_means(named, at or {}), steps=steps, curves=curves)
            return cast(FitOverTime, found)
        predicted = self._risks if self._task.outcome.cumulative else self._means
        return cast(FitOverTime, self._derive(predicted(named, at or {}), steps=steps))

    def _means(self, named: Mapping[Any, TreatmentHistory], at: Mapping[str, Level]) -> Analysis:
        def derive(part: Part) -> Part:
            cohort, encoder = part.cohort_as(Cohort), part.model_as(MarginalMean).encoder
            assert encoder is not None
            last = cohort.in_period(-1)
            columns = [_columns(cohort, encoder, levels, at, last) for levels in named.values()]
            means = _Predictions(model=part.model, columns=np.array(columns))
            return part.derive(means, _mean_labels(named))

        return self._analysis.derived(derive)

    def _visit_means(
        self, named: Mapping[Any, TreatmentHistory], at: Mapping[str, Level]
    ) -> Analysis:
        horizon = self._task.keyword("horizon")

        def derive(part: Part) -> Part:
            cohort, model = part.cohort_as(Cohort), part.model_as(RepeatedMeans)
            last = -1 if horizon is None else period_at(cohort.periods, horizon, cohort.roles.time)
            designs = tuple(
                _terms(cohort, model, history, at, cohort.in_period(last)).like(model.structural)
                for history in named.values()
            )
            return part.derive(PredictedMeans(model=model, designs=designs), _mean_labels(named))

        return self._analysis.derived(derive)

    def _risks(self, named: Mapping[Any, TreatmentHistory], at: Mapping[str, Level]) -> Analysis:
        outcome = self._task.outcome

        def predicted(analysis: Analysis) -> list[Part]:
            return [
                _predicted_risk(part, None if name is None else str(name), levels, at, outcome)
                for part in analysis.parts
                for name, levels in named.items()
            ]

        def rebuild(names: frozenset[str]) -> list[Part]:
            return predicted(self._analysis.varying(names))

        return self._analysis.of_parts(predicted(self._analysis), rebuild)

    @functools.cached_property
    def _curves(self) -> CurveSource[Fit]:
        if self._task.outcome.cumulative:
            return ByPrediction(self, self._always_and_never)
        if self._task.keyword("repeated"):
            return ByPredictedVisit(self, self._always_and_never)
        return ByVisit(self)

    def _always_and_never(self) -> FitOverTime:
        cohort = self._parts[0].cohort_as(Cohort)
        if cohort.labels is not None or not set(cohort.levels) <= {0, 1}:
            raise SpecificationError(
                f"The treatment {cohort.roles.exposure!r} is not 0 or 1, so say which histories to "
                "compare, as in fit.predict({'low': 0, 'high': 2}).curve()."
            )
        names = ("never", "always") if cohort.roles.adherence is None else ("adherent", "not")
        return self.predict(dict(zip(names, (0, 1), strict=True)))


def _mean_labels(named: Mapping[Any, TreatmentHistory]) -> list[Label]:
    return [Label("mean", regime=None if name is None else str(name)) for name in named]


def _terms(
    cohort: Cohort,
    model: MarginalHazards | RepeatedMeans,
    history: TreatmentHistory,
    at: Mapping[str, Level],
    cells: np.ndarray,
) -> Matrix:
    """The terms of a regression on the rows of all periods, in these cells under this history."""
    assert model.encoder is not None
    skip = int(model.structural.per_period)
    columns = _columns(cohort, model.encoder, history, at, cells)[skip:]
    intercepts = model.structural.terms[: model.structural.intercepts]
    return cohort.matrix_of("structural", columns, model.encoder.names[skip:], cells, intercepts)


def _predicted_risk(
    part: Part,
    name: str | None,
    history: TreatmentHistory,
    at: Mapping[str, Level],
    outcome: Outcome,
) -> Part:
    cohort, model, timeline = (
        part.cohort_as(Cohort),
        part.model_as(MarginalHazards),
        part.setup.targets.timeline,
    )
    assert timeline is not None
    reached = np.arange(len(cohort.periods)) <= timeline.reach
    cells = np.broadcast_to(reached, cohort.present.shape)
    matrix = _terms(cohort, model, history, at, cells)
    risk = (PredictedCount if model.recurs else PredictedRisk)(
        last=model.last,
        model=model,
        structural=matrix.like(model.structural),
        competing_model=model.competing_model and matrix.like(model.competing_model),
    )
    followers = np.logical_and.accumulate(cohort.coded == _levels(cohort, history), axis=1)
    if ETA in part.settings and not model.recurs:  # a count has no upper limit
        everyone = cohort.present[:, 0]
        kept = followers * float(not at)  # a covariate that is held fixed makes another population
        risk = risk.replace(possible=possible_risks(cohort, kept, everyone, outcome.effect))
    at_risk = cohort.by_period(followers & ~cohort.ends_in(Ending.UNSEEN))
    setup = part.setup.with_timeline(dataclasses.replace(timeline, at_risk=at_risk))
    return dataclasses.replace(
        part.derive(risk, [Label(outcome.quantity)]), regime=name, setup=setup
    )


def _levels(cohort: Cohort, history: Any) -> np.ndarray:
    """The history on the scale of `cohort.coded`."""
    periods = cohort.planned_periods
    if callable(history) or np.shape(history) not in ((), (periods,)):
        raise SpecificationError(
            f"A history is one level, or one for each of the {periods} periods, not {history!r}. "
            "For a rule, use jc.IPW or jc.DoublyRobust."
        )
    coded = np.broadcast_to(cohort.coding.code(history), periods)
    if not np.isfinite(coded).all():
        raise SpecificationError(f"The history {history!r} has a missing level.")
    return coded[: len(cohort.periods)]


def _warn_if_extreme(cohort: Cohort, coded: np.ndarray) -> None:
    for level in coded[(coded < cohort.levels[0]) | (coded > cohort.levels[-1])][:1]:
        warn(
            PositivityWarning(
                f"Treatment {cohort.coding.name(level)} lies outside the values of column "
                f"{cohort.roles.exposure!r}{cohort.place}, so the prediction is an extrapolation."
            )
        )


def _row_for_each_period(cohort: Cohort, name: str) -> np.ndarray | None:
    """If a column is the time under another name, as `period` is: a row that has each value."""
    rows, codes = cohort.rows, pd.factorize(cohort.rows.series(name))[0]
    example = np.zeros(len(cohort.periods), int)
    example[rows.period] = np.arange(len(codes))
    is_time = not cohort.any(codes != codes[example][rows.period]) and cohort.any(np.ptp(codes) > 0)
    return example if is_time else None


def _columns(
    cohort: Cohort, encoder: Encoder, history: Any, at: Mapping[str, Any], cells: np.ndarray
) -> np.ndarray:
    """The structural terms in these cells, from each subject's first row and this history."""
    roles, rows, shape = cohort.roles, cohort.rows, cohort.present.shape
    used = encoder.formula.expression.columns() - {roles.exposure, roles.time}
    for name, value in at.items():
        if name not in used:
            raise SpecificationError(
                f"at= names {name!r}, which is not a covariate of the structural model. "
                + nearest(name, sorted(used))
            )
        if _row_for_each_period(cohort, name) is not None:
            raise SpecificationError(f"{name!r} is the time, so at= cannot hold it fixed.")
        if np.ndim(value):
            raise SpecificationError(f"at= takes one value for {name!r}, not {value!r}.")
    subject, position = (x.ravel() for x in np.indices(shape))
    frame = pd.DataFrame(index=pd.RangeIndex(subject.size))
    starts = np.flatnonzero(rows.position == 0)
    for name in sorted(used - at.keys()):
        if (example := _row_for_each_period(cohort, name)) is not None:
            frame[name] = rows.series(name).array.take(example[position])
            continue
        if name != roles.arm and restates_treatment(cohort, name):
            raise SpecificationError(
                f"Column {name!r} follows from the treatment history, but the model does not say "
                f"how. Write it in terms of {roles.exposure!r}, or give its value in at=."
            )
        frame[name] = rows.series(name).array.take(starts[subject])
    full = dataclasses.replace(cohort, present=np.ones(shape, bool))
    _warn_if_extreme(cohort, coded := _levels(cohort, history))
    frame[roles.exposure] = full.treatment_columns(coded)[str(roles.exposure)]
    for name, value in at.items():
        frame[name] = cohort.as_column(name, [value]).repeat(len(frame))
    if roles.time is not None:
        frame[roles.time] = cohort.periods.take(position)
    made = dataclasses.replace(
        rows, frame=frame, index=np.arange(subject.size), subject=subject, position=position
    )
    chosen = cells.ravel()
    return encoder.matrix(
        made.inputs(encoder.formula, chosen),
        lambda i: f"subject {show(rows.ids[subject[chosen][i]])}",
    )
