"""A fitted model as the simulation uses it: from paths to design rows, predictors and values."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from jaxcausal.columns import first
from jaxcausal.errors import ConvergenceError, IdentificationError
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.rows import Values
from jaxcausal.models.laws import Law
from jaxcausal.models.whitening import Whitening


@dataclasses.dataclass(frozen=True)
class FittedLaw(PathTerms):
    """All that is needed of a `Law` to predict or draw from it, without the data."""

    column: str
    family: str
    whitening: Whitening
    terms: tuple[str, ...]
    intercepts: int  # one per period, or none
    predictors: int
    size: int
    separate: bool
    origin: float
    unit: float
    levels: Any  # the value of each code, if the law is categorical
    start: int = 0  # of its parameters among all

    @classmethod
    def of(cls, law: Law, column: str, encoder: Encoder, levels: Any) -> FittedLaw:
        return cls(
            name=law.design.name,
            column=column,
            family=law.family,
            encoder=encoder,
            whitening=law.design.whitening,
            terms=law.design.terms,
            intercepts=law.design.intercepts,
            predictors=law.predictors,
            size=law.size,
            separate=law.separate,
            origin=float(law.origin),
            unit=float(law.unit),
            levels=levels,
        )

    def positions(self, period: int, periods: int) -> tuple[np.ndarray, np.ndarray]:
        """Where the period's coefficients (predictors by design rows) and extras are in theta."""
        width = self.intercepts + len(self.whitening.kept)
        terms = np.arange(self.intercepts, width)
        terms = np.append(period, terms) if self.intercepts else terms
        coefficients = width * np.arange(self.predictors)[:, None] + terms
        extras = np.arange(self.predictors * width, self.size)
        return self.start + coefficients, self.start + (
            extras[period::periods] if self.separate else extras
        )

    def predict(
        self, paths: Paths, theta: np.ndarray, needed: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The design rows, the linear predictors and the extras in the paths' current period.

        Paths that are not `needed` get arbitrary values, and are not checked.
        """
        coefficients, extras = self.positions(paths.period, len(paths.baseline.periods))
        if needed is None or needed.any():
            design = self._design(paths, needed)
        else:
            design = np.zeros((coefficients.shape[1], paths.size))
        own, skip = theta[coefficients], int(bool(self.intercepts))
        own[:, skip:] = own[:, skip:] @ self.whitening.transform.T
        return design, own @ design, theta[extras]

    def to_own_scale(self, gradient: np.ndarray) -> None:
        """Turn slopes in the coefficients of the design rows into slopes in theta, in place."""
        width = self.intercepts + len(self.whitening.kept)
        for first_term in self.start + self.intercepts + width * np.arange(self.predictors):
            terms = slice(first_term, first_term + len(self.whitening.kept))
            gradient[:, terms] = gradient[:, terms] @ self.whitening.transform

    def values(self, response: np.ndarray, paths: Paths) -> Values:
        """Drawn responses on the column's own scale."""
        if self.levels is not None:
            return self.levels[response]
        if not np.abs(response).max() < 1e100:
            raise ConvergenceError(
                f"The simulation of {self.column!r} explodes (see "
                f"{paths.where(first(~(np.abs(response) < 1e100)))}): its model feeds large values "
                f"back into larger ones. Use a term that grows more slowly, such as "
                f"log1p(lag({self.column})), or state its bounds=."
            )
        return self.origin + self.unit * response

    def _design(self, paths: Paths, needed: np.ndarray | None) -> np.ndarray:
        """Centred columns by paths. The period's own intercept, if there is one, is first.

        It is much cheaper to transform the coefficients than to make these columns orthonormal.
        """
        skip, whitening = int(bool(self.intercepts)), self.whitening
        design, group = self.columns(paths, needed), paths.period * skip
        if not whitening.kept.all() or not whitening.counts[group]:
            self._require_estimable(design[skip:], paths)
        design[skip:] -= whitening.centres[group, :, None]
        return design

    def _require_estimable(self, columns: np.ndarray, paths: Paths) -> None:
        group = np.full(paths.size, paths.period) if self.intercepts else None
        if found := self.whitening.first_unestimable(columns, group):
            raise IdentificationError(
                f"The {self.name} model must predict for {paths.where(found[1])}, but the rows on "
                f"which it is fitted say nothing about its term {self.terms[found[0]]}. Remove the "
                "term, or choose a regime nearer to what was observed."
            )
