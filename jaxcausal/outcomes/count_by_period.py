"""Events that recur, counted period by period in a Panel."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.recurrences import refuse_totals
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError
from jaxcausal.outcomes.event_by_period import EventByPeriod


@dataclasses.dataclass(frozen=True, kw_only=True)
class CountByPeriod(EventByPeriod):
    """Its mean count through a period includes that period."""

    role = "count"
    quantity = "count"
    advice = (
        "For a mean count, use ITT, PerProtocol, IPCW, IPW, ICE, DoublyRobust, TMLE, GFormula or "
        "MSM, and for a rate NegativeBinomial."
    )

    def check(self, cohort: Cohort, setup: Setup) -> None:
        assert cohort.recorded_counts is not None
        if cohort.any(blank := np.isnan(cohort.recorded_counts) & cohort.risk_sets(self.effect)):
            name, competing = cohort.roles.count, cohort.roles.competing
            raise DataError(
                f"The count {name!r} is blank for {cohort.where(blank)}, the period in which "
                f"{competing!r} is 1. Any events before that one count, so write their number, or "
                f"0 if there were none: df.loc[(df[{competing!r}] == 1) & df[{name!r}].isna(), "
                f"{name!r}] = 0."
            )
        refuse_totals(cohort, cohort.recorded_counts[cohort.present])
        setup.targets.outcome_spread = cohort.moments(cohort.outcome[cohort.seen])[1]
