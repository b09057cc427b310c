"""A regime laid over simulated rows."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.natural_value import UsualCare, planned_levels
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.simulated_rule import SimulatedRule, require_observed
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.nodes import read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import Care, PlannedRegime, PlannedRule
from jaxcausal.formulas.rows import Values
from jaxcausal.regimes.prescription import Prescription, together


@dataclasses.dataclass(frozen=True)
class SimulatedRegime:
    """p(a) = h rule(a) + (1 - h) usual(a), over `levels` unless the regime is deterministic."""

    stated: tuple[SimulatedRule, ...]  # the rule of each treatment
    coding: TreatmentCoding
    observed: np.ndarray | None  # the levels that it may give; None for a dose
    levels: np.ndarray | None = None
    usual: UsualCare | SimulatedRule | None = None
    h: float = 1.0

    @property
    def rules(self) -> list[SimulatedRule]:
        return [rule for rule in (*self.stated, self.usual) if isinstance(rule, SimulatedRule)]

    @property
    def law(self) -> FittedLaw | None:
        return self.usual.law if isinstance(self.usual, UsualCare) else None

    @property
    def reads_table(self) -> bool:
        return any(rule.reads_table for rule in self.rules)

    def planned(self, translator: Translator, laws: list) -> PlannedRegime:
        rules = [rule.planned(translator) for rule in self.rules]
        inputs = {str(x.question): Translated(read(f"prescribed {x.question}")) for x in rules}
        question = translator.ask(_LevelQuestion(inputs=inputs, regime=self, rules=rules))
        usual: Care | PlannedRule | None = (
            rules[-1] if isinstance(self.usual, SimulatedRule) else None
        )
        if isinstance(self.usual, UsualCare):
            usual = self.usual.planned(translator, laws.index(self.law), self.coding)
        return PlannedRegime(
            rules=tuple(rules[: len(self.stated)]),
            question=question,
            levels=None if self.observed is None else planned_levels(self.coding, self.observed),
            is_random=self.levels is not None,
            usual=usual,
            h=float(self.h),
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _LevelQuestion(Question):
    regime: SimulatedRegime
    rules: list[PlannedRule]

    def answer(self, values: dict[str, Values], paths: Paths) -> None:
        regime, each = self.regime, []
        for stated, rule in zip(regime.rules, self.rules, strict=True):
            given = np.asarray(values[str(rule.question)])
            if rule.options is None:
                each.append(Prescription(stated.coding, given))
            else:
                chances = {x: given[rule.options == x].sum(axis=0) for x in rule.options}
                each.append(Prescription(stated.coding, chances=chances))
        assert regime.observed is not None
        count, place = len(regime.stated), regime.stated[0].place
        for prescription in (together(each[:count], regime.coding), *each[count:]):
            require_observed(prescription, regime.observed, paths, place)
