"""The groups that a table of baseline covariates compares, with their weights."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import find
from jaxcausal.processes.weights.population import population_of
from jaxcausal.processes.weights.time_varying import TimeVaryingWeights
from jaxcausal.results.diagnostics.propensities import (
    Choices,
    as_cells,
    models_treatment,
    propensities_of,
    treatment_weightings,
)
from jaxcausal.results.diagnostics.row_weights import followed, row_weights, weights_for_keeping
from jaxcausal.results.task import Result, Task

MOST_GROUPS = 6  # of treatment levels in a fit that does not weight for them
AT_ENTRY = "The weights are those of each subject's first row."
TO_THE_END = (
    "The weights are those for staying on the regime to the horizon, or for as long as a subject "
    "was followed."
)


class ComparedGroup(NamedTuple):
    """Arrays are by member. Sampling weights are not among them."""

    name: str
    rows: np.ndarray  # among those of the whole study: where the covariates are read
    counted: np.ndarray  # marks those who are in it before weighting
    weights: np.ndarray | None
    tilt: np.ndarray  # for how much each counts in the population


class ComparedGroups(NamedTuple):
    groups: list[ComparedGroup]  # the others are compared with the first
    about: str  # says who is in them, and which weights they have
    first_is_everyone: bool = False


def compared_groups(parts: Sequence[Part], task: Task[Result], study: Followed) -> ComparedGroups:
    if parts[0].setup.checks.row_weights is not None:
        return _trial_entries(parts, study)
    if not any(_weighs(part, task) for part in parts):
        return _unweighted(parts, task, study)
    if hasattr(task.estimator, "regime"):
        return _by_regime(parts, task, study)
    groups = [group for part in _control_first(parts, study) for group in _by_choice(part, study)]
    return ComparedGroups(groups, f"Subjects are grouped by their first treatment. {AT_ENTRY}")


def _weighs(part: Part, task: Task[Result]) -> bool:
    """Whether it weights for the treatment, as a g-estimator does not."""
    if not task.data._in_continuous_time:
        return any(x.weighs for x in treatment_weightings(part))
    return any(find(TimeVaryingWeights, part.model)) and models_treatment(part, task)


def _first_rows(cohort: Followed, study: Followed) -> np.ndarray:
    """Where the first row of each of the cohort's subjects stands among the study's rows."""
    return np.flatnonzero(study.rows.position == 0)[np.searchsorted(study.members, cohort.members)]


def _first_weights(part: Part, cohort: Followed) -> np.ndarray:
    found = row_weights(part, cohort)
    return found.weight[np.unique(cohort.rows.subject[found.row], return_index=True)[1]]


def _control_first(parts: Sequence[Part], study: Followed) -> list[Part]:
    return sorted(parts, key=lambda part: part.arm != study.subjects.control)


def _arms_in(cohort: Followed) -> Iterator[tuple[str, np.ndarray]]:
    """The name of each arm, or nothing, and its subjects. The control comes first."""
    subjects = cohort.subjects
    for arm in sorted(subjects.arms, key=lambda arm: arm != subjects.control):
        if np.any(inside := subjects.arm[cohort.members] == subjects.arms.index(arm)):
            yield "" if arm is None else show(arm), inside


def _joined(*names: str | None) -> str:
    return ", ".join(filter(None, names))


def _unweighted(parts: Sequence[Part], task: Task[Result], study: Followed) -> ComparedGroups:
    rows, modelled = _first_rows(study, study), any(models_treatment(x, task) for x in parts)
    sets, about = dict(_arms_in(study)), "Subjects are grouped by arm."
    if study.roles.arm is None:
        sets, about = {"everyone": np.ones(len(rows), bool)}, "All subjects form one group."
    if study.roles.arm is None and study.roles.exposure is not None:
        choices = Choices.of_treatment(study, study)
        if task.keyword("instrument") is not None and modelled:
            choices = propensities_of(parts[0], task, study, study).choices
        if 1 < len(taken := np.unique(choices.taken[rows])) <= MOST_GROUPS:
            names = (*choices.names, "not recorded")
            sets = {names[i]: choices.taken[rows] == i for i in sorted(taken, key=lambda i: i < 0)}
            about = "Subjects are grouped as on their first row."
    if modelled:
        about += " The estimator does not weight by its propensities."
    inside = np.ones(len(rows))
    for part in parts if task.keyword("among") is not None else ():
        if part.setup.checks.subgroup is not None:
            inside[np.searchsorted(study.members, part.members)] = part.setup.checks.subgroup
    return ComparedGroups([ComparedGroup(k, rows, x, None, inside) for k, x in sets.items()], about)


def _trial_entries(parts: Sequence[Part], study: Followed) -> ComparedGroups:
    groups = []
    for part in parts:
        found = row_weights(part, study)
        rows = found.row[found.times["time"] == found.times["trial"]]
        everyone = np.ones(len(rows), bool)
        groups.append(ComparedGroup(str(part.regime), rows, everyone, None, everyone * 1.0))
    return ComparedGroups(
        groups,
        "A subject counts once in each trial, as at its start. The outcome model adjusts for those "
        "covariates, and no weight does.",
    )


def _by_choice(part: Part, study: Followed) -> Iterator[ComparedGroup]:
    cohort = followed(part.cohort())
    rows, weights = _first_rows(cohort, study), _first_weights(part, cohort)
    choices = Choices.of_treatment(cohort, study)
    taken = choices.taken[cohort.rows.position == 0]
    for arm, members in _arms_in(cohort):
        for level in (levels := np.unique(taken[members & (taken >= 0)])):
            name = _joined(arm, choices.names[level] if len(levels) > 1 or not arm else None)
            counted = members & (taken == level)
            yield ComparedGroup(name, rows, counted, weights * counted, population_of(part))


def _by_regime(parts: Sequence[Part], task: Task[Result], study: Followed) -> ComparedGroups:
    """Where groups are not formed by a choice at entry, only later weights have work to do."""
    cohorts = [followed(part.cohort()) for part in parts]
    starters = [_starters(*pair) for pair in zip(parts, cohorts, strict=True)]
    is_trial = study.roles.arm is not None and parts[0].regime is None
    later = bool(np.any(study.rows.position > 0)) and (is_trial or all(map(np.all, starters)))
    first_choice, ranked = Choices.of_treatment(study, study).taken, []
    for part, cohort, counted in zip(parts, cohorts, starters, strict=True):
        rows, tilt = _first_rows(cohort, study), population_of(part)
        weights = weights_for_keeping(part, cohort) if later else _first_weights(part, cohort)
        if is_trial:
            counted = np.ones_like(counted)
        elif later:
            counted = weights > 0
        if task.keyword("among") is not None and not np.any((weights > 0) & (tilt == 0)):
            counted = counted & ((tilt > 0) | _is_outside_by_treatment(task, study))
        for arm, members in _arms_in(cohort):
            name, own = _joined(arm, part.regime) or "followers", counted & members
            is_control = not arm or arm == show(study.subjects.control)
            rank = (not is_control, 0 if is_trial else first_choice[rows[own]].sum() / own.sum())
            ranked.append((rank, ComparedGroup(name, rows, own, weights * members, tilt)))
    groups = [group for _, group in sorted(ranked, key=lambda pair: pair[0])]
    whom = "those who keep to it" if later else "those who start on it"
    about = "Arms are as randomised." if is_trial else f"Each regime has {whom}."
    about += f" {TO_THE_END if later else AT_ENTRY}"
    if len(groups) > 1:
        return ComparedGroups(groups, about)
    rows, tilt = groups[0].rows, groups[0].tilt
    counted = tilt > 0 if task.keyword("among") is not None else np.ones(len(rows), bool)
    return ComparedGroups(
        [ComparedGroup("population", rows, counted, tilt, tilt), *groups], about, True
    )


def _is_outside_by_treatment(task: Task[Result], study: Followed) -> bool:
    """Whether the subgroup is defined by the treatment, so that those outside may stand for it."""
    used = as_cells(study).expression(task.keyword("among"), "among").columns()
    return not used.isdisjoint(study.roles.treatments)


def _starters(part: Part, cohort: Followed) -> np.ndarray:
    """Marks the subjects whose first treatment is one that the regime could give."""
    starts = np.ones(len(cohort.members), bool)
    if isinstance(cohort, Cohort):
        for weighting in treatment_weightings(part):
            starts &= ~(weighting.events[:, 0] & weighting.members)
        return starts
    assert isinstance(cohort, Histories)
    if (weights := next(find(TimeVaryingWeights, part.model), None)) is None:
        return _first_weights(part, cohort) > 0
    return np.isin(np.arange(len(starts)), cohort.subject[weights.pieces.row])
