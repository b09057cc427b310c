"""The keywords of the structural nested models in continuous time, and their model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import ClassVar, Literal, Self

import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.devices import pad
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import at_least, keyword
from jaxcausal.estimators.nested.blips import require_continuous
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.estimators.survival.continuous.blips import (
    KNOTS,
    BlipRate,
    function_rate,
    linear_rate,
)
from jaxcausal.estimators.survival.continuous.fit import ContinuousFit, combined
from jaxcausal.estimators.survival.continuous.model import ContinuousModel
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import BlipFunction, Effect, SelectionFunction, SensitivityValue
from jaxcausal.models.cox import Ties
from jaxcausal.outcomes.measured import MeasuredAtEnd
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.episodes import loss_models, losses_of_outcome
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.episodes import (
    Decisions,
    first_changes,
    first_departure,
    first_dose_model,
    propensity_model,
    require_order_of_changes,
)


class ContinuousNested(Estimator[ContinuousFit]):
    """The keywords of both models.

    Args:
        hazard: A formula for the Cox model of first leaving the protocol (Robins 1998, equation
            12). A positive coefficient means leaving sooner. If many subjects are off protocol from
            entry, a logistic model with the same formula describes who they are.
        dose: A formula for the mean size of the first departure. It gives a second estimate, which
            is combined with the first by inverse variance. If departures average about 0, because
            some take more than the protocol's dose and others less, give this without `hazard`.
        covariates: Which values the Cox model sees at a departure. "before" reads the row that ends
            then. "same_row" reads the row that starts then, which suits a covariate that is
            measured at the visit at which treatment is changed. The fit asks for it if the two
            differ.
        ties: The Cox model's rule for tied times, "efron" or "breslow".
        start: A dict of starting values for the parameters of a blip function. By default they
            start at 0. At those values, a small change in any one of them must change the effect.
        steps: The number of Runge-Kutta steps with which a blip function is integrated over each
            treated row. The fit checks that doubling it would change nothing.
        effect: Data with competing events need "direct", which asks for the results had those
            events been prevented. They are then weighted for, as loss is.
    """

    _distribution: ClassVar[bool] = False

    blip: BlipFunction | None = "1"
    hazard: ModelFormula | None = None
    dose: ModelFormula | None = None
    covariates: Literal["before", "same_row"] | None = None
    ties: Ties = "efron"
    start: Mapping[str, float] | Mapping[int, float] | None = None
    steps: int = keyword(16, validator=at_least(1))
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    effect: Effect | None = None

    _traits = Traits(result=ContinuousFit, competing="prevented")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.hazard is None and self.dose is None:
            raise SpecificationError(
                f"{type(self).__name__} needs hazard=, a formula for the Cox model of the time of "
                "leaving the protocol; '1' says that leaving is at random."
            )

    def _finished(
        self, parts: list[Part], subjects: Subjects, again: Callable[[Self], list[Part]]
    ) -> list[Part]:
        if self.hazard is None or self.dose is None:
            return parts
        return [combined(part, subjects.sample) for part in parts]

    def _scale(self) -> str | None:
        """The formula that multiplies the outcome in D."""
        return None

    @builds(MeasuredAtEnd)
    def _nested_model(self, outcome: MeasuredAtEnd, cohort: Histories, setup: Setup) -> Model:
        cohort = cohort.since_entry()
        losses = losses_of_outcome(cohort)
        if self._distribution:
            require_continuous(cohort, ~losses.lost, "ContinuousSNMM")
        loss = loss_models(cohort, setup, losses, loss_of(self))
        complete, same_row = ~losses.lost[cohort.subject], self.covariates == "same_row"
        decisions = first_changes(cohort, complete, same_row=same_row, ties=self.ties)
        rows, happens, _ = decisions.at_risk
        sets = (decisions.later or decisions.at_risk).risk_sets
        assert sets is not None
        leaving = first_departure(cohort)[1] & complete
        hazard, dose = self._hazard(cohort, setup, decisions, leaving), None
        seen = cohort.outcome[~losses.lost]
        knots = np.linspace(np.quantile(sets.times, 0.05), np.quantile(sets.times, 0.95), KNOTS)
        rate = self._rate(cohort, rows, complete & (cohort.dose != 0), seen.std() or 1.0, knots)
        shares = [np.interp(sets.times, knots, unit) for unit in np.eye(KNOTS)]
        setup.targets.labels += [*(Label("psi", term) for term in rate.terms), Label("mean")]
        setup.account.counts["leave the protocol"] = int(happens.sum())
        setup.account.notes.append(f"psi is an effect per unit of {cohort.roles.time_name}.")
        setup.account.assumptions += [
            "Leaving the protocol depends on prognosis only through the measured past.",
            "The models for leaving and for the effect are right.",
        ]
        if self.dose is not None:
            dose = first_dose_model(cohort, setup, self.dose, happens, cohort.dose[leaving])
        return ContinuousModel(
            layout=cohort.layout(),
            rate=rate,
            loss=loss,
            outcome=np.where(losses.lost, seen.mean(), cohort.outcome),
            hazard=hazard,
            dose=dose,
            by_slot=pad(np.array(shares), 1, len(sets.tie), 0) if callable(self.blip) else None,
            slot=np.maximum(sets.leave - 1, 0),
            mix=np.eye(len(rate.terms)),
        )

    def _hazard(
        self, cohort: Histories, setup: Setup, decisions: Decisions, leaving: np.ndarray
    ) -> Process | None:
        if self.hazard is None:
            return None
        text, _ = formula_of(self.hazard, cohort.cells, "hazard", ())
        if self.covariates is None:
            require_order_of_changes(cohort, text, leaving)
        model = propensity_model(cohort, setup, decisions, text, "hazard")
        if model.risk_sets is not None:
            setup.account.models["hazard"] += f"; {self.ties.title()}'s method for ties"
        return model

    def _rate(
        self,
        cohort: Histories,
        rows: np.ndarray,
        treated: np.ndarray,
        spread: float,
        knots: np.ndarray,
    ) -> BlipRate:
        scale = self._scale()
        if not callable(self.blip):
            if self.start is not None or (self.blip is None and scale is None):
                raise SpecificationError("Give a blip formula; start= goes only with a function.")
            return linear_rate(cohort, self.blip, scale, rows, treated, spread)
        if scale is not None:
            raise SpecificationError("scale= goes with a blip formula. Put it in the function.")
        return function_rate(
            cohort,
            self.blip,
            rows,
            treated,
            spread,
            takes_y=self._distribution,
            knots=knots,
            start=self.start,
            steps=self.steps,
        )
