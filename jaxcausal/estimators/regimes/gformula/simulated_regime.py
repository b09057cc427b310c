"""A regime laid over simulated rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.columns import first
from jaxcausal.data.panel.treatment_coding import TreatmentCoding
from jaxcausal.errors import IdentificationError, SpecificationError, regime_at_fault
from jaxcausal.estimators.regimes.gformula import draws
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.rows import Values
from jaxcausal.regimes.grace_period import GracePeriod, chance_of_treatment
from jaxcausal.regimes.prescription import (
    Prescription,
    RuleInputs,
    StatedRule,
    condition_of,
    functions_in,
    modifications_in,
    prescribe,
    together,
    within_grace_period,
)


class Answer(NamedTuple):
    """What a rule gave in one period, with the values of its expressions then."""

    values: dict[str, Values]
    prescription: Prescription


@dataclasses.dataclass(frozen=True)
class SimulatedRule:
    """A stated rule, asked for one period at a time."""

    rule: StatedRule
    coding: TreatmentCoding
    levels: np.ndarray | None  # those observed; None for a dose
    expressions: dict[str, Expression]
    columns: tuple[str, ...]  # the simulated ones

    @property
    def reads_table(self) -> bool:
        return bool(functions_in(self.rule))

    @regime_at_fault()
    def apply(self, paths: Paths, window: int | None, answers: list[Answer]) -> Prescription:
        """In the current period. A function sees the last `window` periods, or all of them.

        One that modifies the natural value sees them all. It could not be verified afterwards,
        since by then the rows hold what it gave.
        """
        modifies = bool(modifications_in(self.rule))
        window = None if modifies else window
        values = {text: paths.evaluate(expression) for text, expression in self.expressions.items()}
        periods = min(paths.period + 1, window or paths.period + 1) if self.reads_table else 1
        recent = self._on_periods(paths, [values] * periods)
        prescription = recent.take(slice(periods - 1, None, periods))
        prescription.require_defined(True, paths.where)
        if self.reads_table and not modifies:
            answers.append(Answer(values, prescription))
        if isinstance(self.rule, GracePeriod):
            return self._in_grace_period(self.rule, paths, prescription.chance_of(1) > 0)
        return prescription

    def _in_grace_period(self, grace: GracePeriod, paths: Paths, holds: np.ndarray) -> Prescription:
        column, nobody = self.coding.column, np.zeros(paths.size, bool)
        elapsed, started = paths.grace.get(column, (0 * nobody, nobody))
        elapsed = elapsed + (holds | (elapsed > 0))
        started = started | (paths.last_treatment.get(column, 0.0) == 1)
        paths.grace[column] = elapsed, started
        natural = paths.treatment.get(column, np.zeros(paths.size))  # drawn only if it is read
        chance = chance_of_treatment(grace, elapsed, started, natural)
        return within_grace_period(grace, chance, self.coding)

    @regime_at_fault()
    def verify(self, paths: Paths, answers: Sequence[Answer]) -> None:
        """Check that a function, given whole histories, repeats what it gave period by period."""
        if not answers:
            return
        if self.levels is not None:  # a function must not read the treatment that it sets
            paths.treat(self.coding, self.levels[-1])
        whole = self._on_periods(paths, [answer.values for answer in answers])
        for m, answer in enumerate(answers):
            later = whole.take(slice(m, None, len(answers)))
            if np.any(changed := later.differs(answer.prescription)):
                example = paths.baseline.where(paths.subjects[first(changed)], m)
                raise SpecificationError(
                    f"The regime's function gives different answers for one row ({example}) when "
                    "other rows are added. It may read only the subject's own past and the row's "
                    "covariates: not other subjects, later rows, the row's own treatment or "
                    "random numbers. For a random rule use jc.RandomRegime."
                )

    def _on_periods(self, paths: Paths, values: list[dict[str, Values]]) -> Prescription:
        """On the last few periods of each path, given the expressions' values in each.

        For a grace period it is whether the condition holds.
        """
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


class Chances(NamedTuple):
    """Each level's chance on each path, and its slopes in a fitted model with this `design`."""

    chance: np.ndarray
    slopes: np.ndarray
    design: np.ndarray


@dataclasses.dataclass(frozen=True)
class UsualCare:
    """The fitted model of a treatment with levels. Whoever has a `permanent` one keeps it."""

    law: FittedLaw
    permanent: np.ndarray

    def chances(self, paths: Paths, theta: np.ndarray) -> Chances:
        last = paths.last_treatment.get(self.law.column, np.nan)
        levels, choosing = self.law.levels, ~np.isin(last, self.permanent)
        design, linear, extras = self.law.predict(paths, theta, choosing)
        fitted, slopes = draws.probabilities(self.law.family, linear, extras)
        kept = last == levels[:, None]
        return Chances(np.where(choosing, fitted, kept), slopes * choosing, design)


@dataclasses.dataclass(frozen=True)
class SimulatedRegime:
    """p(a) = h rule(a) + (1 - h) usual(a), over `levels` unless the regime is deterministic."""

    stated: tuple[SimulatedRule, ...]  # the rule of each treatment
    coding: TreatmentCoding
    observed: np.ndarray | None  # the levels that it may give; None for a dose
    place: str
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

    def no_answers(self) -> list[list[Answer]]:
        """A list for each of the `rules`."""
        return [[] for _ in self.rules]

    def prescribed(
        self, paths: Paths, window: int | None, answers: Sequence[list[Answer]]
    ) -> Prescription:
        """What the stated rules give in the current period. Ask once in each period."""
        pairs = zip(self.stated, answers, strict=False)
        each = [rule.apply(paths, window, own) for rule, own in pairs]
        return self._observed(together(each, self.coding), paths)

    def chances(
        self, paths: Paths, theta: np.ndarray, window: int | None, answers: Sequence[list[Answer]]
    ) -> Chances:
        levels = self.levels
        assert levels is not None

        def by_level(prescription: Prescription) -> np.ndarray:
            return np.array([prescription.chance_of(level) for level in levels])

        chance = self.h * by_level(self.prescribed(paths, window, answers))
        if isinstance(self.usual, SimulatedRule):
            known = self._observed(self.usual.apply(paths, window, answers[-1]), paths)
            chance += (1 - self.h) * by_level(known)
        if not isinstance(self.usual, UsualCare):
            return Chances(chance, np.zeros((0, *chance.shape)), np.zeros(0))
        usual = self.usual.chances(paths, theta)
        return Chances(
            chance + (1 - self.h) * usual.chance, (1 - self.h) * usual.slopes, usual.design
        )

    def _observed(self, prescription: Prescription, paths: Paths) -> Prescription:
        levels = prescription.levels
        is_static = levels is not None and levels.min() == levels.max()  # which spares a search
        given = (prescription.take(slice(1)) if is_static else prescription).given()
        unseen = () if self.observed is None else sorted({*given} - {*self.observed})
        for level in unseen:
            raise IdentificationError(
                f"The regime gives the level {self.coding.name(level)} of {self.coding.column!r} "
                f"(to {paths.where(first(prescription.chance_of(level) > 0))}), which nobody"
                f"{self.place} ever takes. Check the coding of the treatment and the regime."
            )
        return prescription
