"""A regime read against the data: who has followed it, and the policy that simulates it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula.models import (
    BuiltLaw,
    LawFormula,
    column_model,
    read_model,
    require_row_by_row,
)
from jaxcausal.estimators.regimes.gformula.policy import Coding, Rule
from jaxcausal.estimators.regimes.gformula.recipes import FittedLaw
from jaxcausal.estimators.regimes.gformula.simulation import Policy
from jaxcausal.formulas.expression import Expression
from jaxcausal.nuisance.laws import CATEGORICAL
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.probabilities import Chances
from jaxcausal.regimes.random_regime import RandomRegime
from jaxcausal.regimes.stated import chances_on_rows, may_give

MOST_LEVELS = 12  # a numeric treatment with more is a dose, which a regime may set to any value


def _coding(cohort: Cohort) -> Coding:
    roles, discrete = cohort.roles, cohort.labels is not None or len(cohort.levels) <= MOST_LEVELS
    empty: Any = np.zeros((0, 0))
    bare = dataclasses.replace(cohort, present=empty, rows=empty, coded=empty)  # holds no data
    levels = cohort.levels if discrete else None
    return Coding(
        roles.exposure, roles.adherence is not None, cohort.labels, levels, bare.code, cohort.place
    )


def treatment_model(cohort: Cohort, stated: LawFormula, rows: np.ndarray) -> BuiltLaw:
    """The law of the treatment, with its levels coded. A few numbers are taken to be ordered."""
    column = str(cohort.roles.exposure)
    cohort.parse(stated.formula, stated.formula.model, past=True)
    if stated.family is None and cohort.labels is None and len(cohort.levels) <= MOST_LEVELS:
        stated = stated._replace(family="ordinal")
    law, recipe = column_model(cohort, column, stated, rows)
    if recipe.levels is not None:
        levels = cohort.code(np.asarray(recipe.levels))
        recipe = dataclasses.replace(
            recipe, levels=1 - levels if cohort.roles.adherence else levels
        )
    return BuiltLaw(law, recipe)


class Regime:
    """One regime in one arm."""

    def __init__(self, cohort: Cohort, regime: Any) -> None:
        self.cohort, self.coding = cohort, _coding(cohort)
        self.rule, self.h = regime, 1.0
        self.known: RandomRegime | None = None  # the observational rule, if it needs no model
        self.model: LawFormula | None = None
        if isinstance(regime, MixedRegime):
            self.rule, self.h = regime.rule, regime.h
            if self.h < 1:
                self._observe(regime.observed)
        if cohort.roles.exposure is None and not (np.isscalar(regime) and regime == 0):
            raise SpecificationError("A regime other than 0 needs a Panel with treatment=.")
        self.random = self.h < 1 or isinstance(self.rule, RandomRegime)
        self.expressions = self._expressions()

    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows reached on treatments that the regime could give, and the first departures."""
        cohort = self.cohort
        if self.h < 1:
            return cohort.following(np.nan_to_num(cohort.coded))
        if not self.random:
            return cohort.following(cohort.prescribed(self.rule))
        return cohort.following(np.where(may_give(cohort, self._chances()), cohort.coded, np.inf))

    def doses(self) -> np.ndarray:
        """The coded levels that the stated rule gives to the observed rows."""
        if isinstance(self.rule, RandomRegime):
            return np.array(list(self._chances()))
        return self.cohort.prescribed(self.rule)[self.cohort.present]

    def policy(self, covariates: Sequence[str], observed: FittedLaw | None) -> Policy:
        cohort, support = self.cohort, None
        if self.random:
            support = self.coding.levels
            if support is None:
                support = np.unique(cohort.everyone(self.doses()))
        columns = (*covariates, *filter(None, [self.coding.column]))

        def compiled(rule: Any) -> Rule:
            if isinstance(rule, RandomRegime):
                return Rule(rule, self.coding, support, self.expressions, columns)
            levels = rule if callable(rule) else np.array(cohort.prescribed(rule)[0])
            return Rule(levels, self.coding, None, {}, columns)

        second = observed if self.known is None else compiled(self.known)
        return Policy(self.coding, compiled(self.rule), support, second, self.h)

    def _observe(self, observed: Any) -> None:
        cohort = self.cohort
        if self.coding.levels is None:
            raise SpecificationError(
                f"A MixedRegime needs a treatment with a few levels, but {self.coding.column!r} "
                f"has {len(cohort.levels)}."
            )
        if isinstance(observed, Known):
            given: Any = observed.probability
            if not isinstance(given, Mapping):
                column = f"`{given}`" if given in cohort.rows.names else given
                given = {0: f"1 - ({column})" if isinstance(given, str) else 1 - given, 1: given}
            self.known = RandomRegime(given)
            return
        stated = read_model(observed, cohort, "regime", CATEGORICAL)
        if len(cohort.levels) > 1:
            self.model = stated
        else:
            (only,) = cohort.levels
            self.known = RandomRegime(
                {only if cohort.labels is None else cohort.labels[int(only)]: 1}
            )

    def _expressions(self) -> dict[str, Expression]:
        found = {}
        for rule in (self.rule, self.known):
            given = getattr(rule, "probabilities", None)
            for text in given.values() if isinstance(given, Mapping) else ():
                if isinstance(text, str):
                    found[text] = self.cohort.expression(text, "regime", past=True)
                    require_row_by_row(found[text], "regime")
        return found

    def _chances(self) -> Chances:
        return chances_on_rows(self.cohort, self.rule.probabilities, "regime")
