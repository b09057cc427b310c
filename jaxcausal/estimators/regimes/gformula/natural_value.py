"""The treatment that a simulated subject would have had, and the fitted law of usual care."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import Care, Levels, Natural, Variable


def planned_levels(coding: TreatmentCoding, levels: np.ndarray) -> Levels:
    parts, values = zip(*coding.apart(np.asarray(levels, float)), strict=True)
    return Levels(treatments=tuple(str(part.column) for part in parts), values=np.array(values))


@dataclasses.dataclass(frozen=True)
class UsualCare:
    """The fitted model of a treatment with levels. Whoever has a `permanent` one keeps it."""

    law: FittedLaw
    permanent: np.ndarray

    def planned(self, translator: Translator, place: int, coding: TreatmentCoding) -> Care:
        return Care(
            terms=self.law.planned(translator, place),
            levels=planned_levels(coding, self.law.levels),
            permanent=np.isin(self.law.levels, self.permanent) if len(self.permanent) else None,
        )


@dataclasses.dataclass(frozen=True)
class NaturalValue:
    """Like a covariate, it is observed in the first period and drawn later."""

    coding: TreatmentCoding
    first: np.ndarray | None  # coded, in the order of the `BaselineData`; None if it too is drawn
    law: FittedLaw | None  # None if it never changes, or if there is one period
    permanent: np.ndarray | None  # the levels that are never left; None if it has no levels

    def planned(self, translator: Translator, laws: list, noise: int) -> Natural:
        names = tuple(str(part.column) for part, _ in self.coding.apart(np.zeros(0)))
        if self.first is not None:
            for part, values in self.coding.apart(self.first):
                translator.first[f"first natural {part.column}"] = np.asarray(values, float)
        law: Care | Variable | None = None
        if self.law is not None and self.permanent is not None:
            care = UsualCare(self.law, self.permanent)
            law = care.planned(translator, laws.index(self.law), self.coding)
        elif self.law is not None:
            law = self.law.variable(translator, laws.index(self.law), noise)
            if self.law.levels is not None:
                levels = np.asarray(self.law.levels, float)
                law = law.replace(levels=1 - levels if self.coding.is_adherence else levels)
            elif self.coding.is_adherence:
                terms = law.terms.replace(origin=1 - self.law.origin, unit=-self.law.unit)
                law = law.replace(terms=terms)
        return Natural(treatments=names, law=law, noise=noise, is_observed=self.first is not None)
