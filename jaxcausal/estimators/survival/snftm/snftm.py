"""Structural nested failure time models, g-estimated under sequential randomisation."""

from __future__ import annotations

import dataclasses
from typing import Literal

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.events import check_planned_end
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    IdentificationError,
    SpecificationError,
)
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.estimators.survival.blip_terms import BlipTerms
from jaxcausal.estimators.survival.snftm.fit import SNFTMFit
from jaxcausal.estimators.survival.snftm.model import FailureIndicator, FailureTime
from jaxcausal.estimators.survival.step_roots import search_grid
from jaxcausal.estimators.traits import Traits
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.keywords import Effect, SelectionFunction, SensitivityValue
from jaxcausal.models.rowwise import padded
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.processes.loss.episode_models import LossModels
from jaxcausal.processes.loss.episodes import loss_models, losses_before_end
from jaxcausal.processes.treatment.episodes import (
    Timing,
    TreatmentKeywords,
    propensity_model,
    treatment_decisions,
)


class SNFTM(Estimator[SNFTMFit]):
    """G-estimation of a structural nested failure time model.

    Treatment stretches the time spent on it by the factor exp(-psi), so a negative `psi` means that
    it delays the event. The estimate makes the time without treatment, artificially censored,
    unrelated to each treatment decision given the past. With arms, each has its own `psi`.

    The fit's `survival`, `at`, `rmst` and `curve` compare "always" treated, at dose 1, with
    "never". Its `score_test(psi)` tests any value, and `estimating_function(psi)` gives the sum
    whose root is the estimate.

    Args:
        blip: A formula for what modifies the effect, so that "1 + x" gives `psi[Intercept]` and
            `psi[x]`. It may use covariates that change over time.
        propensity: A formula for the treatment given the past. The model is logistic, linear for a
            dose, or Cox's in continuous time.
        artificial_censoring: "time" uses the artificially censored time, and has a sandwich
            variance. "indicator" uses only whether the event comes before that censoring. It needs
            a blip with one term and a finite `end`, and like `RPSFTM` it has no sandwich.
        competing: A formula for the model of competing events. By default they share the model of
            loss.
        timing: "rows" says that treatment is chosen as each row starts, and "continuous" that it
            may change at any moment. By default it follows from the data, and the summary says
            which.
        decisions: A column of 0s and 1s that marks the only rows on which treatment could change.
        search: For "indicator", the range (low, high) of `psi` in which a root is sought. By
            default it covers effects that stretch or shrink time by a factor of up to exp(3).
        effect: Data with competing events need "direct", which asks for the results had those
            events been prevented. They are then weighted for, as loss is.

    Example:
        >>> data = jc.simulate.survival_cohort(2000, psi=-0.5).data()
        >>> fit = jc.SNFTM(propensity="x").fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -0.6
    """

    blip: str = "1"
    propensity: ModelFormula
    artificial_censoring: Literal["time", "indicator"] = "time"
    competing: ModelFormula | None = None
    timing: Timing | None = None
    decisions: str | None = None
    search: tuple[float, float] | None = None
    censoring: ModelFormula | None = None
    phi3: SensitivityValue | None = None
    censoring_selection: SelectionFunction = "1"
    effect: Effect | None = None

    _traits = Traits(result=SNFTMFit, competing="prevented")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.search is not None and self.artificial_censoring == "time":
            raise SpecificationError("search= applies only to artificial_censoring='indicator'.")

    @builds(EventInTime)
    def _failure_time(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        cohort.require_events("SNFTM")
        cohort = dataclasses.replace(cohort, end=_planned_end(cohort))
        if cohort.grid is None or self.timing == "continuous":
            cohort = cohort.since_entry()
        end = cohort.planned_end("SNFTM")
        given = TreatmentKeywords(self.propensity, self.timing, self.decisions)
        decisions = treatment_decisions(cohort, setup, given)
        treatment = propensity_model(cohort, setup, decisions, self.propensity)
        largest, span = np.abs(cohort.dose).max(), (cohort.exit - cohort.entry).mean()
        blip = self._blip(cohort, setup, largest)
        setup.account.counts["events"] = int(cohort.event.sum())
        setup.account.assumptions += [
            "Each treatment decision is unrelated to T(0), given the measured past and the end of "
            "follow-up.",
            "The propensity model and the model for the effect are right.",
        ]
        remaining = np.nan_to_num(end[cohort.subject] - cohort.start, posinf=0.0)
        residual_size = largest if treatment.link == "identity" else 1.0
        model = (FailureTime if self.artificial_censoring == "time" else FailureIndicator)(
            layout=cohort.layout(),
            blip=blip,
            treatment=treatment,
            loss=self._loss(cohort, setup, end),
            dose=padded(cohort.dose / largest),
            fails=padded(cohort.event[cohort.subject]),
            remaining=padded(remaining / span),
            doses=np.array([cohort.dose.min(), cohort.dose.max()]) / largest,
            span=span,
            residual_size=residual_size,
            residual_unit=residual_size / largest,
        )
        setup.targets.inverts_its_test = True
        if model.smooth:
            return model
        if len(blip.names) > 1 or np.isinf(end).any():
            raise SpecificationError(
                "artificial_censoring='indicator' needs a blip with one term and a finite end of "
                "follow-up. Use the default, 'time'."
            )
        search = (-model.reach, model.reach) if self.search is None else self.search
        return model.replace(grid=search_grid(search))

    def _blip(self, cohort: Histories, setup: Setup, largest: float) -> BlipTerms:
        treated = (cohort.dose != 0) & cohort.event[cohort.subject]
        if not treated.any():
            raise IdentificationError(
                f"Nobody{cohort.place} who was treated has an event (column "
                f"{cohort.roles.event!r}), so psi has no finite estimate."
            )
        blip = BlipTerms.of(cohort, self.blip, np.ones_like(treated), treated, "blip", 1 / largest)
        setup.targets.labels += [Label("psi", term) for term in blip.names]
        setup.account.models["blip"] = f"exp({cohort.roles.treatment} * ({self.blip}))"
        setup.account.remedies["blip"] = (
            "Few events may be left after artificial censoring: use fewer blip terms, and ones "
            "with a narrow range."
        )
        return blip

    def _loss(self, cohort: Histories, setup: Setup, end: np.ndarray) -> LossModels:
        losses = losses_before_end(cohort, setup, end)
        if cohort.visit_rows(cohort.last_row_of(losses.lost)) is None:
            cohort = cohort.since_entry()  # the clock of the Cox model
        return loss_models(cohort, setup, losses, loss_of(self), self.competing)


def _planned_end(cohort: Histories) -> np.ndarray:
    end = cohort.planned_end("SNFTM")
    if np.isinf(end).any() and np.isfinite(end).any():
        raise DataError(f"end= is infinite for {cohort.who(np.isinf(end))}, but not for all.")
    check_planned_end(cohort, end)
    return end
