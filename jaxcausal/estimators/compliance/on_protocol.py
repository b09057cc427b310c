"""What the estimators share that censor subjects as they leave the protocol."""

from __future__ import annotations

import dataclasses
from typing import Any, ClassVar, Self

import numpy as np

from jaxcausal.checks.protocol import (
    require_common_protocol,
    start_far_apart,
    starts_of,
    unknown_protocol,
)
from jaxcausal.checks.rules import followers_of_regime
from jaxcausal.checks.switching import require_assigned
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.in_continuous_time import InContinuousTime
from jaxcausal.keywords import Rule
from jaxcausal.regimes.kinds import Rules, deterministic

NEARLY_ALL = 0.8  # of an arm, who do not start on 0


class OnProtocol(InContinuousTime):
    """The keyword for the protocol.

    Args:
        regime: The protocol: a level, one level per period, a function from the data frame to
            levels, a dict by arm, or a dict of named regimes. On Episodes, "assigned" keeps each
            arm on its own treatment, and is the default if the data show which that is. Otherwise
            the default is 0, and a fit asks where the data leave that in doubt.
    """

    regime: Rules | None = None

    _for_cohorts: ClassVar[bool] = False  # then a study without arms may well be mostly treated

    @property
    def _is_assigned(self) -> bool:
        return isinstance(self.regime, str) and self.regime == "assigned"

    @property
    def _rule(self) -> Rule:
        assert self.regime is not None
        return deterministic(self.regime, type(self).__name__)

    def _censored_arms(self, data: Any) -> tuple[Any, ...]:
        return data._subjects.arms

    def _require_layout(self, data: Any) -> None:
        super()._require_layout(data)
        if self._is_assigned and isinstance(data, Panel):
            column = data._roles.treatment
            if column is None or "assigned" not in set(data._frame[column]):
                raise SpecificationError(
                    "regime='assigned' is for Episodes. With a Panel, give each arm its treatment, "
                    "as in regime={'control': 0, 'new': 1}."
                )

    def _prepared(self, data: Any) -> tuple[Self, Any, list[JaxCausalWarning]]:
        if self.regime is None:
            return dataclasses.replace(self, regime=self._protocol(data))._prepared(data)
        return super()._prepared(data)

    def _protocol(self, data: Any) -> Rule:
        """0, unless the layout or every subject's start says otherwise. No share decides it."""
        column, arms = data._roles.treatment, self._censored_arms(data)
        if column is None:
            return 0
        cohorts = [data._cohort(arm) for arm in arms]
        if isinstance(data, Episodes) and data._arms_differ:
            return "assigned" if any(x.assigned for x in cohorts) else 0
        starts = starts_of(cohorts)
        if not any(x.others for x in starts):
            if isinstance(data, Episodes):
                require_common_protocol(data)
            return 0
        if isinstance(data, Episodes) and data.arms:
            if all(x.alike for x in starts):
                return "assigned"
            if not self._for_cohorts:
                raise unknown_protocol(column, starts)
        elif all(x.share == 1 for x in starts) or getattr(cohorts[0], "labels", None) is not None:
            return 0  # and the treatment is refused for its coding
        most = 1.0 if self._for_cohorts and not data.arms else NEARLY_ALL
        if start_far_apart(starts) or any(x.share > most for x in starts):
            raise unknown_protocol(column, starts)
        return 0

    def _followers(self, cohort: Cohort) -> np.ndarray:
        return followers_of_regime(cohort, self._rule)

    def _episode_regime(self, cohort: Histories) -> Rule | None:
        if not self._is_assigned:
            return self._rule
        if cohort.arm is None and np.ptp(cohort.dose[cohort.opens]) > 0:
            raise SpecificationError(
                "regime='assigned' keeps each arm on its own treatment, so give Episodes arm=."
            )
        return require_assigned(cohort)
