"""What a likelihood assumes, and the warnings for models that leave something out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcausal.data import functions
from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.problem import Solution
from jaxcausal.errors import ConvergenceWarning, JaxCausalWarning, ModelWarning, PositivityWarning
from jaxcausal.estimators.nested.blips import Blip, warn_if_discrete
from jaxcausal.estimators.nested.cautions import few_treated
from jaxcausal.estimators.nested.marginal_likelihood.covariate_models import numeric, varies
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import as_term
from jaxcausal.keywords import BlipFunction
from jaxcausal.results.setup import Setup

if TYPE_CHECKING:
    from jaxcausal.estimators.nested.marginal_likelihood.specification import MarginalLikelihood

FEW_OUTCOMES = 10
QUADRATURE_TOLERANCE = 1e-4


def _columns(cohort: Cohort, model: ModelFormula | BlipFunction | None) -> set[str]:
    if model is None:
        return set()
    if not callable(model):
        return cohort.parse(text_of(model), "likelihood").expression.columns()
    keys = functions.trial_call(model, "psi, y, a, row", "blip")[1]
    texts = (as_term(key, cohort.rows.names) for key in keys)
    return {name for text in texts for name in _columns(cohort, text)}


def _kinds(cohort: Cohort, names: set[str], rows: np.ndarray) -> tuple[list[str], list[str]]:
    """The columns that differ between subjects: those that are fixed, and those that change."""
    kinds: tuple[list[str], list[str]] = ([], [])
    for name in sorted(names - {cohort.roles.exposure, cohort.roles.time}):
        changes, differs = varies(cohort, numeric(cohort, name), rows)
        if differs.any():
            kinds[changes].append(name)
    return kinds


def _unmodelled(
    spec: MarginalLikelihood, cohort: Cohort, setup: Setup, at_risk: np.ndarray
) -> None:
    """A column that is conditioned on but has no law is taken to say nothing about Y(d)."""
    covariates = spec.covariates or {}
    baseline = _columns(cohort, spec.outcome)
    given = {name for model in covariates.values() for name in _columns(cohort, model)}
    drives = _columns(cohort, spec.propensity) | _columns(cohort, spec.blip)
    drives |= _columns(cohort, spec.scale)
    fixed, changing = _kinds(cohort, (given | drives) - set(covariates), at_risk)
    fixed = [name for name in fixed if name not in baseline]
    if harmless := [name for name in fixed if name not in drives]:
        setup.assumptions.append(
            f"Y(d) is independent of {', '.join(harmless)}. Add it to outcome= to relax that."
        )
    if ignored := [*(name for name in fixed if name in drives), *changing]:
        setup.warnings.append(
            ModelWarning(
                f"The likelihood{cohort.place} does not adjust for {', '.join(ignored)}: it is a "
                "term of some model, but is taken to say nothing about Y(d). List a time-varying "
                "column in covariates=, and put a baseline one in outcome=."
            )
        )


def _after_departure(
    spec: MarginalLikelihood, cohort: Cohort, setup: Setup, at_risk: np.ndarray, blip: Blip
) -> None:
    """The score for psi is biased if H uses later data that depend on Y(d) and have no law."""
    later = cohort.present & cohort.seen[:, None] & ~at_risk
    if spec.coarse or not cohort.any(later):
        return
    used = _columns(cohort, spec.blip) | _columns(cohort, spec.scale)
    reasons = _kinds(
        cohort, used - set(spec.covariates or () if spec.borrow else ()), cohort.present
    )
    names = reasons[1]
    if not spec.borrow and varies(cohort, blip.dose, later)[1].any():
        names.append(str(cohort.roles.exposure))
    if names:
        setup.warnings.append(
            ModelWarning(
                f"The blip{cohort.place} uses {', '.join(names)} after the first departure, where "
                "the likelihood models no covariate for it. The estimates are biased if those "
                "later values depend on prognosis. Use borrow=True, or coarse=True."
            )
        )


def _assumptions(spec: MarginalLikelihood, setup: Setup) -> None:
    if isinstance(spec.alpha3, str) or "alpha3" in setup.parameters:
        setup.assumptions.append(
            "Leaving the protocol depends on prognosis only as alpha3 says, and the propensity "
            "model is right."
        )
    elif setup.counts["leave the protocol"]:
        setup.assumptions.append(
            "Leaving the protocol depends on prognosis only through the columns in covariates= "
            "and outcome=."
        )
    setup.assumptions.append("The laws of Y(d), and of the covariates given Y(d), are right.")


def describe(
    spec: MarginalLikelihood,
    cohort: Cohort,
    setup: Setup,
    at_risk: np.ndarray,
    known: np.ndarray,
    blip: Blip | None,
) -> None:
    """Add the assumptions, the warnings, and the remedy for a likelihood with no maximum."""
    place = cohort.place
    _assumptions(spec, setup)
    _unmodelled(spec, cohort, setup, at_risk)
    if blip is not None:
        setup.assumptions.append("The blip maps the quantiles of the outcome.")
        _after_departure(spec, cohort, setup, at_risk, blip)
        warn_if_discrete(cohort, setup, known)
        setup.warnings += few_treated(cohort, blip, at_risk & known[:, None])
        if 0 not in cohort.levels:
            setup.notes.append("Nobody has treatment 0, so `mean` extrapolates the blip to it.")
    if spec.borrow:
        setup.assumptions.append(
            "After the first departure, treatment depends on prognosis only through the modelled "
            "covariates, whose formulas say how past treatment moves them."
        )
    if (count := cohort.count(known)) < FEW_OUTCOMES:
        setup.warnings.append(
            PositivityWarning(
                f"Support is thin{place}: Y(d) is known for only {count} subjects (such as "
                f"{cohort.where(known)}). The estimate and its standard error are unreliable."
            )
        )
    setup.remedies["likelihood"] = (
        "Use fewer terms, or a fixed alpha3 nearer to 0. Check that some subjects stay on "
        "protocol, that no covariate restates the outcome, and that the distribution can give "
        "every H."
    )

    def accuracy(solution: Solution) -> Iterator[JaxCausalWarning]:
        if (error := float(solution.notes["quadrature error"])) > QUADRATURE_TOLERANCE:
            yield ConvergenceWarning(
                f"The integrals over Y(d){place} have a relative error of about {error:.1g}. "
                f"Raise nodes= above {spec.nodes}, or use a distribution with a lighter tail."
            )

    setup.checks.append(accuracy)
