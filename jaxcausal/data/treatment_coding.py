"""Between the treatment as the user records it and the numbers that the models use."""

from __future__ import annotations

import dataclasses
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
