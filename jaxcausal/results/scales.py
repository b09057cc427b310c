"""The scales on which estimates are taken to be normal, so that intervals stay within range."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

# A ratio has the log scale. A risk has the complementary log-log scale, log(-log(1 - risk)).
# A mean count or a rate has the log scale too, but it is no ratio, and it may be 0.
Scale: TypeAlias = Literal["identity", "log", "risk", "count"]

# The scales of what builds up from no events, each with the greatest value that it allows.
GREATEST: dict[Scale, float] = {"risk": 1.0, "count": np.inf}


def interval(scale: Scale, estimate: Any, reach: Any) -> tuple[np.ndarray, np.ndarray]:
    """The limits that lie `reach` from the estimate, to first order."""
    lower, upper = np.asarray(estimate - reach), np.asarray(estimate + reach)
    with np.errstate(all="ignore"):
        if scale == "log":
            return estimate * np.exp(-reach / estimate), estimate * np.exp(reach / estimate)
        if scale == "count":
            factor, inside = np.exp(reach / np.maximum(estimate, 0.0)), estimate > 0
            lower = np.where(inside, estimate / factor, np.maximum(lower, 0))
            upper = np.where(inside, estimate * factor, np.maximum(upper, 0))
        if scale == "risk":
            hazard = -np.log1p(-estimate)
            factor = np.exp(reach / ((1 - estimate) * hazard))
            inside = (estimate > 0) & (estimate < 1)
            lower = np.where(inside, -np.expm1(-hazard / factor), np.clip(lower, 0, 1))
            upper = np.where(inside, -np.expm1(-hazard * factor), np.clip(upper, 0, 1))
    return lower, upper


def intervals(scales: Sequence[Scale], estimate: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The lower and the upper limits of parameters that lie along the last axis."""
    each = [interval(x, estimate[..., i], reach[..., i]) for i, x in enumerate(scales)]
    return np.moveaxis(np.array(each), 0, -1)


def distance(scale: Scale, estimate: float, value: Any) -> Any:
    """`estimate - value`, measured on the scale and given in the units of the standard error."""
    with np.errstate(all="ignore"):
        if scale == "log" or (scale == "count" and estimate > 0):
            return estimate * np.log(estimate / np.maximum(value, 0.0))
        if scale == "risk" and 0 < estimate < 1:
            hazard = -np.log1p(-estimate)
            other = np.abs(np.log1p(-np.clip(value, 0.0, 1.0)))
            return (1 - estimate) * hazard * np.log(hazard / other)
    return estimate - np.asarray(value)
