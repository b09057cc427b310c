"""A regime laid over the observed rows: what it gives, and who follows it."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError, regime_at_fault
from jaxcausal.models.laws import MOST_LEVELS
from jaxcausal.models.periods import from_first
from jaxcausal.regimes.grace_period import GracePeriod
from jaxcausal.regimes.inputs import columns_read
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.observed_rows import (
    chances_by_natural_value,
    given_by_level,
    given_in,
    on_observed_rows,
    require_own_past,
)
from jaxcausal.regimes.prescription import (
    Prescription,
    StatedRule,
    expressions_in,
    functions_in,
    is_static,
    reads_natural_value,
    rules_in,
)
from jaxcausal.regimes.subgroup import Subgroup
from jaxcausal.wording import counted


@dataclasses.dataclass(frozen=True)
class RegimeSupport:
    """Masks are subjects by periods. To follow a regime is to have a treatment that it may give."""

    cohort: Cohort
    regime: Regime
    rule: StatedRule  # the regime, or the stated part of a mixed one
    h: float  # the chance that the rule decides, and not usual care
    prescription: Prescription  # of the rule, whose natural value is the treatment that was taken
    at_risk: np.ndarray  # has followed the regime before this row
    follows: np.ndarray  # and in it
    last: int | None = None  # the position of the last period that the estimate needs, if not all
    # If the rule reads the natural value of a treatment with levels: its chance of each level given
    # each natural one, as natural levels by given levels by subjects by periods.
    kernel: np.ndarray | None = None
    subgroup: Subgroup | None = None  # whom the estimate is for, if not everyone
    tilt: np.ndarray | None = None  # by subject, if the propensity has been fitted beforehand

    @classmethod
    def of(cls, cohort: Cohort, regime: Regime, among: str | None = None) -> RegimeSupport:
        rule, h = (regime.rule, regime.h) if isinstance(regime, MixedRegime) else (regime, 1.0)
        prescription, allowed, kernel = _allowed_by(cohort, rule, h)
        follows = ~from_first(~allowed)
        at_risk = cohort.present & np.pad(follows[:, :-1], ((0, 0), (1, 0)), constant_values=True)
        cohort.require_treatment(at_risk)
        subgroup = None if among is None else Subgroup.of(cohort, among)
        support = cls(
            cohort,
            regime,
            rule,
            h,
            prescription,
            at_risk,
            follows,
            kernel=kernel,
            subgroup=subgroup,
        )
        support.require_defined(at_risk)
        return support

    @property
    def is_random(self) -> bool:
        """Whether the regime draws the treatment, even once its natural value is known."""
        return isinstance(self.regime, MixedRegime) or self.prescription.chances is not None

    @property
    def reads_natural_value(self) -> bool:
        return reads_natural_value(self.rule)

    @property
    def leaves_a_choice(self) -> bool:
        """Whether followers with the same past may have different treatments."""
        return self.is_random or self.reads_natural_value

    @property
    def is_protocol(self) -> bool:
        """Whether the regime is the reference level throughout."""
        return is_reference(self.regime)

    @property
    def inside(self) -> np.ndarray | None:
        """Who is in the subgroup, if there is one."""
        return None if self.subgroup is None else self.subgroup.inside

    @property
    def share(self) -> float:
        """Of the subjects, that the estimate is for."""
        return 1.0 if self.subgroup is None else self.subgroup.share

    @functools.cached_property
    def counted(self) -> np.ndarray:
        """The rows on the regime, of the subjects who can stand for someone in the subgroup."""
        if self.subgroup is None or (members := self.subgroup.by_level) is None:
            return self.follows
        if self.kernel is not None:
            subjects = np.arange(len(self.follows))
            members = members & (self.kernel[:, self.cohort.positions[:, 0], subjects, 0] > 0)
        return self.follows & members.T.any(axis=1, keepdims=True)

    @functools.cached_property
    def concerned(self) -> np.ndarray:
        """The rows, reached on the regime, in which the estimate needs it to be possible."""
        if self.subgroup is None:
            return self.at_risk
        return self.at_risk & np.column_stack([self.subgroup.inside, self.counted[:, :-1]])

    @property
    def followers(self) -> np.ndarray:
        """How many follow the regime through each of the periods that the estimate needs."""
        return self.cohort.by_period(self.counted)[: None if self.last is None else self.last + 1]

    @functools.cached_property
    def leaves(self) -> np.ndarray:
        """Each subject's first row off the regime."""
        return self.at_risk & ~self.follows

    @functools.cached_property
    def acts(self) -> np.ndarray:
        """The rows in which the regime would change the treatment that was taken."""
        if not self.reads_natural_value:
            return self.leaves
        kept = self.prescription.chance_of(self.cohort.coded[self.cohort.present])
        return self.at_risk & (self.cohort.spread(kept) < 1)

    @property
    def prescribed(self) -> np.ndarray:
        """The coded level that a deterministic rule gives in each cell."""
        return self.cohort.spread(self.prescription.levels)

    @functools.cached_property
    def columns(self) -> set[str]:
        """The columns that the rule reads."""
        cohort, found = self.cohort, set()
        for text in expressions_in(self.rule):
            found |= cohort.expression(text, "regime").columns()
        for function in functions_in(self.rule):
            found |= columns_read(function, cohort.rows.table())
        names = cohort.rows.names
        read = cohort.total(np.isin(names, list(found)) * 1)
        return {name for name, count in zip(names, read, strict=True) if count}

    @regime_at_fault()
    def require_defined(self, rows: np.ndarray) -> None:
        """Refuse a regime that does not say what to do in one of these rows."""
        if self.prescription.sole_level is None:
            self.prescription.require_defined(rows[self.cohort.present], self.cohort.rows.where)

    def demanded(self) -> np.ndarray:
        """The levels that the rule may give to those who have followed it."""
        given = self.prescription.given(self.concerned[self.cohort.present])
        return self.cohort.distinct(given) if self.h > 0 else np.zeros(0)

    def asks_for(self, level: float) -> np.ndarray:
        """The rows, reached on the regime, in which the rule may give this level."""
        return self.concerned & given_in(self.prescription, self.cohort, level)

    def possible(self, rows: np.ndarray) -> np.ndarray:
        """Observed levels by subjects by periods: where, in `rows`, the regime may give each."""
        cohort = self.cohort
        result = given_by_level(self.prescription, cohort)
        if self.h < 1:
            result = (result & (self.h > 0)) | cohort.attainable
        return result & rows


@regime_at_fault()
def _allowed_by(
    cohort: Cohort, rule: StatedRule, h: float
) -> tuple[Prescription, np.ndarray, np.ndarray | None]:
    """The prescription, the cells whose treatment the regime may give, and any `kernel`."""
    for alone, own in zip(cohort.each_treatment, rules_in(rule), strict=True):
        _check_static(alone, own)
        if isinstance(own, GracePeriod):
            _require_binary(alone)
    prescription, allowed, kernel = on_observed_rows(rule, cohort), cohort.present.copy(), None
    if reads_natural_value(rule) and len(cohort.levels) > MOST_LEVELS:
        require_own_past(rule, cohort, prescription)
    elif reads_natural_value(rule):
        kernel = chances_by_natural_value(rule, cohort, prescription)
        to_taken = np.take_along_axis(kernel, cohort.positions[None, None], 1)[:, 0]
        allowed &= ((to_taken > 0) & cohort.attainable).any(axis=0)
    elif h == 1 and (level := prescription.sole_level) is not None:
        allowed = cohort.coded == level
    elif h == 1:
        allowed[cohort.present] = prescription.may_give(cohort.coded[cohort.present])
    return prescription, allowed, kernel


def is_reference(rule: object) -> bool:
    return not isinstance(rule, str) and np.ndim(rule) == 0 and rule == 0  # type: ignore[arg-type]


def _check_static(cohort: Cohort, rule: StatedRule) -> None:
    """For a level, or a list with one for each period."""
    if not is_static(rule):
        return
    levels = np.asarray(rule, object)
    if levels.shape not in ((), (len(cohort.periods),), (cohort.planned_periods,)):
        raise SpecificationError(
            f"The regime has {counted(len(levels), 'level')} for "
            f"{counted(cohort.planned_periods, 'period')}."
        )
    if np.any(pd.isna(levels)):
        raise SpecificationError(
            f"The regime {rule!r} gives no treatment level in some period. It needs one in each. "
            "For a grace period use jc.GracePeriod, and for usual care in some periods only, "
            "jc.ModifiedRegime."
        )


def _require_binary(cohort: Cohort) -> None:
    column = cohort.roles.treatment
    if column is None:
        raise SpecificationError(
            "A GracePeriod says when a treatment starts, so it needs a Panel with treatment=."
        )
    if cohort.labels is not None or not set(cohort.levels) <= {0, 1}:
        found = ", ".join(map(cohort.coding.name, cohort.levels[:6]))
        raise DataError(
            f"A GracePeriod needs a treatment coded 0 or 1, but column {column!r} has {found}"
            f"{cohort.place}. Recode it, as in treatment='dose > 0'."
        )
