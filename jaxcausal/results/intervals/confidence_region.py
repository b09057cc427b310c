"""Joint confidence regions for two parameters, by test inversion."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy

from jaxcausal.results import plots
from jaxcausal.results.intervals.confidence import Statistic
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.wording import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True)
class ConfidenceRegion:
    """The pairs of values that a joint test does not reject, found on a grid.

    `table` has a column for each parameter, then `statistic` (chi-squared) and `accepted`. The
    region is not `bounded` if it reaches the edge of the grid. `pair in region` is exact.
    """

    parameters: tuple[str, str]
    level: float
    estimate: tuple[float, float]
    table: pd.DataFrame
    threshold: float
    _statistic: Statistic

    @classmethod
    def search(
        cls,
        statistic: Statistic,
        parameters: Sequence[str],
        centre: np.ndarray,
        covariance: np.ndarray,
        level: float,
        points: int = 25,
        df: float = np.inf,
    ) -> ConfidenceRegion:
        """Evaluate `statistic` on rows of pairs, over a grid that grows until it holds the region.

        The grid follows the axes of `covariance`, a rough guide to the region's shape.
        """
        threshold = float(scipy.special.chdtri(2, 1 - checked_level(level)))
        if np.isfinite(df):
            threshold = float(2 * scipy.special.fdtri(2, df, level))
        square = np.stack(np.meshgrid(*[np.linspace(-1, 1, points)] * 2), axis=-1).reshape(-1, 2)
        for reach in (1.7, 5, 25):
            pairs = centre + reach * np.sqrt(threshold) * square @ np.linalg.cholesky(covariance).T
            values = statistic(pairs)
            table = pd.DataFrame(pairs, columns=list(parameters))
            table = table.assign(statistic=values, accepted=values <= threshold)
            names, estimate = (parameters[0], parameters[1]), (centre[0], centre[1])
            region = cls(names, level, estimate, table, threshold, statistic)
            if region.bounded:
                break
        return region

    def _square(self, column: str) -> np.ndarray:
        return self.table[column].to_numpy().reshape(round(len(self.table) ** 0.5), -1)

    @property
    def empty(self) -> bool:
        return not self.table["accepted"].any()

    @property
    def bounded(self) -> bool:
        accepted = self._square("accepted")
        return bool(accepted.sum() == accepted[1:-1, 1:-1].sum())

    @property
    def pieces(self) -> int:
        from scipy import ndimage

        return int(ndimage.label(self._square("accepted"), np.ones((3, 3)))[1])

    def __contains__(self, pair: Sequence[float] | np.ndarray) -> bool:
        return bool(self._statistic(np.asarray(pair, float)[None])[0] <= self.threshold)

    def __repr__(self) -> str:
        title = f"{100 * self.level:g}% confidence region for {' and '.join(self.parameters)}"
        if self.empty:
            return f"{title}: empty on the grid searched"
        inside = self.table[self.table["accepted"]]
        shape = "bounded" if self.bounded else "unbounded: it reaches the edge of the search"
        lines = [f"{title}: {counted(self.pieces, 'piece')}, {shape}"]
        for name in self.parameters:
            low, high = inside[name].min(), inside[name].max()
            lines.append(f"  {name} from about {low:.3g} to {high:.3g}")
        return "\n".join(lines)

    def plot(self, ax: Axes | None = None) -> Axes:
        """The region, shaded, with the estimate."""
        ax, (x, y) = plots.axes(ax), map(self._square, self.parameters)
        distance, edge = np.sqrt(np.maximum(self._square("statistic"), 0)), np.sqrt(self.threshold)
        ax.contourf(x, y, distance, [-1, edge], colors=[plots.BLUE], alpha=0.15)
        if not self.empty:
            ax.contour(x, y, distance, [edge], colors=[plots.BLUE])
        ax.plot(*self.estimate, "o", color=plots.ORANGE)
        ax.set(xlabel=plots.plain(self.parameters[0]), ylabel=plots.plain(self.parameters[1]))
        ax.set_title(f"{100 * self.level:g}% joint confidence region", fontsize=10)
        return ax
