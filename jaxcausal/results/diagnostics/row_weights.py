"""The weight that each row has in an estimate, in either layout."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import RowWeights
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.columns import is_dated
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, find, static
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.replay import Reader, replayed
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import SpecificationError
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.names import arm_tag, is_propensity
from jaxcausal.processes.weights.fitted import weight_factors
from jaxcausal.processes.weights.notes import ROW_WEIGHTS, SPAN_WEIGHTS
from jaxcausal.processes.weights.population import tilt_of
from jaxcausal.processes.weights.quantiles import TRUNCATION
from jaxcausal.processes.weights.time_varying import StabilisedWeight, TimeVaryingWeights, Weight
from jaxcausal.results.diagnostics.episodes import horizon_of
from jaxcausal.results.diagnostics.propensities import (
    models_treatment,
    propensities_of,
    treatment_weightings,
)
from jaxcausal.results.task import Result, Task


def weights_table(parts: Sequence[Part], task: Task[Result]) -> pd.DataFrame:
    """The result of `Fit.weights`."""
    if not any(models_treatment(x, task) or _weighs_for_loss(x) for x in parts):
        raise SpecificationError(
            f"This fit of {type(task.estimator).__name__} has no propensities, and weights nobody "
            "for treatment or loss. fit.baseline_table() describes its subjects."
        )
    study = followed(task.data._cohort(None))
    table = pd.concat([_table(part, task, study) for part in parts], ignore_index=True)
    first = ["id", "arm", "trial", "start", "time", "regime", "propensity", "weight"]
    return table[[*(x for x in first if x in table), *(x for x in table if x not in first)]]


def followed(cohort: object) -> Followed:
    if not isinstance(cohort, Followed):
        raise SpecificationError("Only a fit to a Panel or to Episodes has such tables.")
    return cohort


def _weighs_for_loss(part: Part) -> bool:
    if part.setup.checks.rests_on == "outcome model":
        return False
    return (
        any(x.weighs for x in part.setup.checks.weighting_models)
        or any(x.factors or x.selection for x in find(TimeVaryingWeights, part.model))
        or any(x.stages for x in find(LossModels, part.model))
    )


def _table(part: Part, task: Task[Result], study: Followed) -> pd.DataFrame:
    cohort = followed(part.cohort())
    found, subjects = row_weights(part, cohort), cohort.subjects
    codes = cohort.members[cohort.rows.subject[found.row]]
    table = {"id": subjects.ids.take(codes), **found.times, "regime": part.regime}
    if subjects.arms != (None,):
        table["arm"] = pd.Index(subjects.arms).take(subjects.arm[codes])
    table["weight"] = found.weight * subjects.weights[codes]
    fitted = propensities_of(part, task, cohort, study).columns()
    return pd.DataFrame(table | {name: values[found.row] for name, values in fitted.items()})


def row_weights(part: Part, cohort: Followed) -> RowWeights:
    """Without the sampling weights. Each subject's are in order of time."""
    if (own := part.setup.checks.row_weights) is not None:
        return own(part)
    if isinstance(cohort, Histories):
        return _on_episodes(part, cohort)
    assert isinstance(cohort, Cohort)
    time = cohort.periods.take(np.nonzero(cohort.present)[1])
    weights = _by_period(part, cohort)[cohort.present]
    return RowWeights(np.arange(len(weights)), weights, {"time": time})


class _NotedRowWeights(Reader):
    def read(
        self, model: Model, solve: Solver, weights: Array, sensitivity: Settings
    ) -> dict[str, Array]:
        model.estimate(solve, weights, sensitivity)
        return {key: x for key, x in solve.notes.by_key.items() if key.startswith(ROW_WEIGHTS.key)}


def _by_period(part: Part, cohort: Cohort) -> np.ndarray:
    """A model that weighs only the outcome has the product so far on the rows before it."""
    weights, notes = np.ones(cohort.present.shape), part.solution.notes
    for model in part.setup.checks.weighting_models:
        if model.weighs and model.accumulates:
            with np.errstate(over="ignore", invalid="ignore"):
                weights *= np.nan_to_num(weight_factors(part, model).cumprod(axis=1))
    by_row = {}
    if len(cohort.periods) > 1 or part.setup.targets.timeline is not None:
        by_row = replayed(part.problem, part.settings, part.solution.roots, _NotedRowWeights())
        # The repeated outcomes of a nested model have a weight for each pair of periods instead.
        by_row = {key: x for key, x in by_row.items() if x.shape[1] in (1, len(cohort.periods))}
    arm = cohort.subjects.arm[cohort.members]
    tags = {arm_tag(x): arm == i for i, x in enumerate(part.setup.targets.joint_arms)}
    for tag, members in (*tags.items(), ("", np.ones(len(arm), bool))):
        if (noted := by_row.get(ROW_WEIGHTS.in_arm(tag).key)) is not None:
            weights[members] = part.problem.fetch(noted)[members]
        elif (final := notes.get(SUBJECT_WEIGHTS.in_arm(tag))) is not None and not by_row:
            weights = np.where(cohort.last_rows & members[:, None], final[:, None], weights)
    return weights


class _EveryPiece(Reader):
    """A fit spares itself the weights of the pieces on which nobody has an event."""

    with_loss: bool = static()

    def read(
        self, model: Model, solve: Solver, weights: Array, sensitivity: Settings
    ) -> dict[str, Array]:
        found = {}
        for arm in find(TimeVaryingWeights, model):
            factors = arm.factors if self.with_loss else _for_treatment(arm)
            every = arm.replace(needed=True, factors=factors)
            found[arm.tag] = every.inverse(solve, weights, sensitivity)
        return found


def _for_treatment(arm: TimeVaryingWeights) -> tuple[Weight, ...]:
    """Its factors without those for loss, unless a selection ties them together."""
    return tuple(
        x
        for x in arm.factors
        if arm.selection is not None
        or not isinstance(x, StabilisedWeight)
        or is_propensity(x.denominator.design.name)
    )


def weights_for_keeping(part: Part, cohort: Followed) -> np.ndarray:
    """Each subject's weight for treatment at the horizon, or when their follow-up ended before it.

    It is 0 for those who leave the regime by then.
    """
    if not isinstance(cohort, Histories):
        risk, weights = next(find(RiskModel, part.model), None), tilt_of(part)
        periods = slice(None if risk is None else int(risk.last) + 1)
        for weighting in treatment_weightings(part):
            weights = weights * weight_factors(part, weighting)[:, periods].prod(axis=1)
        return weights
    weights = np.zeros(len(cohort.members))
    if (arm := next(find(TimeVaryingWeights, part.model), None)) is None:
        return _by_whole_row(part, cohort)[cohort.closes]
    (row, _, start, stop), by_piece = arm.pieces, part.solution.notes[SPAN_WEIGHTS][0]
    if not (factors := _for_treatment(arm)):
        by_piece = np.ones(len(row))
    elif len(factors) < len(arm.factors):
        reader = _EveryPiece(with_loss=False)
        by_piece = replayed(part.problem, part.settings, part.solution.roots, reader)[arm.tag]
    end = np.minimum(cohort.exit, horizon_of(part, cohort))[cohort.subject[row]]
    final = np.flatnonzero((start < end) & (end <= stop))
    weights[cohort.subject[row[final]]] = by_piece[final]
    return weights


def _on_episodes(part: Part, cohort: Histories) -> RowWeights:
    """Rows are cut wherever their weight changes."""
    notes, arms = part.solution.notes, list(find(TimeVaryingWeights, part.model))
    whole, size = np.arange(len(cohort.rows)), len(cohort.rows)
    if not arms:
        return _timed(cohort, whole, cohort.start, cohort.stop, _by_whole_row(part, cohort))
    if SPAN_WEIGHTS in notes:
        by_arm = {arms[0].tag: notes[SPAN_WEIGHTS][0]}
    else:
        by_arm = replayed(
            part.problem, part.settings, part.solution.roots, _EveryPiece(with_loss=True)
        )
        if TRUNCATION in notes:
            limits = notes[TRUNCATION].limits
            by_arm = {tag: np.where(x > 0, np.clip(x, *limits), x) for tag, x in by_arm.items()}
    found, codes = [], cohort.members[cohort.subject]
    own_rows = {x.tag: whole[np.isin(codes, x.members)] for x in cohort.each_arm()}
    for arm in arms:
        row, _, start, stop = arm.pieces
        found.append((own_rows.get(arm.tag, whole)[row], start, stop, by_arm[arm.tag][: len(row)]))
    rest = np.setdiff1d(whole, np.concatenate([x[0] for x in found]))
    found.append((rest, cohort.start[rest], cohort.stop[rest], np.zeros(size)[rest]))
    row, start, stop, weight = map(np.concatenate, zip(*found, strict=True))
    return _timed(cohort, *(x[np.lexsort((start, row))] for x in (row, start, stop, weight)))


def _by_whole_row(part: Part, cohort: Histories) -> np.ndarray:
    notes, size = part.solution.notes, len(cohort.rows)
    if SUBJECT_WEIGHTS in notes:
        return notes[SUBJECT_WEIGHTS][cohort.subject]
    if (intervals := getattr(part.model, "intervals", None)) is not None:  # with no weights
        subject, ends = np.asarray(part.model.spans.subject), np.full(len(cohort.members), -np.inf)
        np.maximum.at(ends, subject[: len(intervals[1])], intervals[1])
        return (cohort.stop <= ends[cohort.subject]) * 1.0
    weights, codes = np.ones(size), cohort.members[cohort.subject]
    for loss in find(LossModels, part.model):
        if loss.stages and loss.note in notes:
            own = loss.stages[0].rows.subject
            weights[np.isin(codes, own)] = notes[loss.note][0, : len(own)]
    return weights


def _timed(
    cohort: Histories, row: np.ndarray, start: np.ndarray, stop: np.ndarray, weight: np.ndarray
) -> RowWeights:
    """With times on the user's own clock, and so as dates if they were given as such."""
    given, times = cohort.rows.series(cohort.roles.stop), {"start": start, "time": stop}
    if not is_dated(given):
        return RowWeights(row, weight, times)
    ends = pd.DatetimeIndex(pd.to_datetime(given)).take(row)
    earlier = {name: pd.to_timedelta(cohort.stop[row] - x, "D") for name, x in times.items()}
    return RowWeights(row, weight, {name: ends - x.round("s") for name, x in earlier.items()})
