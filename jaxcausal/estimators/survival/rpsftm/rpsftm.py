"""The rank preserving structural failure time model, estimated from randomisation alone."""

from __future__ import annotations

import numpy as np

from jaxcausal import columns
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.solver import Model
from jaxcausal.errors import DataError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.survival.rpsftm.fit import RPSFTMFit
from jaxcausal.estimators.survival.rpsftm.model import RankPreserving
from jaxcausal.estimators.survival.switching.common_effect import CommonEffectEstimator
from jaxcausal.estimators.survival.switching.model import CoxAdjustment
from jaxcausal.estimators.traits import Traits
from jaxcausal.keywords import Strata
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.results.over_time.cox_terms import at_baseline, cox_terms, strata_names


class RPSFTM(CommonEffectEstimator[RPSFTMFit]):
    """Rank preserving structural failure time model for a two-arm trial with switching.

    The treatment is 1 while a patient is on the experimental drug, in either arm. The drug
    stretches the time spent on it by the factor exp(-psi), so a negative `psi` means that it delays
    the event. The estimate is the `psi` at which the times without the drug do not differ between
    the arms, by the log-rank test.

    The fit's `hazard_ratio`, `at`, `rmst`, `curve`, `survival` and `counterfactual` describe the
    trial had nobody switched. Its `z(psi)` is the test statistic, which is positive if the
    experimental arm has too many events. That moves in jumps, so the fit has no `cov`, `influence`
    or `jackknife`.

    Args:
        strata: A column or a list of columns, for a stratified test.
        covariates: A formula in baseline covariates. The score test of the arm in a Cox model with
            those terms then replaces the log-rank test.
        modifier: A column with a positive number k for each patient, whose effect is then k times
            `psi`. It should depend only on the arm and on baseline covariates, since it also sets
            the time of recensoring.

    Example:
        >>> data = jc.simulate.switching_trial(300, psi=-0.5).data()
        >>> fit = jc.RPSFTM().fit(data)
        >>> print(fit.params["psi[Intercept]"].round(1))
        -0.5
    """

    strata: Strata = None
    covariates: str | None = None
    modifier: str | None = None

    _traits = Traits(result=RPSFTMFit, spans_arms=True, competing="prevented")

    @builds(EventInTime)
    def _rank_preserving(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        shared = self._shared_fields(cohort, setup)
        test, strata = "log-rank", strata_names(self.strata)
        if self.covariates is not None:
            test = f"score test in a Cox model with {self.covariates}, read on the first row"
        stratified = f", stratified by {', '.join(map(str, strata))}" if strata else ""
        setup.account.models["test"] = test + stratified
        return RankPreserving(
            **shared,
            modifier=self._modifiers(cohort, setup),
            adjustment=CoxAdjustment.of(cox_terms(cohort, "RPSFTM", self.covariates, self.strata)),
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
        setup.account.notes.append(f"Each subject's effect is psi times {self.modifier}.")
        return at_baseline(cohort, values, self.modifier)
