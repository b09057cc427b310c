"""Equivalence and non-inferiority, by one-sided tests."""

from __future__ import annotations

import dataclasses
import math
import numbers
from typing import NamedTuple

import numpy as np

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.inference import as_pair, checked_alpha
from jaxcausal.results.meanings import (
    Limits,
    Meaning,
    benefit,
    direction,
    one_sided,
    require_control,
)
from jaxcausal.results.scales import Scale

EQUIVALENCE_ALPHA, NON_INFERIORITY_ALPHA = 0.05, 0.025


def margins(margin: Margin, scale: Scale = "identity") -> Limits:
    """An equivalence margin as its two limits."""
    low, high = as_pair((margin, margin) if np.ndim(margin) == 0 else margin)
    if scale == "log":
        if np.ndim(margin) == 0:
            low = 1 / low if low > 0 else low
        elif low == -math.inf:
            low = 0.0
        if not 0 <= low < high:
            raise SpecificationError(
                f"For a ratio, margin={margin!r} must be a number above 1, such as 1.25, or a pair "
                "such as (0.8, 1.25)."
            )
        return low, high
    low = -low if np.ndim(margin) == 0 else low
    if not low < high:
        raise SpecificationError(
            f"margin={margin!r} must be a positive number, or a pair (lower, upper)."
        )
    return low, high


def one_limit(name: str, meaning: Meaning, distance: float, better: Better | None) -> Limits:
    """A margin of non-inferiority as a pair of limits, of which the better side's is open."""
    is_ratio = meaning.scale == "log"
    is_number = isinstance(distance, numbers.Real) and not isinstance(distance, bool)
    if not (is_number and float(is_ratio) < distance < math.inf):
        wanted = "one positive number: by how much the new treatment may be worse"
        if is_ratio:
            wanted = "a factor above 1, such as 1.25, which where higher is better stands for 0.8"
        raise SpecificationError(
            f"The margin of non-inferiority is {distance!r}, but for {name} it must be {wanted}. "
            "Its side follows from better=."
        )
    if meaning.of_proportions and distance >= 1:
        raise SpecificationError(
            f"{name} is between proportions, so a margin of {distance:g} allows any harm. For "
            f"{distance:g} percentage points write {distance / 100:g}; for a factor, use ratio()."
        )
    if meaning.role == "outcome" or math.isnan(meaning.null):
        raise SpecificationError(
            f"{name} has no value that stands for no effect, so a margin has nothing to start "
            "from. Name a difference or a ratio, or give equivalence() the limit itself, as in "
            "margin=(0.6, float('inf'))."
        )
    if benefit(name, meaning, better) == "higher":
        return 1 / distance if is_ratio else meaning.null - distance, math.inf
    return (0.0, float(distance)) if is_ratio else (-math.inf, meaning.null + distance)


class Criteria(NamedTuple):
    """The keywords by which a search or a plot is told which verdict it is about."""

    margin: Margin | None = None
    non_inferiority: float | None = None
    alpha: float | None = None
    better: Better | None = None

    def limits(self, name: str, meaning: Meaning) -> Limits | None:
        """Those of whichever margin is given."""
        if self.non_inferiority is None:
            return None if self.margin is None else margins(self.margin, meaning.scale)
        if self.margin is not None:
            raise SpecificationError("Give margin= for equivalence, or non_inferiority=, not both.")
        return one_limit(name, meaning, self.non_inferiority, self.better)

    def rule(self, name: str, meaning: Meaning) -> Rule | None:
        """What that margin decides about the parameter."""
        limits = self.limits(name, meaning)
        return None if limits is None else Rule.of(name, meaning, limits, self.alpha, self.better)

    def level(self, name: str, meaning: Meaning, otherwise: float) -> float:
        """The level of the interval that decides the verdict, if there is a margin."""
        limits = self.limits(name, meaning)
        return otherwise if limits is None else 1 - 2 * size(self.alpha, limits, meaning.scale)


def size(alpha: float | None, margin: Margin | None, scale: Scale = "identity") -> float:
    """Of each one-sided test: `alpha`, or else what is usual for a margin of this kind."""
    if alpha is not None:
        return checked_alpha(alpha)
    if margin is not None and one_sided(margins(margin, scale), scale):
        return NON_INFERIORITY_ALPHA
    return EQUIVALENCE_ALPHA


@dataclasses.dataclass(frozen=True)
class Rule:
    """What a margin can decide about one parameter, given what the user and the data state."""

    margin: Limits
    alpha: float  # of the interval, and of the verdict on equivalence
    alpha_non_inferior: float
    two_sided: bool  # whether there is a verdict on equivalence
    better: Better | None  # None if there is no verdict on non-inferiority
    lacking: str = ""  # and then why not

    @classmethod
    def of(
        cls,
        name: str,
        meaning: Meaning,
        margin: Margin,
        alpha: float | None = None,
        better: Better | None = None,
    ) -> Rule:
        """Refuses a margin whose own verdict would rest on a guess."""
        direction(meaning, better)  # refuses a misspelt one
        low, high = limits = margins(margin, meaning.scale)
        two_sided = one_sided(limits, meaning.scale) is None
        mirrored = 1 / high if meaning.scale == "log" else 2 * meaning.null - high
        if not math.isclose(low, mirrored, rel_tol=1e-3):
            require_control(name, meaning)
        sizes = (size(alpha, limits, meaning.scale), alpha or NON_INFERIORITY_ALPHA)
        try:
            return cls(limits, *sizes, two_sided, benefit(name, meaning, better, limits))
        except SpecificationError as error:
            if not two_sided:
                raise
            return cls(limits, *sizes, two_sided, None, str(error))

    @property
    def verdict(self) -> str:
        """What it would show."""
        return "equivalence" if self.two_sided else "non-inferiority"

    def slack(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """How far intervals lie inside the margin. The open side of a margin asks nothing."""
        if self.two_sided:
            return np.minimum(lower - self.margin[0], self.margin[1] - upper)
        return lower - self.margin[0] if self.better == "higher" else self.margin[1] - upper


@dataclasses.dataclass(frozen=True)
class Equivalence:
    """One-sided tests against a margin. `lower` and `upper` are the 1 - 2 `alpha` interval.

    A margin with one limit gives no verdict on equivalence. There is none on non-inferiority unless
    the control and the direction of benefit are known. Reading such a verdict raises an error.
    """

    parameter: str
    estimate: float
    lower: float
    upper: float
    p_lower: float  # against a value at or below the lower margin
    p_upper: float  # against a value at or above the upper margin
    _rule: Rule
    _compares: str = ""  # see `Meaning.compares`

    @classmethod
    def test(cls, parameter: str, interval: Interval, rule: Rule, meaning: Meaning) -> Equivalence:
        below, above = interval.tails(rule.margin[0])[0], interval.tails(rule.margin[1])[1]
        limits = interval.limits(1 - 2 * rule.alpha)
        return cls(
            parameter, float(interval.estimate), *limits, below, above, rule, meaning.compares
        )

    @property
    def margin(self) -> Limits:
        return self._rule.margin

    @property
    def alpha(self) -> float:
        return self._rule.alpha

    @property
    def alpha_non_inferior(self) -> float:
        """The size of the test of non-inferiority: 0.025, unless `alpha` was given."""
        return self._rule.alpha_non_inferior

    @property
    def better(self) -> Better | None:
        return self._rule.better

    @property
    def p_value(self) -> float:
        """Against a value outside the margin."""
        if not self._rule.two_sided:
            return self.p_non_inferior
        return float(max(self.p_lower, self.p_upper))

    @property
    def equivalent(self) -> bool:
        if not self._rule.two_sided:
            raise SpecificationError(
                "A margin with one limit cannot show equivalence. Read non_inferior, or give both "
                "limits."
            )
        return self.p_value < self.alpha

    @property
    def p_non_inferior(self) -> float:
        if self.better is None:
            raise SpecificationError(self._rule.lacking)
        return float(self.p_lower if self.better == "higher" else self.p_upper)

    @property
    def non_inferior(self) -> bool:
        return self.p_non_inferior < self.alpha_non_inferior

    def __repr__(self) -> str:
        def verdict(shown: bool, p: float) -> str:
            return f"{'shown' if shown else 'not shown'} (p = {p:.3g})"

        lines = [
            f"{self.parameter} = {self.estimate:.4g}, {100 - 200 * self.alpha:g}% interval "
            f"({self.lower:.4g}, {self.upper:.4g}), "
            f"margins ({self.margin[0]:g}, {self.margin[1]:g})"
        ]
        if self._rule.two_sided:
            lines.append(f"Equivalence: {verdict(self.equivalent, self.p_value)}")
        if self.better is None:
            lines.append(f"Non-inferiority: no verdict. {self._rule.lacking}")
        else:
            lines.append(
                f"Non-inferiority at one-sided {self.alpha_non_inferior:g}, {self.better} being "
                f"better: {verdict(self.non_inferior, self.p_non_inferior)}"
            )
        if self._compares:
            lines.append(f"{self.parameter} {self._compares}.")
        return "\n".join(lines)
