"""What a part's model of the treatment says of each row, in either layout."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Followed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, Arrays, find
from jaxcausal.engine.replay import Reader, replayed
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.processes.names import is_numerator, is_propensity
from jaxcausal.processes.process import LOG_CHANCE, Process
from jaxcausal.processes.treatment.assignment import Assignment
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.weights.episode_positivity import log_chance
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.processes.weights.steps import is_of_treatment
from jaxcausal.processes.weights.time_varying import StatedWeight
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.observed_rows import on_observed_rows
from jaxcausal.results.task import Result, Task


@dataclasses.dataclass(frozen=True)
class Choices:
    """The things between which a model says that a row chooses. A dose is split at its mean."""

    names: tuple[str, ...]
    taken: np.ndarray  # by row: a position among the names, or -1 if it is missing

    @classmethod
    def of_treatment(cls, cohort: Followed, study: Followed) -> Choices:
        """In the order of the user's own values. `study` has the subjects of all arms."""
        own, whole = as_cells(cohort), as_cells(study)
        coded, levels, column = own.coded[own.present], whole.levels, own.roles.exposure
        if whole.labels is None and len(levels) > MOST_LEVELS:
            mean = np.nanmean(whole.coding.recorded(whole.coded[whole.present]))
            names = tuple(f"{column} {sign} {mean:.3g}" for sign in ("<=", ">"))
            return cls(names, np.where(np.isnan(coded), -1, own.coding.recorded(coded) > mean))
        names = tuple(f"{column} = {show(x)}" for x in whole.coding.recorded(levels))
        taken = np.searchsorted(levels, coded)
        if whole.coding.is_adherence:
            names, taken = names[::-1], len(levels) - 1 - taken
        return cls(names, np.where(np.isnan(coded), -1, taken))


@dataclasses.dataclass(frozen=True)
class Propensities:
    """Arrays are by the rows of the part's cohort, and NaN where the model says nothing."""

    choices: Choices
    modelled: np.ndarray  # the rows that have a choice
    chances: np.ndarray  # choices by rows
    doses: np.ndarray  # the expected dose
    hazards: np.ndarray  # the relative hazard of a change, in continuous time
    changes: np.ndarray  # the rows that end in such a change

    @classmethod
    def blank(cls, choices: Choices) -> Propensities:
        size = len(choices.taken)
        chances, (doses, hazards) = (np.full((k, size), np.nan) for k in (len(choices.names), 2))
        return cls(choices, np.zeros(size, bool), chances, doses, hazards, np.zeros(size, bool))

    def put_own(self, rows: np.ndarray, own: np.ndarray) -> None:
        """From the chance of the one of two choices that was taken."""
        rows = rows & (self.choices.taken >= 0)
        second = np.where(self.choices.taken == 1, own, 1 - own)[rows]
        self.chances[:, rows], self.modelled[rows] = (1 - second, second), True

    def put_doses(self, rows: np.ndarray, expected: np.ndarray) -> None:
        self.doses[rows], self.modelled[rows] = expected[rows], True

    def columns(self) -> dict[str, np.ndarray]:
        """Those of `Fit.weights`."""
        names, taken = self.choices.names, self.choices.taken
        if not np.isnan(self.doses).all():
            return {"propensity": self.doses}
        if len(names) > 2:
            own = np.where(taken >= 0, self.chances[taken, np.arange(len(taken))], np.nan)
            each = {f"propensity[{x}]": p for x, p in zip(names, self.chances, strict=True)}
            return {"propensity": own} | each
        hazards = {} if np.isnan(self.hazards).all() else {"relative_hazard": self.hazards}
        return {"propensity": self.chances[-1]} | hazards


def as_cells(cohort: Followed) -> Cohort:
    if isinstance(cohort, Histories):
        return cohort.cells
    assert isinstance(cohort, Cohort)
    return cohort


def treatment_weightings(part: Part) -> list[WeightingModel]:
    """On a Panel, one for each arm that the part holds."""
    return [x for x in part.setup.checks.weighting_models if is_of_treatment(x)]


def treatment_processes(part: Part) -> list[Process]:
    """On Episodes, the fitted models of the treatment, without those that only stabilise them."""
    usual = {x.usual.design.name for x in find(StatedWeight, part.model) if x.usual is not None}
    return [
        x
        for x in find(Process, part.model)
        if (x.rows.kind != "loss" or is_propensity(x.rows.model))
        and not is_numerator(x.rows.model)
        and x.design.name not in usual
        and LOG_CHANCE.of(x.design.name) in part.solution.notes
    ]


def models_treatment(part: Part, task: Task[Result]) -> bool:
    """Whether it has a model of the treatment, or chances that are known by design."""
    if treatment_weightings(part) or any(find(Assignment, part.model)):
        return True
    return bool(treatment_processes(part) or _known_on_rows(part, task))


def propensities_of(
    part: Part, task: Task[Result], cohort: Followed, study: Followed
) -> Propensities:
    """`cohort` is the part's own, and `study` has the subjects of all arms."""
    if not models_treatment(part, task):
        return Propensities.blank(Choices(("",), np.full(len(cohort.rows), -1)))
    choices = Choices.of_treatment(cohort, study)
    if isinstance(cohort, Histories):
        return _on_episodes(part, task, cohort, study, choices)
    assert isinstance(cohort, Cohort) and isinstance(study, Cohort)
    if any(_laws(part.model)):
        found = _from_laws(part, cohort, study, choices)
    else:
        found = _from_staying(part, task, cohort, choices)
    if found.choices is choices and len(study.levels) <= MOST_LEVELS:
        certain = cohort.settled[cohort.present] & ~found.modelled & (choices.taken >= 0)
        found.chances[:, certain] = np.eye(len(choices.names))[:, choices.taken[certain]]
    return found


# On a Panel


def _laws(model: Model) -> Iterator[Treatment]:
    """The denominator of each arm's weights."""
    held = (vars(x).get("propensity") for x in find(Arrays, model))
    return (x for x in held if isinstance(x, Treatment))


class _ExpectedTreatment(Reader):
    """For each arm, by levels, subjects and periods. A dose has its mean as its only level."""

    def read(
        self, model: Model, solve: Solver, weights: Array, sensitivity: Settings
    ) -> dict[str, Array]:
        found = {}
        for i, x in enumerate(_laws(model)):
            if x.levels or x.law is None:
                found[str(i)] = x.chances(solve, weights[:, None])
            else:
                found[str(i)] = x.law.unit * x.normal(solve, weights[:, None])[0][None]
        for y in find(Assignment, model):
            found["assignment"] = y.value - y.spread * y.residual(solve, weights, 1.0)
        return found


def _expected(part: Part) -> dict[str, np.ndarray]:
    return replayed(part.problem, part.settings, part.solution.roots, _ExpectedTreatment())


def _from_laws(part: Part, cohort: Cohort, study: Cohort, choices: Choices) -> Propensities:
    found, expected, present = Propensities.blank(choices), _expected(part), cohort.present
    arms = zip(_laws(part.model), treatment_weightings(part), strict=True)
    for i, (treatment, weighting) in enumerate(arms):
        members = present & np.reshape(weighting.members, (-1, 1))
        values = part.problem.fetch(expected[str(i)], 1)[:, present]
        cells = members & weighting.rows
        if treatment.law is not None:
            cells = members & part.problem.fetch(treatment.law.design.rows)
        rows, levels = cells[present], cohort.levels
        if not treatment.levels:
            found.put_doses(rows, np.asarray(cohort.coding.recorded(values[0])))
            continue
        if len(levels) != treatment.levels:  # one of several arms, which lacks some
            levels = np.unique(cohort.coded[members])[: treatment.levels]
        if len(study.levels) > MOST_LEVELS:
            found.put_doses(rows, np.asarray(cohort.coding.recorded(levels @ values)))
            continue
        chances = np.zeros_like(found.chances)
        chances[np.searchsorted(study.levels, levels)] = values
        found.chances[:, rows] = chances[:: -1 if cohort.coding.is_adherence else 1, rows]
        found.modelled[rows] = treatment.levels > 1
    return found


def _from_staying(part: Part, task: Task[Result], cohort: Cohort, choices: Choices) -> Propensities:
    """From a model of staying on a regime, or from that of g-estimation."""
    present, instrument = cohort.present, task.keyword("instrument")
    assignment = next(find(Assignment, part.model), None)
    if weightings := treatment_weightings(part):
        (weighting,) = weightings
        rows, happens = weighting.rows[present], weighting.events[present]
        chance = 1 - part.solution.notes[ROW_SUPPORT.of(weighting.name)][present]
        names = ("stays on the regime", "leaves it")
        if weighting.contrast:
            names = (f"{cohort.roles.exposure} = 0", "another level")
    else:
        assert assignment is not None
        values = part.problem.fetch(assignment.value)[present]
        chance = part.problem.fetch(_expected(part)["assignment"])[present]
        rows, happens = ~cohort.settled[present] | assignment.is_instrument, values > 0
        if assignment.linear is not None:
            rows = part.problem.fetch(assignment.linear.rows)[present]
        if not np.isin(values, (0, 1)).all():
            if instrument is not None:
                names = (f"lower {instrument}", f"higher {instrument}")
                choices = Choices(names, 1 * (values > values[rows].mean()))
            found = Propensities.blank(choices)
            found.put_doses(rows, chance if instrument else cohort.coding.recorded(chance))
            return found
        names = (f"{cohort.roles.exposure} = 0", "another level")
    if instrument is not None:
        choices = Choices((f"lower {instrument}", f"higher {instrument}"), happens * 1)
    elif len(choices.names) != 2 or len(cohort.levels) > 2:
        choices = Choices(names[::-1], 1 - happens)
    found = Propensities.blank(choices)
    found.put_own(rows, np.where(happens, chance, 1 - chance))
    return found


# On Episodes


def _known_on_rows(part: Part, task: Task[Result]) -> Known | None:
    """The chances that are known by design, if the weights use them."""
    known = task.keyword("propensity")
    return known if isinstance(known, Known) and any(find(StatedWeight, part.model)) else None


def _on_episodes(
    part: Part, task: Task[Result], cohort: Histories, study: Followed, choices: Choices
) -> Propensities:
    size, models = len(cohort.rows), treatment_processes(part)
    is_binary = len(choices.names) == 2 and len(cohort.cells.levels) <= 2

    def spread(model: Process, values: np.ndarray) -> np.ndarray:
        """From the model's rows, which may be those of one arm, to the cohort's."""
        result = np.zeros(size, values.dtype)
        result[np.isin(cohort.members[cohort.subject], model.rows.subject)] = values
        return result

    leaving = [x for x in models if x.rows.kind != "dose" and x.risk_sets is None]
    if leaving and not is_binary:
        leaves = np.any([spread(x, x.rows.happens & x.rows.at_risk) for x in leaving], axis=0)
        choices = Choices(("leaves it", "stays on the regime"), 1 - leaves)
    found = Propensities.blank(choices)
    for model in models:
        rows = spread(model, model.rows.at_risk)
        if model.rows.kind == "dose":
            found.put_doses(rows, spread(model, model.linear_predictor(part.solution.roots)))
        elif model.risk_sets is None:
            found.put_own(rows, spread(model, np.exp(log_chance(model, part.solution))))
        else:
            linear = spread(model, model.linear_predictor(part.solution.roots))
            found.hazards[rows] = np.exp(linear[rows])
            found.changes[rows] = spread(model, model.rows.happens)[rows]
    if (known := _known_on_rows(part, task)) is not None:
        stated, levels = on_observed_rows(known, cohort.cells, "propensity"), as_cells(study).levels
        rows = cohort.opens | (cohort.changes.any() & ~cohort.idle_splits)
        for position, level in enumerate(levels if len(levels) <= MOST_LEVELS else ()):
            found.chances[position, rows] = stated.chance_of(np.full(size, level))[rows]
        found.modelled[:] = ~np.isnan(found.chances).any(axis=0)
    return found
