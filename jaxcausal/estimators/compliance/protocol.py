"""The protocol of the estimators that censor subjects as they leave it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.checks.protocol import (
    require_common_protocol,
    start_far_apart,
    starts_of,
    unknown_protocol,
)
from jaxcausal.checks.switching import require_assigned
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.layout import Layout, Members
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Level, Rule
from jaxcausal.regimes.kinds import Rules, deterministic

NEARLY_ALL = 0.8  # of an arm, who do not start on 0


def is_assigned(regime: Rules | None) -> bool:
    return isinstance(regime, str) and regime == "assigned"


def protocol_of(
    regime: Rules | None, data: Layout, arms: Sequence[Level], *, for_cohorts: bool = False
) -> Rules:
    """`regime`, or by default 0, unless the layout or every subject's start says otherwise.

    No share decides it. `arms` are those in which subjects are censored. With `for_cohorts`, a
    study without arms may well be mostly treated.
    """
    assert isinstance(data, Panel | Episodes)
    column = data._roles.treatment
    named = is_assigned(regime) and isinstance(data, Panel)  # there it can only be a level's name
    if named and (column is None or "assigned" not in set(data._frame[column])):
        raise SpecificationError(
            "regime='assigned' is for Episodes. With a Panel, give each arm its treatment, as in "
            "regime={'control': 0, 'new': 1}."
        )
    if regime is not None:
        return regime
    if column is None:
        return 0
    if isinstance(data, Episodes) and data._arms_differ:
        return "assigned" if any(data._cohort(arm).assigned for arm in arms) else 0
    starts = starts_of([data._cohort(arm) for arm in arms])
    if not any(x.others for x in starts):
        if isinstance(data, Episodes):
            require_common_protocol(data)
        return 0
    if isinstance(data, Episodes) and data.arms:
        if all(x.alike for x in starts):
            return "assigned"
        if not for_cohorts:
            raise unknown_protocol(column, starts)
    elif all(x.share == 1 for x in starts) or (
        isinstance(data, Panel) and data._labels is not None
    ):
        return 0  # and the treatment is refused for its coding
    most = 1.0 if for_cohorts and not data.arms else NEARLY_ALL
    if start_far_apart(starts) or any(x.share > most for x in starts):
        raise unknown_protocol(column, starts)
    return 0


def rule_in(cohort: Members, regime: Rules | None, estimator: str) -> Rule:
    """The protocol in one arm, once `protocol_of` has settled it."""
    assert regime is not None
    if not (is_assigned(regime) and isinstance(cohort, Histories)):
        return deterministic(regime, estimator)
    if cohort.arm is None and np.ptp(cohort.dose[cohort.opens]) > 0:
        raise SpecificationError(
            "regime='assigned' keeps each arm on its own treatment, so give Episodes arm=."
        )
    return require_assigned(cohort)
