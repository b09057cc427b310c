"""Choosing the kind of outcome, from the data."""

from __future__ import annotations

from collections.abc import Collection

from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.layout import Layout
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.outcomes.base import Outcome
from jaxcausal.outcomes.count_by_period import CountByPeriod
from jaxcausal.outcomes.count_in_time import CountInTime
from jaxcausal.outcomes.event_by_period import EventByPeriod
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.outcomes.measured import Measured, MeasuredAtEnd
from jaxcausal.outcomes.user_defined import UserDefined

KINDS: tuple[type[Outcome], ...] = (
    Measured,
    EventByPeriod,
    EventInTime,
    CountByPeriod,
    CountInTime,
    MeasuredAtEnd,
    UserDefined,
)

IN_PERIODS = (
    "{name} works period by period, so it needs jc.Panel(df, ...), and not Episodes. "
    "episodes.to_panel(width) makes one. In continuous time, use ITT, PerProtocol, IPCW, IPW or "
    "CoxMSM."
)


def kind_of(data: Layout, taken: Collection[type[Outcome]], name: str) -> type[Outcome]:
    """The kind that the data record, among those `taken` by the estimator of this name."""
    known = dict.fromkeys([*KINDS, *taken])
    layouts = dict.fromkeys(kind.layout for kind in known if kind in taken)
    if not isinstance(data, tuple(layouts)):
        if isinstance(data, Episodes):
            raise DataError(IN_PERIODS.format(name=name))
        needed = " or ".join(f"jc.{layout.__name__}(df, ...)" for layout in layouts)
        raise DataError(f"{name}.fit needs {needed}, not a {type(data).__name__}.")
    recorded = [kind for kind in known if kind.is_in(data)]
    for kind in recorded:
        if kind in taken:
            return kind
    roles = " or ".join(f"{kind.role}=" for kind in taken if isinstance(data, kind.layout))
    found = f", but these data have {recorded[0].role}=. {recorded[0].advice}" if recorded else "."
    raise SpecificationError(f"{name} needs jc.{type(data).__name__} with {roles}{found}")
