"""What g-estimation takes to be as good as randomised, and its expectation given the past."""

from __future__ import annotations

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, Arrays, shared, static
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.solver import Solver
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    JaxCausalWarning,
    SpecificationError,
)
from jaxcausal.keywords import SelectionFunction
from jaxcausal.models.design import Design
from jaxcausal.models.regression import regress
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.staying.model import Staying
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.processes.treatment.chances import Persistence
from jaxcausal.processes.treatment.checks import check_known
from jaxcausal.processes.weights.checks import missed_past
from jaxcausal.processes.weights.notes import ROW_SUPPORT
from jaxcausal.regimes.known import Known, TreatmentFormula


class Assignment(Arrays):
    """The treatment or an instrument. Exactly one of `binary`, `linear` and `known` is set."""

    value: Array  # 0 or 1 if it has two levels
    binary: Staying | None = None
    linear: Design | None = None
    known: Array | None = None
    spread: Array = shared(default=1.0)
    weighted: bool = static(default=True)  # fitted on completers, with their censoring weights
    is_dose: bool = static(default=False)  # it is the treatment, and has more than two levels
    is_instrument: bool = static(default=False)

    def residual(self, solve: Solver, weights: Array, followed: Array) -> Array:
        """(A - E[A | past]) / spread."""
        row_weights = followed if self.weighted else 1.0
        if self.binary is not None:
            return self.from_odds(self.binary.odds(solve, weights, row_weights), weights)
        if self.linear is None:
            return (self.value - self.known) / self.spread
        theta = regress(solve, self.linear, self.value, weights[:, None] * row_weights)
        return (self.value - self.linear.predict(theta)) / self.spread

    def from_odds(self, odds: Array, weights: Array) -> Array:
        assert self.binary is not None
        return self.binary.rows(weights).astype(float) * (self.value - odds / (1 + odds))


def build_assignment(
    cohort: Cohort,
    setup: Setup,
    propensity: TreatmentFormula,
    values: np.ndarray,
    rows: np.ndarray,
    *,
    instrument: str | None,
    weighted: bool,
    selection: SelectionFunction | None,
) -> Assignment:
    """The model for `values` on `rows`. `selection` is its q(Y(d), L), if it has one."""
    column = instrument or cohort.roles.exposure
    low, high = cohort.extent(values[rows])
    if low == high:
        raise IdentificationError(
            f"The blip is not identified{cohort.place}: {column!r} is {low:g} on every row at risk "
            f"(see {cohort.where(rows)})."
        )
    two = not cohort.any((values[rows] != low) & (values[rows] != high))
    two &= instrument is not None or 0 in (low, high)
    family = None
    if not isinstance(propensity, Known):
        text, family = formula_of(propensity, cohort, "propensity", ("binary", "normal"))
        if instrument in cohort.parse(text, "propensity").expression.columns(current=True):
            raise SpecificationError(
                f"The propensity model is for the instrument {instrument!r}, so it cannot use it."
            )
    if family == "binary" and not two:
        raise DataError(f"family='binary' needs two levels, but {column!r} has more.")
    if selection is not None and (not two or family == "normal" or isinstance(propensity, Known)):
        raise SpecificationError(
            "alpha3 acts on the log odds of staying on protocol, so it needs a treatment with two "
            "levels and a logistic propensity model. For a dose, use eta."
        )
    base = 0.0 if instrument is None else low
    value = np.where(rows, values != base if two else values, 0.0)
    assignment = Assignment(
        value=value,
        spread=1.0 if two else cohort.moments(values[rows])[1],
        weighted=weighted,
        is_dose=not two and instrument is None,
        is_instrument=instrument is not None,
    )
    if isinstance(propensity, Known):
        setup.account.models["propensity"] = f"known, {propensity.probability}"
        known = _known(cohort, propensity.probability, rows, two)
        if two:
            check_known(cohort, setup, column, "the level coded 1", value, known, rows)
        return assignment.replace(known=known)
    if not two or family == "normal":
        setup.account.models["propensity"] = f"linear, {text}"
        design = cohort.matrix(text, rows, "propensity", past=True, implicit=True).design(
            paddable=True
        )
        return assignment.replace(linear=design)
    events = value > 0
    model = staying_model(
        cohort, setup, "propensity", text, rows, events, past=True, selection=selection
    )
    setup.checks.weighting_models.append(
        WeightingModel("propensity", rows, events, contrast=True, weighs=False)
    )

    def check(solution: Solution) -> Iterator[JaxCausalWarning]:
        found = Persistence.of(rows, events, 1 - solution.notes[ROW_SUPPORT.of(PROPENSITY)])
        return missed_past(cohort, "propensity", found, refuse=setup.checks.rests_on == "weights")

    if instrument is None and cohort.any(events[:, :-1] & rows[:, 1:]):
        setup.checks.of_solution.append(check)
    return assignment.replace(binary=model.replace(reports_leaving=True))


def _known(cohort: Cohort, probability: Any, rows: np.ndarray, binary: bool) -> np.ndarray:
    if isinstance(probability, numbers.Real):
        known = np.full(rows.shape, float(probability))
    elif isinstance(probability, str):
        known = cohort.numbers(probability, rows, "propensity", past=True)
    else:
        raise SpecificationError("Here Known() takes one number or one column, not one per level.")
    if np.any(outside := rows & binary & ~((known >= 0) & (known <= 1))):
        raise DataError(
            f"The known probability {probability!r} is not between 0 and 1 for "
            f"{cohort.where(outside)}."
        )
    return known
