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

    This is the structural mean model of Fischer et al. (2011). An exposure is how much of a drug
    was taken, so 0 means no treatment. `psi` is what one unit of it adds to the outcome.
    `difference` is the other arm's effect minus the control's, both at full compliance, and
    averaged over the trial's subjects if covariates modify the effects.

    Args:
        exposure: A formula such as "dose + dose:x", whose terms must be 0 when nothing is taken. It
            may instead be a function exposure(psi, row) that returns the effect, of whose
            parameters each arm gets its own copy. A dict by arm gives each its own model, with None
            for no effect. It is read on each subject's last row, so "cum(taken)" is a total. By
            default it is the Panel's treatment or adherence column, summed over the periods.
        covariates: A formula in baseline covariates, which is read on each subject's first row. It
            must hold any covariate that modifies the effect.
        full_compliance: The exposures of a full complier. It is a number, a dict by column, or a
            dict of either by arm. With several periods it is the value in each period, and not the
            total. For a share from 0 to 1 it is 1 by default, and otherwise the fit asks for it.
        contamination: True is for trials in which some take the other arm's drug, and gives each
            drug one effect in whichever arm it is taken. `exposure` must then name each drug's
            column, as in `{"A": "dose_a", "B": "dose_b"}`.
        arm_effect: True adds a constant effect of being assigned to the arm that is not the
            control, which relaxes the exclusion restriction. `difference` includes it.
        variance: A formula in baseline covariates for the log variance of the outcome without
            treatment. Subjects are weighted by one over their fitted variance.
        start: A dict of starting values for a function's parameters, or a dict of such dicts by
            arm.
        stacked: True lets the sandwich allow for the estimation of the expected exposures and of
            the variance weights. That adds nothing in large samples if the exposure model is right.
        censoring: A formula for the log odds of staying in follow-up. It is crossed with the arm
            unless it mentions the arm.
        phi3: A sensitivity parameter, which adds phi3 times the outcome to those log odds. It has
            one value for both arms. For one each, give `censoring_selection="0 + C(arm)"`.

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
