"""A regime that draws the treatment at random: Murphy et al. (2001), section 3."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from jaxcausal.errors import SpecificationError
from jaxcausal.keywords import Probability


@dataclasses.dataclass(frozen=True)
class RandomRegime:
    """A regime that draws each period's treatment at random, given the subject's history.

    Args:
        probabilities: A dict from each level to its probability, which is a number, a column, an
            expression such as "0.2 + 0.6 * (x > 0)", or a function of the data frame. It may
            instead be one function that returns a data frame with a column for each level.

    Example:
        >>> data = jc.simulate.sequential_study(1000).data()
        >>> coin = jc.RandomRegime({0: 0.5, 1: 0.5})
        >>> fit = jc.IPW(regime=coin, propensity="z + x + lag(a)").fit(data)
        >>> print(fit.params["mean"].round(1))
        3.4
    """

    probabilities: Mapping[Any, Probability] | Callable[[pd.DataFrame], pd.DataFrame | Mapping]

    def __post_init__(self) -> None:
        given = self.probabilities
        if not callable(given) and not (isinstance(given, Mapping) and given):
            raise SpecificationError(
                "RandomRegime needs a dict from each level to its probability, such as "
                f"{{0: 0.3, 1: 0.7}}, or a function that gives one, not {given!r}."
            )
