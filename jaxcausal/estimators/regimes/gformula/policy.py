"""A regime as the simulation applies it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import first, show
from jaxcausal.errors import DataError, IdentificationError, SpecificationError
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.rows import Values, per_row
from jaxcausal.regimes.probabilities import require_probabilities, stated
from jaxcausal.regimes.random_regime import RandomRegime


def reads_table(rule: Any) -> bool:
    """Whether a rule has a function of the data frame in it."""
    given = rule.probabilities if isinstance(rule, RandomRegime) else rule
    return any(map(callable, given.values() if isinstance(given, Mapping) else [given]))


@dataclasses.dataclass(frozen=True)
class Coding:
    """The treatment's levels, on the scale of `Cohort.coded`."""

    column: str | None
    flipped: bool  # the column records adherence
    labels: pd.Index | None
    levels: np.ndarray | None  # those observed, unless the treatment is a dose
    code: Callable[[Any], np.ndarray]
    place: str

    def assign(self, paths: Paths, coded: Any) -> None:
        if self.column is not None:
            paths.now[self.column] = self._values(np.broadcast_to(coded, paths.size))

    def require_observed(self, coded: np.ndarray, paths: Paths) -> None:
        if self.levels is not None and np.any(unseen := ~np.isin(coded, self.levels)):
            level = coded[first(unseen)]
            level = level if self.labels is None else self.labels[int(level)]
            raise IdentificationError(
                f"The regime gives the level {show(level)} of {self.column!r} (to "
                f"{paths.where(first(unseen))}), which nobody{self.place} ever takes. Check the "
                "coding of the treatment and the regime."
            )

    def _values(self, coded: np.ndarray) -> Values:
        if self.labels is not None:
            return pd.Categorical.from_codes(coded.astype(int), self.labels)
        return 1.0 - coded if self.flipped else coded


@dataclasses.dataclass(frozen=True)
class Rule:
    """A stated rule: a level for each period, a function of the data frame, or a `RandomRegime`.

    `apply` gives a row of coded levels, or if it is random the chances of each of `support`.
    """

    rule: Any
    coding: Coding
    support: np.ndarray | None
    expressions: dict[str, Expression]
    columns: tuple[str, ...]  # the simulated ones

    def apply(self, paths: Paths, window: int | None, record: list) -> np.ndarray:
        """In the current period. A function sees the last `window` periods, or all of them."""
        values = {text: paths.evaluate(expression) for text, expression in self.expressions.items()}
        if reads_table(self.rule):
            periods = min(paths.period + 1, window or paths.period + 1)
            chances = self._on_table(paths, periods, [values] * periods)
            result = self._checked({k: v[:, -1] for k, v in chances.items()}, paths)
            record.append((values, result))
            return result
        if self.support is None:
            return self._checked({None: np.full(paths.size, self.rule[paths.period])}, paths)
        blank = pd.DataFrame(index=pd.RangeIndex(paths.size))
        chances = stated(self.rule.probabilities, blank, "regime", values.__getitem__)
        return self._checked(chances, paths)

    def verify(self, paths: Paths, record: list) -> None:
        """Check that a function, given whole histories, repeats what it gave period by period."""
        if not record:
            return
        if self.coding.levels is not None:  # a function must not read the treatment that it sets
            self.coding.assign(paths, self.coding.levels[-1])
        whole = self._on_table(paths, len(record), [values for values, _ in record])
        for m, (_, earlier) in enumerate(record):
            later = self._stacked({key: value[:, m] for key, value in whole.items()})
            if np.any(changed := ~(np.abs(later - earlier) <= 1e-9 * (1 + np.abs(earlier)))):
                example = paths.sources.where(paths.subjects[first(changed.any(axis=0))], m)
                raise SpecificationError(
                    f"The regime's function gives different answers for one row ({example}) when "
                    "other rows are added. It may read only the subject's own past and the row's "
                    "covariates: not other subjects, later rows, the row's own treatment or "
                    "random numbers. For a random rule use jc.RandomRegime."
                )

    def _on_table(self, paths: Paths, periods: int, values: list[dict]) -> dict[Any, np.ndarray]:
        table = paths.table(self.columns, periods)

        def evaluate(text: str) -> np.ndarray:
            return np.column_stack([each[text] for each in values]).ravel()

        try:
            if self.support is None:
                levels = per_row(
                    self.rule(table.copy(deep=False)), table, "The regime's function", "level"
                )
                chances = {None: self._coded(levels)}
            else:
                chances = stated(self.rule.probabilities, table, "regime", evaluate)
        except (KeyError, AttributeError) as error:
            for name in paths.sources.dtypes.keys() - set(table):
                if repr(name) in str(error):
                    raise SpecificationError(
                        f"The regime's function reads {name!r}, which is not simulated. A column "
                        "that changes within subjects needs a model in covariates=."
                    ) from None
            raise
        return {key: value.reshape(paths.size, periods) for key, value in chances.items()}

    def _coded(self, levels: np.ndarray) -> np.ndarray:
        return (
            levels.astype(float)
            if self.coding.labels is None and levels.dtype.kind in "biuf"
            else self.coding.code(levels)
        )

    def _stacked(self, chances: dict[Any, np.ndarray]) -> np.ndarray:
        if self.support is None:
            return chances[None][None]
        stacked = np.zeros((len(self.support), len(next(iter(chances.values())))))
        for level, chance in chances.items():
            stacked[self.support == self.coding.code(level)] += np.maximum(chance, 0)
        return stacked

    def _checked(self, chances: dict[Any, np.ndarray], paths: Paths) -> np.ndarray:
        if self.support is None:
            if np.any(undefined := np.isnan(chances[None])):
                raise DataError(
                    f"The regime gives no treatment level for {paths.where(first(undefined))}. It "
                    "cannot read the row's own treatment, which is not yet set."
                )
            self.coding.require_observed(chances[None], paths)
            return self._stacked(chances)
        require_probabilities(chances, True, paths.where, "regime")
        known = dataclasses.replace(self.coding, levels=self.support)
        for level, chance in chances.items():
            if (coded := self.coding.code(level)) not in self.support:
                known.require_observed(np.where(chance > 0, coded, self.support[0]), paths)
        return self._stacked(chances)
