"""Reading a two-arm trial with switching: its arms and its recensoring."""

from __future__ import annotations

from typing import Literal, TypeAlias

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.events import check_planned_end
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.processes.loss.episode_checks import stated_losses

Recensor: TypeAlias = bool | Literal["all"]


def experimental_arm(cohort: Histories, setup: Setup, method: str) -> np.ndarray:
    """Marks its subjects, once the data are known to be a trial with an event."""
    assigned = cohort.subjects.in_other_arm(method, cohort.roles.arm)[cohort.members]
    for arm in cohort.subjects.arms:
        cohort.subjects.of_arm(arm)  # refuses an arm of one subject or one cluster
    cohort.require_events(method)
    cohort.require_binary(
        method, "Give a row for each spell on or off treatment; see Episodes.from_switching."
    )
    setup.account.counts["events"] = int(cohort.event.sum())
    if marked := int((stated_losses(cohort) | cohort.competing).sum()):
        setup.account.counts["lost to follow-up"] = marked
        setup.account.notes.append(
            "Those who are lost or have a competing event are censored then, without weights. "
            "Recensoring cannot allow for that, since the time of loss is not known in advance."
        )
    setup.account.remedies["hazard ratio"] = (
        "Each arm, and each level of a covariate, needs events after recensoring."
    )
    return assigned


def recensoring_ends(
    cohort: Histories, setup: Setup, method: str, recensor: Recensor, adjusted: np.ndarray
) -> np.ndarray:
    """The planned length of follow-up, or infinity for those who are not recensored.

    `adjusted` marks the subjects of the arms in which somebody switched.
    """
    chosen = (adjusted & bool(recensor)) | (recensor == "all")
    if not chosen.any():
        if not recensor and not cohort.event.all():
            setup.account.notes.append(
                "Nobody is recensored, which biases the result if switching is selective."
            )
        return np.full(len(chosen), np.inf)
    end = cohort.planned_end(f"Recensoring in {method}", " Or use recensor=False.")
    check_planned_end(cohort, end)
    arms = np.unique(cohort.subjects.arm[cohort.members][chosen])
    setup.account.notes.append(
        f"Recensored: arm {' and '.join(show(cohort.subjects.arms[i]) for i in arms)}."
    )
    return np.where(chosen, end - cohort.entry, np.inf)
