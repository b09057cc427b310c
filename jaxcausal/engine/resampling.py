"""The sampling design: sandwich variances, and weights for replicates."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator

import numpy as np

CHUNK_VALUES = 2**22  # weights held at once


@dataclasses.dataclass(frozen=True)
class Sample:
    """Which subjects were sampled together (`clusters`) and apart (`strata`), as integer codes."""

    strata: np.ndarray
    clusters: np.ndarray | None = None

    @property
    def size(self) -> int:
        return len(self.strata)

    @property
    def units(self) -> np.ndarray:
        """The independent unit of each subject."""
        return np.arange(self.size) if self.clusters is None else self.clusters

    @property
    def unit_count(self) -> int:
        return self.size if self.clusters is None else int(self.clusters.max()) + 1

    def covariance(self, influence: np.ndarray, members: np.ndarray | None = None) -> np.ndarray:
        """The sandwich: the sum of squares of the influence of each independent unit.

        `influence` has a row for each of the `members`, by default every subject.
        """
        if self.clusters is not None:
            clusters = self.clusters if members is None else self.clusters[members]
            influence = np.stack([np.bincount(clusters, c) for c in influence.T], axis=1)
        return influence.T @ influence

    def groups(self) -> list[np.ndarray]:
        """The units of each stratum; one group if any cluster lies in two strata."""
        stratum = np.zeros(self.unit_count, int)
        stratum[self.units] = self.strata
        if np.any(stratum[self.units] != self.strata):
            return [np.arange(self.unit_count)]
        return [np.flatnonzero(stratum == code) for code in np.unique(stratum)]

    def _chunks(self, count: int) -> Iterator[range]:
        step = int(np.clip(CHUNK_VALUES // self.size, 1, 100))
        return (range(first, min(first + step, count)) for first in range(0, count, step))

    def bootstrap(self, draws: int, seed: int, *, bayesian: bool = False) -> Iterator[np.ndarray]:
        """Chunks of multinomial or Dirichlet weights, drawn over the units within strata."""
        generator, groups, units = np.random.default_rng(seed), self.groups(), self.units
        for chunk in self._chunks(draws):
            weights = np.empty((len(chunk), self.unit_count))
            for row in weights:
                for group in groups:
                    n = len(group)
                    if bayesian:
                        drawn = generator.standard_exponential(n)
                        row[group] = drawn / drawn.mean()
                    else:
                        row[group] = np.bincount(generator.integers(n, size=n), minlength=n)
            yield weights[:, units]

    def jackknife(self) -> Iterator[np.ndarray]:
        """Chunks of weights that leave out each unit in turn."""
        units = self.units
        for chunk in self._chunks(self.unit_count):
            yield (units[None, :] != np.array(chunk)[:, None]).astype(float)
