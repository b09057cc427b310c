"""How staying on protocol and staying in follow-up enter the likelihood."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup, WeightingModel
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import DataError, SpecificationError
from jaxcausal.estimators.compliance.weighted_mean import followers_of
from jaxcausal.estimators.nested.marginal_likelihood.factors import StayingFactor
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.estimators.shared_keywords import loss_of
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.loss.panel import loss_assumption
from jaxcausal.processes.staying.model import FollowUp
from jaxcausal.processes.staying.panel import name_alpha3, staying_model
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3, PHI3


def protocol_rows(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup
) -> tuple[np.ndarray, np.ndarray]:
    """The rows reached on protocol, and the first departures among them."""
    if not spec._has_blip:
        protocol = followers_of(cohort, setup, 0)
        return protocol.at_risk, protocol.leaves
    if cohort.roles.exposure is None:
        raise SpecificationError("A blip needs a Panel with treatment= or adherence=.")
    cohort.require_reference(doses=True)
    protocol = RegimeSupport.of(cohort, 0)
    at_risk, leaves = protocol.at_risk, protocol.leaves
    setup.account.counts["leave the protocol"] = cohort.count(leaves)
    return at_risk, leaves


def loss_terms(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup, at_risk: np.ndarray, leaves: np.ndarray
) -> tuple[FollowUp | None, list[StayingFactor]]:
    """The weights for loss to follow-up, or else its factor in the likelihood, if any."""
    left, on_protocol = leaves.any(axis=1), at_risk & ~leaves
    lost, selects = cohort.lost & on_protocol, PHI3 in setup.active
    if not spec._has_blip and not cohort.any(cohort.seen & on_protocol[:, -1]):
        raise DataError(
            f"Nobody{cohort.place} who stays on protocol has a value of the outcome "
            f"{cohort.roles.outcome!r}{cohort.period(-1)} (see {cohort.where(lost)})."
        )
    if spec.integrate_loss or not (spec._has_blip or loss_of(spec).is_weighted(setup)):
        rows = cohort.present if spec._has_blip else on_protocol
        return None, _loss_factors(spec, cohort, setup, rows)
    if spec._has_blip:
        follow_up = loss_of(spec).among_everyone(cohort, setup)
    elif selects and cohort.any(left & cohort.seen):
        follow_up = loss_of(spec).past_leaving(cohort, setup, leaves)
        follow_up = follow_up.replace(seen=follow_up.seen | left)
    else:
        follow_up = loss_of(spec).among(cohort, setup, on_protocol)
        if follow_up.model is not None and selects and cohort.any(left):
            setup.account.notes.append(
                "Nobody who leaves the protocol has an outcome, so the censoring model is a "
                "factor of the likelihood, not a weight, and phi3 multiplies Y(d)."
            )
            return None, [StayingFactor(staying=follow_up.model, name=PHI3)]
        follow_up = follow_up.replace(seen=follow_up.seen | left)
    if follow_up.model is None:
        return None, []
    setup.account.notes.append(
        "The likelihood is weighted for loss to follow-up (Robins 1998, 10.1)."
    )
    return follow_up, []


def _loss_factors(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup, rows: np.ndarray
) -> list[StayingFactor]:
    """With the lost outcomes integrated out: the factor for loss on `rows`, if it has a model."""
    cohort.require_outcomes(rows)
    lost, q = cohort.lost & rows, spec.censoring_selection if PHI3 in setup.active else None
    setup.account.counts["lost to follow-up"] = count = cohort.count(lost)
    if not count:
        if spec.censoring is not None:
            formula_of(spec.censoring, cohort, "censoring", ("binary",))
        return []
    if spec.censoring is None:
        if q is not None:
            raise SpecificationError(
                "phi3 is a term of the model for staying in follow-up, so it needs censoring=, a "
                "formula for the other terms."
            )
        setup.account.assumptions.append(
            "Loss to follow-up is missing at random given the modelled covariates."
        )
        setup.account.notes.append(
            "With no censoring=, the outcomes of those lost to follow-up are integrated out as "
            "missing at random."
        )
        return []
    staying = staying_model(
        cohort, setup, "censoring", spec.censoring, rows, lost, past=False, selection=q
    )
    setup.checks.weighting_models.append(WeightingModel("censoring", rows, lost, weighs=False))
    setup.account.assumptions.append(loss_assumption(q is not None))
    setup.account.notes.append(
        "The outcomes of those lost to follow-up are integrated out. The censoring model is a "
        f"factor of the likelihood, not a weight{', and phi3 multiplies Y(d)' if q else ''}."
    )
    if staying.selection is not None:
        setup.targets.parameters[PHI3] = staying.selection.terms
    return [StayingFactor(staying=staying, name=PHI3)]


def adherence_factors(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup, at_risk: np.ndarray, leaves: np.ndarray
) -> list[StayingFactor]:
    """The factor for staying on protocol, if `propensity=` asks for one and anyone leaves."""
    estimates = isinstance(spec.alpha3, str)
    q = spec.selection if estimates or ALPHA3 in setup.active else None
    if spec.propensity is None:
        if q is not None:
            raise SpecificationError(
                "alpha3 is a term of the model for staying on protocol, so it needs "
                "propensity=, a formula for the other terms."
            )
        return []
    if not cohort.any(leaves):
        if estimates:
            raise DataError(f"alpha3 cannot be estimated: nobody{cohort.place} leaves.")
        formula_of(spec.propensity, cohort, "propensity", ("binary",))
        return []
    staying = staying_model(
        cohort, setup, "propensity", spec.propensity, at_risk, leaves, past=True, selection=q
    )
    setup.checks.weighting_models.append(
        WeightingModel("propensity", at_risk, leaves, weighs=False)
    )
    terms = () if staying.selection is None else staying.selection.terms
    if terms:
        name_alpha3(setup, terms, estimates)
    return [StayingFactor(staying=staying, name=ALPHA3, estimated=len(terms) * estimates)]
