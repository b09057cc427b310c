"""The sampling design: sandwich variances, and weights for replicates."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from jaxcausal.engine.runtime import platform

# The most weights that are held at once, and the most replicates.
CPU_CHUNK, ACCELERATOR_CHUNK = (2**22, 100), (2**26, 2048)
MANY_CARRIERS = 60  # from this effective number, the sandwich's own error costs 0.25 points or less


def effective_number(shares: np.ndarray) -> np.ndarray:
    """(sum x)^2 / sum x^2 down the first axis: how many equal shares would be as concentrated."""
    shares = shares / np.maximum(shares.max(axis=0), 1e-300)
    return shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)


def _as_slice(positions: np.ndarray) -> np.ndarray | slice:
    """If they are consecutive. A slice picks them out with no copy."""
    first, consecutive = int(positions[0]), bool(np.all(np.diff(positions) == 1))
    return slice(first, first + len(positions)) if consecutive and first >= 0 else positions


@dataclasses.dataclass(frozen=True)
class Sample:
    """Which subjects were sampled together (`clusters`) and apart (`strata`), as integer codes."""

    strata: np.ndarray
    clusters: np.ndarray | None = None
    counted: np.ndarray | None = None  # marks those who carry weight, if some do not

    @property
    def size(self) -> int:
        return len(self.strata)

    @functools.cached_property
    def units(self) -> np.ndarray:
        """The independent unit of each subject, numbered from 0; -1 for one who has no weight."""
        units = np.arange(self.size) if self.clusters is None else self.clusters
        if self.counted is None:
            return units
        numbers = np.full(self.size, -1)
        numbers[self.counted] = np.unique(units[self.counted], return_inverse=True)[1]
        return numbers

    @property
    def unit_count(self) -> int:
        return int(self.units.max()) + 1

    def by_unit(self, values: np.ndarray, members: np.ndarray | None = None) -> np.ndarray:
        """Sums within clusters of values that have a row for each of `members`, by default all."""
        if self.clusters is None:
            return values
        clusters = self.clusters if members is None else self.clusters[members]
        return np.stack([np.bincount(clusters, column) for column in values.T], axis=1)

    def by_counted_unit(self, values: np.ndarray) -> np.ndarray:
        """The same for every subject's values, with a row for each of the `units`."""
        if self.counted is None:
            return self.by_unit(values)
        units = self.units[self.counted]
        return np.stack([np.bincount(units, x) for x in values[self.counted].T], axis=1)

    def covariance(self, influence: np.ndarray, members: np.ndarray | None = None) -> np.ndarray:
        """The sandwich: the sum of squares of the influence of each independent unit.

        `influence` has a row for each of the `members`, by default every subject.
        """
        influence = self.by_unit(influence, members)
        return influence.T @ influence

    @functools.cached_property
    def groups(self) -> list[np.ndarray]:
        """The units of each stratum; one group if any cluster lies in two strata."""
        stratum = np.zeros(self.unit_count, int)
        units, strata = self.units[self.units >= 0], self.strata[self.units >= 0]
        stratum[units] = strata
        if np.any(stratum[units] != strata):
            return [np.arange(self.unit_count)]
        return [np.flatnonzero(stratum == code) for code in np.unique(stratum)]

    @property
    def few_clusters(self) -> tuple[float, float]:
        """The factor by which a standard error over clusters falls short, and its df.

        They go by the clusters' sizes alone, for a step function, which refits cannot correct.
        """
        if self.clusters is None:
            return 1.0, np.inf
        sizes = np.bincount(self.units[self.units >= 0]).astype(float)
        counts = np.array([effective_number(sizes[group]) for group in self.groups])
        if counts.min() >= MANY_CARRIERS:
            return 1.0, np.inf
        counts = np.maximum(counts, 1.5)
        return float(np.sqrt(np.mean(counts / (counts - 1)))), float(np.sum(counts - 1))

    def _chunks(self, count: int) -> Iterator[range]:
        values, rows = CPU_CHUNK if platform() == "cpu" else ACCELERATOR_CHUNK
        step = int(np.clip(values // self.size, 1, rows))
        return (range(first, min(first + step, count)) for first in range(0, count, step))

    def bootstrap(self, draws: int, seed: int, *, bayesian: bool = False) -> Iterator[np.ndarray]:
        """Chunks of multinomial or Dirichlet weights, drawn over the units within strata."""
        generator, groups, units = np.random.default_rng(seed), self.groups, self.units
        places = list(map(_as_slice, groups))
        for chunk in self._chunks(draws):
            weights = np.empty((len(chunk), self.unit_count))
            for row in weights:
                for n, group in zip(map(len, groups), places, strict=True):
                    if bayesian:
                        drawn = generator.standard_exponential(n)
                        row[group] = drawn / drawn.mean()
                    else:
                        row[group] = np.bincount(generator.integers(n, size=n), minlength=n)
            yield weights[:, _as_slice(units)]

    def jackknife(self) -> Iterator[np.ndarray]:
        """Chunks of weights that leave out each unit in turn."""
        return (self.without(np.array(chunk)) for chunk in self._chunks(self.unit_count))

    def without(self, units: np.ndarray) -> np.ndarray:
        """A row of weights for each of these units, that leaves it out."""
        return (self.units[None, :] != units[:, None]).astype(float)
