"""The likelihood-ratio gradient of a simulated mean, with control variates.

Each draw has a score s, and residuals u with mean zero given the past. For any coefficients c,

    mean = E[Y - c'u],    gradient = E[s (Y - c'u - b)] + c' E[Cov(u, s | past)] + E[dY / dtheta],

where b is the mean of the subject's other pairs of paths. The covariance is known exactly, and c is
fitted by least squares. When Y is linear in normal draws, nothing random is left.
"""

from __future__ import annotations

import numpy as np

from jaxcausal.estimators.regimes.gformula.draws import Draw
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.paths import Paths

PATHS_PER_CONTROL = 20
MOST_CONTROLS = 400


class ScoreAccumulator:
    """The draws of one batch, whose paths are laid out as mirror images by groups by pairs.

    Without `weights`, one for each path, only the mean is wanted.
    """

    def __init__(self, shape: tuple[int, int, int], size: int, weights: np.ndarray | None) -> None:
        self._shape, self._weights, self.gradient = shape, weights, np.zeros(size)
        self._residuals: list[np.ndarray] = []
        self._scores: dict[int, np.ndarray] = {}  # by parameter, summed over periods
        self._slopes: list[tuple[np.ndarray, slice, np.ndarray]] = []

    def enter(
        self, drawn: Draw, fitted: FittedLaw | None, design: np.ndarray, paths: Paths
    ) -> None:
        """Record a draw, from a fitted model or (without a `fitted`) a known law."""
        rows = slice(len(self._residuals), len(self._residuals) + len(drawn.residual))
        self._residuals += list(drawn.residual)
        if fitted is None or self._weights is None:
            return
        coefficients, extras = fitted.positions(paths.period, len(paths.baseline.periods))
        for k, positions in enumerate([*coefficients, *extras[:, None]]):
            columns = design if k < len(coefficients) else np.ones((1, paths.size))
            for position, column in zip(positions, columns, strict=True):
                self._scores[position] = self._scores.get(position, 0.0) + drawn.score[k] * column
            self._slopes.append((positions, rows, columns @ (drawn.slope[k] * self._weights).T))

    def direct(
        self, slopes: np.ndarray, fitted: FittedLaw, design: np.ndarray, paths: Paths
    ) -> None:
        """Add the derivative of the outcome in a model's predictors and extras."""
        if self._weights is not None:
            coefficients, extras = fitted.positions(paths.period, len(paths.baseline.periods))
            weighted = slopes * self._weights
            self.gradient[coefficients] += weighted[: len(coefficients)] @ design.T
            self.gradient[extras[: len(slopes) - len(coefficients)]] += weighted[
                len(coefficients) :
            ].sum(axis=1)

    def close(self, outcome: np.ndarray) -> np.ndarray:
        """Complete the gradient, and return the adjusted outcomes as groups by pairs."""
        if not self._residuals:
            return outcome.reshape(self._shape).mean(axis=0)
        coefficients, adjusted = self._controlled(outcome)
        paths = adjusted.reshape(self._shape)
        pairs = paths.mean(axis=0)
        if self._weights is not None:
            others = (pairs.sum(axis=1, keepdims=True) - pairs) / (self._shape[2] - 1)
            residual = (paths - others).ravel() * self._weights
            for position, score in self._scores.items():
                self.gradient[position] += score @ residual
            for positions, rows, slope in self._slopes:
                self.gradient[positions] += slope @ coefficients[rows]
        return pairs

    def _controlled(self, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """c and Y - c'u. Of many residuals, those most correlated with the outcome are used."""
        grouped = outcome.reshape(self._shape)
        centred = (grouped - grouped.mean(axis=(0, 2), keepdims=True)).ravel()
        sizes = np.sqrt([u @ u for u in self._residuals])
        covariances = np.array([u @ centred for u in self._residuals]) / np.maximum(sizes, 1e-300)
        # A level that was hardly ever drawn would be fitted by a few paths, and bias the mean.
        usable = np.flatnonzero(sizes**2 >= PATHS_PER_CONTROL)
        most = min(MOST_CONTROLS, len(outcome) // PATHS_PER_CONTROL)
        chosen = usable[np.argsort(-np.abs(covariances[usable]), kind="stable")[:most]]
        coefficients = np.zeros(len(sizes))
        if not len(chosen):
            return coefficients, outcome
        controls = np.stack([self._residuals[i] for i in chosen])
        mirrors, groups, pairs = self._shape
        totals = (controls.reshape(-1, pairs) @ np.ones(pairs)).reshape(-1, mirrors, groups).sum(1)
        gram = controls @ controls.T - totals @ totals.T / (mirrors * pairs)
        scale = sizes[chosen]
        solution = np.linalg.lstsq(gram / np.outer(scale, scale), covariances[chosen], rcond=1e-10)
        coefficients[chosen] = solution[0] / scale
        return coefficients, outcome - coefficients[chosen] @ controls
