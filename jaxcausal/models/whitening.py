"""The change of basis that makes a design's columns orthonormal and zeroes the redundant ones."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxcausal.engine.devices import Hosts, for_blocks


def _triangle(
    columns: np.ndarray, centres: np.ndarray, group: np.ndarray | None, hosts: Hosts
) -> np.ndarray:
    """R with R'R = X'X, once centred. Cholesky serves unless the columns are nearly dependent."""

    def of_blocks(function: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        def one(rows: slice) -> np.ndarray:
            return function(
                _centred(columns[:, rows], centres, None if group is None else group[rows])
            )

        return [np.zeros((len(columns),) * 2), *for_blocks(one, (columns.shape[1], 1))]

    gram = hosts.total(sum(of_blocks(lambda x: x @ x.T)))
    norms = np.sqrt(np.diag(gram))
    live = np.ix_(norms > 0, norms > 0)
    try:
        factor = np.linalg.cholesky(gram[live] / np.outer(norms, norms)[live]).T
        if np.diag(factor).min(initial=1) > 1e-3:
            triangle = np.zeros_like(gram)
            triangle[live] = factor
            return triangle * norms
    except np.linalg.LinAlgError:
        pass
    parts = of_blocks(lambda x: np.asarray(np.linalg.qr(x.T, mode="r")))
    return np.asarray(np.linalg.qr(hosts.joined(np.concatenate(parts)), mode="r"))


@dataclasses.dataclass(frozen=True, eq=False)
class Whitening:
    """z = transform' (x - centres[group]). A column that earlier ones determine is not `kept`."""

    centres: np.ndarray  # groups by columns
    counts: np.ndarray  # rows in each group
    transform: np.ndarray
    kept: np.ndarray
    relations: np.ndarray  # combinations of centred columns that vanish on the fitted rows
    sizes: np.ndarray  # root mean square of each centred column

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        hosts: Hosts,
        *,
        centre: np.ndarray,
        group: np.ndarray | None = None,
        groups: int = 1,
    ) -> Whitening:
        """Learn from columns by rows. The columns marked in `centre` lose their group's mean."""
        width, length = columns.shape
        if group is None:
            counts, sums = np.array([length]), columns.sum(axis=1)[None]
        else:
            counts = np.bincount(group, minlength=groups)
            sums = np.reshape([np.bincount(group, c, groups) for c in columns], (width, groups)).T
        counts, sums = hosts.total(counts), hosts.total(sums)
        centres = sums / np.maximum(counts, 1)[:, None] * centre
        rows = max(counts.sum(), 1)
        triangle = _triangle(columns, centres, group, hosts) / np.sqrt(rows)
        sizes = np.linalg.norm(triangle, axis=0)
        noise = np.maximum(1e-9 * sizes, 5e-14 * np.sqrt(counts @ centres**2 / rows))
        transform, relations = np.zeros((width, width)), np.zeros((width, width))
        basis = np.zeros_like(triangle)
        for j in range(width):
            combination, residual = np.eye(1, width, j)[0], triangle[:, j]
            for _ in range(2):  # orthogonalising twice removes the rounding error of the first
                overlap = basis.T @ residual
                combination, residual = (
                    combination - transform @ overlap,
                    residual - basis @ overlap,
                )
            size = np.linalg.norm(residual)
            if size > max(noise[j], 5e-14 * np.abs(combination) @ sizes):
                transform[:, j], basis[:, j] = combination / size, residual / size
            else:
                relations[:, j] = combination
        return cls(centres, counts, transform, np.diag(transform) != 0, relations, sizes)

    def apply(self, columns: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
        return np.dot(self.transform.T, _centred(columns, self.centres, group))

    @property
    def units(self) -> np.ndarray:
        """From coefficients of z to those of x, where there is one group and no redundancy."""
        units = self.transform.copy()
        units[0] -= self.centres[0] @ units  # nothing is centred unless the intercept is first
        return units

    def beyond(self, columns: np.ndarray, group: np.ndarray | None = None) -> np.ndarray:
        """Columns by rows: where a prediction needs a coefficient that was not estimable."""
        result = np.zeros(columns.shape, bool)
        if not self.kept.all():
            relations = self.relations[:, ~self.kept].T
            scale = np.abs(relations) @ (self.sizes + 1e-6 * np.abs(self.centres).max(axis=0))
            left = relations @ _centred(columns, self.centres, group)
            result[~self.kept] = np.abs(left) > 1e-6 * scale[:, None]
        return result

    def first_unestimable(
        self, columns: np.ndarray, group: np.ndarray | None = None
    ) -> tuple[int, int] | None:
        """A coefficient that a prediction needs and lacks, and that row; or None.

        With `group`, the groups' intercepts come first among the coefficients.
        """
        if group is not None and (empty := self.counts[group] == 0).any():
            return int(group[empty.argmax()]), int(empty.argmax())
        terms, rows = np.nonzero(self.beyond(columns, group))
        skipped = 0 if group is None else len(self.counts)
        return (skipped + int(terms[0]), int(rows[0])) if len(terms) else None


def _centred(columns: np.ndarray, centres: np.ndarray, group: np.ndarray | None) -> np.ndarray:
    if group is None:
        return columns - centres.T
    centred = np.empty(columns.shape)
    for own, column, centre in zip(centred, columns, centres.T, strict=True):
        np.subtract(column, centre.take(group), out=own)
    return centred
