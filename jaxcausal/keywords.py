"""What the public keywords accept. Aliases that name our own classes stand beside those."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike


class ConvertsToPandas(Protocol):
    """A polars data frame, or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


class LazyFrame(Protocol):
    def collect(self) -> ConvertsToPandas: ...


Frame: TypeAlias = pd.DataFrame | ConvertsToPandas | LazyFrame

# A value of a column of labels, such as an arm or a treatment level.
Level: TypeAlias = str | float | np.number | np.bool_

# A period as the time column names it, or a time since entry.
Time: TypeAlias = Level | datetime.date | datetime.timedelta

# "total" leaves competing events as they are, and "direct" removes them.
Effect: TypeAlias = Literal["total", "direct"]

# Whom an estimate is for: everyone, or those who might have had any of the treatments.
Population: TypeAlias = Literal["all", "overlap"]

Numbers: TypeAlias = float | Sequence[float] | np.ndarray

# "all", a count, or a list from jax.devices().
DeviceChoice: TypeAlias = Literal["all"] | int | Sequence[jax.Device] | None

Better: TypeAlias = Literal["higher", "lower"]

# A positive number, or the lower and the upper limit.
Margin: TypeAlias = float | tuple[float, float] | Sequence[float]

Link: TypeAlias = Literal["identity", "log", "logit"]

# alpha3, phi3 or eta: a number, one for each term, or a dict of those by arm or by term.
SensitivityValue: TypeAlias = Numbers | Mapping[Any, Numbers | Mapping[str, float]]

# Values to try: a list of them or of whole vectors, or a dict of such lists by arm or by term.
SensitivityGrid: TypeAlias = SensitivityValue | Sequence[Sequence[float]]

IntervalKind: TypeAlias = Literal["sandwich", "bootstrap"]

# What a user's JAX function reads by name: its parameters, or the columns of its rows.
Named: TypeAlias = Mapping[Any, jax.Array]

# A user's JAX function returns one term, or several in a tuple or a dict.
Terms: TypeAlias = ArrayLike | Sequence[ArrayLike] | Mapping[str, ArrayLike]

# A formula that multiplies the outcome, or a function q(y, row).
SelectionFunction: TypeAlias = str | Callable[[jax.Array, Named], Terms]

# A formula that multiplies the treatment, or a function whose arguments each estimator states.
BlipFunction: TypeAlias = str | Callable[..., ArrayLike]

# A function from the data frame to one value for each of its rows.
RowFunction: TypeAlias = Callable[[pd.DataFrame], pd.Series | np.ndarray | Sequence[Level] | Level]

# A deterministic regime: a level, one level for each period, or a function that gives the levels.
Rule: TypeAlias = Level | Sequence[Level] | np.ndarray | RowFunction

# A number, a column, an expression such as "0.2 + 0.6 * (x > 0)", or a function.
Probability: TypeAlias = float | str | RowFunction

# The column, or the columns, whose levels each have a baseline hazard.
Strata: TypeAlias = str | Sequence[str] | None
