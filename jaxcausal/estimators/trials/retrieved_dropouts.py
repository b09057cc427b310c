"""Imputing those who left the study from those who stopped treatment and stayed in it.

The repeated-measures model gains a shift of the mean after stopping, by arm, visit and the visit of
stopping. Those who stayed, the retrieved dropouts, estimate it. Those who left are imputed with it.
"""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.trials.visit_model import Shifts, TrialVisits
from jaxcausal.wording import agreeing, counted

GROUP = 10  # neighbouring visits of stopping share a shift until it rests on so many outcomes
FEWEST = 3  # fewer than these must not stand for more than their own number
INSTEAD = (
    "Use strategy='jump_to_reference', which needs none. Or give strategy= a column that holds "
    "another strategy for the subjects of that arm, and 'retrieved_dropout' for the rest."
)


def on_treatment(visits: TrialVisits) -> np.ndarray:
    """Subjects by visits: up to the last row that records them on it, with an outcome or not."""
    cohort = visits.cohort
    if cohort.roles.exposure is None:
        raise SpecificationError(
            "retrieved_dropout imputes from the subjects who stopped treatment and stayed, but "
            "nothing says who stopped. Give the data adherence=, a column that is 1 until a "
            "subject stops and 0 from then on. If nobody was followed after stopping, use "
            "strategy='jump_to_reference'."
        )
    recorded = ((cohort.coded == 0) & ~cohort.off_protocol)[:, visits.periods]
    return np.logical_or.accumulate(recorded[:, ::-1], axis=1)[:, ::-1]


def shifts_after_stopping(visits: TrialVisits, stopped: np.ndarray, modelled: np.ndarray) -> Shifts:
    """A term for each arm and visit of stopping. Both arguments are subjects by visits."""
    cohort, count, arms = visits.cohort, stopped.shape[1], len(visits.cohort.subjects.arms)
    stop = np.eye(count)[stopped.argmax(axis=1)] * stopped[:, -1:]
    terms = (np.eye(arms)[visits.arm][:, :, None] * stop[:, None]).reshape(len(stop), -1)
    retrieved = cohort.total(terms.T @ (stopped & modelled)).reshape(arms, count, count)
    others = cohort.total(np.eye(arms)[visits.arm].T @ (~stopped & modelled))
    columns = []
    for arm, visit in np.ndindex(arms, count):
        groups = _pooled(retrieved[arm, : visit + 1, visit])
        for group in groups if others[arm, visit] else groups[1:]:  # or it is the arm's own mean
            columns.append(np.zeros((arms, count, count)))
            columns[-1][arm, group, visit] = 1.0
    # Spare coefficients, which the ridge holds at 0, let trials share a program.
    layout = np.zeros((arms * count, count, len(columns) + -len(columns) % (arms * count)))
    for i, column in enumerate(columns):
        layout[:, :, i] = column.reshape(-1, count)
    return Shifts(terms, layout)


def _pooled(retrieved: np.ndarray) -> list[list[int]]:
    """Runs of the visits of stopping, given the number retrieved from each. None if nobody is."""
    groups: list[list[int]] = [[]]
    for stop in range(len(retrieved)):
        if retrieved[groups[-1]].sum() >= GROUP and retrieved[stop:].sum() >= GROUP:
            groups.append([])
        groups[-1].append(stop)
    return groups if retrieved.any() else []


def too_few_retrieved(visits: TrialVisits, stopped: np.ndarray, seen: np.ndarray) -> dict[int, str]:
    """By position, the visits at which some arm cannot be imputed, each with its refusal."""
    cohort, found = visits.cohort, {}
    sample = cohort.subjects.sample
    units = sample.units[cohort.members]
    word = "subject" if sample.clusters is None else "cluster"
    for code, arm in enumerate(cohort.subjects.arms):
        for visit, period in enumerate(visits.periods):
            own = stopped[:, visit] & (visits.arm == code)
            stayed, left = (
                len(cohort.distinct(units[own & x])) for x in (seen[:, visit], ~seen[:, visit])
            )
            if stayed < (needed := min(left, FEWEST)):
                found[visit] = (
                    f"Arm {show(arm)!r} has too few retrieved dropouts{cohort.period(period)}: "
                    f"{counted(stayed, word)} {agreeing(stayed, 'has', 'have')} an outcome after "
                    f"stopping treatment, and imputing the {cohort.count(own & ~seen[:, visit]):,} "
                    f"missing takes at least {needed}. {INSTEAD}"
                )
    return found


def describe(visits: TrialVisits, setup: Setup, retrieved: np.ndarray, visit: int) -> None:
    """`retrieved` marks the subjects who have an outcome at the visit, after stopping."""
    cohort = visits.cohort
    setup.account.models["shift after stopping"] = (
        "by arm, visit and visit of stopping; neighbouring visits of stopping share one until it "
        f"rests on {GROUP} outcomes"
    )
    by_arm = (
        f"{cohort.count(retrieved & (visits.arm == code)):,} in arm {show(arm)}"
        for code, arm in enumerate(cohort.subjects.arms)
    )
    when = cohort.period(visits.periods[visit])
    setup.account.notes.append(f"Retrieved dropouts with an outcome{when}: {', '.join(by_arm)}.")
