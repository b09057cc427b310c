"""The one road from an estimator and its data to a fit. A plan's checks take its first steps."""

from __future__ import annotations

import collections
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from jaxcausal import limits
from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Outline, Part, place, require_solved
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import Specification, changed
from jaxcausal.checks.formula_keywords import check_arm_in_formulas, check_formulas
from jaxcausal.checks.positivity import naming_regime
from jaxcausal.data.layout import Followed, Layout, Members
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem, Solution
from jaxcausal.engine.runtime import cores, workers
from jaxcausal.engine.solver import Model, Settings
from jaxcausal.errors import DataError, JaxCausalWarning
from jaxcausal.estimators import declarations
from jaxcausal.estimators.traits import Traits, require_suitable
from jaxcausal.keywords import Level
from jaxcausal.outcomes.base import Following, Group, Outcome
from jaxcausal.outcomes.kinds import kind_of
from jaxcausal.processes.weights.checks import weight_warnings
from jaxcausal.processes.weights.population import require_population
from jaxcausal.regimes.grace_time import on_clock
from jaxcausal.regimes.joint_rule import joint_regimes
from jaxcausal.regimes.kinds import in_arm, names_arms
from jaxcausal.results.cautions import warnings_of
from jaxcausal.results.fit import Fit
from jaxcausal.results.task import Task

STAND_INS = (
    "Where a covariate is missing, what stands in for it holds all that it would have told about "
    "treatment and loss. Otherwise some confounding remains."
)


class Fittable(Specification, Protocol):
    """What this road asks of an `Estimator`, where each member is described."""

    _traits: ClassVar[Traits]
    _builders: ClassVar[dict[type[Outcome], Callable[..., Model]]]

    def _fit(self, data: Layout, devices: Devices) -> Fit: ...
    def _for_data(self, data: Layout) -> Self: ...
    def _spans_arms(self, data: Layout) -> bool: ...
    def _following(self, cohort: Members) -> Following: ...
    def _solution(self, problem: Problem, values: Settings, cohort: Members) -> Solution: ...
    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]: ...


class Ready(NamedTuple):
    """An estimator, its data and its outcome, once all that the arms share has been decided."""

    estimator: Fittable
    data: Layout
    outcome: Outcome
    warnings: tuple[JaxCausalWarning, ...]
    cohorts: dict[Level | None, Members]  # those made on the way, until the first models take them


class Built(NamedTuple):
    """The model of one arm under one regime, before it is solved."""

    cohort: Members
    setup: Setup
    model: Model
    values: Settings  # of its sensitivity parameters


def fit(estimator: Fittable, data: Layout, devices: Devices) -> Fit:
    kind = suitable_kind(estimator, data)
    data, devices = data._across(devices)
    ready = prepared(estimator, data, kind)
    rebuild = functools.partial(solved_parts, ready, devices)
    analysis = Analysis.of(rebuild(settings.active(estimator)), ready.data._subjects, rebuild)
    task = Task(
        estimator=estimator,
        data=ready.data,
        outcome=ready.outcome,
        own_variables=estimator._traits.own_variables,
        fit=functools.partial(_other_fit, ready.data, devices),
        fit_among=functools.partial(_fit_among, data, devices, ready.estimator),
        parts=functools.partial(_other_parts, ready.data, kind, devices),
    )
    warnings = [*ready.warnings, *warnings_of(estimator, analysis)]
    return estimator._traits.result._of(task, analysis, warnings)


def outline(ready: Ready, active: frozenset[str]) -> list[Outline]:
    """What the parts will be. This makes every check that comes before the fit."""
    parts = []
    for cohort, setup, model, _ in built_models(ready, active, will_fit=False):
        for regime in ready.estimator._traits.own_regimes or (setup.regime,):
            parts.append(Outline(cohort.arm, regime, setup, setup.targets.labels, model.smooth))
    settings.require_unopposed_keywords(ready.estimator, parts)
    return parts


def prepared(estimator: Fittable, data: Layout, kind: type[Outcome] | None = None) -> Ready:
    """Decide what all arms and regimes share. `kind` is given if the data are known to suit."""
    kind, traits = kind or suitable_kind(estimator, data), estimator._traits
    estimator = _on_clock(_for_treatments(estimator, data), data)._for_data(data)
    outcome = kind(
        horizon=getattr(estimator, "horizon", None),
        effect=getattr(estimator, "effect", None) or "total",
        settles=traits.horizon == "settles",
    )
    if traits.competing in ("either", "modelled"):
        data = outcome.as_counted(data)
    cohorts = {}

    def groups() -> Iterator[Group]:
        for cohort, regime, own in each_arm_and_regime(estimator, data, {}):
            cohorts[cohort.arm] = cohort
            yield Group(cohort, regime, own._following(cohort))

    outcome, kept, warnings = outcome.prepare(data, groups() if traits.horizon else None)
    return Ready(estimator, kept, outcome, warnings, cohorts if kept is data else {})


def each_arm_and_regime(
    estimator: Fittable, data: Layout, made: dict[Level | None, Members]
) -> Iterator[tuple[Members, str | None, Fittable]]:
    """Each arm's cohort with the name of each regime, and the estimator for that regime alone."""
    for arm in _arms(estimator, data):
        cohort = made.pop(arm) if arm in made else data._cohort(arm)
        for name, own in _by_regime(estimator, arm, data._subjects.arms).items():
            yield cohort, name, own


def built_models(ready: Ready, active: frozenset[str], *, will_fit: bool = True) -> Iterator[Built]:
    """One at a time, since each holds a cohort. `active` are the sensitivity parameters in use."""
    estimator, data, outcome, _, cohorts = ready
    for cohort, regime, own in each_arm_and_regime(estimator, data, cohorts):
        setup, arms = Setup(active, regime, will_fit), data._subjects.arms
        with naming_regime(regime, setup.account.warnings):
            model = checked_model(own, outcome, cohort, setup)
        regimes = estimator._traits.own_regimes or list(_by_regime(estimator, cohort.arm, arms))
        values = settings.specified(estimator, setup, cohort.arm, arms, regimes)
        yield Built(cohort, setup, model, values)


def solved_parts(ready: Ready, devices: Devices, active: frozenset[str]) -> list[Part]:
    """A large model is solved in the background, while the next is built or the last is checked."""
    estimator, data, subjects = ready.estimator, ready.data, ready.data._subjects
    largest = max(subjects.largest_share(arm) for arm in _arms(estimator, data))
    parts, cohorts = [], []
    started: collections.deque[tuple[Built, Problem, Callable[[], Solution]]] = collections.deque()
    with workers() as start:
        for built in built_models(ready, active):
            cohorts.append(cohort := built.cohort)
            shares_program = largest <= 2 * subjects.largest_share(cohort.arm)  # with the largest
            sampling = subjects.weights[cohort.members]
            problem = Problem(built.model, sampling, devices, largest if shares_program else None)
            solve = functools.partial(estimator._solution, problem, built.values, cohort)
            solution = start(solve).result if problem.is_slow else solve
            started.append((built._replace(model=problem.model), problem, solution))
            del built  # with the arrays that have been copied to the device
            while len(started) > cores() * problem.is_slow:
                parts.append(_checked_part(data, *started.popleft()))
        for cohort in cohorts:
            cohort.forget()
        parts += [_checked_part(data, *each) for each in started]
    settings.require_unopposed_keywords(estimator, parts)

    def again(other: Fittable) -> list[Part]:
        return solved_parts(ready._replace(estimator=other), devices, active)

    return estimator._finished(parts, subjects, again)


def suitable_kind(estimator: Fittable, data: Layout) -> type[Outcome]:
    """The kind of outcome to build for, unless the estimator cannot take these data."""
    kind = kind_of(data, estimator._builders, type(estimator).__name__)
    declarations.require_meaningful(estimator, kind)
    require_suitable(estimator, estimator._traits, data)
    return kind


def checked_model(estimator: Fittable, outcome: Outcome, cohort: Members, setup: Setup) -> Model:
    """The builder's model, with the checks that every estimator gets."""
    outcome.check(cohort, setup)
    if isinstance(cohort, Cohort):
        check_arm_in_formulas(estimator, cohort, setup)
    if isinstance(cohort, Followed):
        check_formulas(estimator, cohort)
    model = estimator._builders[type(outcome)](estimator, outcome, cohort, setup)
    if isinstance(cohort, Followed):
        setup.account.warnings += cohort.rows.cautions
        if notes := cohort.rows.notes_on_missing_values():
            setup.account.notes += notes
            setup.account.assumptions.append(STAND_INS)
    return model


def _checked_part(
    data: Layout, built: Built, problem: Problem, solve: Callable[[], Solution]
) -> Part:
    (cohort, setup, _, values), solution = built, solve()
    with naming_regime(setup.regime, setup.account.warnings):
        require_population(solution, setup, cohort)
    require_solved(solution, setup, place(cohort.arm, setup.regime))
    part = Part(
        arm=cohort.arm,
        regime=setup.regime,
        members=data._subjects.everywhere(cohort.members),
        cohort=functools.partial(data._cohort, cohort.arm),
        setup=setup,
        problem=problem,
        settings=values,
        labels=setup.targets.labels,
        solution=solution,
    )
    _check_solved(part, cohort)
    return part


def _check_solved(part: Part, cohort: Members) -> None:
    account, waiting = part.setup.account, part.setup.checks.of_solution
    with naming_regime(part.regime, account.warnings):
        while waiting:  # they may hold the cohort, which is not kept
            account.warnings += waiting.pop(0)(part.solution)
    account.warnings += weight_warnings(part, cohort)  # last, as those name a cause


def _arms(estimator: Fittable, data: Layout) -> tuple[Level | None, ...]:
    return (None,) if estimator._spans_arms(data) else data._subjects.arms


def _by_regime(
    estimator: Fittable, arm: Level | None, arms: tuple[Level, ...]
) -> Mapping[str | None, Fittable]:
    """The specification for each named regime, as it applies in this arm."""
    regimes = getattr(estimator, "regime", None)
    if not isinstance(regimes, Mapping):
        return {None: estimator}
    if not regimes:
        raise DataError("regime={} names no regime.")
    limits.require_at_most(len(regimes), limits.REGIMES, "regimes", "Compare fewer at a time.")
    named = {None: regimes} if names_arms(regimes, arms) else regimes
    return {
        None if name is None else str(name): changed(estimator, regime=in_arm(regime, arm, arms))
        for name, regime in named.items()
    }


def _for_treatments(estimator: Fittable, data: Layout) -> Fittable:
    """If the data have several treatments, with a rule for each in every regime."""
    if not (isinstance(data, Panel) and data._roles.joint and hasattr(estimator, "regime")):
        return estimator
    regime = joint_regimes(estimator.regime, data._roles.joint, len(data._all_periods))
    return changed(estimator, regime=regime)


def _on_clock(estimator: Fittable, data: Layout) -> Fittable:
    """With any grace period that is given as a time put on the data's clock."""
    regime = on_clock(given := getattr(estimator, "regime", None), data)
    return estimator if regime is given else changed(estimator, regime=regime)


def _other_fit(data: Layout, devices: Devices, estimator: Fittable) -> Fit:
    return estimator._fit(data, devices)


def _fit_among(
    data: Layout, devices: Devices, settled: Fittable, estimator: Fittable, inside: np.ndarray
) -> Fit:
    """A protocol that the whole study has settled holds for every part of it."""
    if getattr(estimator, "regime", 0) is None and not data._roles.joint:
        estimator = changed(estimator, regime=getattr(settled, "regime", None))
    return estimator._fit(data._among(inside), devices)


def _other_parts(
    data: Layout, kind: type[Outcome], devices: Devices, estimator: Fittable, active: frozenset[str]
) -> list[Part]:
    return solved_parts(prepared(estimator, data, kind), devices, active)
