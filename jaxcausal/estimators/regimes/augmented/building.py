"""From one arm of Episodes and a regime to the models of its augmented risk."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.outcome_model import note_if_treatment_is_ignored
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.devices import bucket, pad
from jaxcausal.errors import IdentificationError
from jaxcausal.estimators.regimes.augmented.model import AugmentedRisk, CoxHazard
from jaxcausal.estimators.regimes.augmented.requirements import (
    NAME,
    require_baseline_terms,
    require_choice_at_entry,
)
from jaxcausal.estimators.regimes.poor_overlap import PoorOverlap
from jaxcausal.formulas.regression import ModelFormula
from jaxcausal.models.augmented_incidence import TimeWindows
from jaxcausal.models.rowwise import RowDesign
from jaxcausal.outcomes.base import Following
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.processes.confounding.panel import unconfounded
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.episode_events import Censoring, CensoringCause, model_of
from jaxcausal.processes.loss.episode_followers import checked_on_rows, require_models_of_loss
from jaxcausal.processes.loss.episodes import leaving_in_time, leaving_model
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.process import Process
from jaxcausal.processes.treatment.episode_population import restraint_on_rows
from jaxcausal.processes.treatment.episode_regimes import regime_over_propensity
from jaxcausal.processes.treatment.episodes import TreatmentKeywords
from jaxcausal.processes.weights.episodes import weights_at_events
from jaxcausal.processes.weights.truncation import truncation_quantiles
from jaxcausal.regimes.known import TreatmentFormula
from jaxcausal.regimes.support import RegimeSupport

UNCONFOUNDED = "Treatment depends on prognosis only through the covariates at entry."


class AugmentedModels(NamedTuple):
    """The keywords of `DoublyRobust` that describe its models."""

    propensity: TreatmentFormula | None
    outcome: ModelFormula
    borrow: bool | None
    events: EventProcess
    overlap: PoorOverlap


class Treatments(NamedTuple):
    """What the regime may give at entry. Arrays are treatments by subjects."""

    levels: np.ndarray
    wanted: np.ndarray  # the regime's chance of each
    needed: np.ndarray  # marks the subjects whose predictions enter the estimate

    @classmethod
    def of(cls, cohort: Histories, support: RegimeSupport) -> Treatments:
        given, opens = support.prescription, cohort.opens
        needed = np.ones(opens.sum(), bool)
        if support.inside is not None:
            needed = support.inside | support.counted[opens, 0]
        if given.levels is not None:
            return cls(given.levels[None, opens], np.ones((1, opens.sum())), needed)
        wanted = np.array([given.chance_of(level)[opens] for level in given.given(opens)])
        return cls(np.broadcast_to(given.given(opens)[:, None], wanted.shape), wanted, needed)


@dataclasses.dataclass(frozen=True)
class CensoringInTime(Censoring):
    """Every model of it is Cox's, even if subjects leave only at common visits."""

    def _way(
        self, name: str, given: ModelFormula, leavers: np.ndarray, safe: np.ndarray
    ) -> CensoringCause:
        text, _ = formula_of(given, self.cohort.cells, name, ("binary",))
        return CensoringCause(name, text, leaving_in_time(self.cohort, leavers, safe, self.rows))


def augmented_risk(
    outcome: EventInTime,
    cohort: Histories,
    setup: Setup,
    following: Following,
    given: AugmentedModels,
) -> AugmentedRisk:
    """The model of one arm under one regime."""
    assert following.regime is not None
    cohort, last = outcome.declare_risk(cohort, setup, following)
    support = checked_on_rows(cohort, setup, following.regime, among=following.among)
    require_choice_at_entry(cohort, setup, support)
    setup.checks.rests_on = "either"
    setup.account.assumptions.insert(0, unconfounded(setup, UNCONFOUNDED))
    counted, treatments = support.counted[:, 0], Treatments.of(cohort, support)
    if isinstance(given.propensity, str) and np.ptp(cohort.dose):
        cohort.require_binary(
            NAME,
            "Keep two levels and recode them, or fit episodes.to_panel(width) with censoring=.",
        )
    keywords = TreatmentKeywords(given.propensity, None, None)
    factors = regime_over_propensity(cohort, setup, support, keywords, cohort.clock.times[last])
    tilt, shares = given.overlap.tilt(cohort), truncation_quantiles(given.overlap.truncate)
    restraint = restraint_on_rows(
        cohort, setup, support, given.propensity, factors, tilt=tilt, truncation=shares
    )
    over_time = weights_at_events(cohort, setup, factors, counted, restraint=restraint)
    causes = _causes(cohort, setup, support, given, treatments)
    exits, followers = cohort.clock.after(cohort.exit) - 1, counted[cohort.opens]
    windows = TimeWindows.of(exits, followers, bucket(len(cohort.clock.times)))
    if len(windows.last) < (count := len(np.unique(exits))):
        setup.account.notes.append(
            f"The Cox models' predictions are carried through {len(windows.last):,} windows, and "
            f"not through each of the {count:,} times at which follow-up ends."
        )
    piece = np.searchsorted(cohort.subject[over_time.pieces.row], np.arange(len(exits)))
    competes = cohort.competing & (given.events.effect == "total")
    return AugmentedRisk(
        last=last,
        layout=cohort.layout(),
        over_time=over_time,
        piece=(piece * followers).astype(np.int32),
        causes=causes,
        leaving=_leaving(cohort, setup, support, given),
        windows=windows,
        exit=exits,
        ending=(cohort.event + 2 * competes).astype(np.int32),
        inside=support.inside,
        wanted=treatments.wanted,
        taken=followers & (treatments.levels == cohort.dose[cohort.opens]),
    )


def _causes(
    cohort: Histories,
    setup: Setup,
    support: RegimeSupport,
    given: AugmentedModels,
    treatments: Treatments,
) -> tuple[CoxHazard, ...]:
    """Each is fitted on everyone if it mentions the treatment, and otherwise on the followers."""
    causes = [("outcome", given.outcome, cohort.event, np.zeros_like(cohort.event))]
    if given.events.effect == "total" and cohort.competing.any():
        formula = given.events.competing or given.outcome
        causes.append(("competing", formula, cohort.competing, cohort.event))
    found = []
    for name, formula, happens, safe in causes:
        text, _ = formula_of(formula, cohort.cells, name, ("binary",))
        borrows = (
            cohort.cells.mentions_treatment(text, name) if given.borrow is None else given.borrow
        )
        if name == "outcome":
            note_if_treatment_is_ignored(support, setup, text, borrows, learned=False)
        rows = support.follows[:, 0] | borrows
        require_baseline_terms(cohort, text, name, np.ones_like(rows))
        at_risk = leaving_in_time(cohort, happens & rows[cohort.opens], safe, rows)
        model = leaving_model(cohort, text if at_risk.happens.any() else "1", name, at_risk)
        whom = "" if rows.all() else "; on those who follow the regime"
        setup.account.models[name] = f"Cox, {model.rows.formula}{whom}"
        columns = _under(cohort, model.design, model.rows.formula, rows, treatments)
        found.append(_on_clock(cohort, model).replace(columns=columns))
    return tuple(found)


def _under(
    cohort: Histories, design: RowDesign, text: str, rows: np.ndarray, treatments: Treatments
) -> np.ndarray:
    """The columns of a design that is fitted on `rows`, by treatments and subjects."""
    cells, name = cohort.cells, design.name
    formula = cohort.parse(text, name, past=False)
    if by_period := cohort.periods_in(formula):
        formula = by_period[1]
    settings = [cells.setting(levels[cohort.subject, None]) for levels in treatments.levels]
    views = [(rows[:, None], None), *((cohort.opens[:, None], x) for x in settings)]
    needed, each = np.flatnonzero(treatments.needed), []
    for matrix in cells.matrices(formula, views, name)[1][1:]:
        columns = matrix.columns[len(matrix.names) - len(design.terms) :]
        if lacking := design.whitening.first_unestimable(columns[:, needed]):
            raise IdentificationError(
                f"The {name} model must predict for {matrix.where(needed[lacking[1]])}, but the "
                f"rows on which it is fitted say nothing about its term {design.terms[lacking[0]]}."
                " Remove the term, or merge its rare levels."
            )
        each.append(design.whitening.apply(columns))
    return np.stack(each, axis=1)


def _leaving(
    cohort: Histories, setup: Setup, support: RegimeSupport, given: AugmentedModels
) -> tuple[CoxHazard, ...]:
    """The models of loss and of prevented competing events, and one of all other censoring."""
    events, follows = given.events, support.follows[:, 0]
    own, everyone = (CensoringInTime(cohort, events, x) for x in (follows, np.ones_like(follows)))
    CensoringInTime(cohort, events, support.counted[:, 0]).describe(setup, selects=False)
    if given.propensity is not None:
        require_models_of_loss(cohort, events, follows)
    if events.effect == "total":
        events = dataclasses.replace(events, competing=None)
    borrows = given.borrow is not False and events.mentions_treatment(cohort.cells)
    censoring = everyone if borrows else own
    modelled = censoring.modelled()
    for way in modelled:
        require_baseline_terms(cohort, way.formula, way.name, way.at_risk.rows)
    models = [model_of(cohort, setup, way) for way in modelled]
    models += [leaving_model(cohort, "1", x.name, x.at_risk) for x in own.unrelated(modelled)]
    return tuple(_on_clock(cohort, model) for model in models)


def _on_clock(cohort: Histories, model: Process) -> CoxHazard:
    sets = model.risk_sets
    assert sets is not None
    position = pad(cohort.clock.after(sets.times) - 1, 0, len(sets.tie), 0)
    return CoxHazard(process=model, position=position)
