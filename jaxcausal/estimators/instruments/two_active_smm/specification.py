"""The structural mean model for a trial of two active treatments: Fischer et al. (2011)."""

from __future__ import annotations

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.instruments.two_active_smm import cautions
from jaxcausal.estimators.instruments.two_active_smm.basis import (
    baseline_columns,
    build_instruments,
    in_other_arm,
    variance_design,
)
from jaxcausal.estimators.instruments.two_active_smm.exposures import build_effects
from jaxcausal.estimators.instruments.two_active_smm.fit import TwoActiveFit
from jaxcausal.estimators.instruments.two_active_smm.keywords import TwoActiveKeywords
from jaxcausal.estimators.instruments.two_active_smm.model import TwoActiveModel
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.estimators.traits import Traits
from jaxcausal.outcomes.measured import Measured

# A formula, or a function(psi, row).


class TwoActiveSMM(TwoActiveKeywords[TwoActiveFit]):
    """The effects of two active treatments, with randomisation as the instrument.

    With R the arm, X the baseline covariates and H = Y - gamma(exposure; psi), it solves

        sum (R - E[R]) (E[dH/dpsi | X, R = 1] - E[dH/dpsi | X, R = 0]) (H - X alpha) = 0

    jointly with the regression of H on X. `difference` is the other arm's effect minus the control
    arm's, at full compliance with both. The model of `censoring` is crossed with the arm
    unless it mentions the arm.

    Args:
        exposure: A formula of exposure summaries and their interactions with the covariates, a JAX
            function(psi, row), or a dict by arm in which None means no effect. It is read on each
            subject's last row. By default it is the Panel's treatment or adherence column.
        covariates: A formula for the baseline covariates, read on each subject's first row.
        full_compliance: The value of the exposure summaries in a full complier: a number, a dict
            by column, or a dict of either by arm. For a share from 0 to 1, it is 1 by default.
        contamination: Each arm's treatment has the same effect when taken in the other arm.
            `exposure` is then a dict that names each treatment's own columns.
        arm_effect: Adds a constant effect of assignment, which relaxes the exclusion restriction.
        variance: A formula in baseline covariates for the log variance of H, to weight by.
        start: Starting values by name for the parameters of a function, or a dict of them by arm.
        stacked: Count the estimation of the first stage and of the variance weights in the
            sandwich. It adds nothing in large samples if the model is right.

    Example:
        >>> data = jc.simulate.two_active_trial(500, psi=(-8, -5)).data()
        >>> fit = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2").fit(data)
        >>> print(fit.params["psi[A, dose]"].round(1))
        -9.1
    """

    _traits = Traits(result=TwoActiveFit, spans_arms=True)

    @builds(Measured)
    def _effects(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        other = in_other_arm(cohort)
        follow_up = loss_of(self).by_arm(cohort).among_everyone(cohort, setup)
        baseline = baseline_columns(cohort, self.covariates, "covariates")
        basis, instruments = build_instruments(cohort, self.covariates, other)
        cautions.warn_if_allocation_differs(cohort, setup, basis, instruments)
        effects = build_effects(self, cohort, setup, other, baseline)
        parameters = len(setup.targets.labels)
        cautions.require_enough_equations(self, cohort, basis, parameters)
        cautions.describe(self, setup, parameters)
        setup.targets.labels.append(Label("difference"))
        return TwoActiveModel(
            follow_up=follow_up,
            effects=tuple(effects),
            instruments=instruments,
            basis=basis,
            covariates=basis.covariates,
            spread=cohort.moments(cohort.outcome[cohort.seen])[1],
            variance=variance_design(cohort, setup, self.variance),
            stacked=self.stacked,
        )
