"""Between the treatment as the user records it and the numbers that the models use."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import DataError, SpecificationError


@dataclasses.dataclass(frozen=True)
class TreatmentCoding:
    """A coded treatment is a number. For a column of text, it is a position among `labels`."""

    column: str | None
    is_adherence: bool  # the column records 1 minus the treatment
    labels: pd.Index | None

    def code(self, levels: Any) -> np.ndarray:
        """Levels as the user writes them, coded. A missing level is NaN."""
        levels = np.asarray(levels)
        if self.labels is None and levels.dtype.kind in "biuf":
            return levels.astype(float)
        missing = pd.isna(levels)
        if self.labels is not None:
            codes = self.labels.get_indexer(levels.ravel()).reshape(levels.shape)
            if not np.any(unknown := (codes < 0) & ~missing):
                return np.where(missing, np.nan, codes)
            raise DataError(
                f"Column {self.column!r} never has the level {show(levels[unknown][0])!r}. "
                f"Its levels are {', '.join(map(str, self.labels))}; the reference must be coded 0."
            )
        try:
            return np.where(missing, np.nan, levels).astype(float)
        except (TypeError, ValueError):
            raise SpecificationError(
                f"The treatment is numeric, so {levels.ravel()[0]!r} is not one of its levels."
            ) from None

    def name(self, code: float) -> str:
        """One coded level, for a message."""
        return show(code if self.labels is None else self.labels[int(code)])

    def recorded(self, coded: np.ndarray) -> np.ndarray | pd.Categorical:
        """Coded levels as the user's column would hold them."""
        if self.labels is not None:
            return pd.Categorical.from_codes(np.nan_to_num(coded).astype(int), self.labels)
        return 1.0 - coded if self.is_adherence else coded

    def columns(self, coded: np.ndarray) -> dict[str, np.ndarray | pd.Categorical]:
        """`recorded`, under the name of each treatment column."""
        return {x.column: x.recorded(own) for x, own in self.apart(coded) if x.column is not None}

    def apart(self, coded: np.ndarray) -> list[tuple[TreatmentCoding, np.ndarray]]:
        """The coding and the coded values of each treatment."""
        return [(self, coded)]


@dataclasses.dataclass(frozen=True)
class JointCoding(TreatmentCoding):
    """Of several treatments. The `labels` are all the combinations of their `levels`."""

    parts: tuple[TreatmentCoding, ...]
    levels: tuple[np.ndarray, ...]  # coded, of each part

    @classmethod
    def of(
        cls, name: str, parts: tuple[TreatmentCoding, ...], levels: tuple[np.ndarray, ...]
    ) -> JointCoding:
        names = ([part.name(x) for x in own] for part, own in zip(parts, levels, strict=True))
        labels = pd.Index([f"({', '.join(each)})" for each in itertools.product(*names)])
        return cls(name, False, labels, parts, levels)

    def split(self, coded: np.ndarray) -> list[np.ndarray]:
        """Each treatment's own coded values."""
        places = np.unravel_index(np.nan_to_num(coded).astype(int), tuple(map(len, self.levels)))
        pairs = zip(self.levels, places, strict=True)
        return [np.where(np.isnan(coded), np.nan, own[place]) for own, place in pairs]

    def joined(self, values: Sequence[np.ndarray]) -> np.ndarray:
        """The reverse of `split`."""
        coded = np.zeros(np.shape(values[0]))
        for part, levels, own in zip(self.parts, self.levels, values, strict=True):
            if np.any(unknown := ~np.isin(own, levels) & ~np.isnan(own)):
                raise DataError(
                    f"The regime sets {part.column!r} to {part.name(own[unknown][0])}, a level "
                    f"that is never observed. Its levels are {', '.join(map(part.name, levels))}."
                )
            coded = coded * len(levels) + np.searchsorted(levels, own) + 0 * own
        return coded

    def apart(self, coded: np.ndarray) -> list[tuple[TreatmentCoding, np.ndarray]]:
        return list(zip(self.parts, self.split(coded), strict=True))
