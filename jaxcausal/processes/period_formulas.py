"""A list of formulas, one for each period, as one model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxcausal.analysis.specification import S, changed
from jaxcausal.columns import show
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.matrix import Matrix
from jaxcausal.formulas.regression import PeriodFormulas
from jaxcausal.formulas.syntax import Formula
from jaxcausal.models.design import Design
from jaxcausal.wording import agreeing

KEYWORDS = ("propensity", "censoring", "competing", "outcome", "blip")


def with_period_formulas(estimator: S, data: Layout) -> S:
    """The specification with each list of formulas checked, and made a `PeriodFormulas`."""
    if not isinstance(data, Panel):
        return estimator
    changes = {}
    for name in KEYWORDS:
        if isinstance(given := getattr(estimator, name, None), list | tuple):
            require_one_for_each_period(name, given, data)
            columns = [column for column in data._frame.columns if isinstance(column, str)]
            changes[name] = PeriodFormulas([Formula.parse(x, columns, name).text for x in given])
    return changed(estimator, **changes) if changes else estimator


def require_one_for_each_period(name: str, given: Sequence[Any], data: Panel) -> None:
    if len(given) != len(periods := data._all_periods):
        raise SpecificationError(
            f"{name}= is a list of {len(given)}, but a list gives one formula for each period, and "
            f"there {agreeing(len(periods), 'is', 'are')} {len(periods)}. To use several terms in "
            "one formula, join them with +."
        )


def pooled_design(
    cohort: Cohort, model: Any, formula: Formula, rows: np.ndarray
) -> tuple[Encoder | None, Design]:
    """The design of a nuisance regression. Regimes that fit it on the same rows share it."""

    def build() -> tuple[Encoder | None, Design]:
        encoder, matrix = pooled_matrix(cohort, model, formula, rows)
        return encoder, matrix.design(paddable=True)

    texts = model.formulas if isinstance(model, PeriodFormulas) else formula.text
    return cohort.once(("design", formula.model, texts, np.packbits(rows).tobytes()), build)


def pooled_matrix(
    cohort: Cohort, model: Any, formula: Formula, rows: np.ndarray
) -> tuple[Encoder | None, Matrix]:
    """The columns of one regression over all periods. A list gives each period its own."""
    name = formula.model
    if not isinstance(model, PeriodFormulas):
        encoder, (matrix,) = cohort.matrices(formula, [(rows, None)], name, implicit=True)
        return encoder, matrix

    def matrices(text: str, cells: np.ndarray) -> list[Matrix]:
        return cohort.matrices(text, [(cells, None)], name, implicit=True, each_period=True)[1]

    return None, period_matrices(cohort, model, rows, matrices, apart=True)[0]


def period_matrices(
    cohort: Cohort,
    model: PeriodFormulas,
    rows: np.ndarray,
    build: Callable[[str, np.ndarray], Sequence[Matrix]],
    *,
    apart: bool = False,
) -> list[Matrix]:
    """What `build` makes of each period's formula and rows, joined over the periods.

    Each period has an intercept. Terms of one name share a column, unless they are kept `apart`.
    """
    built = {
        m: build(model.formulas[m], cohort.in_period(m, rows[:, m]))
        for m in np.flatnonzero(cohort.by_period(rows)).tolist()
    }
    views = zip(*built.values(), strict=True)
    return [_joined(cohort, dict(zip(built, view, strict=True)), apart) for view in views]


def _joined(cohort: Cohort, matrices: Mapping[int, Matrix], apart: bool) -> Matrix:
    rows = np.any([matrix.rows for matrix in matrices.values()], axis=0)
    period = np.nonzero(rows)[1]
    columns: dict[str, np.ndarray] = {}
    for m, matrix in matrices.items():
        if not matrix.intercepts and matrix.names[:1] != ("Intercept",):
            raise SpecificationError(
                f"In a list of formulas each period has an intercept, but that of the "
                f"{matrix.model} model is removed{cohort.period(m)}."
            )
        for term, values in zip(matrix.names, matrix.columns, strict=True):
            if term != "Intercept":
                key = term + cohort.period(m) * apart
                columns.setdefault(key, np.zeros(len(period)))[period == m] = values
    intercepts = tuple(f"C({cohort.roles.time or 'period'})[{show(t)}]" for t in cohort.periods)
    stacked = np.reshape(list(columns.values()), (len(columns), len(period)))
    return cohort.matrix_of(matrix.model, stacked, tuple(columns), rows, intercepts)
