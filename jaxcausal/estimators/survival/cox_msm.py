"""The marginal structural Cox model, fitted with stabilised inverse probability weights."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.checks.episode_formulas import numerator_warnings, require_marginal
from jaxcausal.checks.leverage import leverage_warnings
from jaxcausal.columns import first
from jaxcausal.data.episodes import Episodes
from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, one_of
from jaxcausal.estimators.survival.base import EpisodesFit, OnEpisodes
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.nuisance.cox import TIES, RiskSets, Ties, fit_cox
from jaxcausal.nuisance.rowwise import RowDesign, padded
from jaxcausal.nuisance.time_varying_weights import TimeVaryingWeights
from jaxcausal.processes.episode_treatment import (
    TIMINGS,
    Timing,
    TreatmentKeywords,
    require_treatment_varies,
)
from jaxcausal.processes.episode_weights import weights_by_arm
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class WeightedCox(Model):
    """The weighted partial likelihood, over pieces of rows on which the weights are constant."""

    structural: RowDesign
    arms: tuple[TimeVaryingWeights, ...]
    risk_sets: RiskSets  # of the arms' pieces, end to end
    row: Array = shared()  # of each piece, in `structural`

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        weights = jnp.concatenate(
            [x.of_subjects(weights) * x.inverse(solve, weights, sensitivity) for x in self.arms]
        )
        weights = jnp.pad(weights, (0, len(self.row) - len(weights)))
        columns = self.structural.columns[:, self.row]
        theta = fit_cox(solve, "structural", self.risk_sets, columns, weights, structural=True)
        return self.structural.raw(theta)


class CoxMSMFit(EpisodesFit):
    """A fitted marginal structural Cox model."""

    _better = "lower"

    def hazard_ratio(self, level: float = 0.95) -> pd.DataFrame:
        """exp(beta) with its interval."""
        table = np.exp(pd.concat([self.params, self.conf_int(level)], axis=1))
        return table.set_axis([str(x._replace(name="hazard_ratio")) for x in self._labels])


class CoxMSM(OnEpisodes[CoxMSMFit], WeightsForLoss[CoxMSMFit]):
    """Marginal structural Cox model: hazard of T(a) at t = baseline(t) exp(beta' f(a, t)).

    The variance includes the fitted weights. Each arm has weights and a Cox model of its own. One
    Cox model spans the arms if `structural` names the arm, or if some arm is all treated alike.

    Args:
        structural: The formula f, of the treatment history, the arm and baseline covariates. By
            default it is the current treatment.
        propensity: A formula for the treatment given the past.
        numerator: The formula that stabilises the weights. By default it has the previous
            treatment, and an intercept per period if `propensity` has them.
        competing: A formula for competing events. By default they count as loss to follow-up.
        timing: "rows" if treatment is chosen as each row starts; "continuous" if at any moment.
            By default it follows from the data, and the summary says which.
        decisions: A 0/1 column that marks the only rows on which treatment could change.
        ties: "efron" or "breslow".
    """

    _result: ClassVar[type[Fit]] = CoxMSMFit

    structural: str | None = None
    propensity: ModelFormula
    numerator: ModelFormula | None = None
    competing: ModelFormula | None = None
    timing: Timing | None = None
    decisions: str | None = None
    ties: Ties = "efron"

    def __post_init__(self) -> None:
        one_of("timing", self.timing, TIMINGS)
        one_of("ties", self.ties, TIES)

    def _arms(self, data: Episodes) -> tuple[Any, ...]:
        if data.arms:
            everyone = data._cohort(None)
            if self._names_arm(everyone) or any(np.ptp(x.dose) == 0 for x in everyone.each_arm()):
                return (None,)
        return super()._arms(data)

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        cohort.require_events("CoxMSM")
        cohort.require_binary("CoxMSM", "For doses, use SNFTM.")
        require_treatment_varies(cohort)
        structural = self._structural(cohort, setup)
        treatment = TreatmentKeywords(self.propensity, self.timing, self.decisions, self.numerator)
        arms = weights_by_arm(cohort, setup, treatment, self._loss_process, self.competing)
        setup.assumptions += [
            "Treatment depends on prognosis only through the measured past.",
            "The models are right, and either treatment is possible at every decision.",
        ]
        if len(arms) > 1:
            setup.notes.append("Each arm has its own weights, and one Cox model spans the arms.")
        if len(arms) > 1 and not self._names_arm(cohort):
            setup.assumptions.append(
                "The arms were randomised, and affect survival only through the treatment received."
            )
        row, sets = _risk_sets(cohort, arms, self.ties)
        weights = tuple(weights for _, weights in arms)
        return WeightedCox(structural=structural, arms=weights, risk_sets=sets, row=row)

    def _formula(self, cohort: Histories) -> str:
        return quoted(cohort.roles.treatment) if self.structural is None else self.structural

    def _names_arm(self, cohort: Histories) -> bool:
        formula = cohort.parse(self._formula(cohort), "structural", past=False)
        return cohort.roles.arm in formula.expression.columns()

    def _structural(self, cohort: Histories, setup: Setup) -> RowDesign:
        text, name = self._formula(cohort), "structural"
        require_marginal(cohort, text)
        if self.numerator is not None:
            setup.warnings += numerator_warnings(cohort, text_of(self.numerator), text)
        rows = np.ones_like(cohort.opens)
        design = cohort.with_control_first().design(text, rows, name, past=False, cox=True)
        if not design.whitening.kept.all():
            raise IdentificationError(
                f"The structural term {design.terms[first(~design.whitening.kept)]} is constant or "
                f"a combination of the terms before it{cohort.place}. Remove it."
            )
        columns = np.vstack([rows, design.columns[:, : len(rows)]])
        setup.warnings += leverage_warnings(cohort, name, columns, cohort.subject)
        setup.labels += [Label("beta", term) for term in design.terms]
        setup.counts["events"] = int(cohort.event.sum())
        setup.models[name] = f"Cox, {text}; {self.ties.title()}'s method for ties"
        setup.remedies[name] = "A group may have no events, or a term may depend on time alone."
        return design


def _risk_sets(
    cohort: Histories, arms: list[tuple[Histories, TimeVaryingWeights]], ties: Ties
) -> tuple[np.ndarray, RiskSets]:
    """The cohort's row of each piece, and the risk sets. Each arm's pieces keep their padding."""
    columns = []
    for arm, weights in arms:
        own = np.flatnonzero(np.isin(cohort.members, arm.members)[cohort.subject])
        row, _, start, stop = weights.pieces
        fails = arm.last_row_of(arm.event)[row] & (stop == arm.stop[row])
        columns.append([padded(x) for x in (own[row], start, stop, np.ones_like(fails), fails)])
    row, start, stop, real, fails = map(np.concatenate, zip(*columns, strict=True))
    sets = RiskSets.of(start, stop, real, fails, subjects=len(cohort.members), ties=ties)
    return padded(row.astype(np.int32)), sets
