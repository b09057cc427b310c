"""`truncate=`: pulling extreme weights in to two of their quantiles."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxcausal.errors import SpecificationError

# Two quantiles, the share at each end, or an upper quantile alone.
Truncation: TypeAlias = float | Sequence[float] | None


def truncation_quantiles(given: Truncation) -> np.ndarray | None:
    if given is None:
        return None
    pair: Any = given
    if isinstance(given, numbers.Real) and not isinstance(given, bool):
        pair = (0, given) if float(given) > 0.5 else (given, 1 - float(given))
    numeric = np.shape(pair) == (2,) and all(isinstance(x, numbers.Real) for x in pair)
    if not (numeric and 0 <= pair[0] < 0.5 < pair[1] <= 1):
        raise SpecificationError(
            f"truncate={given!r} must be two quantiles on either side of 0.5, such as (0.01, "
            "0.99); the share at each end, such as 0.01; or an upper quantile, such as 0.99."
        )
    return np.array(pair, float)


def truncation_note(quantiles: np.ndarray, limits: np.ndarray, changed: int) -> str:
    where = f"{quantiles[1]:g} quantile ({limits[1]:.3g})"
    if quantiles[0] > 0:
        where = (
            f"{quantiles[0]:g} and {quantiles[1]:g} quantiles ({limits[0]:.3g} and {limits[1]:.3g})"
        )
    return (
        f"Weights are truncated at their {where}, which changes {changed} of them and lets some "
        "confounding back in."
    )
