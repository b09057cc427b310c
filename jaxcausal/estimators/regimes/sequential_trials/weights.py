"""The weights for switching and loss. They are fitted on the cohort's own rows, each row once."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Account, Setup, WeightingModel
from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.solver import Solver
from jaxcausal.estimators.regimes.sequential_trials.trials import Trials
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.processes.loss.event_follow_up import WITHIN
from jaxcausal.processes.loss.events import EventProcess, censoring_assumption
from jaxcausal.processes.names import PROPENSITY
from jaxcausal.processes.staying.model import Staying
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.treatment.panel import treatment_model
from jaxcausal.processes.weights.notes import ROW_SUPPORT

NUMERATOR = " numerator"


class LogFactors(NamedTuple):
    """What each row adds to the log weight, subjects by periods."""

    later: Array  # in a trial that started before the row
    opening: Array | None = None  # in the trial that starts with it
    chances: Array | None = None  # of each treatment, if the factor is for that


class SwitchingFactor(Arrays):
    """Staying on the treatment of the row before."""

    propensity: Treatment
    numerator: Treatment
    continuing: Array
    stays: Array

    def log_factors(self, solve: Solver, weights: Array) -> LogFactors:
        chances = self.propensity.chances(solve, weights[:, None])
        below = self.propensity.log_own(chances)
        above = self.numerator.log_own(self.numerator.chances(solve, weights[:, None]))
        staying = jnp.where(self.stays, jnp.exp(below), -jnp.expm1(below))
        solve.note(ROW_SUPPORT.of(PROPENSITY), jnp.where(self.continuing, staying, 1.0))
        return LogFactors(jnp.where(self.stays, above - below, 0.0), chances=chances)


class CensoringFactor(Arrays):
    """Staying in follow-up, in one of the ways in which subjects leave it."""

    model: Staying
    in_numerator: bool = static()
    after_row: bool = static(default=False)  # so that it counts from the next period
    at_entry: bool = static(default=True)

    def log_factors(self, solve: Solver, weights: Array) -> LogFactors:
        logs = jnp.log1p(self.model.odds(solve, weights)) * (-1 if self.in_numerator else 1)
        if self.after_row:
            return LogFactors(jnp.pad(logs[:, :-1], ((0, 0), (1, 0))))
        return LogFactors(logs, logs if self.at_entry else None)


def switching(
    trials: Trials, setup: Setup, propensity: ModelFormula, numerator: ModelFormula
) -> SwitchingFactor:
    cohort, rows = trials.cohort, trials.followed | trials.continuing
    models = []
    for name, formula in (("propensity", propensity), ("numerator", numerator)):
        models.append(treatment_model(cohort, setup, name, formula, among=rows).treatment)
        setup.account.models[name] = (
            f"logistic, {text_of(formula)}; fitted on the rows in some trial"
        )
    deviates = trials.continuing & changes(trials)
    setup.checks.weighting_models.append(WeightingModel("propensity", trials.continuing, deviates))
    return SwitchingFactor(
        propensity=models[0],
        numerator=models[1],
        continuing=trials.continuing,
        stays=trials.continuing & ~deviates,
    )


def changes(trials: Trials) -> np.ndarray:
    """The rows whose treatment is known to differ from that of the row before."""
    return np.pad(np.abs(np.diff(trials.cohort.coded, axis=1)) > 0, ((0, 0), (1, 0)))


def censoring(
    trials: Trials, setup: Setup, process: EventProcess, numerator: ModelFormula | None
) -> list[CensoringFactor]:
    """For loss within a period, competing events that are removed, and loss between periods."""
    cohort = trials.cohort
    process = dataclasses.replace(process, weighted=True, horizon=None)
    sides = [process.among(cohort, setup, trials.followed, wanted_after=trials.unfinished)]
    if numerator is not None:
        above = EventProcess(
            dataclasses.replace(process.loss, censoring=numerator), process.effect, None
        )
        apart = Setup(setup.active, account=Account(models=setup.account.models))
        sides.append(above.among(cohort, apart, trials.followed, tag=NUMERATOR, numerator=True))
    return [
        CensoringFactor(model=model, in_numerator=bool(i), after_row=way >= WITHIN)
        for i, side in enumerate(sides)
        for way, model in enumerate(side.ways)
        if model is not None
    ]


def censoring_in_same_row(
    trials: Trials,
    setup: Setup,
    censored: np.ndarray,
    denominator: ModelFormula,
    numerator: ModelFormula | None,
) -> list[CensoringFactor]:
    """As R's TrialEmulation times it: a row's factor is for the loss that follows that row."""
    cohort, rows = trials.cohort, trials.followed | trials.continuing
    setup.account.counts["censored"] = cohort.count(censored)
    setup.account.assumptions.append(censoring_assumption(modelled=True, selects=False))
    setup.checks.weighting_models.append(WeightingModel("censoring", rows, censored))
    found = []
    for tag, formula in (("", denominator), (NUMERATOR, numerator)):
        if formula is not None:
            name = f"censoring{tag}"
            used = cohort.parse(text_of(formula), name).expression.columns(current=True)
            past = cohort.roles.exposure not in used  # which keeps a last period that has no loss
            model = staying_model(cohort, setup, name, formula, rows, censored, past=past)
            found.append(CensoringFactor(model=model, in_numerator=bool(tag), at_entry=False))
    return found
