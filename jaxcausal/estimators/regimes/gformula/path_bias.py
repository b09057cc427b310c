"""The bias function along simulated paths; see `processes.confounding.bias`.

The natural treatment is averaged over, and not drawn, so the paths are those of eta = 0.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.scores import ByParameter
from jaxcausal.estimators.regimes.gformula.simulated_regime import Chances, UsualCare
from jaxcausal.processes.confounding.bias import IMPOSSIBLE, Possible


@dataclasses.dataclass(frozen=True)
class SimulatedBias:
    """The values of eta are the last of the simulation's parameters."""

    terms: PathTerms
    natural: NaturalValue
    is_drawn: bool  # the regime reads the natural value, which each path therefore has
    possible: Possible | None
    horizon: int

    @property
    def size(self) -> int:
        return len(self.terms.encoder.names)

    def require_possible(self, theta: np.ndarray, outputs: np.ndarray) -> None:
        """`outputs` are the mean, or the chance of the event in each period."""
        if self.possible is None or not theta[-self.size :].any():
            return
        if not self.possible.holds(outputs[: self.horizon + 1].sum(), self.horizon):
            raise ConvergenceError(IMPOSSIBLE)


class PathBias:
    """On one batch: the `total` shift of each path's outcome, or log factor of its risk."""

    def __init__(self, bias: SimulatedBias, theta: np.ndarray, size: int) -> None:
        self._bias, self._theta = bias, theta
        self.total = np.zeros(size)
        self.slopes: ByParameter = {}  # of the total

    def open(self, paths: Paths) -> None:
        """Read the period's past, before the regime sets its treatment."""
        bias, natural = self._bias, self._bias.natural
        self._columns = bias.terms.columns(paths)
        self.g = self._theta[-bias.size :] @ self._columns
        self._law = natural.law if paths.period and not bias.is_drawn else None
        if self._law is not None:
            assert natural.permanent is not None
            self._chances = UsualCare(self._law, natural.permanent).chances(paths, self._theta)
            self._levels = self._law.levels[:, None]
            return
        had = paths.treatment if bias.is_drawn else paths.last_treatment
        own = had[natural.coding.column] if paths.period else natural.first[paths.subjects]
        self._chances = Chances(np.ones((1, paths.size)), np.zeros(0), np.zeros(0))
        self._levels = own[None]

    def shift(self, paths: Paths, given: np.ndarray) -> None:
        """For a measured outcome, once the paths are `given` this treatment."""
        gaps = self._levels - given
        gap = (self._chances.chance * gaps).sum(axis=0)
        self._add(paths, self.g * gap, gap, self.g * gaps)

    def multiply(self, paths: Paths, given: np.ndarray) -> None:
        """The same for a risk."""
        gaps = self._levels - given
        ratios = np.exp(np.minimum(self.g * gaps, 300.0))
        factor = (self._chances.chance * ratios).sum(axis=0)
        gap = (self._chances.chance * ratios * gaps).sum(axis=0) / factor
        self._add(paths, np.log(factor), gap, ratios / factor)

    def _add(
        self, paths: Paths, value: np.ndarray, in_g: np.ndarray, in_chances: np.ndarray
    ) -> None:
        """A period's part of the total, with its slopes in g and in each natural level's chance."""
        self.total = self.total + value
        first = len(self._theta) - self._bias.size
        slopes = dict(enumerate(self._columns * in_g, first))
        if self._law is not None:
            coefficients, extras = self._law.positions(paths.period, len(paths.baseline.periods))
            by_predictor = (self._chances.slopes * in_chances).sum(axis=1)
            for positions, slope in zip(coefficients, by_predictor, strict=False):
                slopes |= dict(zip(positions, self._chances.design * slope, strict=True))
            slopes |= dict(zip(extras, by_predictor[len(coefficients) :], strict=False))
        self.slopes |= {key: self.slopes.get(key, 0.0) + x for key, x in slopes.items()}
