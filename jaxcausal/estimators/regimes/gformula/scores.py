"""The likelihood-ratio gradient of a simulated mean, with control variates.

Each draw has a score s, and residuals u with mean zero given the past. For any coefficients c,

    mean = E[Y - c'u],    gradient = E[s (Y - c'u - b)] + c' E[Cov(u, s | past)] + E[dY / dtheta],

where b is the mean of the subject's other pairs of paths. The covariance is known exactly, and c is
fitted by least squares. When Y is linear in normal draws, nothing random is left.

A path may give several values of Y, such as its chance of the event in each period. Each uses only
the draws that came before it.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxcausal.estimators.regimes.gformula.draws import Draw
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.paths import Paths

PATHS_PER_CONTROL = 20
MOST_CONTROLS = 400


ByParameter = dict[int, np.ndarray]  # a value for each path


class _Stage(NamedTuple):
    """The outputs that became known together, and the scores of the draws since the last ones."""

    outputs: list[int]
    scores: ByParameter


class ScoreAccumulator:
    """The draws of one batch, whose paths are laid out as mirror images by pairs by groups.

    `gradient` is outputs by parameters. Without `weights`, one for each path, only the means are
    wanted.
    """

    def __init__(
        self, shape: tuple[int, int, int], outputs: int, size: int, weights: np.ndarray | None
    ) -> None:
        self._shape, self._weights, self.gradient = shape, weights, np.zeros((outputs, size))
        self._values = np.zeros((outputs, int(np.prod(shape))))
        self._residuals: list[np.ndarray] = []
        self._preceding = np.zeros(outputs, int)  # how many residuals come before each output
        self._stages: list[_Stage] = []
        self._scores: ByParameter = {}
        self._survival: ByParameter = {}  # the slopes of its logarithm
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
        self,
        slopes: np.ndarray,
        fitted: FittedLaw,
        design: np.ndarray,
        paths: Paths,
        output: int = 0,
    ) -> None:
        """Add the derivative of an output in a model's current predictors and extras."""
        if self._weights is not None:
            coefficients, extras = fitted.positions(paths.period, len(paths.baseline.periods))
            weighted, count, gradient = slopes * self._weights, len(coefficients), self.gradient
            gradient[output, coefficients] += weighted[:count] @ design.T
            gradient[output, extras[: len(slopes) - count]] += weighted[count:].sum(axis=1)

    def survive(
        self, hazard: np.ndarray, fitted: FittedLaw, design: np.ndarray, paths: Paths
    ) -> None:
        """Every later output has the factor 1 - hazard, from this logistic model."""
        if self._weights is not None:
            (positions,), _ = fitted.positions(paths.period, len(paths.baseline.periods))
            for position, column in zip(positions, design, strict=True):
                self._survival[position] = self._survival.get(position, 0.0) - hazard * column

    def record(self, outputs: Mapping[int, np.ndarray]) -> None:
        """Take the values of some outputs, which no later draw can change."""
        rows = list(outputs)
        self._values[rows], self._preceding[rows] = list(outputs.values()), len(self._residuals)
        self._stages.append(_Stage(rows, self._scores))
        self._scores = {}
        if self._weights is not None:
            self._add(rows, self._survival, self._values[rows] * self._weights)

    def add_slopes(self, output: int, slopes: ByParameter, factor: np.ndarray | float) -> None:
        """Add derivatives of an output that are known on each path, up to this factor."""
        if self._weights is not None:
            self._add([output], slopes, (factor * self._weights)[None])

    def close(self) -> np.ndarray:
        """Complete the gradient, and return the adjusted values as outputs by pairs by groups."""
        if not self._residuals:
            return self._values.reshape(-1, *self._shape).mean(axis=1)
        coefficients, adjusted = self._controlled()
        paths = adjusted.reshape(-1, *self._shape)
        pairs = paths.mean(axis=1)
        if self._weights is not None:
            others = (pairs.sum(axis=1, keepdims=True) - pairs) / (self._shape[1] - 1)
            residual = (paths - others[:, None]).reshape(adjusted.shape)
            residual *= self._weights
            so_far: ByParameter = {}
            for outputs, scores in self._stages:
                so_far |= {key: so_far.get(key, 0.0) + score for key, score in scores.items()}
                self._add(outputs, so_far, residual[outputs])
            for positions, rows, slope in self._slopes:
                self.gradient[:, positions] += (slope @ coefficients[rows]).T
        return pairs

    def _add(self, outputs: list[int], scores: ByParameter, weighted: np.ndarray) -> None:
        for position, score in scores.items():
            self.gradient[outputs, position] += _dot(weighted, score)

    def _controlled(self) -> tuple[np.ndarray, np.ndarray]:
        """c and Y - c'u. Of many residuals, those most correlated with the total are used."""
        values = self._values
        mirrors, pairs, groups = self._shape
        grouped = values.reshape(-1, mirrors * pairs, groups)
        centred = (grouped - grouped.mean(axis=1, keepdims=True)).reshape(values.shape)
        sizes, total = np.sqrt([_dot(u, u) for u in self._residuals]), centred.sum(axis=0)
        strength = np.abs([_dot(u, total) for u in self._residuals]) / np.maximum(sizes, 1e-300)
        # A level that was hardly ever drawn would be fitted by a few paths, and bias the mean.
        usable = np.flatnonzero(sizes**2 >= PATHS_PER_CONTROL)
        most = min(MOST_CONTROLS, len(total) // PATHS_PER_CONTROL)
        chosen = np.sort(usable[np.argsort(-strength[usable], kind="stable")[:most]])
        coefficients = np.zeros((len(sizes), len(values)))
        if not len(chosen):
            return coefficients, values
        controls = np.stack([self._residuals[i] for i in chosen])
        totals = controls.reshape(-1, mirrors * pairs, groups).sum(axis=1)
        gram = controls @ controls.T - totals @ totals.T / (mirrors * pairs)
        scale, allowed = sizes[chosen, None], chosen[:, None] < self._preceding
        solution = _nested(gram / (scale * scale.T), controls @ centred.T / scale, allowed)
        coefficients[chosen] = solution / scale
        return coefficients, values - coefficients[chosen].T @ controls


def _dot(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Without BLAS, whose threads cost more than so small a product when the cores are busy."""
    return np.einsum("...i,i", rows, vector)


def _nested(gram: np.ndarray, products: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """Least squares for several responses, each on as many leading regressors as it is allowed."""
    inverse = np.tril(np.linalg.inv(np.linalg.cholesky(gram + 1e-10 * np.eye(len(gram)))))
    solution = np.zeros_like(products)
    for _ in range(2):  # the second step removes the bias of the ridge
        solution += inverse.T @ (allowed * (inverse @ (products - gram @ solution)))
    return solution
