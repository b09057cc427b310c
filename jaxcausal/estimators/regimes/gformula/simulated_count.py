"""A count on simulated paths: how it is drawn, and when its feedback has exploded."""

from __future__ import annotations

import dataclasses

import numpy as np

from jaxcausal.columns import show
from jaxcausal.errors import ConvergenceError
from jaxcausal.estimators.regimes.gformula.fitted_law import FittedLaw
from jaxcausal.estimators.regimes.gformula.models import LawFormula
from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.paths import Paths
from jaxcausal.estimators.regimes.gformula.terms.codebook import Translated
from jaxcausal.estimators.regimes.gformula.terms.nodes import read
from jaxcausal.estimators.regimes.gformula.terms.questions import Question
from jaxcausal.estimators.regimes.gformula.terms.translator import Translator
from jaxcausal.estimators.regimes.gformula.traced.plan import PlannedCount
from jaxcausal.formulas.rows import Values
from jaxcausal.formulas.syntax import quoted

# A path's mean count in a period may be so many times the largest count in the data. Beyond that, a
# few paths would decide the estimate. With no feedback, a high mean leads to nothing higher.
RUNAWAY = 20
RUNAWAY_WITHOUT_FEEDBACK = 1000


@dataclasses.dataclass(frozen=True)
class SimulatedCount:
    column: str
    largest: float  # of the counts in the data, in one period
    place: str
    stated: LawFormula  # the model from which it is drawn
    rows: np.ndarray  # on which that is fitted
    law: FittedLaw | None  # None if nothing reads the count, so that it is not drawn

    def planned(
        self, translator: Translator, laws: list[PathTerms], mean: FittedLaw, noise: int
    ) -> PlannedCount:
        inputs = {"mean": Translated(read(f"mean {len(translator.questions)}"))}
        question, drawn = translator.ask(_RunawayQuestion(inputs=inputs, count=self)), None
        if self.law is not None:
            drawn = self.law.variable(translator, laws.index(self.law), noise)
            drawn = drawn.replace(levels=self.law.levels)
        factor = RUNAWAY_WITHOUT_FEEDBACK if drawn is None else RUNAWAY
        limit = np.float64(factor * max(self.largest, 1.0))
        return PlannedCount(
            name=self.column, question=question, limit=limit, levels=mean.levels, drawn=drawn
        )


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _RunawayQuestion(Question):
    count: SimulatedCount

    def answer(self, values: dict[str, Values], paths: Paths) -> None:
        count, means = self.count, np.asarray(values["mean"])
        path, name = int(np.nanargmax(means)), quoted(count.column)
        cause = (
            "The outcome model is log-linear, and is taken far beyond the data. Use terms that "
            "grow more slowly, or state the covariates' bounds="
        )
        if count.law is not None:
            cause = (
                "In a log-linear model, large counts can feed back into ever larger ones. Write "
                f"earlier counts as log1p(lag({name})), log1p(cum(lag({name}))) or "
                f"I(lag({name}) > 0) in every formula"
            )
        raise ConvergenceError(
            f"The simulation of {count.column!r} explodes{count.place}: the models expect "
            f"{means[path]:.3g} events of {paths.where(path)}, though nobody has more than "
            f"{show(count.largest)} in a period. {cause}. Or use jc.ICE, which simulates nothing."
        )
