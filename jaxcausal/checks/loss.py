"""Cautions about loss to follow-up."""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from jaxcausal.checks.weights import means_far_from_one
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import ModelWarning, PositivityWarning
from jaxcausal.formulas.regression import ModelFormulas, text_of
from jaxcausal.results.analysis import place
from jaxcausal.results.setup import Setup

NEAR_ONE = 0.15  # the mean weight of those who leave the protocol


def warn_if_leavers_are_lost(cohort: Cohort, setup: Setup, leaves: np.ndarray) -> None:
    """For a model of loss in which the leavers who have an outcome stand for all who left then."""
    count, seen = (cohort.by_period(x) for x in (leaves, leaves & cohort.seen[:, None]))
    scarce = (seen < count / 10) & (count >= np.where(seen == 0, 15, 50))
    if count.sum() >= 10 and seen.sum() < count.sum() / 10:
        scarce = count > 0
    if scarce.any():
        when = cohort.period(int(scarce.argmax()))
        if scarce.sum() > 1:
            when = f" in {scarce.sum()} of the periods"
        setup.warnings.append(
            PositivityWarning(
                f"Of the {count[scarce].sum()} subjects{cohort.place} who leave the protocol"
                f"{when}, {seen[scarce].sum()} have an outcome (see "
                f"{cohort.where(leaves & scarce & ~cohort.seen[:, None])}). Others are weighted to "
                "stand for them, which biases the estimate. If follow-up ended on leaving, make "
                "the outcomes of all leavers missing, and use jc.IPCW."
            )
        )


def warn_if_latest_outcome_is_ignored(
    cohort: Cohort, setup: Setup, model: ModelFormulas, name: str, lost: np.ndarray
) -> None:
    """For the model that must explain who is `lost`: loss follows a row, and so its outcome."""
    outcome, expression = cohort.roles.outcome, cohort.parse(text_of(model), name).expression
    if outcome not in expression.after_baseline() - expression.columns(current=True):
        return
    measured = cohort.spread(cohort.rows.series(outcome).notna(), 0.0) > 0
    if not cohort.any(lost & measured):
        return
    remedy = f"Write {outcome} in place of lag({outcome}), or beside it."
    if name != "censoring" and cohort.roles.exposure is not None:
        remedy = f"Give censoring= a formula that uses {outcome}."
    setup.warnings.append(
        ModelWarning(
            f"The {name} model uses the lagged outcome {outcome!r} but not its current value, "
            f"which is the last one known for those who are lost{cohort.place} (such as "
            f"{cohort.where(lost & measured)}). Loss that depends on it biases the estimate. "
            + remedy
        )
    )


def check_follow_up_of_leavers(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, tag: str = ""
) -> None:
    """For a risk in which those who left the protocol are meant to stay in the risk sets."""
    if "phi3" in setup.active:
        setup.checks.append(functools.partial(_leavers_add_up, cohort, setup, leaves, tag))
    early = leaves[:, :-1]
    count, censored = cohort.count(early), cohort.count(early & cohort.lost[:, :-1])
    seen_again = cohort.count(early & cohort.present[:, 1:])
    if censored >= 10 and seen_again < censored / 10:
        setup.warnings.append(
            PositivityWarning(
                f"Of the {count} subjects{cohort.place} who leave the protocol before the last "
                f"period, {censored} are censored in that same period (see "
                f"{cohort.where(leaves & cohort.lost)}). Those who stay are made to stand for "
                "them, which biases the estimate. If follow-up ended on leaving, use jc.IPCW."
            )
        )


def _leavers_add_up(
    cohort: Cohort, setup: Setup, leaves: np.ndarray, tag: str, solution: Solution
) -> Iterator[ModelWarning]:
    """Under phi3, the leavers whose status is known are weighted to stand for all who left."""
    if (onward := solution.notes.get(f"censoring{tag} onward")) is None:
        return
    subject, period = np.nonzero(leaves & ~np.isnan(onward))
    if not cohort.any(len(subject) > 0):
        return
    sampling = cohort.subjects.weights[cohort.members][subject]
    mean = means_far_from_one(cohort, sampling, onward[subject, period, None], NEAR_ONE)[0]
    if mean != 1:
        yield ModelWarning(
            f"The model of censoring{place(cohort.arm, setup.regime)} does not fit those who leave "
            f"the protocol: its weights account for {mean:.0%} of them. phi3 needs that model to "
            "be right after leaving too, or the estimate is biased. Give censoring= a formula that "
            f"uses the treatment {cohort.roles.exposure!r}."
        )
