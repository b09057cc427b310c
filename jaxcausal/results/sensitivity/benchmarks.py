"""What measured covariates would call for, if they were hidden."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.analysis.specification import Specification, changed
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import JaxCausalError, SpecificationError, nearest
from jaxcausal.formulas.learner import Learner
from jaxcausal.formulas.regression import Regression
from jaxcausal.formulas.syntax import Formula
from jaxcausal.results.meanings import of_data
from jaxcausal.results.state import FitState
from jaxcausal.results.task import Task
from jaxcausal.sensitivity_parameters import PARAMETERS

ALL = "all"
STEP = 0.1  # over which a step function's slope is taken
Groups = Mapping[str, Sequence[str]]


class _Quantity(NamedTuple):
    """One part's main target, or the difference between those of two regimes."""

    about: dict[str, str]
    signs: dict[int, int]  # by the position of each part


def benchmarks(
    state: FitState, full: Analysis, at: Coordinate, groups: Groups | None
) -> pd.DataFrame:
    """A row for each covariate, group, and all together; and for each quantity of the analysis.

    `full` is the estimator's own, with the parameter free. `at` names its term.
    """
    task, targets, rows = state.task, _main_targets(state, full), list[dict[str, Any]]()
    formulas = _Formulas(task, PARAMETERS[at.name].guide_formulas)
    covariates = _covariates(full.parts[0], task, formulas.columns())
    for name, columns in _left_out(covariates, groups or {}).items():
        reduced = formulas.without(columns, PARAMETERS[at.name].guide_drops_models)
        try:
            parts = task.parts(reduced, full.parts[0].setup.active)
        except JaxCausalError:
            rows.append({"covariate": name, "shift": np.nan, "value": np.nan})
            continue
        for quantity in _quantities(full, at, targets):
            own = [(parts[i], targets[i], sign) for i, sign in quantity.signs.items()]
            goal = sum(
                x * full.parts[i].solution.targets[targets[i]] for i, x in quantity.signs.items()
            )
            shift, value = _restoring(own, at, goal)
            rows.append({"covariate": name, **quantity.about, "shift": shift, "value": value})
    table = pd.DataFrame(rows)
    order = ["covariate", "arm", "regime", "parameter", "shift", "value"]
    return table[[x for x in order if x in table]]


def about(table: pd.DataFrame, among: Sequence[Coordinate]) -> pd.DataFrame:
    """The rows for these arms and regimes. Regimes that have none of their own take them all."""
    arms = {show(at.arm) for at in among if at.arm is not None}
    regimes = {str(at.regime) for at in among if at.regime is not None}
    if arms and "arm" in table:
        table = table[table["arm"].isin(arms)]
    if regimes and "regime" in table:
        compared = {_versus(*pair) for pair in itertools.permutations(regimes, 2)}
        own = table["regime"].isin(regimes | compared)
        table = table[own] if own.any() else table
    return table


def _versus(regime: object, control: object) -> str:
    return f"{regime} - {control}"


def require_groups(state: FitState, groups: Groups | None, names: Collection[str]) -> None:
    """Each must be of covariates that some of these sensitivity parameters' models use."""
    if groups is None:
        return
    if not isinstance(groups, Mapping):
        raise SpecificationError("groups= is a dict, such as {'smoking': ['years', 'packs']}.")
    formulas = _Formulas(state.task, [x for name in names for x in PARAMETERS[name].guide_formulas])
    covariates = _covariates(state.analysis.parts[0], state.task, formulas.columns())
    for name, given in groups.items():
        columns = _listed(given)
        for column in (x for x in columns if x not in covariates):
            raise SpecificationError(
                f"The group {name!r} has {column!r}, which is not a covariate of these models. "
                + nearest(column, covariates)
            )
        if not columns or name == ALL or (name in covariates and columns != [name]):
            raise SpecificationError(
                f"The group {name!r} needs some covariates, and a name that is neither {ALL!r} nor "
                "that of a covariate."
            )


def _listed(group: Sequence[str]) -> list[str]:
    return [group] if isinstance(group, str) else list(group)


def _left_out(covariates: list[str], groups: Groups) -> dict[str, list[str]]:
    found = {name: [name] for name in covariates}
    for name, given in groups.items():
        if used := [x for x in _listed(given) if x in covariates]:
            found[str(name)] = used
    return found | ({ALL: covariates} if len(covariates) > 1 else {})


def _covariates(part: Part, task: Task, columns: set[str]) -> list[str]:
    """Those of the columns that are not the time, the treatment or the arm."""
    roles, cohort = task.data._roles, part.cohort()
    clock = (getattr(roles, name, None) for name in ("time", "start", "stop"))
    others = columns - {*clock, roles.arm, *roles.treatments, *task.own_variables}
    on_grid = isinstance(cohort, Histories) and cohort.grid is not None
    return sorted(x for x in others if not (on_grid and cohort.is_time(x)))  # type: ignore[attr-defined]


class _Formulas:
    """Those in some of an estimator's keywords, in whatever lists, dicts or models they stand."""

    def __init__(self, task: Task, keywords: Sequence[str]) -> None:
        self._estimator: Specification = task.estimator
        self._given = {key: x for key in keywords if (x := task.keyword(key)) is not None}
        names = (x for x in task.data._frame.columns if isinstance(x, str))
        self._names = [*names, *task.own_variables]

    def columns(self) -> set[str]:
        texts = self._texts(self._given)
        return {x for text in texts for x in self._parsed(text).expression.columns()}

    def without(self, columns: Collection[str], drops_models: bool) -> Specification:
        changes = {key: self._without(x, columns) for key, x in self._given.items()}
        if drops_models and isinstance(modelled := changes.get("covariates"), dict):
            changes["covariates"] = {k: x for k, x in modelled.items() if k not in columns}
        return changed(self._estimator, **changes)

    def _parsed(self, text: str) -> Formula:
        return Formula.parse(text, self._names, "guide's")

    def _texts(self, model: object) -> Iterator[str]:
        if isinstance(model, str | Regression | Learner):
            yield model if isinstance(model, str) else model.formula
        elif isinstance(model, Mapping | list | tuple):
            for inner in model.values() if isinstance(model, Mapping) else model:
                yield from self._texts(inner)

    def _without(self, model: Any, columns: Collection[str]) -> Any:
        if isinstance(model, str):
            return self._parsed(model).without(columns)
        if isinstance(model, Regression | Learner):
            return dataclasses.replace(model, formula=self._without(model.formula, columns))
        if isinstance(model, Mapping):
            return {key: self._without(x, columns) for key, x in model.items()}
        if isinstance(model, list | tuple):
            return [self._without(x, columns) for x in model]
        return model


def _main_targets(state: FitState, analysis: Analysis) -> list[int]:
    """For each part, the position of its first target that is a mean or an effect, if any is."""
    meanings = of_data(analysis, state.task.data, state.better)
    roles = (meaning.role for meaning in meanings.values())  # the parts' own come first, in order
    return [int(np.argmax([next(roles) != "other" for _ in p.labels])) for p in analysis.parts]


def _quantities(analysis: Analysis, at: Coordinate, targets: list[int]) -> Iterator[_Quantity]:
    """A bias that compares the treated with the untreated is judged by the regimes' difference."""
    for arm, each in itertools.groupby(enumerate(analysis.parts), lambda x: x[1].arm):
        (first, control), *others = own = list(each)
        where = {} if arm is None else {"arm": show(arm)}
        if at.name not in control.settings:
            continue
        if others and PARAMETERS[at.name].compares_treatments:
            for i, part in others:
                versus = {"regime": _versus(part.regime, control.regime), "parameter": "difference"}
                yield _Quantity(where | versus, {i: 1, first: -1})
            continue
        for i, part in (x for x in own if at.name in x[1].settings):
            regime = {} if part.regime is None else {"regime": part.regime}
            yield _Quantity(where | regime | {"parameter": str(part.labels[targets[i]])}, {i: 1})


def _restoring(
    terms: Sequence[tuple[Part, int, int]], at: Coordinate, goal: float
) -> tuple[float, float]:
    """How far a signed sum of parts' targets misses the `goal`, and the value that mends that."""
    smooth = all(part.smooth for part, _, _ in terms)

    def solution(part: Part, value: float) -> Solution:
        vector = np.array(part.settings.get(at.name, ()))
        vector[at.positions(part)] = value
        return part.at({**part.settings, at.name: vector} if vector.size else part.settings)

    def miss(value: float) -> tuple[float, float]:
        """With its slope, if that is exact."""
        total, slope = -goal, 0.0
        for part, target, sign in terms:
            found = solution(part, value)
            total += sign * found.targets[target] if found.solved else np.nan
            if smooth and (positions := at.positions(part)):
                slope += sign * found.slopes[at.name][target, positions].sum()
        return total, slope

    part = terms[0][0]
    value = float(np.mean(part.settings[at.name][at.positions(part)]))
    shift, slope = error, _ = miss(value)
    if not smooth:
        slope = (miss(value + STEP)[0] - shift) / STEP
    tolerance = 1e-9 * (abs(shift) + 1e-3 * abs(goal)) if smooth else 0.05 * abs(shift)
    share = 1.0  # of Newton's step
    for _ in range(40):
        if abs(error) <= tolerance:
            return shift, value
        if not abs(slope) > 0 or share < 1e-3:
            break
        tried = value - share * error / slope
        there, exact = miss(tried)
        if abs(there) < abs(error):
            value, error, slope, share = tried, there, exact if smooth else slope, 1.0
        else:
            share /= 2
    return shift, np.nan
