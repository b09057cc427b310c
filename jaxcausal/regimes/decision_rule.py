"""The rule that `OptimalRegime` estimates: treat where the blip is a benefit."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcausal.columns import first, require_columns, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.roles import OPERATOR, rows_in_order, with_expressions
from jaxcausal.errors import DataError
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.formulas.fills import from_reference
from jaxcausal.formulas.missing import Values
from jaxcausal.formulas.rows import Rows, shifted
from jaxcausal.formulas.syntax import parse_column
from jaxcausal.keywords import Better
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.prescription import RuleInputs, prescribe


@dataclasses.dataclass(frozen=True)
class Decision:
    """One period's blip, with its coefficients once they are fitted."""

    encoder: Encoder
    kept: np.ndarray  # which of its terms have a coefficient
    psi: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0))
    covariance: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def terms(self) -> list[str]:
        return [term for term, kept in zip(self.encoder.names, self.kept, strict=True) if kept]

    def blips(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With their standard errors, from the kept terms by rows."""
        variances = (columns * (self.covariance @ columns)).sum(axis=0)
        return self.psi @ columns, np.sqrt(np.maximum(variances, 0))


class Advice(NamedTuple):
    """By row. The blip is NaN where there is no choice, and the level too where it is unknown."""

    blip: np.ndarray
    se: np.ndarray
    level: np.ndarray


class DecisionRule:
    """A function from the data frame to treatment levels, for `regime=`. It prints in words."""

    def __init__(
        self,
        cohort: Cohort,
        decisions: Sequence[Decision | float],
        better: Better,
        known: Known | None,
    ) -> None:
        """A period with no decision has the level that all had. `known` rules some levels out."""
        self._decisions, self._better, self._known = list(decisions), better, known
        self._roles, self._periods, self._coding = cohort.roles, cohort.periods, cohort.coding
        self._permanent = cohort.permanent_levels

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        return self._advice(frame, strict=False).level

    def _recommendations(self, frame: pd.DataFrame) -> pd.DataFrame:
        roles, column = self._roles, str(self._roles.exposure)
        if column not in frame:  # new subjects have had no treatment yet
            try:
                frame = with_expressions(
                    frame, {"treatment": column}, roles.id, roles.time, whole_study=False
                )
            except DataError:
                frame = frame.copy(deep=False)
            frame = frame if column in frame else frame.assign(**{column: np.nan})
        blip, se, level = self._advice(frame, strict=True)
        keys = frame[[name for name in (roles.id, roles.time, roles.arm) if name in frame]]
        return keys.assign(blip=blip, se=se, recommended=self._recorded(level))

    def _recorded(self, level: np.ndarray | float) -> np.ndarray:
        return np.asarray(self._coding.recorded(np.asarray(level, float)), int)

    def _advice(self, frame: pd.DataFrame, *, strict: bool) -> Advice:
        """Unless `strict`, a row whose covariates are missing gets no level, and no error."""
        rows, period = self._rows(frame)
        blip, se = np.full((2, len(rows)), np.nan)
        level = self._without_choice(frame, rows, period, strict)
        for m in np.unique(period):
            chosen, decision = (period == m) & (level < 0), self._decisions[m]
            if not isinstance(decision, Decision):
                level[chosen] = decision
                continue
            formula, level[chosen] = decision.encoder.formula, np.nan
            for name in sorted(formula.expression.columns() - set(rows.names)):
                raise DataError(
                    f"The rule reads {name!r}, which is not a column. In GFormula, a column that "
                    "changes within subjects needs a model in covariates=."
                )
            if strict and any(True for _ in formula.expression.histories()):
                self._require_history(rows, chosen & (rows.position != m))
            for key, labels in () if strict else formula.inputs.items():
                chosen &= ~pd.isna(rows.value(formula.expression.named[key], labels=labels))
            if chosen.any():
                places = np.flatnonzero(chosen)
                inputs = rows.inputs(formula, chosen)
                columns = decision.encoder.matrix(inputs, lambda i, x=places: rows.where(x[i]))  # type: ignore
                blip[chosen], se[chosen] = decision.blips(columns[decision.kept])
                level[chosen] = blip[chosen] > 0 if self._better == "higher" else blip[chosen] < 0
        order = np.argsort(rows.index)
        return Advice(blip[order], se[order], level[order])

    def _rows(self, frame: pd.DataFrame) -> tuple[Rows, np.ndarray]:
        """In order, with the position of each one's period."""
        id, time, order = self._roles.id, self._roles.time, np.arange(len(frame))
        if time is None:
            return Rows(frame, order, order, 0 * order, frame.index), 0 * order
        require_columns(frame, {"id": id, "time": time})
        rows = rows_in_order(frame, str(id), time)
        period = self._periods.get_indexer(pd.Index(rows.series(time)))
        if np.any(period < 0):
            raise DataError(
                f"The rule has no decision for {rows.where(first(period < 0))}. It was estimated "
                f"for {time} {', '.join(map(show, self._periods[:12]))}."
            )
        if np.any(twice := (np.diff(rows.subject) == 0) & (np.diff(period) == 0)):
            raise DataError(f"There are duplicate rows for {rows.where(first(twice))}.")
        return rows, period

    def _without_choice(
        self, frame: pd.DataFrame, rows: Rows, period: np.ndarray, strict: bool
    ) -> np.ndarray:
        """The level of each row in which only one is possible, and -1 in the others."""
        level = np.full(len(rows), -1.0)
        if self._known is not None:
            names, table = rows.names, frame.take(rows.index).reset_index(drop=True)

            def evaluated(text: str) -> Values:
                expression, roles = parse_column(text, names, "propensity"), self._roles
                return rows.evaluate(
                    from_reference(expression, frame, roles.treatments, roles.adherence)
                )

            inputs = RuleInputs(period, lambda: table, evaluated)
            chance = prescribe(self._known, inputs, self._coding).chance_of(1.0)
            level = np.where(np.isin(chance, (0, 1)), chance, level)
        if len(self._permanent):
            taken = np.asarray(rows.column(str(self._roles.exposure)), float)
            taken = 1 - taken if self._coding.is_adherence else taken
            before = shifted(taken, np.arange(len(rows)) - 1, rows.position > 0, None)
            if strict:
                self._require_history(rows, (period > 0) & np.isnan(before))
            level = np.where(np.isin(before, self._permanent), before, level)
        return level

    def _require_history(self, rows: Rows, lacking: np.ndarray) -> None:
        if lacking.any():
            raise DataError(
                f"The rule reads the past of {rows.where(first(lacking))}, so it needs one row for "
                "each earlier period, with the treatment that was given."
            )

    def _sentences(self) -> Iterator[str]:
        roles = self._roles
        column = f"({roles.exposure})" if OPERATOR.search(str(roles.exposure)) else roles.exposure
        choices = [f"{column} = {self._recorded(level)}" for level in (0, 1)]
        for time, decision in zip(self._periods, self._decisions, strict=True):
            opening = "Give" if roles.time is None else f"At {roles.time} {show(time)}, give"
            if not isinstance(decision, Decision):
                yield f"{opening} {choices[int(decision)]}: the data hold no choice there."
                continue
            gains = decision.psi * (1 if self._better == "higher" else -1)
            if decision.terms == ["Intercept"]:
                yield f"{opening} {choices[int(gains[0] > 0)]} to everyone."
            else:
                condition = _condition(dict(zip(decision.terms, gains, strict=True)))
                yield f"{opening} {choices[1]} if {condition}, and otherwise {choices[0]}."
        for level in self._permanent:
            yield f"Whoever has had {choices[int(level)]} keeps it, as everyone in the data did."
        if self._known is not None:
            yield "Where the design allows only one treatment, give that one."

    def __repr__(self) -> str:
        return "\n".join(self._sentences())


def _condition(gains: dict[str, float]) -> str:
    """That the sum of these multiples of the terms is positive. One term gets a threshold."""
    limit = -gains.pop("Intercept", 0.0) + 0.0
    if len(gains) == 1 and (slope := next(iter(gains.values()))):
        return f"{next(iter(gains))} {'>' if slope > 0 else '<'} {limit / slope + 0.0:.4g}"
    total = " + ".join(f"{slope:.4g} {term}" for term, slope in gains.items())
    return f"{total.replace('+ -', '- ')} > {limit:.4g}"
