"""The rank preserving structural failure time model, estimated from randomisation alone."""

from __future__ import annotations

from typing import ClassVar, Literal

import numpy as np

from jaxcausal import columns
from jaxcausal.data.cox_terms import at_baseline, cox_terms, strata_names
from jaxcausal.data.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.errors import DataError, one_of
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.estimators.survival.rpsftm.fit import RPSFTMFit
from jaxcausal.estimators.survival.rpsftm.model import RankPreserving
from jaxcausal.estimators.survival.step_roots import search_grid
from jaxcausal.estimators.survival.switching import common_effect, trial
from jaxcausal.estimators.survival.switching.model import CoxAdjustment
from jaxcausal.keywords import Strata
from jaxcausal.results.fit import Fit
from jaxcausal.results.setup import Setup


class RPSFTM(OnEpisodes[RPSFTMFit]):
    """Rank preserving structural failure time model for a two-arm trial with switching.

    The untreated time is T(0) = integral of exp(psi A(t)) dt, so psi < 0 is a benefit. The estimate
    is the psi at which T(0) does not differ between the randomised arms.

    Args:
        recensor: True recensors the arms in which somebody switched, "all" both, False neither.
        strata: A column or a list of columns, for a stratified test.
        covariates: A formula of baseline covariates. The score test of the arm in a Cox model
            with them then replaces the log-rank test.
        modifier: A column of positive numbers k, one per subject, whose effect is then k psi.
        search: The range in which roots are sought.
        effect_ratio: A sensitivity parameter: the control arm's effect is this times psi.
    """

    _result: ClassVar[type[Fit]] = RPSFTMFit

    recensor: bool | Literal["all"] = True
    strata: Strata = None
    covariates: str | None = None
    modifier: str | None = None
    search: tuple[float, float] = (-3.0, 3.0)
    effect_ratio: float = 1.0

    def __post_init__(self) -> None:
        one_of("recensor", self.recensor, trial.RECENSOR)
        common_effect.check_effect_ratio(self.effect_ratio)
        search_grid(self.search)

    def _by_arm(self) -> bool:
        return False

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        times = common_effect.times_on_and_off(cohort, setup, "RPSFTM", self.recensor)
        test, strata = "log-rank", strata_names(self.strata)
        if self.covariates is not None:
            test = f"score test in a Cox model with {self.covariates}, read on the first row"
        stratified = f", stratified by {', '.join(map(str, strata))}" if strata else ""
        setup.models["test"] = test + stratified
        return RankPreserving(
            **times,
            modifier=self._modifiers(cohort, setup),
            adjustment=CoxAdjustment.of(cox_terms(cohort, "RPSFTM", self.covariates, self.strata)),
            grid=search_grid(self.search),
            stratified=bool(strata),
        )

    def _modifiers(self, cohort: Histories, setup: Setup) -> np.ndarray:
        if self.modifier is None:
            return np.ones(len(cohort.members))
        columns.require_columns(cohort.rows.frame, {"modifier": self.modifier})
        values = columns.numbers(cohort.rows.series(self.modifier), cohort.rows.where)
        if np.any(bad := ~(np.isfinite(values) & (values > 0))):
            raise DataError(
                f"The modifier {self.modifier!r} must be a positive number, but is "
                f"{values[bad][0]} for {cohort.where(bad)}."
            )
        setup.notes.append(f"Each subject's effect is psi times {self.modifier}.")
        return at_baseline(cohort, values, self.modifier)
