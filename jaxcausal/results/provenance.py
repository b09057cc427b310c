"""What a result estimates and how, for telling whether several can be pooled."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcausal.keywords import Time
from jaxcausal.results.over_time.curve_source import CurveSource
from jaxcausal.results.state import FitState

# These steer the computation and leave the model as it is. The horizon is compared as a time.
NOT_OF_THE_MODEL = frozenset(
    {"horizon", "seed", "search", "nodes", "simulations", "steps", "folds"}
)


class Provenance(NamedTuple):
    estimator: str
    specification: Mapping[str, str]  # by keyword, or by what was done to the fit
    control: Any
    subjects: int
    time: Time | None = None  # at which it is read
    since: float | None = None  # the start of its risks, if late entry has moved that


def provenance_of(state: FitState, curves: CurveSource | None) -> Provenance:
    estimator, adjustment = state.task.estimator, state.analysis.adjustment
    names = (x.name for x in dataclasses.fields(estimator) if x.name not in NOT_OF_THE_MODEL)
    specification = {f"{name}=": _text(getattr(estimator, name)) for name in names}
    specification["adjusted()"] = repr(adjustment and "".join(adjustment.formula.split()))
    subjects = state.analysis.subjects
    found = Provenance(type(estimator).__name__, specification, subjects.control, len(subjects.ids))
    if curves is None or curves.read_at is None:
        return found
    since = None if curves.timeline is None else curves.timeline.since
    return found._replace(time=curves.read_at, since=since)


def _text(value: Any) -> str:
    """Two functions or learners that are written alike count as one."""
    if isinstance(value, str):
        return repr("".join(value.split()))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:.15g}"
    return re.sub(r" at 0x\w+|(, )?\b(seed|random_state)=\d+", "", repr(value))
