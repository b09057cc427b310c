"""Sandwich covariances among several paths: at each time, and across a few sampled times."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import numpy as np
from scipy import sparse

from jaxcausal.engine.spans import FactoredPath

MOST_VALUES = 2**19  # units times the sampled times at which influence functions are spelled out
FEWEST_SPELLED = 6


class PathInfluence(Protocol):
    """The influence function of a path, summed within the study's independent units."""

    @property
    def involved(self) -> np.ndarray:
        """Marks the units that have any."""

    def same_time(self, other: Self) -> np.ndarray:
        """The covariance with another path at each chosen time."""

    def across(self, other: Self, sampled: np.ndarray) -> np.ndarray:
        """The same between any two of these, which are positions among the chosen times."""

    def at(self, sampled: np.ndarray) -> np.ndarray:
        """Units by those times."""


def _by_unit(units: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """Sums of the subjects' rows."""
    if not values.size:
        return np.zeros((count, values.shape[1]))
    members = np.arange(len(units))
    return sparse.csr_array((np.ones(len(units)), (units, members)), (count, len(units))) @ values


class DenseInfluence:
    """From a column for each distinct value. `column` says which each chosen time has."""

    def __init__(
        self, influence: np.ndarray, column: np.ndarray, units: np.ndarray, count: int
    ) -> None:
        self._values, self._column = _by_unit(units, count, influence), column
        self.involved = np.bincount(units, minlength=count) > 0

    def same_time(self, other: Self) -> np.ndarray:
        new = np.append(True, (np.diff(self._column) != 0) | (np.diff(other._column) != 0))
        pairs = self.at(np.flatnonzero(new)), other.at(np.flatnonzero(new))
        return np.einsum("it,it->t", *pairs)[np.cumsum(new) - 1]

    def across(self, other: Self, sampled: np.ndarray) -> np.ndarray:
        return self.at(sampled).T @ other.at(sampled)

    def at(self, sampled: np.ndarray) -> np.ndarray:
        return self._values.take(self._column[sampled], axis=1)


class FactoredInfluence:
    """From a `FactoredPath`, with no array of units by all times."""

    def __init__(
        self, path: FactoredPath, chosen: np.ndarray, units: np.ndarray, count: int
    ) -> None:
        real = np.flatnonzero(path.jumps[-1])
        self._unit, self._position = units[path.subject[real]], path.position[real]
        self._jumps, self._chosen, self._count = path.jumps.take(real, axis=1), chosen, count
        self._size = path.shape.shape[1]
        self._shape, self._basis = (x.take(chosen, axis=1) for x in (path.shape, path.basis))
        self._loadings = _by_unit(units, count, path.loadings.T)
        self.involved = np.bincount(units, minlength=count) > 0

    def same_time(self, other: Self) -> np.ndarray:
        total = self._own_parts(other)
        if self._basis.size and other._basis.size:
            total += (self._basis * (self._loadings.T @ other._loadings @ other._basis)).sum(axis=0)
        return total + self._own_with_models(other) + other._own_with_models(self)

    def across(self, other: Self, sampled: np.ndarray) -> np.ndarray:
        mine, spread = self._binned(sampled)
        theirs, other_spread = (mine, spread) if other is self else other._binned(sampled)
        basis, other_basis = self._basis[:, sampled], other._basis[:, sampled]
        with_own = (mine.T @ theirs) @ other_spread + (mine.T @ other._loadings) @ other_basis
        with_models = (theirs.T @ self._loadings).T @ other_spread
        with_models += self._loadings.T @ other._loadings @ other_basis
        return spread.T @ with_own + basis.T @ with_models

    def at(self, sampled: np.ndarray) -> np.ndarray:
        binned, spread = self._binned(sampled)
        own = binned @ spread
        return own + self._loadings @ self._basis[:, sampled] if self._basis.size else own

    def _binned(self, sampled: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The own part at the sampled times, as a product: each unit's jumps since the last."""
        terms, bins = len(self._jumps), len(sampled) + 1
        steps = np.bincount(self._chosen[sampled] + 1, minlength=self._size)
        values, position, starts = self._by_units
        column = (np.cumsum(steps, dtype=np.int32) * np.int32(terms)).take(position)
        column = np.stack([column + np.int32(k) for k in range(terms)], axis=1).ravel()
        entries = (values, column, starts * np.int32(terms))
        so_far = np.arange(bins)[:, None, None] <= np.arange(len(sampled))
        spread = (so_far * self._shape[:, sampled]).reshape(bins * terms, -1)
        return sparse.csr_array(entries, (self._count, bins * terms)), spread

    @functools.cached_property
    def _by_units(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The jumps' terms and their positions in order of unit, and where each unit's begin."""
        order, counts = _order(self._unit), np.bincount(self._unit, minlength=self._count)
        starts = np.append(0, np.cumsum(counts)).astype(np.int32)
        return np.stack(list(self._jumps[:, order]), axis=1).ravel(), self._position[order], starts

    def _own_parts(self, other: Self) -> np.ndarray:
        """sum_i u_i u_i' changes only at a jump, and so is a running total of those changes."""
        unit, position, mine, theirs = self._unit, self._position, self._jumps, other._jumps
        if other is not self:
            unit, position = np.append(unit, other._unit), np.append(position, other._position)
            mine = np.pad(mine, ((0, 0), (0, len(other._unit))))
            theirs = np.pad(theirs, ((0, 0), (len(self._unit), 0)))
        order = _order(unit.astype(np.int64) * self._size + position)
        unit, position = unit[order], position[order].astype(np.intp)
        opens = np.append(True, unit[1:] != unit[:-1])[: len(unit)]
        first = np.flatnonzero(opens)[np.cumsum(opens) - 1]

        def before_and_after(jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            before = np.cumsum(jumps, axis=1) - jumps
            before -= before.take(first, axis=1)
            return before, before + jumps

        u, u_after = before_and_after(mine[:, order])
        v, v_after = (u, u_after) if other is self else before_and_after(theirs[:, order])
        total = np.zeros(len(self._chosen))
        for k, m in itertools.product(range(len(u)), range(len(v))):
            if other is not self or k <= m:
                changes = np.bincount(position, u_after[k] * v_after[m] - u[k] * v[m], self._size)
                term = np.cumsum(changes)[self._chosen] * self._shape[k] * other._shape[m]
                total += 2 * term if other is self and k < m else term
        return total

    def _own_with_models(self, other: Self) -> np.ndarray:
        total = np.zeros(len(self._chosen))
        for jumps, shape in zip(self._jumps, self._shape, strict=True) if other._basis.size else ():
            by_time = sparse.csr_array(
                (jumps, (self._position, self._unit)), (self._size, self._count)
            )
            running = np.cumsum(by_time @ other._loadings, axis=0)[self._chosen]
            total += shape * np.einsum("tr,rt->t", running, other._basis)
        return total


def by_subject(path: FactoredPath, positions: np.ndarray) -> np.ndarray:
    """The influence function at some rising positions: subjects by those."""
    count = path.loadings.shape[1]
    return FactoredInfluence(path, positions, np.arange(count), count).at(np.arange(len(positions)))


def through_knots(
    path: FactoredPath, knots: np.ndarray, influence: np.ndarray, *, rises: bool = True
) -> FactoredPath:
    """Complete a path's influence, given the whole of it at the knots: subjects by knots.

    What the subjects' own parts leave is taken as linear between two knots: in the path's value if
    that only `rises`, and otherwise in the position.
    """
    own = path._replace(loadings=path.loadings[:0], basis=path.basis[:0])
    level = np.fmax.accumulate(np.nan_to_num(path.values)) if rises else np.arange(len(path.values))
    basis = np.array([np.interp(level, level[knots], unit) for unit in np.eye(len(knots))])
    basis[:, knots] = np.eye(len(knots))  # even where two knots have one value
    return own._replace(loadings=(influence - by_subject(own, knots)).T, basis=basis)


def _order(keys: np.ndarray) -> np.ndarray | slice:
    return slice(None) if np.all(keys[1:] >= keys[:-1]) else np.argsort(keys, kind="stable")


Influence = TypeVar("Influence", bound=PathInfluence)


class CombinedPath(NamedTuple):
    variance: np.ndarray  # at every chosen time
    covariance: np.ndarray  # among the sampled ones
    influence: np.ndarray  # units by those of them that are `spelled`


class PathCovariance:
    """The covariances of each pair of paths, from which follow those of any function of them."""

    def __init__(self, paths: Sequence[Influence], sampled: np.ndarray) -> None:
        self.sampled, self._units = sampled, len(paths[0].involved)
        count = min(len(sampled), max(FEWEST_SPELLED, MOST_VALUES // self._units))
        self.spelled = np.linspace(0, len(sampled) - 1, count).round().astype(int)
        self._influence = [np.asfortranarray(path.at(sampled[self.spelled])) for path in paths]
        self._pairs = {
            (i, j): (one.same_time(other), one.across(other, sampled))
            for (i, one), (j, other) in itertools.combinations_with_replacement(enumerate(paths), 2)
            if np.any(one.involved & other.involved)
        }

    def of(self, slopes: np.ndarray) -> CombinedPath:
        """Of a function of the paths at each time, given its slopes: paths by chosen times."""
        used, at = np.flatnonzero(slopes.any(axis=1)).tolist(), slopes[:, self.sampled]
        variance, covariance = np.zeros(slopes.shape[1]), np.zeros((len(self.sampled),) * 2)
        for (i, j), (same_time, across) in self._pairs.items():
            if i in used and j in used:
                variance += (1 + (i != j)) * slopes[i] * slopes[j] * same_time
                block = np.outer(at[i], at[j]) * across
                covariance += block if i == j else block + block.T
        influence = np.zeros((self._units, len(self.spelled)), order="F")
        for i in used:
            influence += self._influence[i] * at[i, self.spelled]
        return CombinedPath(np.maximum(variance, 0.0), covariance, influence)
