"""A regime that allows some time in which to start treatment: Cain et al. (2010)."""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import numbers
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError, checked_keywords, one_of
from jaxcausal.keywords import RowFunction
from jaxcausal.models.namespace import namespace


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class GracePeriod:
    """Start a 0/1 treatment within some time of entry, or of a condition first holding.

    With `IPW` this is the clone-censor-weight analysis, although no data are cloned. Give either
    `periods` or `time`.

    Args:
        periods: On a Panel, the number of periods in which to start, which is 3 if `time` is not
            given. The first is that of entry, or that in which `when` first holds, so 1 means at
            once.
        uniform: False lets subjects start when they naturally would, and makes the rest start in
            the last of the periods. True makes each of the periods equally likely.
        when: A column, an expression such as "cd4 < 350", or a function of the data frame. Nobody
            starts before it first holds, and it need not hold afterwards.
        stay: True keeps subjects on treatment once they start. False leaves that to usual care.
        time: How long there is in which to start, in the units of the data's time. For dates it is
            in days, or a timedelta. A period or a visit must start just as this time ends, and
            starting treatment then is in time. So after `to_panel(30)`, `time=90` is `periods=4`.
        last: On Episodes in which treatment may start at any moment, the length of the last stretch
            of `time`. Those who are still waiting as it begins start within it, at times that are
            spread as those of similar subjects who do so. A shorter stretch rests on fewer
            subjects.

    Example:
        >>> data = jc.simulate.threshold_cohort(2000).data()
        >>> start_soon = jc.GracePeriod(periods=3, when="cd4 < 400")
        >>> fit = jc.IPW(regime=start_soon, propensity="cd4").fit(data)
        >>> print(fit.params["risk"].round(2))
        0.32
    """

    periods: int | None
    uniform: bool
    when: str | RowFunction | None
    stay: bool
    time: float | datetime.timedelta | None = None
    last: float | datetime.timedelta | None = None

    @checked_keywords
    def __init__(
        self,
        periods: int | None = None,
        uniform: bool = False,
        when: str | RowFunction | None = None,
        *,
        stay: bool = True,
        time: float | datetime.timedelta | None = None,
        last: float | datetime.timedelta | None = None,
    ) -> None:
        time, last = _duration("time", time), _duration("last", last)
        if time is None:
            periods = _count(3 if periods is None else periods)
        elif periods is not None:
            raise SpecificationError("Give a GracePeriod periods= or time=, not both.")
        if last is not None and not _is_part(last, time):
            raise SpecificationError(
                "last= is the last stretch of time=, so give both in the same way, with last= "
                "above 0 and no longer than time=."
            )
        if not (when is None or isinstance(when, str) or callable(when)):
            raise SpecificationError(
                "when= must be a column, an expression such as 'cd4 < 350', or a function of the "
                f"data frame, not a {type(when).__name__}."
            )
        one_of("uniform", uniform, (False, True))
        one_of("stay", stay, (True, False))
        self.__dict__.update(
            periods=periods, uniform=uniform, when=when, stay=stay, time=time, last=last
        )

    def __repr__(self) -> str:
        length: dict[str, object] = (
            {"periods": self.periods} if self.time is None else {"time": self.time}
        )
        length |= {} if self.last is None else {"last": self.last}
        given = length | {"uniform": self.uniform, "when": self.when, "stay": self.stay}
        return f"GracePeriod({', '.join(f'{key}={x!r}' for key, x in given.items())})"


def _count(periods: int) -> int:
    if isinstance(periods, bool) or not isinstance(periods, numbers.Integral) or periods < 1:
        raise SpecificationError(
            f"periods={periods!r} must be a whole number from 1 up. It counts the periods in "
            "which treatment may start, so 1 means at once. For a length of time, give time=."
        )
    return int(periods)


def _duration(name: str, given: object) -> float | datetime.timedelta | None:
    if given is None:
        return None
    if isinstance(given, datetime.timedelta | np.timedelta64):
        with contextlib.suppress(ValueError):  # months and years have no one length
            if (length := pd.Timedelta(given)) >= pd.Timedelta(0):
                return length.to_pytimedelta()
    elif isinstance(given, numbers.Real) and not isinstance(given, bool):
        length = float(given)
        if 0 <= length < np.inf:
            return length
    raise SpecificationError(
        f"{name}={given!r} must be a length of time from 0 up: a number in the units of the data's "
        "time, or for dates a timedelta."
    )


def _is_part(last: Any, time: Any) -> bool:
    return type(last) is type(time) and bool(last) and last <= time


def count_of(grace: GracePeriod) -> int:
    """Its periods, once it has been put on those of the data."""
    assert grace.periods is not None
    return grace.periods


def length_of(grace: GracePeriod, keyword: Literal["time", "last"] = "time") -> float:
    """Its time or its last stretch, once it is on the clock of the data; 0 if there is none."""
    return float(getattr(grace, keyword) or 0.0)


def allows_a_wait(grace: GracePeriod) -> bool:
    return count_of(grace) > 1 if grace.time is None else bool(grace.time)


def shown(time: float) -> str:
    return show(float(f"{time:.8g}"))


def chance_of_treatment(
    grace: GracePeriod, elapsed: np.ndarray, started: np.ndarray, natural: np.ndarray
) -> np.ndarray:
    """By row. `elapsed` counts the periods since the condition first held, this one included.

    It is NaN where that is not known. `started` marks treatment in an earlier period.
    """
    left, xp = count_of(grace) + 1 - elapsed, namespace(elapsed)
    within = 1 / xp.maximum(left, 1) if grace.uniform else natural
    begun = xp.where(left <= 1, 1.0, xp.where(left > 1, within, np.nan))
    waiting = xp.where(elapsed == 0, 0.0, begun)
    return xp.where(started, 1.0 if grace.stay else natural, waiting)


def in_words(grace: GracePeriod, treatment: str) -> str:
    origin = "entry"
    if grace.when is not None:
        condition = grace.when if isinstance(grace.when, str) else "the condition"
        origin = f"the first {'row' if grace.periods is None else 'period'} with {condition}"
    start = f"{treatment!r} starts at {origin}"
    if grace.time:
        time, last = (length_of(grace, x) for x in ("time", "last"))
        how = "when it naturally would or else as that time ends"
        if grace.uniform:
            how = "in any of its periods with equal chance"
        elif last:
            how = (
                f"when it naturally would up to {shown(time - last)}, or else in the last "
                f"{shown(last)}, as do similar subjects who start then"
            )
        start = f"{treatment!r} starts within a time of {shown(time)} from {origin}, {how}"
    elif allows_a_wait(grace):
        how = "each as likely" if grace.uniform else "when it naturally would or else in the last"
        start = (
            f"{treatment!r} starts within {grace.periods} periods, counting from {origin}, {how}"
        )
    return f"{start}. It then {'continues' if grace.stay else 'is left to usual care'}."


def deadline_in_words(grace: GracePeriod, cohort: Cohort) -> list[str]:
    """In the units of the time, where a period has the treatment that is in force as it starts."""
    if cohort.origin is None or grace.time is not None:
        return []
    if not 1 < (periods := count_of(grace)) <= len(cohort.periods):
        return []
    rule = "A period has the treatment in force as it starts, so it must start"
    cuts = np.append(cohort.origin, cohort.periods)
    last, after = (show(float(f"{x:.6g}")) for x in cuts[periods - 1 : periods + 1])
    longer = f"; periods={periods + 1} allows {after}."
    if grace.when is None:
        return [f"{rule} by time {last}{longer}"]
    if np.allclose(np.diff(cuts), cuts[1]):
        return [f"{rule} within {last} of the start of that first period{longer}"]
    return [f"{rule} before the last of the periods."]
