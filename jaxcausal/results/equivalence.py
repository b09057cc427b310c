"""Equivalence and non-inferiority, by two one-sided tests."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Better, Margin
from jaxcausal.results import scales
from jaxcausal.results.inference import as_pair, checked_alpha, critical, tail
from jaxcausal.results.meanings import no_direction
from jaxcausal.results.scales import Scale


def margins(margin: Margin, scale: Scale = "identity") -> tuple[float, float]:
    """An equivalence margin as its two limits."""
    low, high = as_pair((margin, margin) if np.ndim(margin) == 0 else margin)
    if scale == "log":
        low = 1 / low if np.ndim(margin) == 0 and low > 0 else low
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


@dataclasses.dataclass(frozen=True)
class Equivalence:
    """Two one-sided tests at size `alpha`. `lower` and `upper` are the 1 - 2 alpha interval.

    `better` is None for a contrast whose direction of benefit is not clear. Then there is a verdict
    on equivalence, but none on non-inferiority.
    """

    parameter: str
    estimate: float
    lower: float
    upper: float
    margin: tuple[float, float]
    alpha: float
    better: Better | None
    p_lower: float  # against a value at or below the lower margin
    p_upper: float  # against a value at or above the upper margin
    _compares: str = ""  # see `Meaning.compares`

    @classmethod
    def test(
        cls,
        parameter: str,
        estimate: float,
        se: float,
        df: float,
        margin: Margin,
        alpha: float,
        better: Better | None,
        scale: Scale = "identity",
    ) -> Equivalence:
        (low, high), level = margins(margin, scale), 1 - 2 * checked_alpha(alpha)
        reach = float(critical(level, df)) * se
        with np.errstate(divide="ignore"):
            distances = scales.distance(scale, estimate, np.array([low, high]))
            below, above = tail(distances * [1, -1] / se, df)
        lower, upper = map(float, scales.interval(scale, estimate, reach))
        return cls(parameter, estimate, lower, upper, (low, high), alpha, better, below, above)

    @property
    def p_value(self) -> float:
        return float(max(self.p_lower, self.p_upper))

    @property
    def equivalent(self) -> bool:
        return self.p_value < self.alpha

    @property
    def p_non_inferior(self) -> float:
        if self.better is None:
            raise no_direction(self.parameter)
        return float(self.p_lower if self.better == "higher" else self.p_upper)

    @property
    def non_inferior(self) -> bool:
        return self.p_non_inferior < self.alpha

    def __repr__(self) -> str:
        def verdict(shown: bool, p: float) -> str:
            return f"{'shown' if shown else 'not shown'} (p = {p:.3g})"

        lines = [
            f"{self.parameter} = {self.estimate:.4g}, {100 - 200 * self.alpha:g}% interval "
            f"({self.lower:.4g}, {self.upper:.4g}), "
            f"margins ({self.margin[0]:g}, {self.margin[1]:g})",
            f"Equivalence: {verdict(self.equivalent, self.p_value)}",
        ]
        if self.better is None:
            lines.append(f"Non-inferiority: no verdict. {no_direction(self.parameter)}")
        else:
            shown = verdict(self.non_inferior, self.p_non_inferior)
            lines.append(f"Non-inferiority, {self.better} being better: {shown}")
        if self._compares:
            lines.append(f"{self.parameter} {self._compares}.")
        return "\n".join(lines)
