"""What a likelihood assumes, and the cautions about its support."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import PositivityWarning
from jaxcausal.estimators.nested.blips import Blip, require_continuous
from jaxcausal.estimators.nested.cautions import few_treated
from jaxcausal.estimators.nested.marginal_likelihood import confounders
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.sensitivity_parameters import ALPHA3
from jaxcausal.wording import counted

FEW_OUTCOMES = 10


def _assumptions(spec: LikelihoodKeywords, setup: Setup, leavers: int) -> None:
    if isinstance(spec.alpha3, str) or ALPHA3 in setup.targets.parameters:
        setup.account.assumptions.append(
            "Leaving the protocol depends on prognosis only as alpha3 says, and the propensity "
            "model is right."
        )
    elif leavers:
        setup.account.assumptions.append(
            "Leaving the protocol depends on prognosis only through the columns in covariates= "
            "and outcome=."
        )
    setup.account.assumptions.append(
        "The laws of Y(d), and of the covariates given Y(d), are right."
    )


def describe(
    spec: LikelihoodKeywords,
    cohort: Cohort,
    setup: Setup,
    at_risk: np.ndarray,
    leaves: np.ndarray,
    known: np.ndarray,
    blip: Blip | None,
) -> None:
    """Add the assumptions, the warnings, and the remedy for a likelihood with no maximum."""
    place, leavers = cohort.place, cohort.count(leaves)
    confounders.require_stated(spec, cohort, leavers)
    _assumptions(spec, setup, leavers)
    confounders.require_modelled(spec, cohort, setup, at_risk)
    if blip is not None:
        setup.account.assumptions.append("The blip maps the quantiles of the outcome.")
        require_continuous(cohort, known, "SNMM")
        confounders.require_modelled_after_departure(spec, cohort, setup, at_risk, leavers, blip)
        if spec.integrate_loss:
            confounders.require_loss_explained_after_departure(spec, cohort, at_risk)
        setup.account.warnings += few_treated(cohort, blip, at_risk & known[:, None])
        if 0 not in cohort.levels:
            setup.account.notes.append(
                "Nobody has treatment 0, so `mean` extrapolates the blip to it."
            )
    if spec.borrow:
        setup.account.assumptions.append(
            "After the first departure, treatment depends on prognosis only through the modelled "
            "covariates, whose formulas say how past treatment moves them."
        )
    if (count := cohort.count(known)) < FEW_OUTCOMES:
        setup.account.warnings.append(
            PositivityWarning(
                f"Support is thin{place}: Y(d) is known for only {counted(count, 'subject')} (such "
                f"as {cohort.where(known)}). The estimate and its standard error are unreliable."
            )
        )
    setup.account.remedies["likelihood"] = (
        "Use fewer terms, or a fixed alpha3 nearer to 0. Check that some subjects stay on "
        "protocol, that no covariate restates the outcome, and that the distribution can give "
        "every H."
    )
