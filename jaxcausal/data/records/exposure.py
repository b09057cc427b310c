"""Whether a subject's prescriptions cover the present."""

from __future__ import annotations

import dataclasses

import numpy as np
import pandas as pd

from jaxcausal.columns import first, is_dated, show
from jaxcausal.data.records.query import RecordColumn, require_length, with_checked_keywords
from jaxcausal.data.records.step_function import StepFunction
from jaxcausal.data.records.table import Found
from jaxcausal.data.records.times import days, tidy
from jaxcausal.errors import DataError, SpecificationError, one_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.wording import counted


@with_checked_keywords
@dataclasses.dataclass(frozen=True, kw_only=True)
class Exposure(RecordColumn):
    """A column of `Records` that is 1 from a prescription until its supply and the gap run out.

    The gap is exposed time whether or not a refill follows, since nobody is known to have stopped
    until it is over. Prescriptions that are the same in every column count once.

    Args:
        table, where, lag: As in `Ever`.
        supply: How long a prescription lasts: a column, an expression, or one length for all.
        gap: How long after the supply has run out a refill still continues the treatment.
        stockpile: An early refill starts when the supply in hand is used up. Otherwise supplies
            that overlap run side by side.

    Example:
        >>> import pandas as pd
        >>> subjects = pd.DataFrame({"id": [1], "exit": [200]})
        >>> tables = {"rx": pd.DataFrame({"id": 1, "day": [10, 45], "days": 30})}
        >>> taken = {"on": jc.Exposure("rx", supply="days", gap=14)}
        >>> records = jc.Records(subjects, tables, id="id", time="day", stop="exit", updated=taken)
        >>> records.to_frame()[["start", "on"]].to_numpy().tolist()
        [[0.0, 0.0], [10.0, 1.0], [89.0, 0.0]]
    """

    supply: str | float
    gap: float
    stockpile: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        require_length("gap", self.gap, zero=True)
        one_of("stockpile", self.stockpile, (False, True))
        if not isinstance(self.supply, str):
            require_length("supply", self.supply)

    def _course(self, found: Found, known: np.ndarray) -> StepFunction:
        supply = pd.Series(self._supplies(found))
        total = supply.groupby(found.subject).cumsum() if self.stockpile else 0.0
        # A stock runs out as if all had been taken without a break from some one prescription on.
        runs_out = (supply + known - total).groupby(found.subject).cummax() + total
        stop = tidy(runs_out.to_numpy() + self.gap)
        return StepFunction.of_spells(found.subject, tidy(known), stop, 1.0, 0.0)

    def _supplies(self, found: Found) -> np.ndarray:
        if not isinstance(self.supply, str):
            return np.full(len(found.time), float(self.supply))
        series = found.column(self.supply, "supply")
        supply = days(series, found.where)
        if is_dated(series):
            raise SpecificationError(
                f"supply={self.supply!r} holds dates. Give its length, as in "
                f'supply="{quoted(self.supply)} - {quoted(found.table.time_name)}".'
            )
        if np.any(bad := ~((supply > 0) & np.isfinite(supply))):
            name = quoted(self.supply) if self.supply in found.table.frame else self.supply
            raise DataError(
                f"supply={self.supply!r} is not a positive length of time in "
                f"{counted(bad.sum(), 'record')}: it is {show(series.iloc[first(bad)])} for "
                f'{found.where(first(bad))}. Say what stands there, as in supply="fill({name}, 30)"'
                f', or leave them out with where="fill({name}, 0) > 0".'
            )
        return supply
