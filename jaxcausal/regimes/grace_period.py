"""A regime that allows some time in which to start treatment: Cain et al. (2010)."""

from __future__ import annotations

import dataclasses
import numbers

import numpy as np

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError, checked_keywords, one_of
from jaxcausal.keywords import RowFunction
from jaxcausal.models.namespace import namespace


@dataclasses.dataclass(frozen=True, init=False)
class GracePeriod:
    """Start a 0/1 treatment within so many periods of entry, or of a condition first holding.

    With `IPW` this is the clone-censor-weight analysis, and no data are cloned.

    Args:
        periods: How many there are in which to start. The first is that of entry, or that in which
            `when` first holds, so 1 means at once. A period's treatment is that at its start: after
            `to_panel(30)`, 3 means by day 60, and 4 by day 90.
        uniform: False lets subjects start when they naturally would, and makes the rest start in
            the last of the periods. True makes each of the periods equally likely.
        when: A column, an expression such as "cd4 < 350", or a function of the data frame. Nobody
            starts before it first holds.
        stay: True keeps subjects on treatment once they start. False leaves that to usual care.

    Example:
        >>> data = jc.simulate.threshold_cohort(2000).data()
        >>> start_soon = jc.GracePeriod(periods=3, when="cd4 < 400")
        >>> fit = jc.IPW(regime=start_soon, propensity="cd4").fit(data)
        >>> print(fit.params["risk"].round(2))
        0.32
    """

    periods: int
    uniform: bool
    when: str | RowFunction | None
    stay: bool

    @checked_keywords
    def __init__(
        self,
        periods: int = 3,
        uniform: bool = False,
        when: str | RowFunction | None = None,
        *,
        stay: bool = True,
    ) -> None:
        if isinstance(periods, bool) or not isinstance(periods, numbers.Integral) or periods < 1:
            raise SpecificationError(
                f"periods={periods!r} must be a whole number from 1 up. It counts the periods in "
                "which treatment may start, so 1 means at once."
            )
        if not (when is None or isinstance(when, str) or callable(when)):
            raise SpecificationError(
                "when= must be a column, an expression such as 'cd4 < 350', or a function of the "
                f"data frame, not a {type(when).__name__}."
            )
        one_of("uniform", uniform, (False, True))
        one_of("stay", stay, (True, False))
        self.__dict__.update(periods=int(periods), uniform=uniform, when=when, stay=stay)


def chance_of_treatment(
    grace: GracePeriod, elapsed: np.ndarray, started: np.ndarray, natural: np.ndarray
) -> np.ndarray:
    """By row. `elapsed` counts the periods since the condition first held, this one included.

    It is NaN where that is not known. `started` marks treatment in an earlier period.
    """
    left, xp = grace.periods + 1 - elapsed, namespace(elapsed)
    within = 1 / xp.maximum(left, 1) if grace.uniform else natural
    begun = xp.where(left <= 1, 1.0, xp.where(left > 1, within, np.nan))
    waiting = xp.where(elapsed == 0, 0.0, begun)
    return xp.where(started, 1.0 if grace.stay else natural, waiting)


def in_words(grace: GracePeriod, treatment: str) -> str:
    origin = "entry"
    if grace.when is not None:
        condition = grace.when if isinstance(grace.when, str) else "the condition"
        origin = f"the first period with {condition}"
    start = f"{treatment!r} starts at {origin}"
    if grace.periods > 1:
        how = "each as likely" if grace.uniform else "when it naturally would or else in the last"
        start = (
            f"{treatment!r} starts within {grace.periods} periods, counting from {origin}, {how}"
        )
    return f"{start}. It then {'continues' if grace.stay else 'is left to usual care'}."


def deadline_in_words(grace: GracePeriod, cohort: Cohort) -> list[str]:
    """In the units of the time, where a period has the treatment that is in force as it starts."""
    if cohort.origin is None or not 1 < grace.periods <= len(cohort.periods):
        return []
    rule = "A period has the treatment in force as it starts, so it must start"
    cuts = np.append(cohort.origin, cohort.periods)
    last, after = (show(float(f"{x:.6g}")) for x in cuts[grace.periods - 1 : grace.periods + 1])
    longer = f"; periods={grace.periods + 1} allows {after}."
    if grace.when is None:
        return [f"{rule} by time {last}{longer}"]
    if np.allclose(np.diff(cuts), cuts[1]):
        return [f"{rule} within {last} of the start of that first period{longer}"]
    return [f"{rule} before the last of the periods."]
