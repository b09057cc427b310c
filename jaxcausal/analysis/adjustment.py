"""Adjusting any estimate from a randomised trial for baseline covariates.

Within each arm, the estimate's influence function is regressed on the covariates x. Chance has made
that arm's mean of x differ from the whole trial's, and the slopes say by how much that difference
has moved the estimate:

    adjusted = estimate - sum_a slopes_a' (mean of x in arm a - mean of x).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import SpecificationError


def require_adjustable(subjects: Subjects, bounds: bool, smooth: bool) -> None:
    if len(subjects.arms) < 2 or bounds:
        raise SpecificationError(
            "adjusted() is for an estimate that compares randomised arms. It needs data with "
            "arm=, and does not apply to bounds."
        )
    if not smooth:
        raise SpecificationError(
            "adjusted() needs an influence function, and this estimate solves a step function. "
            "Give the estimator its own covariates= or strata=, if it has them."
        )


@dataclasses.dataclass(frozen=True)
class Adjustment:
    formula: str
    subjects: Subjects
    covariates: np.ndarray  # subjects by terms, centred and orthonormal

    def applied(self, values: np.ndarray, influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The adjusted estimates and their influence functions, which allow for the slopes."""
        shares = self.subjects.weights / self.subjects.weights.sum()
        overall = shares @ self.covariates
        values, adjusted, all_slopes = values.copy(), influence.copy(), 0.0
        for members, own, response in self._arms(influence):
            mean = own @ self.covariates[members]
            x, imbalance = self.covariates[members] - mean, mean - overall
            inverse = np.linalg.pinv((own * x.T) @ x, rcond=1e-10, hermitian=True)
            slopes = inverse @ ((own * x.T) @ response)
            residuals = response - own @ response - x @ slopes
            leverage = x @ inverse @ imbalance
            values -= imbalance @ slopes
            adjusted[members] -= own[:, None] * (x @ slopes + leverage[:, None] * residuals)
            all_slopes += slopes
        return values, adjusted + shares[:, None] * ((self.covariates - overall) @ all_slopes)

    def shifts(self, influence: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What is taken from the estimates under each row of `weights`: replicates by estimates."""
        shares = weights * self.subjects.weights
        overall = shares @ self.covariates / shares.sum(axis=1, keepdims=True)
        shifts = np.zeros((len(weights), influence.shape[1]))
        for members, _, response in self._arms(influence):
            for shift, drawn, target in zip(shifts, shares[:, members], overall, strict=True):
                if not drawn.any():
                    continue  # the replicate has failed already
                mean = drawn @ self.covariates[members] / drawn.sum()
                x = self.covariates[members] - mean
                weighted = drawn * x.T
                shift += (mean - target) @ np.linalg.lstsq(
                    weighted @ x, weighted @ response, 1e-10
                )[0]
        return shifts

    def _arms(self, influence: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each arm's members, their shares of its weight, and their influence per unit of share."""
        for code in range(len(self.subjects.arms)):
            members = np.flatnonzero((self.subjects.arm == code) & (self.subjects.weights > 0))
            own = self.subjects.weights[members] / self.subjects.weights[members].sum()
            yield members, own, influence[members] / own[:, None]
