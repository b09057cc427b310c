"""From the fitted models and the regime to the plan that compiled code follows."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.natural_value import NaturalValue
from jaxcausal.estimators.regimes.gformula.path_bias import SimulatedBias
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.simulated_count import SimulatedCount
from jaxcausal.estimators.regimes.gformula.simulated_regime import SimulatedRegime
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated, encoded
from jaxcausal.estimators.regimes.gformula.terms.nodes import read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced import noise
from jaxcausal.estimators.regimes.gformula.traced.plan import (
    Covariate,
    PeriodPlan,
    PlannedRegime,
    Terms,
)
from jaxcausal.formulas.expression import Column, Expression
from jaxcausal.processes.covariates.baseline import BaselineData


class Planned(NamedTuple):
    """A plan, with what stays outside compiled code."""

    plan: PeriodPlan
    first: dict[str, np.ndarray]  # see `Batch`; here they are by subject
    questions: dict[int, Question]  # by number, in the order in which they arise
    shown: dict[str, Translated]

    @property
    def needs_pandas(self) -> bool:
        return any(question.shape is not None for question in self.questions.values())


@dataclasses.dataclass(frozen=True, kw_only=True)
class Course:
    """All that happens to a simulated subject."""

    baseline: BaselineData
    labelled: frozenset[Expression]  # those of the expressions that give labels
    covariates: tuple[FittedLaw, ...]
    ranges: dict[str, tuple[float, float]]  # observed, of the normal covariates
    outcome: FittedLaw  # its regression in the last period, the event's hazard or the count's mean
    competing: FittedLaw | None  # the hazard of the competing event
    count: SimulatedCount | None  # if the events recur
    last: int  # the position of the last period that is simulated
    regime: SimulatedRegime
    natural: tuple[NaturalValue, ...]  # of each treatment, if the regime reads any
    bias: SimulatedBias | None  # under eta
    seed: int
    intervenes: bool = True  # if not, the natural values stand
    sums_last: bool = True  # a measured outcome is averaged over a random last treatment
    watched: tuple[tuple[FittedLaw, int], ...] = ()  # see `PeriodPlan`

    @property
    def has_events(self) -> bool:
        return self.baseline.roles.event is not None

    @property
    def outcomes(self) -> list[FittedLaw]:
        return [self.outcome, *filter(None, [self.competing])]

    @property
    def laws(self) -> list[PathTerms]:
        """All those that have parameters in theta."""
        natural = self.natural or (() if self.bias is None else (self.bias.natural,))
        optional: list[PathTerms | None] = [self.regime.law, *(x.law for x in natural)]
        optional += [] if self.bias is None else [self.bias.terms]
        optional += [] if self.count is None else [self.count.law]
        watched = (law for law, _ in self.watched)
        return [*self.covariates, *self.outcomes, *filter(None, optional), *watched]


def planned(course: Course) -> Planned:
    laws, codings = course.laws, [rule.coding for rule in course.regime.stated]
    translator, count = (
        Translator(course.baseline, codings, course.labelled),
        len(course.covariates),
    )
    books = [translator.draws(law.column, law.levels).book for law in course.covariates]
    if course.count is not None and course.count.law is not None:
        translator.draws_last(course.count.column)
    translator.treatments, covariates = {}, []
    for i, (law, book) in enumerate(zip(course.covariates, books, strict=True)):
        variable = law.variable(translator, i, i + 1).replace(
            levels=None if law.levels is None else encoded(law.levels, book)
        )
        extent = np.array(course.ranges[law.column]) if law.column in course.ranges else None
        covariates.append(Covariate(**vars(variable), name=law.column, extent=extent))
    # The noise of the regime, the covariates and a count comes first, so that all regimes share it.
    naturals, shared = [], 1 + count + (course.count is not None)
    for i, natural in enumerate(course.natural, shared):
        naturals.append(natural.planned(translator, laws, i))
        translator.treatments = {x: read(f"natural {x}") for y in naturals for x in y.treatments}
    bias = None if course.bias is None else course.bias.planned(translator, laws)
    regime = course.regime.planned(translator, laws) if course.intervenes else None
    summed = course.sums_last and not course.has_events and regime is not None and regime.is_random
    outcomes = _under_each_level(course, translator, regime) if summed else []
    translator.treatments = translator.given
    outcomes = outcomes or [law.planned(translator, laws.index(law)) for law in course.outcomes]
    tally = None
    if course.count is not None:
        tally = course.count.planned(translator, laws, course.outcome, count + 1)
    watched = [(law.planned(translator, laws.index(law)), last) for law, last in course.watched]
    shown = {name: translator.variable(Column(name)) for name in course.regime.stated[0].columns}
    questions, periods = translator.questions, len(course.baseline.periods)
    plan = PeriodPlan(
        covariates=tuple(covariates),
        naturals=tuple(naturals),
        bias=bias,
        regime=regime,
        outcomes=tuple(outcomes),
        count=tally,
        watched=tuple(watched),
        memories=tuple(translator.memories),
        starts=np.array(translator.starts, float),
        constants=translator.pool.constants,
        keys=noise.keys(course.seed, course.baseline.stream, periods, shared + len(naturals)),
        treatments=tuple(translator.given),
        has_events=course.has_events,
        summed=summed,
        last=course.last,
        asked=tuple(tuple(x.node for x in question.inputs.values()) for question in questions),
        shown=tuple(value.node for value in shown.values()),
    )
    order = sorted(range(len(questions)), key=translator.closing.__contains__)
    return Planned(plan, translator.first, {i: questions[i] for i in order}, shown)


def _under_each_level(
    course: Course, translator: Translator, regime: PlannedRegime | None
) -> list[Terms]:
    assert regime is not None and regime.levels is not None
    found = []
    for values in regime.levels.values.T:
        nodes = map(translator.pool.number, values)
        translator.treatments = dict(zip(regime.levels.treatments, nodes, strict=True))
        found.append(course.outcome.planned(translator, course.laws.index(course.outcome)))
    return found
