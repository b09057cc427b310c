"""A regime laid over start-stop rows."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxcausal.data.episodes.histories import Histories
from jaxcausal.errors import SpecificationError, regime_at_fault
from jaxcausal.regimes.grace_on_rows import GraceOnRows
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.observed_rows import on_observed_rows
from jaxcausal.regimes.prescription import Prescription, StatedRule
from jaxcausal.regimes.random_regime import RandomRegime
from jaxcausal.regimes.subgroup import Subgroup
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.wording import agreeing, counted


@dataclasses.dataclass(frozen=True)
class SupportOnRows(RegimeSupport):
    """Its masks are rows by one column, as in `Histories.cells`."""

    grace: GraceOnRows | None = None
    stop: np.ndarray | None = None  # when each row stops counting, if the regime ends inside some

    @functools.cached_property
    def members_by_level(self) -> np.ndarray | None:
        """Levels at entry by subjects: who is in the subgroup, if the treatment decides that.

        One whose first treatment is left to usual care stands only for themselves.
        """
        if self.subgroup is None or (members := self.subgroup.by_level) is None:
            return None
        if self.grace is not None:
            natural = self.grace.natural[self.cohort.rows.position == 0]
            members = np.where(natural, self.subgroup.inside, members)
        return members if np.any(members != members[0]) else None

    @functools.cached_property
    def counted(self) -> np.ndarray:
        if self.subgroup is None:
            return self.follows
        members = self.members_by_level
        stands = self.subgroup.inside if members is None else members.max(axis=0)
        return self.follows & stands[self.cohort.rows.subject, None]


@regime_at_fault()
def support_on_rows(
    cohort: Histories, regime: Regime, *, among: str | None = None, takes_grace: bool = False
) -> SupportOnRows:
    """Who follows the regime. A grace period is refused, unless the caller `takes_grace`."""
    if isinstance(regime, ModifiedRegime) or (isinstance(regime, GracePeriod) and not takes_grace):
        other = " On Episodes, jc.IPW takes it." if isinstance(regime, GracePeriod) else ""
        raise SpecificationError(
            f"A {type(regime).__name__} works period by period, so it needs a Panel. "
            f"episodes.to_panel(width=...) makes one.{other}"
        )
    rule, h = (regime.rule, regime.h) if isinstance(regime, MixedRegime) else (regime, 1.0)
    grace, stop = GraceOnRows.of(cohort, rule) if isinstance(rule, GracePeriod) else None, None
    prescription = _prescription(cohort, rule) if grace is None else grace.prescription
    off = (prescription.chance_of(cohort.dose) == 0) & (h == 1)
    if grace is not None and grace.overruns.any():
        off |= np.roll(grace.overruns, 1) & ~cohort.opens
        stop = np.where(grace.overruns, grace.deadline, cohort.stop)
    count = cohort.so_far(off)
    at_risk, follows = (count - off == 0)[:, None], (count == 0)[:, None]
    support = SupportOnRows(
        cohort.cells,
        regime,
        rule,
        h,
        prescription,
        at_risk,
        follows,
        subgroup=None if among is None else Subgroup.at_entry(cohort, among),
        grace=grace,
        stop=stop,
    )
    support.require_defined(at_risk)
    return support


def _prescription(cohort: Histories, rule: StatedRule) -> Prescription:
    if callable(rule) or isinstance(rule, RandomRegime) or np.ndim(rule) == 0:  # type: ignore
        return on_observed_rows(rule, cohort.cells)
    coding = cohort.cells.coding
    return Prescription(coding, levels_by_period(cohort, rule)[cohort.period])


def levels_by_period(cohort: Histories, levels: object) -> np.ndarray:
    """A list of levels, which needs rows on a common grid."""
    if cohort.grid is None:
        raise SpecificationError(
            f"A list gives a level for each period, but the rows{cohort.place} start at irregular "
            "times, and so have no periods. Give one level."
        )
    if np.shape(levels) != cohort.grid.shape or np.any(pd.isna(levels)):  # type: ignore
        times = len(cohort.grid)
        raise SpecificationError(
            f"The rows{cohort.place} start at {counted(times, 'time')}, so a list needs "
            f"{agreeing(times, 'just one level', 'a level for each of them')}, which {levels!r} "
            "does not give."
        )
    return cohort.cells.coding.code(levels)
