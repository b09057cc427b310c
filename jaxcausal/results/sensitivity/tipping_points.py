"""The result of `Sensitivity.tipping_point`."""

from __future__ import annotations

import dataclasses

import pandas as pd

from jaxcausal.results import display
from jaxcausal.wording import counted


@dataclasses.dataclass(frozen=True)
class TippingPoints:
    """Where, within the range searched, a conclusion about `parameter` changes.

    `table` has the sensitivity parameters' values at each crossing, then `limit` (the `estimate`,
    or the `lower` or `upper` end of its interval) and the `threshold` that it crosses there.
    `differs` says whether the conclusion differs between any two of the points tried, which it
    can do with no crossing `along` one parameter if there are others.
    """

    parameter: str
    along: str
    searched: tuple[float, float]
    conclusion: str
    table: pd.DataFrame
    differs: bool = False
    _compares: str = ""  # see `Meaning.compares`
    _notes: tuple[str, ...] = ()  # see `Sensitivity.notes`
    _solved: int = 0  # of the points tried, on the grid and between its points
    _unsolved: int = 0

    @property
    def value(self) -> float | None:
        """The value nearest to 0 at which the conclusion changes, or None if there is none."""
        values = self.table.loc[self.table["limit"] != "estimate", self.along]
        return None if values.empty else float(values.iloc[values.abs().argmin()])

    def __bool__(self) -> bool:
        return self.value is not None

    def __float__(self) -> float:
        if self.value is None:
            raise ValueError(repr(self))
        return self.value

    def __repr__(self) -> str:
        span = f"{self.along} from {self.searched[0]:g} to {self.searched[1]:g}"
        conclusion = f"{self.conclusion} of {self.parameter}"
        if self.value is not None:
            verdict = (
                f"The {conclusion} changes at {self.along} = {self.value:.4g} (searched: {span})."
            )
        elif self.differs:
            verdict = (
                f"The {conclusion} differs within the grid, but not along {span} with the other "
                "parameters held fixed. Search along= another."
            )
        else:
            verdict = (
                f"No tipping point was found: the {conclusion} is the same at all {self._solved} "
                f"points tried, with {span}."
            )
        lines = [verdict, *self._notes]
        if self._unsolved:
            points = counted(self._unsolved, "point that has", "points that have")
            lines.append(f"Nothing is known at {points} no solution.")
        if self._compares:
            lines.append(f"{self.parameter} {self._compares}.")
        if not self.table.empty:
            lines.append(self.table.to_string(index=False, float_format=display.NUMBER))
        return "\n".join(lines)
