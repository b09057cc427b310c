"""A stated rule on simulated rows: as a node if it can be, and otherwise through pandas."""

from __future__ import annotations

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcausal.columns import first
from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.errors import IdentificationError, SpecificationError, regime_at_fault
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.terms.arithmetic import UntraceableError
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.nodes import ONE, Node, read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import Grace, PlannedRule
from jaxcausal.formulas.expression import Column, Expression
from jaxcausal.formulas.rows import Values
from jaxcausal.regimes.grace_period import GracePeriod, count_of
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.prescription import (
    Prescription,
    RuleInputs,
    StatedRule,
    condition_of,
    functions_in,
    modifications_in,
    prescribe,
)
from jaxcausal.regimes.random_regime import RandomRegime


class Answer(NamedTuple):
    """What a rule gave in one period, with the values of its expressions then."""

    values: dict[str, Values]
    prescription: Prescription


def require_observed(
    prescription: Prescription, observed: np.ndarray, paths: Paths, place: str
) -> None:
    coding = prescription.coding
    for level in sorted({*prescription.given()} - {*observed}):
        raise IdentificationError(
            f"The regime gives the level {coding.name(level)} of {coding.column!r} "
            f"(to {paths.where(first(prescription.chance_of(level) > 0))}), which nobody"
            f"{place} ever takes. Check the coding of the treatment and the regime."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class SimulatedRule:
    """A stated rule, asked for one period at a time."""

    rule: StatedRule
    coding: TreatmentCoding
    levels: np.ndarray | None  # those observed; None for a dose
    expressions: dict[str, Expression]
    columns: tuple[str, ...]  # the simulated ones
    place: str
    later: tuple[str, ...] = ()  # those of the columns that come after the period's treatment

    @property
    def reads_table(self) -> bool:
        return bool(functions_in(self.rule))

    def planned(self, translator: Translator) -> PlannedRule:
        values = {text: translator.expression(x) for text, x in self.expressions.items()}
        number, inputs = len(translator.questions), dict(values)
        shape: tuple[int, ...] | None = None
        try:
            gives, options = self._translated(translator, values)
        except UntraceableError:
            gives = read(f"answer {number}")
            options = self.levels if isinstance(self.rule, RandomRegime | Known) else None
            shape = () if options is None else options.shape
        if self.reads_table:
            unset = {*(translator.given.keys() - translator.treatments.keys()), *self.later}
            known = (name for name in self.columns if name not in unset)
            inputs |= {f"column {name}": translator.variable(Column(name)) for name in known}
        translator.ask(RuleQuestion(inputs=inputs, shape=shape, rule=self))
        grace = None
        if isinstance(self.rule, GracePeriod):
            grace = Grace(count_of(self.rule), bool(self.rule.uniform), bool(self.rule.stay))
            options = np.array([0.0, 1.0]) if grace.uniform and grace.periods > 1 else None
        name = str(self.coding.column)
        return PlannedRule(
            treatment=name, question=number, gives=gives, options=options, grace=grace
        )

    def _translated(
        self, translator: Translator, values: dict[str, Translated]
    ) -> tuple[Node, np.ndarray | None]:
        """As `PlannedRule.gives` and `PlannedRule.options`. It follows `prescribe`."""
        rule, coding, pool = self.rule, self.coding, translator.pool

        def number(given: Any) -> Node:
            if isinstance(given, str) and values[given].book is None:
                return values[given].node
            if isinstance(given, numbers.Real):
                return pool.number(given)
            raise UntraceableError

        if self.reads_table:
            raise UntraceableError
        if isinstance(rule, GracePeriod):
            return ONE if rule.when is None else number(rule.when), None
        if isinstance(rule, RandomRegime | Known):
            given = rule.probabilities if isinstance(rule, RandomRegime) else rule.probability
            if isinstance(given, Mapping):
                options = np.array([float(coding.code(level)) for level in given])
                return ("stack", *map(number, given.values())), options
            treated = number(given)
            return ("stack", treated, ("subtract", ONE, treated)), np.array([1.0, 0.0])
        if not isinstance(rule, ModifiedRegime):
            coded, periods = coding.code(rule), len(translator.baseline.periods)  # type: ignore
            return translator.by_period(np.resize(coded, periods)), None
        if coding.labels is None:
            level = number(rule.rule)
            return ("subtract", ONE, level) if coding.is_adherence else level, None
        level, book, _ = values[str(rule.rule)]
        if book is None or book.is_open or coding.is_adherence:
            raise UntraceableError
        return pool.lookup(book.positions_in(coding.labels), level), None

    @regime_at_fault()
    def apply(self, paths: Paths, values: dict[str, Values]) -> Prescription:
        """In the current period. For a grace period it is whether the condition holds.

        A function that modifies the natural value sees all the periods. It could not be verified
        afterwards, since by then the rows hold what it gave.
        """
        modifies = bool(modifications_in(self.rule))
        window = None if modifies else paths.window
        periods = min(paths.period + 1, window or paths.period + 1) if self.reads_table else 1
        recent = self._on_periods(paths, [values] * periods)
        prescription = recent.take(slice(periods - 1, None, periods))
        prescription.require_defined(True, paths.where)
        if self.reads_table and not modifies:
            paths.answers.setdefault(self, []).append(Answer(values, prescription))
        return prescription

    @regime_at_fault()
    def verify(self, paths: Paths) -> None:
        """Check that a function, given whole histories, repeats what it gave period by period."""
        if not (answers := paths.answers.get(self)):
            return
        if self.levels is not None:  # a function must not read the treatment that it sets
            paths.now |= self.coding.columns(np.full(paths.size, self.levels[-1]))
        whole = self._on_periods(paths, [answer.values for answer in answers])
        for m, answer in enumerate(answers):
            later = whole.take(slice(m, None, len(answers)))
            if np.any(changed := later.differs(answer.prescription)):
                example = paths.baseline.where(paths.subjects[first(changed)], m)
                raise SpecificationError(
                    f"The regime's function gives different answers for one row ({example}) when "
                    "other rows are added. It may read only the subject's own past and the row's "
                    "covariates: not other subjects, later rows, the row's own treatment or "
                    "outcome, or random numbers. For a random rule use jc.RandomRegime."
                )

    def _on_periods(self, paths: Paths, values: list[dict[str, Values]]) -> Prescription:
        """On the last few periods of each path, given the expressions' values in each."""
        periods = len(values)
        inputs = RuleInputs(
            period=np.tile(np.arange(paths.period + 1 - periods, paths.period + 1), paths.size),
            table=lambda: paths.table(self.columns, periods),
            evaluate=lambda text: np.column_stack([each[text] for each in values]).ravel(),
        )
        try:
            if isinstance(self.rule, GracePeriod):
                return Prescription(self.coding, condition_of(self.rule, inputs))
            return prescribe(self.rule, inputs, self.coding)
        except (KeyError, AttributeError) as error:
            absent = sorted(paths.baseline.dtypes.keys() - set(inputs.table()), key=str)
            asked = (error.name,) if isinstance(error, AttributeError) else error.args
            remedy = "A column that changes within subjects needs a model in covariates=."
            for name in absent:
                if name in asked:
                    raise SpecificationError(
                        f"The regime's function reads {name!r}, which is not simulated. {remedy}"
                    ) from None
            if absent and isinstance(error, KeyError):  # for a list of columns, its key is prose
                raise SpecificationError(
                    f"The regime's function raised {error!r}. Its rows lack what is not simulated: "
                    f"{', '.join(map(repr, absent))}. {remedy}"
                ) from error
            raise


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class RuleQuestion(Question):
    rule: SimulatedRule

    def answer(self, values: dict[str, Values], paths: Paths) -> np.ndarray | None:
        rule, keys = self.rule, {name: f"column {name}" for name in self.rule.columns}
        paths.now = {name: values[key] for name, key in keys.items() if key in values}
        given = rule.apply(paths, {text: values[text] for text in rule.expressions})
        if given.chances is None or rule.levels is None:
            return given.levels
        require_observed(given, rule.levels, paths, rule.place)
        return np.array([given.chance_of(level) for level in rule.levels])
