"""What the g-formula models after the covariates, for each kind of outcome."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import ClassVar, Self, TypeAlias

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.endings import Ending
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.regimes.gformula import cautions, count_laws, models
from jaxcausal.estimators.regimes.gformula.models import LawFormula, LawModel, Range
from jaxcausal.formulas.regression import ModelFormula, Regression
from jaxcausal.keywords import Effect, Link
from jaxcausal.regimes.support import RegimeSupport

OUTCOME_KINDS = {"normal": "linear", "binary": "logistic", "count": "log-linear"}
OUTCOME_FAMILIES = ("normal", "binary", "count", "bounded")


@dataclasses.dataclass(frozen=True)
class Fitting:
    """What decides the rows on which each of one arm's models is fitted."""

    support: RegimeSupport
    covariates: dict[str, LawFormula]
    bounds: Mapping[str, Range]
    borrow: bool | None

    def borrows(self, model: LawFormula) -> bool:
        """Whether a model is fitted on everyone, and not on the regime's followers alone."""
        cohort = self.support.cohort
        if self.borrow is not None and cohort.roles.exposure is not None:
            return self.borrow
        return cohort.roles.exposure is None or cohort.mentions_treatment(model.formula, "")

    def seen_rows(self, model: LawFormula, effect: Effect) -> np.ndarray:
        """Those of the risk sets for this effect on which a model is fitted."""
        return self.support.cohort.risk_sets(effect) & (self.borrows(model) | self.support.follows)

    def shared(
        self, model: LawFormula, rows: np.ndarray, build: Callable[[], LawModel]
    ) -> LawModel:
        """A model of everyone's rows is the same under each regime."""
        cohort = self.support.cohort
        if not self.borrows(model):
            return build()
        return cohort.once((model.name, model.formula.text, rows.tobytes()), build)


@dataclasses.dataclass(frozen=True)
class FinalRegression:
    """The model of a measured outcome: one regression, on the last period's row."""

    noun: ClassVar[str] = "outcome"
    draws_last_treatment: ClassVar[bool] = False  # the regression is averaged over its levels
    competing: ClassVar[None] = None

    outcome: LawFormula
    link: Link | None

    @classmethod
    def read(cls, cohort: Cohort, given: ModelFormula, link: Link | None) -> FinalRegression:
        if isinstance(given, Regression) and given.per_period:  # it has one period
            given = dataclasses.replace(given, per_period=None)
        model = models.read_model(given, cohort, "outcome", OUTCOME_FAMILIES)
        name, expression = cohort.roles.outcome, model.formula.expression
        single = cohort.planned_periods == 1
        if name in (expression.columns() if single else expression.after_baseline(current=True)):
            raise SpecificationError(
                f"The outcome model uses {name!r}, whose value in the last period is the outcome "
                f"itself. For its earlier values write lag({name})."
            )
        return cls(model, link)

    def law(self, joint: Fitting, setup: Setup, model: LawFormula) -> LawModel:
        support, cohort = joint.support, joint.support.cohort
        name, everyone = cohort.roles.outcome, joint.borrows(model)
        repeated = name in joint.covariates and cohort.planned_periods > 1
        followers = support.at_risk if repeated else support.follows
        rows = cohort.in_period(-1, cohort.seen) & (everyone | followers)
        bounds = joint.bounds.get(name)
        build = functools.partial(models.outcome_model, cohort, model, rows, self.link, bounds)
        built = joint.shared(model, rows, build)
        cautions.describe(cohort, setup, model, built, everyone, OUTCOME_KINDS[built.law.family])
        return built


@dataclasses.dataclass(frozen=True)
class Hazards:
    """The models of an event. In a period loss comes first, then the competing event, then it."""

    noun: ClassVar[str] = "hazards"
    draws_last_treatment: ClassVar[bool] = True
    families: ClassVar[tuple[str, ...]] = ("binary",)
    link: ClassVar[Link] = "logit"
    other_link: ClassVar[str] = "A hazard is logistic, so it cannot have link={link!r}."

    outcome: LawFormula
    competing: LawFormula | None

    @classmethod
    def read(
        cls, cohort: Cohort, event: ModelFormula, competing: ModelFormula | None, link: Link | None
    ) -> Self:
        if link not in (None, cls.link):
            raise SpecificationError(cls.other_link.format(link=link))
        own = models.read_model(event, cohort, "outcome", cls.families)
        if competing is None:
            return cls(own, None)
        return cls(own, models.read_model(competing, cohort, "competing", ("binary",)))

    def law(self, joint: Fitting, setup: Setup, model: LawFormula) -> LawModel:
        cohort, everyone = joint.support.cohort, joint.borrows(model)
        of_event = model is self.outcome
        rows = joint.seen_rows(model, "direct" if of_event else "total")
        happens = cohort.ends_in(Ending.EVENT if of_event else Ending.COMPETING)
        built = joint.shared(model, rows, lambda: models.event_model(cohort, model, rows, happens))
        cautions.describe(
            cohort, setup, model, built, everyone, "pooled logistic", needs_events=of_event
        )
        return built


class CountModels(Hazards):
    """The models of events that recur. In a period loss comes first, then they, then death."""

    noun = "events"
    families = count_laws.COUNT_FAMILIES
    link = "log"
    other_link = (
        "The mean of a count is log-linear, so it cannot have link={link!r}. For a count that is "
        "0 or 1, give outcome=jc.Regression(formula, family='binary')."
    )

    def law(self, joint: Fitting, setup: Setup, model: LawFormula) -> LawModel:
        cohort, is_mean = joint.support.cohort, model is self.outcome
        if model is self.competing:
            return super().law(joint, setup, model)
        rows = joint.seen_rows(model, "total" if is_mean and self.competing else "direct")
        build = count_laws.mean_model if is_mean else count_laws.drawn_model
        built = joint.shared(model, rows, functools.partial(build, cohort, model, rows))
        family = built.law.family
        kind = OUTCOME_KINDS.get(family) if is_mean else {"count": "Poisson"}.get(family)
        cautions.describe(
            cohort, setup, model, built, joint.borrows(model), kind, needs_events=is_mean
        )
        return built


Response: TypeAlias = FinalRegression | Hazards
