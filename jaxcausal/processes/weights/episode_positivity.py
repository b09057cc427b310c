"""Whether anyone stands for the subjects whose start-stop rows have no chance of counting."""

from __future__ import annotations

import bisect
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.unrepresented import unrepresented
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import IdentificationError, PositivityWarning
from jaxcausal.processes.process import LOG_CHANCE, Process
from jaxcausal.processes.weights.episode_restraint import Standing
from jaxcausal.wording import agreeing, counted

CERTAIN = 1e-4  # a chance that is this near to 1 leaves none for anything else
IMPOSSIBLE = 1e-7  # a chance this small comes of separation, and not of a rare treatment
FEWEST_EXPECTED = 15  # who would have chosen otherwise at the usual rate, for none to be a surprise


def log_chance(model: Process, solution: Solution) -> np.ndarray:
    """The fitted log chance of what happened on each row."""
    return solution.notes[LOG_CHANCE.of(model.design.name)][0, : len(model.rows.start)]


def certain_rows(model: Process, solution: Solution, within: float = CERTAIN) -> np.ndarray:
    return model.rows.at_risk & (log_chance(model, solution) > -within)


def weights_on_reaching(cohort: Histories, model: Process, solution: Solution) -> np.ndarray:
    """By row, one over the model's chance of the subject's earlier rows."""
    own = log_chance(model, solution)
    earlier = np.cumsum(own) - own
    return np.exp(np.minimum(earlier[cohort.opens][cohort.subject] - earlier, 50))


def rows_matter(
    cohort: Histories,
    rows: np.ndarray,
    weights: np.ndarray | float = 1.0,
    tilt: np.ndarray | float = 1.0,
) -> bool:
    """Whether the subjects who reach these rows, with these `weights`, are enough to matter.

    The population has each subject's `tilt`.
    """
    subjects, first = np.unique(cohort.subject[rows], return_index=True)
    population = cohort.subjects.weights[cohort.members]
    marked = np.zeros(len(population))
    marked[subjects] = population[subjects] * np.broadcast_to(weights, rows.shape)[rows][first]
    return unrepresented(cohort, marked, population * tilt).matters


def refuse_or_warn(problem: str, matters: bool) -> Iterator[PositivityWarning]:
    if matters:
        raise IdentificationError(problem)
    yield PositivityWarning(problem)


@dataclasses.dataclass(frozen=True)
class Unsupported:
    """The `rows` after whose `times` nobody stands for their subjects."""

    cohort: Histories
    rows: np.ndarray
    times: np.ndarray
    weights: np.ndarray | float
    problem: Callable[[int, str], str]  # given the number of rows, and the words that point to them
    remedy: str

    def check(self, setup: Setup, until: float, solution: Solution) -> Iterator[PositivityWarning]:
        """Judge those before `until`. If later ones matter, the risks end where they begin to."""
        cohort = self.cohort
        population, factor = Standing.of(setup, solution, len(cohort.members))
        at_entry = cohort.opens & (self.times == cohort.start)
        weights = self.weights * np.where(
            at_entry, population[cohort.subject], factor[cohort.subject]
        )
        needed = self.rows & (weights > CERTAIN * np.any(population < 1))
        moments = np.unique(self.times[needed])

        def matter_by(time: float) -> bool:
            return rows_matter(cohort, needed & (self.times <= time), weights, population)

        found = bisect.bisect_left(moments, True, key=matter_by)
        limit = moments[found] if found < len(moments) else np.inf
        if np.any(early := needed & (self.times < until)):
            count = int(early.sum())
            rows = f"{counted(count, 'row')} (such as {cohort.where(early)})"
            text = f"Positivity fails{cohort.place}: {self.problem(count, rows)} "
            text += self.remedy
            if cohort.clock.times[1] <= limit < cohort.horizon < np.inf:
                text += f" Or give a horizon of at most {limit - cohort.clock.zero:.10g}."
            yield from refuse_or_warn(text, limit < until)
        end_risks_at(cohort, setup, limit, "positivity fails: nobody stands for some subjects")


def end_risks_at(cohort: Histories, setup: Setup, limit: float, why: str) -> None:
    """No risk is to be read after this time."""
    timeline, times = setup.targets.timeline, cohort.clock.times
    if timeline is None or limit >= times[timeline.reach]:
        return
    reach = int(np.searchsorted(times, limit))  # so that `limit` can be read
    if times[reach] > limit and timeline.events[reach] > 1:
        reach -= 1
    setup.targets.timeline = dataclasses.replace(timeline, reach=reach, ends_because=why)


def separated_leavers(
    cohort: Histories, model: Process, at_start: bool, solution: Solution
) -> Unsupported:
    """The subjects who were certain to leave: as their row starts, or as it stops."""

    def problem(count: int, rows: str) -> str:
        return (
            f"the {model.rows.model} model separates the data. {rows} "
            f"{agreeing(count, 'has', 'have')} almost no chance of staying, so nobody stands for "
            "them."
        )

    return Unsupported(
        cohort,
        model.rows.happens & certain_rows(model, solution),
        cohort.start if at_start else cohort.stop,
        weights_on_reaching(cohort, model, solution),
        problem,
        "Restrict the population, or merge rare levels.",
    )


def check_leavers(
    cohort: Histories, setup: Setup, model: Process, at_start: bool, solution: Solution
) -> Iterator[PositivityWarning]:
    """Check that others can stand for the leavers up to a risk's horizon."""
    return separated_leavers(cohort, model, at_start, solution).check(
        setup, cohort.horizon, solution
    )


def separated_choices(
    cohort: Histories, model: Process, usual: Process, solution: Solution
) -> Iterator[PositivityWarning]:
    """Check a model of all treatment histories for rows on which one treatment was impossible.

    The `usual` model is the numerator's. What is certain under it too cancels from the weights.
    """
    if model.risk_sets is None:
        rows = certain_rows(model, solution, IMPOSSIBLE)
    else:
        linear = model.linear_predictor(solution.roots)
        rows = model.rows.at_risk & (
            linear < np.median(linear[model.rows.happens]) + np.log(IMPOSSIBLE)
        )
    otherwise = -np.expm1(log_chance(usual, solution))
    if np.any(rows := rows & (otherwise > IMPOSSIBLE)):
        yield from refuse_or_warn(
            f"Positivity fails{cohort.place}: the propensity model separates the data. On "
            f"{counted(rows.sum(), 'row')} (such as {cohort.where(rows)}) the other treatment was "
            "impossible. Restrict the population, merge rare levels, or use SNFTM.",
            otherwise[rows].sum() >= FEWEST_EXPECTED and rows_matter(cohort, rows),
        )
