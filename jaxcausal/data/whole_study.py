"""Questions about the whole study, asked of the subjects that one host holds."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.engine.devices import Devices, Hosts
from jaxcausal.models.whitening import Whitening


class WholeStudy:
    """Answers "does anyone ...?" and "how many ...?" for all subjects, wherever their rows are.

    A decision taken from the data must go through these methods. Then a fit that is spread over
    several processes decides alike in each, and an estimator need not know that it is spread.
    """

    @property
    def hosts(self) -> Hosts:
        raise TypeError(f"{type(self).__name__} does not say where its subjects are")

    @property
    def devices(self) -> Devices:
        """The fewest devices on which a further model can be fitted to all these subjects."""
        return Devices.chosen("all" if self.hosts.count > 1 else None)

    def any(self, mask: Any) -> bool:
        """Whether any subject or row is marked."""
        return self.hosts.any(mask)

    def count(self, mask: np.ndarray) -> int:
        """How many subjects or rows are marked."""
        return int(self.hosts.total(np.count_nonzero(mask)))

    def total(self, partial_sum: Any) -> Any:
        """A sum over subjects, given the sum over those at hand."""
        return self.hosts.total(partial_sum)

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """The sum over subjects of a mask or of values that are subjects by periods."""
        if values.dtype == bool:  # bytes add several times as fast, and hold the sum of 255
            grouped, rest = np.split(values, [len(values) - len(values) % 255])
            grouped = grouped.view(np.uint8).reshape(255, len(grouped) // 255, *values.shape[1:])
            values = np.concatenate([grouped.sum(axis=0, dtype=np.uint8), rest], dtype=np.int64)
        return self.hosts.total(values.sum(axis=0))

    def least(self, values: np.ndarray) -> np.ndarray:
        """The minimum over subjects, who lie along the first axis."""
        return np.min(self.hosts.gather(values.min(axis=0)), axis=0)

    def greatest(self, values: np.ndarray) -> np.ndarray:
        """The maximum over subjects, who lie along the first axis."""
        return np.max(self.hosts.gather(values.max(axis=0)), axis=0)

    def everyone(self, values: np.ndarray) -> np.ndarray:
        """Every subject's value, end to end. Not for arrays with a value per row."""
        return self.hosts.joined(values)

    def distinct(self, values: np.ndarray, most: int | None = None) -> np.ndarray:
        """The distinct values in order. With `most`, the search may stop once it has that many."""
        return np.unique(self.hosts.joined(np.asarray(pd.unique(values))[:most]))

    def moments(self, values: np.ndarray) -> tuple[float, float]:
        """The mean and the standard deviation (1 if there is no spread), for scaling."""
        count, total = self.total(np.array([values.size, values.sum()]))
        mean = total / max(count, 1)
        spread = np.sqrt(self.total(((values - mean) ** 2).sum()) / max(count, 1))
        return float(mean), float(spread) or 1.0

    def extent(self, values: np.ndarray) -> tuple[float, float]:
        """The least and the greatest value. Missing values are passed over."""
        known = values[~np.isnan(values)]
        ends = np.array(self.hosts.gather((known.min(initial=np.inf), known.max(initial=-np.inf))))
        return ends[:, 0].min(), ends[:, 1].max()

    def whitening(self, columns: np.ndarray, centre: np.ndarray) -> Whitening:
        """The orthonormal basis of columns by rows. Those marked in `centre` lose their mean."""
        return Whitening.of(columns, self.hosts, centre=centre)
