"""What a model of two active treatments assumes, and when its instruments do not serve."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import IdentificationError, ModelWarning
from jaxcausal.estimators.instruments.two_active_smm.basis import InstrumentBasis
from jaxcausal.estimators.instruments.two_active_smm.keywords import TwoActiveKeywords
from jaxcausal.results.intervals.inference import Test
from jaxcausal.wording import counted

IMBALANCE = 1e-5  # the p-value below which the covariates are taken to predict the arm
_ONE_CONTRAST = (
    "If E[exposure in B | X] = k E[exposure in A | X], only psi_A - k psi_B can be estimated: it "
    "is the psi of exposure={'A': ..., 'B': None} with stacked=True."
)


def warn_if_allocation_differs(
    cohort: Cohort, setup: Setup, basis: InstrumentBasis, instruments: np.ndarray
) -> None:
    """R X is a valid instrument only if E[R | X] X lies in the span of X."""
    formula = basis.encoder.formula
    if len(formula.terms) < 3 or any(len(term.factors) > 1 for term in formula.terms):
        return
    if cohort.any(~cohort.seen):  # loss can unbalance the arms, and its weights undo that
        return
    members = cohort.everyone(cohort.members)
    weights = cohort.subjects.weights[members] / cohort.subjects.weights[members].sum()
    covariates = cohort.everyone(instruments[1 : basis.covariates].T)
    other = cohort.everyone(basis.other)
    scores = (covariates - weights @ covariates) * (weights * (other - weights @ other))[:, None]
    total, covariance = scores.sum(axis=0), cohort.subjects.sample.covariance(scores, members)
    if Test("", total @ np.linalg.pinv(covariance) @ total, len(total)).p_value <= IMBALANCE:
        setup.account.warnings.append(
            ModelWarning(
                f"The covariates {formula.text!r} predict the arm. If allocation differs by "
                "stratum, cross the strata with the other covariates, as in 'stratum * x'; "
                "otherwise the estimates can be biased."
            )
        )


def require_enough_equations(
    spec: TwoActiveKeywords, cohort: Cohort, basis: InstrumentBasis, parameters: int
) -> None:
    if parameters > basis.instruments:
        raise IdentificationError(
            f"The exposure model's {counted(parameters, 'parameter is', 'parameters are')} not "
            f"identified: randomisation and covariates={spec.covariates!r} give only "
            f"{counted(basis.instruments, 'equation')}. Add baseline covariates that predict "
            "exposure differently in the two arms, or use fewer exposure terms. " + _ONE_CONTRAST
        )
    if basis.subjects <= basis.covariates + basis.instruments:
        raise IdentificationError(
            f"Only {counted(basis.subjects, 'subject has', 'subjects have')} the outcome "
            f"{cohort.roles.outcome!r}, so covariates={spec.covariates!r} fits each arm perfectly. "
            "Use fewer covariates."
        )


def describe(spec: TwoActiveKeywords, setup: Setup, parameters: int) -> None:
    setup.account.models["covariates"] = spec.covariates
    beyond = "a constant and " * spec.arm_effect
    setup.account.assumptions += [
        f"The arm is randomised, and affects the outcome only through {beyond}the exposures.",
        "The exposure model gives the mean effect, and the covariates modify the effect only "
        "as it says.",
    ]
    if spec.contamination:
        setup.account.assumptions.append("Each treatment has the same effect in both arms.")
    if not parameters:
        setup.account.notes.append("This is the null model: `difference` is 0 by assumption.")
    remedy = (
        "The expected exposures given the covariates are proportional, or nearly so. Add "
        "baseline covariates that predict exposure differently in the two arms. "
    )
    for name in ("exposure", "unweighted exposure"):
        setup.account.remedies[name] = remedy + _ONE_CONTRAST
        setup.account.remedies[f"non-linear {name}"] = (
            "Give start= values at which every parameter matters, or use fewer parameters."
        )
