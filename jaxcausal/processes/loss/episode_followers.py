"""What the estimators of a risk on Episodes require of those who follow the regime."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.rules import check_rule
from jaxcausal.checks.subgroup import check_subgroup_at_entry
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import SpecificationError
from jaxcausal.processes.loss.episode_checks import require_censoring, stated_losses
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.regimes.episode_support import SupportOnRows, support_on_rows
from jaxcausal.regimes.kinds import Regime
from jaxcausal.wording import counted


def checked_on_rows(
    cohort: Histories,
    setup: Setup,
    regime: Regime,
    *,
    among: str | None = None,
    may_allow_any: bool = False,
    takes_grace: bool = False,
) -> SupportOnRows:
    """The regime on the rows, once its rule has passed the checks on what it reads."""
    support = support_on_rows(cohort, regime, among=among, takes_grace=takes_grace)
    if support.subgroup is not None:
        check_subgroup_at_entry(cohort, support.subgroup, setup)
    if cohort.roles.recurrent and cohort.roles.event in support.columns:
        raise SpecificationError(
            f"The regime reads {cohort.roles.event!r}, which is known only as a row stops. Give "
            "the data a column with the number of earlier events, and read that."
        )
    left = support.leaves[:, 0]
    if support.grace is not None:
        cohort.refuse_endings(support.columns, "The regime")
        left = left | (support.grace.overruns & support.follows[:, 0] & cohort.closes)
    check_rule(support, setup, may_allow_any=may_allow_any)
    setup.account.counts["leave the regime"] = cohort.count(left)
    return support


def require_models_of_loss(cohort: Histories, process: EventProcess, follows: np.ndarray) -> None:
    """Whoever weights for prognosis must say whether the loss of the followers ignores it."""
    staying, censoring = follows[cohort.closes], process.loss.censoring
    require_censoring(cohort, staying & stated_losses(cohort), censoring)
    removed = staying & cohort.competing & (process.effect == "direct")
    if removed.any() and process.competing is None and censoring is None:
        raise SpecificationError(
            f"effect='direct' removes the competing events of {counted(removed.sum(), 'subject')}"
            f"{cohort.place}. Give competing= a formula for them; competing='1' assumes that "
            "they are completely at random."
        )
