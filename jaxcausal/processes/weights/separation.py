"""Subjects to whom a fitted model gives no chance of doing what the estimate needs."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.setup import WeightingModel
from jaxcausal.checks.evidence import is_beyond_chance
from jaxcausal.checks.unrepresented import LEAST_SHARE, unrepresented
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import find
from jaxcausal.engine.devices import for_blocks
from jaxcausal.errors import IdentificationError, PositivityWarning
from jaxcausal.processes.loss.event_follow_up import WITHIN, EventFollowUp
from jaxcausal.processes.treatment.chances import SEPARATED
from jaxcausal.processes.weights.fitted import covariates_of, design_of
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.processes.weights.population import POPULATION
from jaxcausal.processes.weights.remedies import by_overlap
from jaxcausal.processes.weights.steps import WeightSteps, is_of_treatment
from jaxcausal.wording import agreeing, counted

MOST_WHO_DO = 0.01  # of the rows with no chance; if more do it anyway, the model has overfitted
# For rows of which none stays: their least number, how many the model may expect to stay (chance
# exceeds it once in 160,000 times), and the share of the subjects that is too large for a learner.
FEWEST_WITHOUT, MOST_EXPECTED, LARGE_SHARE = 30, 12.0, 0.1

NARROWER = (
    "Estimate for the others: leave such subjects out of the data, or use among= in IPW, "
    "DoublyRobust or TMLE."
)
EXTRAPOLATE = (
    "If the cause is a rare level, merge it. To extrapolate to them by a model of the outcome, use "
    "ICE or GFormula."
)


def check_separation(
    part: Part, arms: Sequence[WeightSteps], last: int | None
) -> Iterator[PositivityWarning]:
    """Refuse weights that leave out enough subjects to matter, up to the period at `last`.

    An estimate that needs no such weights extrapolates by its models, and gets a warning.
    """
    extrapolates = part.setup.checks.rests_on == "outcome model"
    for model in part.setup.checks.weighting_models:
        if (extrapolates or not model.weighs) and part.any(cells := _hopeless(part, model, last)):
            yield PositivityWarning(
                f"Support is thin{part.place}: {_finding(part, model, cells)}. For subjects like "
                "those, the estimate rests on extrapolation by the model of the outcome."
            )
    for steps in () if extrapolates else arms:
        for model in steps.models:
            if part.any(cells := _hopeless(part, model, last)):
                yield from _weigh(steps, model, cells, by_time=last is not None)


def check_hidden_separation(arms: Sequence[WeightSteps], last: int | None) -> None:
    """Refuse weights that leave out such subjects, though the model gives them some chance."""
    for steps in arms:
        for model in steps.models:
            if not model.contrast:
                _require_some_who_do(steps, model, last)


def _hopeless(part: Part, model: WeightingModel, last: int | None) -> np.ndarray:
    return np.asarray(
        _needed(part, model, last) & (part.solution.notes[ROW_SUPPORT.of(model.name)] < SEPARATED)
    )


def _needed(part: Part, model: WeightingModel, last: int | None) -> np.ndarray:
    """The model's rows on which an estimate through the period at `last` rests."""
    cells = model.rows.copy()
    if (tilt := part.solution.notes.get(POPULATION)) is not None:
        cells[tilt < SEPARATED] = False
    if last is not None:
        between = (x for each in find(EventFollowUp, part.model) for x in each.ways[WITHIN:])
        follows_row = any(x is not None and x.design.name == model.name for x in between)
        cells[:, last + 1 - follows_row :] = False
    return cells


def _require_some_who_do(steps: WeightSteps, model: WeightingModel, last: int | None) -> None:
    """A smooth model or a learner gives some chance even to subjects who have none.

    So look at the rows whose chance is lower than that of anyone who stays. If the model is right,
    about one of them is expected to stay. A learner shrinks that number, so their share counts too.
    """
    part = steps.part
    chances = np.asarray(part.solution.notes[ROW_SUPPORT.of(model.name)], float)
    rows, cohort = _needed(part, model, last), functools.partial(part.cohort_as, Cohort)
    stays = rows & ~model.events
    least = for_blocks(lambda x: chances[x][stays[x]].min(initial=1.0), rows.shape)
    lowest = np.min(part.everyone(np.array(least)))
    if part.count(cells := rows & (chances < lowest)) < FEWEST_WITHOUT:
        return
    left_out = (steps.entering(model) * cells).sum(axis=1)
    found = unrepresented(part, steps.sampling * left_out, steps.population)
    expected = float(part.total((chances * cells).sum()))
    if part.setup.checks.losses and found.share > LARGE_SHARE:
        contradicted = True
    else:
        each = chances * cells
        contradicted = expected > MOST_EXPECTED and is_beyond_chance(
            cohort(), each.sum(axis=1), steps.sampling > 0
        )
    if contradicted and found.matters:
        what = "stays on the regime" if is_of_treatment(model) else "stays in follow-up"
        raise IdentificationError(
            f"Positivity fails{part.place}: of the {part.count(cells):,} rows with the lowest "
            f"chance under the {model.name} model (such as {cohort().where(cells)}), none {what}, "
            f"so nobody in the data stands for {found.share:.0%} of the subjects. {NARROWER} "
            f"{EXTRAPOLATE}{_by_overlap(part, model)}"
        )


def _weigh(
    steps: WeightSteps, model: WeightingModel, cells: np.ndarray, *, by_time: bool
) -> Iterator[PositivityWarning]:
    part, timeline = steps.part, steps.part.setup.targets.timeline
    if part.setup.checks.weight_table is None:
        entering = steps.entering(model)
        if not part.any(cells := cells & (entering > 0)):
            return
        left_out = np.cumsum(entering * steps.unmet(model) * cells * _varied(part, model), axis=1)
    else:  # the weights start again in every period
        left_out = np.logical_or.accumulate(cells, axis=1) * 1.0
    doing = part.count(cells & (steps.factors(model) > 0.01 / SEPARATED))
    is_real = doing <= MOST_WHO_DO * part.count(cells)
    found = [unrepresented(part, steps.sampling * x, steps.population) for x in left_out.T]
    if model.contrast and not doing and found[-1].share < LEAST_SHARE:
        return  # the far tail of a treatment with many levels, which the numerator seldom asks for
    if not (is_real and found[-1].matters):
        yield PositivityWarning(
            f"Support is thin{part.place}: {_finding(part, model, cells)}. Check those rows, and "
            f"see fit.diagnostics().{_by_overlap(part, model)}"
        )
        return
    start, remedies = [x.matters for x in found].index(True), [NARROWER]
    if by_time and timeline is not None and start > 0:
        remedies.append(
            f"Or read the {timeline.noun} before {timeline.when(start)}, with horizon=."
        )
    if is_of_treatment(model) and model.contrast:
        remedies.append("If past treatment rules some levels out, give numerator= those terms too.")
    elif is_of_treatment(model):
        remedies.append("Or let the regime give them the treatment that they always have.")
    raise IdentificationError(
        f"Positivity fails{part.place}: {_finding(part, model, cells)}, so nobody in the data "
        f"stands for {found[-1].share:.0%} of the subjects. {' '.join(remedies)} {EXTRAPOLATE}"
        + _by_overlap(part, model)
    )


def _by_overlap(part: Part, model: WeightingModel) -> str:
    return by_overlap(part) if is_of_treatment(model) else ""


def _varied(part: Part, model: WeightingModel) -> np.ndarray | bool:
    """A structural model asks for no treatment in a period in which everyone has the same."""
    if not model.contrast:
        return True
    treated = part.by_period(model.events & model.rows)
    return np.asarray((treated > 0) & (treated < part.by_period(model.rows)))


def _finding(part: Part, model: WeightingModel, cells: np.ndarray) -> str:
    count, what = part.count(cells), "staying in follow-up"
    if is_of_treatment(model):
        what = "one of the treatments" if model.contrast else "staying on the regime"
    example = part.cohort_as(Cohort).where(cells)
    return (
        f"the {model.name} model separates the data{_culprit(part, model, cells)}. "
        f"{counted(count, 'row')} (such as {example}) {agreeing(count, 'has', 'have')} almost no "
        f"chance of {what}"
    )


def _culprit(part: Part, model: WeightingModel, cells: np.ndarray) -> str:
    """The term that contributes most to the linear predictor in the marked cells."""
    design, coefficients = design_of(part, model), part.solution.reports.get(model.name)
    if design is None or coefficients is None or len(coefficients) != design.size:
        return ""
    marked, at_risk = (part.by_period(x) for x in (cells, model.rows))
    if design.per_period and np.all((marked == 0) | (marked == at_risk)):
        return ", through a whole period"
    positions, values = covariates_of(part, design)
    if not len(positions):
        return ""
    contribution = np.abs(coefficients[positions] * part.total(values[:, cells].sum(axis=1)))
    return f", mainly through {design.terms[positions[np.argmax(contribution)]]}"
