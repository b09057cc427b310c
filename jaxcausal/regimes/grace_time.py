"""A grace period that is given as a time, put on the clock and the periods of the data."""

from __future__ import annotations

import copy
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.panel import Panel
from jaxcausal.data.panel.periods import SINGLE_PRECISION, elapsed
from jaxcausal.errors import SpecificationError
from jaxcausal.regimes.grace_period import GracePeriod, count_of, length_of, shown
from jaxcausal.regimes.joint_rule import JointRule

COUNT_INSTEAD = "give periods=, the number of periods in which treatment may start"


def on_clock(regimes: Any, data: Layout) -> Any:
    """`regime=` with each such time as a number, and on a Panel with its count of periods too.

    What holds no such time is given back as it is.
    """
    if isinstance(regimes, Mapping):
        found = {key: on_clock(x, data) for key, x in regimes.items()}
        return regimes if all(found[key] is x for key, x in regimes.items()) else found
    if isinstance(regimes, JointRule):
        rules = dict(enumerate(regimes.rules))
        return (
            regimes if (found := on_clock(rules, data)) is rules else JointRule((*found.values(),))
        )
    if not isinstance(regimes, GracePeriod) or regimes.time is None:
        return regimes
    grace = _with(regimes, time=_number(regimes.time, data), last=_number(regimes.last, data))
    return _on_panel(grace, data) if isinstance(data, Panel) else grace


def in_periods(grace: GracePeriod, starts: np.ndarray, remedy: str) -> GracePeriod:
    """With its count of the periods that have these `starts`. Its end must be one of them."""
    starts, time = starts - starts[0], length_of(grace)
    if _is_even(starts):
        near = starts[1] * (np.floor(time / starts[1]) + np.arange(2))
        position = round(time / starts[1])
    elif grace.when is not None and time > 0:
        raise SpecificationError(
            f"The periods differ in length, so time={shown(time)} after when= first holds ends "
            f"inside a period for some subjects. Use periods of one length, or {remedy}."
        )
    else:
        position = int(np.abs(starts - time).argmin())
        near = starts[np.searchsorted(starts, time, "right") - 1 :][:2]
    if not np.isclose(near, time, SINGLE_PRECISION, 0).any():
        raise SpecificationError(
            f"No period starts as the grace period of time={shown(time)} ends, so the data do not "
            f"tell who starts treatment by then. Give time={' or time='.join(map(shown, near))}, "
            "or make periods that end there."
        )
    return _with(grace, periods=position + 1)


def _on_panel(grace: GracePeriod, data: Panel) -> GracePeriod:
    if grace.last is not None:
        raise SpecificationError(
            "last= is for Episodes in which treatment may start at any moment. On a Panel, those "
            "who are still waiting start as the grace period ends, so leave it out."
        )
    name, times = data._roles.time, elapsed(data._all_periods)
    if name is None or times is None:
        raise SpecificationError(
            "A GracePeriod with time= needs a Panel whose time= holds numbers or dates. Give it "
            f"one, or {COUNT_INSTEAD}."
        )
    if data._origin is not None:
        return in_periods(grace, np.append(data._origin, times), COUNT_INSTEAD)
    found = in_periods(grace, times, COUNT_INSTEAD)
    if times[0] <= 0 or len(times) == 1 or _is_even(times):
        return found
    by_ends = np.append(0, times)[count_of(found) - 1]  # its length, if those name the periods
    if not np.isclose(by_ends, length_of(grace), SINGLE_PRECISION, 0):
        raise SpecificationError(
            f"The periods differ in length, and {name!r} may tell when each starts or when it "
            f"ends. Let it tell when each starts, counted from 0, or {COUNT_INSTEAD}."
        )
    return found


def _is_even(times: np.ndarray) -> bool:
    steps = np.diff(times)
    slack = 2 * SINGLE_PRECISION * np.abs(times).max()
    return len(steps) > 0 and bool(np.allclose(steps, steps[0], 0, slack))


def _number(time: float | datetime.timedelta | None, data: Layout) -> float | None:
    if not isinstance(time, datetime.timedelta):
        return time
    if not data._in_days:
        raise SpecificationError(
            "The grace period is a timedelta, but the data's times are no dates, so their unit is "
            "not known. Give it as a number in that unit."
        )
    return time / pd.Timedelta(days=1)


def _with(grace: GracePeriod, **fields: float | None) -> GracePeriod:
    other = copy.copy(grace)
    other.__dict__.update(fields)
    return other
