"""The result of `Sensitivity.tipping_point`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping

import pandas as pd

from jaxcausal.results import display
from jaxcausal.results.meanings import Directions
from jaxcausal.wording import capitalised, counted, joined


def change_at(limit: str, threshold: float, rises: bool, shows: Directions) -> str:
    """What happens as a limit crosses its threshold, on the way out from no bias."""
    if limit == "estimate":
        return f"the estimate {'rises above' if rises else 'falls below'} {threshold:g}"
    what, is_gained = (shows.above, rises) if limit == "lower" else (shows.below, not rises)
    return f"{what} is {'' if is_gained else 'no longer '}shown"


@dataclasses.dataclass(frozen=True)
class TippingPoints:
    """Where, within the range searched, a conclusion about `parameter` changes.

    `table` has the sensitivity parameters' values at each crossing, then `limit` (the `estimate`,
    or the `lower` or `upper` end of its interval) and the `threshold` that it crosses there.
    `change` says what happens there as the bias grows, such as "benefit is no longer shown" or
    "harm is shown".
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
    _neutral: Mapping[str, float] = dataclasses.field(
        default_factory=dict
    )  # where nothing is biased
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

    def _sentences(self, shown: Callable[[float], str]) -> list[str]:
        """Where the conclusion changes. On a map, first where the other parameters are neutral."""
        span = f"{self.along} from {shown(self.searched[0])} to {shown(self.searched[1])}"
        found = self.table[self.table["limit"] != "estimate"]
        if found.empty and self.differs:
            return [
                f"The conclusion differs within the grid, but not along {span} with the other "
                "parameters held fixed. Search along= another."
            ]
        if found.empty:
            what = "conclusion" if self.conclusion == "significance" else self.conclusion
            return [
                f"No tipping point was found: the {what} is the same at all "
                f"{self._solved} points tried, with {span}."
            ]
        distance = (found[self.along] - self._neutral[self.along]).abs()
        found = found.loc[distance.sort_values(kind="stable").index]
        others = {name: x for name, x in self._neutral.items() if name != self.along}
        unbiased = found[(found[list(others)] == pd.Series(others, dtype=float)).all(axis=1)]
        sentences = []
        if len(unbiased):
            sides = unbiased.assign(side=unbiased[self.along] > self._neutral[self.along])
            is_ragged = sides.duplicated(["side", "change"]).any()
            first = sides.drop_duplicates(["side", "limit"]) if is_ragged else sides
            each = zip(first["change"], first[self.along], strict=True)
            text = joined(
                [f"{change} at {self.along} = {shown(x)}" for change, x in each], ", and "
            )
            held = joined([f"{name} = {shown(x)}" for name, x in others.items()])
            sentences.append(f"With {held}, {text}." if others else f"{capitalised(text)}.")
            sentences += ["Further out, the conclusion changes back and forth."] * int(is_ragged)
        if len(unbiased) < len(found):
            changes = []
            for change, values in found.groupby("change", sort=False)[self.along]:
                low, high = shown(values.min()), shown(values.max())
                where = f"= {low}" if low == high else f"between {low} and {high}"
                changes.append(f"{change} at {self.along} {where}")
            sentences.append(f"Depending on {joined(list(others))}, {joined(changes, ', and ')}.")
        return sentences

    def __repr__(self) -> str:
        said = self._sentences("{:.4g}".format)
        if self:
            said.append(f"The search covered {self.searched[0]:g} to {self.searched[1]:g}.")
        lines = [f"Tipping points of {self.parameter}", *said, *self._notes]
        if self._unsolved:
            points = counted(self._unsolved, "point that has", "points that have")
            lines.append(f"Nothing is known at {points} no solution.")
        if self._compares:
            lines.append(f"{self.parameter} {self._compares}.")
        if not self.table.empty:
            lines.append(self.table.to_string(index=False, float_format=display.NUMBER))
        return "\n".join(lines)
