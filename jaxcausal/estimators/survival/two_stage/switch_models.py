"""The models of who switches when, which g-estimation needs."""

from __future__ import annotations

import dataclasses
from typing import Literal, TypeAlias

import numpy as np
import scipy

from jaxcausal import columns
from jaxcausal.data.episodes.secondary_baseline import SecondaryBaseline
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.survival.two_stage.covariates import (
    EVENTS_PER_TERM,
    Covariates,
    unexplained,
)
from jaxcausal.estimators.survival.two_stage.model import SwitchModel
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.rowwise import padded
from jaxcausal.processes.treatment.episodes import departures

CovariateRow: TypeAlias = Literal["before", "same_row"]

BY_CHANCE = 1e-4  # how often covariates that predict nothing may seem to
MANY_AT_ONCE = 0.2  # of those who progress: more ties than a Cox model describes well


def switch_models(
    baseline: SecondaryBaseline,
    covariates: Covariates,
    inside: np.ndarray,
    reading: CovariateRow | None,
) -> tuple[SwitchModel, ...]:
    """For the subjects `inside` the second stage. No decision is in two of the models."""
    cohort, at_once = baseline.cohort, baseline.switch == baseline.time
    if at_once[baseline.switched].all():
        return (_at_progression(baseline, covariates, inside, "switching"),)
    time, switch = baseline.time[cohort.subject], baseline.switch[cohort.subject]
    visits = inside[cohort.subject] & (cohort.start >= time) & ~(cohort.start > switch)
    switches = cohort.start == switch
    if reading is None:
        in_doubt = ~cohort.opens & (cohort.grid is not None or cohort.start > time)
        _require_reading(covariates, visits & in_doubt, switches)
    if cohort.grid is not None or reading == "same_row":
        return (_at_visits(covariates, visits, switches, reading),)
    terms = covariates.design(baseline.rows(inside), "switching", cox=True).estimable.sum()
    enough = EVENTS_PER_TERM * (terms + 1)
    if at_once.sum() < max(MANY_AT_ONCE * inside.sum(), enough):
        return (_in_time(baseline, covariates, inside),)
    if np.sum(baseline.switched & ~at_once) < enough:  # the first decision alone identifies psi
        return (_at_progression(baseline, covariates, inside, "switching"),)
    first = _at_progression(baseline, covariates, inside, "switching at progression")
    return first, _in_time(baseline, covariates, inside & ~at_once)


def _at_progression(
    baseline: SecondaryBaseline, covariates: Covariates, inside: np.ndarray, name: str
) -> SwitchModel:
    rows = baseline.rows(inside)
    switches = rows & (baseline.switch == baseline.time)[baseline.cohort.subject]
    return _model(covariates, name, "logistic, at progression", rows, switches)


def _in_time(baseline: SecondaryBaseline, covariates: Covariates, among: np.ndarray) -> SwitchModel:
    since = baseline.since()
    rows = among[since.subject] & (since.stop > 0)
    at_risk = departures(since, rows, opens=since.start == 0, ties="breslow")
    kind = "Cox, in the time since progression"
    return _model(covariates, "switching", kind, at_risk.rows, at_risk.happens, at_risk.risk_sets)


def _at_visits(
    covariates: Covariates, rows: np.ndarray, switches: np.ndarray, reading: CovariateRow | None
) -> SwitchModel:
    """Pooled logistic, with an intercept for each visit unless the formula has a term for time."""
    cohort, kind = covariates.cohort, "logistic, as each row starts"
    if reading != "same_row":
        rows, switches = (np.roll(x & ~cohort.opens, -1) for x in (rows, switches))
        kind = "logistic, as each row ends"
    if any(cohort.is_time(name) and cohort.varies(name).any() for name in covariates.names):
        return _model(covariates, "switching", kind, rows, switches)
    visit = np.cumsum(rows)
    visit -= (visit - rows)[cohort.opens][cohort.subject]
    some, others = (np.bincount(visit, rows & x) > 0 for x in (switches, ~switches))
    if (mixed := rows & (some & others)[visit]).any():
        rows = mixed  # a visit at which all do alike says nothing
    numbered = _by_visit(covariates, np.where(rows, visit, visit[rows].min()))
    return _model(numbered, "switching", kind, rows, switches & rows)


def _by_visit(covariates: Covariates, visit: np.ndarray) -> Covariates:
    """With the number of each visit since progression as the rows' time, and an intercept each."""
    cohort = covariates.cohort
    frame = cohort.rows.frame.copy(deep=False)
    name, values = columns.unused("visit", frame), np.zeros(len(frame), int)
    values[cohort.rows.index] = visit
    frame[name] = values
    roles = dataclasses.replace(cohort.roles, start=name)
    rows = dataclasses.replace(cohort.rows, frame=frame)
    numbered = dataclasses.replace(cohort, roles=roles, rows=rows)
    return Covariates(numbered, covariates.setup, f"{covariates.text} + C({name})")


def _model(
    covariates: Covariates,
    name: str,
    kind: str,
    rows: np.ndarray,
    switches: np.ndarray,
    risk_sets: RiskSets | None = None,
) -> SwitchModel:
    covariates.require_measured(rows)
    design = covariates.design(rows, name, cox=risk_sets is not None)
    terms = design.estimable[design.intercepts :].sum() + design.per_period
    covariates.require_enough(int(switches.sum()), ("switch", "switches"), terms)
    covariates.require_overlap(design.columns[:, np.flatnonzero(rows)], switches[rows])
    covariates.setup.account.models[design.name] = f"{kind}, {covariates.text}"
    layout = covariates.cohort.layout()
    return SwitchModel(
        layout=layout, design=design, switches=padded(switches * 1.0), risk_sets=risk_sets
    )


def _require_reading(covariates: Covariates, rows: np.ndarray, switches: np.ndarray) -> None:
    """Ask, if the row that starts at a decision predicts it far better than the one before."""
    cohort = covariates.cohort
    changing = [cohort.varies(x) for x in covariates.names if cohort.is_covariate_that_changes(x)]
    if not changing or not np.any(np.any(changing, axis=0) & rows & switches):
        return
    squares = []
    for chosen in (np.roll(rows, -1), rows):
        try:
            design = covariates.design(chosen, "switching", cox=True)
        except DataError:  # some are missing on those rows
            return
        squares.append(unexplained(design.columns[:, np.flatnonzero(chosen)], switches[rows]))
    fixed = len(covariates.names) - len(changing)
    far = scipy.special.chdtri(max(design.estimable.sum() - fixed, 1), BY_CHANCE)
    if squares[0] > squares[1] * np.exp(far / rows.sum()):
        raise SpecificationError(
            f"Switches{cohort.place} are predicted far better by the covariates of the row that "
            "starts with the switch than by those of the row before. If they were known when the "
            "switch was decided, give covariates_from='same_row'. If they were measured after it, "
            "give covariates_from='before'."
        )
