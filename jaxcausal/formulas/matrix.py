"""From a formula and a set of rows to the `Design` that compiled code uses."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from jaxcausal.columns import Where, first
from jaxcausal.engine.devices import Hosts, for_blocks, is_large, zeros_with_room
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.models.design import Design, LeanDesign
from jaxcausal.models.whitening import Whitening


@dataclasses.dataclass(frozen=True)
class Matrix:
    """A formula's columns on the cells marked in `rows`, in order of subject and then period."""

    model: str
    columns: np.ndarray  # columns by cells
    names: tuple[str, ...]
    rows: np.ndarray  # subjects by periods
    where: Where  # of a cell
    hosts: Hosts
    intercepts: tuple[str, ...] = ()  # the names of the per-period intercepts, if it has them

    def dense(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Columns by subjects by periods, zero outside the rows."""
        columns = self.columns if columns is None else columns
        dense = np.zeros((len(columns), *self.rows.shape))
        for target, column in zip(dense, columns, strict=True):
            target[self.rows] = column
        return dense

    def design(
        self, fit: np.ndarray | None = None, *, full_rank: bool = False, paddable: bool = False
    ) -> Design:
        """The design fitted on the rows in `fit` (by default all), and predicting on all.

        A `full_rank` design holds structural parameters, so a redundant column is an error. A
        `paddable` one may be given spare columns.
        """
        fit = self.rows if fit is None else fit & self.rows
        if not self.hosts.any(fit):
            raise IdentificationError(f"No rows are left on which to fit the {self.model} model.")
        if not self.names and not self.intercepts:
            raise SpecificationError(f"The {self.model} model has no terms. Use '1' for none.")
        chosen, group = fit[self.rows], self._group()
        everything = chosen.all()
        intercept = self.names[:1] == ("Intercept",) and not self.intercepts
        centre = np.full(len(self.names), intercept or bool(self.intercepts))
        centre[: int(intercept)] = False
        whitening = Whitening.of(
            self.columns if everything else self.columns[:, chosen],
            self.hosts,
            centre=centre,
            group=group if group is None or everything else group[chosen],
            groups=len(self.intercepts),
        )
        if full_rank and not whitening.kept.all():
            raise IdentificationError(
                f"The {self.model} term {self.names[first(~whitening.kept)]} is not identified: on "
                "the rows that carry information about it, it is zero or a combination of the "
                "terms before it. Remove it."
            )
        if self.hosts.any(not everything):
            self._require_estimable(whitening)
        build: Callable[..., Design]
        lean: Callable[..., Design] = LeanDesign
        spares_memory = self.hosts.count == 1 and is_large(self.rows.size)
        if paddable and spares_memory and intercept and everything:
            build = functools.partial(lean, varying=self._laid_out(whitening, group, skip=1))
            paddable = False
        else:
            build = functools.partial(Design, columns=self._laid_out(whitening, group))
        return build(
            rows=fit,
            transform=whitening.transform,
            centres=whitening.centres,
            shares=whitening.counts / self.hosts.total(len(fit)),
            name=self.model,
            per_period=bool(self.intercepts),
            intercept=intercept,
            terms=self.intercepts + self.names,
            whitening=whitening,
            paddable=paddable,
        )

    def like(self, design: Design) -> Design:
        """These columns in the basis of a fitted design, for predictions from its coefficients."""
        self._require_estimable(design.whitening)
        return design.on_rows(self._laid_out(design.whitening, self._group()), self.rows)

    def _laid_out(
        self, whitening: Whitening, group: np.ndarray | None, skip: int = 0
    ) -> np.ndarray:
        """`dense` in the orthonormal basis, less the first `skip` columns."""
        dense = zeros_with_room((len(self.columns) - skip, *self.rows.shape), 1)
        firsts = np.append(0, np.einsum("it->i", self.rows, dtype=np.int32).cumsum())

        def lay_out(subjects: slice) -> None:
            cells, first = self.rows[subjects], firsts[subjects.start]
            own = slice(first, first + np.count_nonzero(cells))
            white = whitening.apply(self.columns[:, own], None if group is None else group[own])
            for target, column in zip(dense[:, subjects], white[skip:], strict=True):
                target[cells] = column

        for_blocks(lay_out, self.rows.shape)
        return dense

    def _group(self) -> np.ndarray | None:
        if not self.intercepts:
            return None
        return np.tile(np.arange(self.rows.shape[1]), len(self.rows))[self.rows.ravel()]

    def _require_estimable(self, whitening: Whitening) -> None:
        if whitening.kept.all() and whitening.counts.all():
            return
        if found := whitening.first_unestimable(self.columns, self._group()):
            raise IdentificationError(
                f"The {self.model} model must predict for {self.where(found[1])}, but the rows on "
                f"which it is fitted say nothing about its term "
                f"{(self.intercepts + self.names)[found[0]]}. Remove the term, or merge its rare "
                "levels."
            )
