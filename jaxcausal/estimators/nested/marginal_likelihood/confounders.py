"""A likelihood adjusts only for the columns that it models, so it must model those that matter."""

from __future__ import annotations

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.covariates import follows_from, restates_treatment
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.nested.blips import Blip, acting_periods
from jaxcausal.estimators.nested.marginal_likelihood.covariate_models import numeric, varies
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.formulas.expression import Expression
from jaxcausal.formulas.regression import ModelFormula, text_of
from jaxcausal.formulas.syntax import as_term
from jaxcausal.keywords import BlipFunction
from jaxcausal.wording import agreeing, counted

STRAY_SHARE = 0.02  # of those who leave the protocol
STRAY_COUNT = 2


def require_stated(spec: LikelihoodKeywords, cohort: Cohort, leavers: int) -> None:
    """With nothing modelled, the estimate would be the mean of those who stay."""
    if any(x is not None for x in (spec.covariates, spec.outcome, spec.propensity)):
        return
    count = leavers
    what = agreeing(count, "leaves the protocol", "leave the protocol")
    if not count and spec.censoring is None:
        count = cohort.count(cohort.lost)
        what = agreeing(count, "is lost to follow-up", "are lost to follow-up")
    if count:
        raise SpecificationError(
            f"{counted(count, 'subject')}{cohort.place} {what}, and MarginalLikelihood is given "
            "nothing that explains who. List the reasons that change over time in covariates=, as "
            "in {'x': 'lag(x)'}, and put the baseline ones in outcome=. outcome='1' assumes that "
            "it is completely at random."
        )


def require_modelled(
    spec: LikelihoodKeywords, cohort: Cohort, setup: Setup, at_risk: np.ndarray
) -> None:
    """A column that is conditioned on but has no law is taken to say nothing about Y(d)."""
    covariates = spec.covariates or {}
    unweighted = spec.integrate_loss and cohort.any(cohort.lost)
    loss = spec.censoring if unweighted else None
    drivers = _expressions(cohort, spec.propensity, spec.blip, spec.scale, loss)
    used = [*drivers, *_expressions(cohort, *covariates.values())]
    baseline = _columns(_expressions(cohort, spec.outcome))
    fixed, changing = _kinds(cohort, used, at_risk, set(covariates))
    fixed = [x for x in fixed if not _is_made_from(cohort, x, baseline)]
    drives = _columns(drivers)
    if harmless := [name for name in fixed if name not in drives]:
        setup.account.assumptions.append(
            f"Y(d) is independent of {', '.join(harmless)}. Add it to outcome= to relax that."
        )
    if ignored := [*(name for name in fixed if name in drives), *changing]:
        raise SpecificationError(
            f"The likelihood{cohort.place} does not adjust for {', '.join(ignored)}: it is a term "
            "of some model, but is taken to say nothing about Y(d). List a time-varying column in "
            "covariates=, and put a baseline one in outcome=. Write one that is made from modelled "
            "columns as an expression in them, such as lag(x)."
        )


def require_modelled_after_departure(
    spec: LikelihoodKeywords,
    cohort: Cohort,
    setup: Setup,
    at_risk: np.ndarray,
    leavers: int,
    blip: Blip,
) -> None:
    """The score for psi is biased if H uses later data that depend on Y(d) and have no law."""
    later = cohort.present & cohort.seen[:, None] & ~at_risk & acting_periods(cohort, spec.latent)
    if spec.coarse or not cohort.any(later):
        return
    dose, modelled = blip.dose, set(spec.covariates or () if spec.borrow else ())
    terms = _expressions(cohort, spec.blip, spec.scale)
    names = _kinds(cohort, terms, cohort.present, modelled)[1]
    concerned = later & (dose != 0) & bool(names)
    if not spec.borrow and varies(cohort, dose, later)[1].any():
        changed = later & (dose != (dose * at_risk).sum(axis=1, keepdims=True))
        if cohort.any(changed):
            names, concerned = [*names, str(cohort.roles.exposure)], concerned | changed
    count, listed = cohort.count(concerned.any(axis=1)), ", ".join(names)
    if count > max(STRAY_COUNT, STRAY_SHARE * leavers):
        raise SpecificationError(
            f"For {counted(count, 'subject')}{cohort.place}, the blip uses {listed} after the "
            "first departure, where the likelihood models nothing that explains it. That biases "
            "the estimates. Give borrow=True, with every such column in covariates= and past "
            f"treatment in their formulas, as in 'lag(x) + lag({cohort.roles.exposure})'. Or give "
            "coarse=True, for the total effect of leaving. Or use SNMM."
        )
    if count:
        setup.account.assumptions.append(
            f"In the {counted(count, 'subject')} for whom the blip uses {listed} after the first "
            "departure, those values are unrelated to prognosis."
        )


def require_loss_explained_after_departure(
    spec: LikelihoodKeywords, cohort: Cohort, at_risk: np.ndarray
) -> None:
    """A blip uses the leavers' outcomes, so what makes them go missing later needs a law too."""
    later = cohort.present & ~at_risk
    if not (count := cohort.count(cohort.lost & later)):
        return
    covariates, loss = set(spec.covariates or ()), _expressions(cohort, spec.censoring)
    names = _kinds(cohort, loss, cohort.present, covariates if spec.borrow else set())[1]
    if not spec.borrow:
        names += sorted(covariates) if spec.censoring is None else []
        if cohort.roles.exposure in _columns(loss) and varies(cohort, cohort.coded, later)[1].any():
            names.append(str(cohort.roles.exposure))
    if names:
        raise SpecificationError(
            f"{counted(count, 'subject')}{cohort.place} {agreeing(count, 'is', 'are')} lost to "
            f"follow-up after the period of the first departure. That may depend on "
            f"{', '.join(names)}, which the likelihood no longer models then. Give borrow=True, "
            "with every such covariate in covariates= and past treatment in their formulas, as in "
            f"'lag(x) + lag({cohort.roles.exposure})'. Or weight for loss: give censoring=, and "
            "leave out integrate_loss=."
        )


def unmodelled_reasons_for_loss(
    spec: LikelihoodKeywords, cohort: Cohort
) -> tuple[list[str], list[str]]:
    """The baseline columns of `censoring` that `outcome` lacks, and those `covariates` lacks."""
    loss, baseline = (_expressions(cohort, x) for x in (spec.censoring, spec.outcome))
    fixed, changing = _kinds(cohort, loss, cohort.present, set(spec.covariates or ()))
    return [x for x in fixed if not _is_made_from(cohort, x, _columns(baseline))], changing


def _expressions(cohort: Cohort, *models: ModelFormula | BlipFunction | None) -> list[Expression]:
    texts = []
    for model in models:
        if callable(model):
            keys = functions.trial_call(model, "psi, y, a, row", "blip")[1]
            texts += [as_term(key, cohort.rows.names) for key in keys]
        elif model is not None:
            texts.append(text_of(model))
    return [cohort.parse(text, "likelihood").expression for text in texts]


def _columns(expressions: list[Expression]) -> set[str]:
    return {name for expression in expressions for name in expression.columns()}


def _kinds(
    cohort: Cohort, expressions: list[Expression], rows: np.ndarray, modelled: set[str]
) -> tuple[list[str], list[str]]:
    """The unmodelled columns that differ between subjects: those known at baseline, and others."""
    read_later = {name for x in expressions for name in x.after_baseline()}
    kinds: tuple[list[str], list[str]] = ([], [])
    for name in sorted(_columns(expressions) - {cohort.roles.exposure, cohort.roles.time}):
        values = numeric(cohort, name)
        if _is_made_from(cohort, name, modelled) or not varies(cohort, values, rows)[1].any():
            continue
        if name not in read_later or _keeps_time(cohort, values, rows):
            kinds[0].append(name)
        elif not restates_treatment(cohort, name):
            kinds[1].append(name)
    return kinds


def _is_made_from(cohort: Cohort, name: str, sources: set[str]) -> bool:
    return name in sources or any(follows_from(cohort, name, x) for x in sorted(sources))


def _keeps_time(cohort: Cohort, values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether a column moves alike for everyone, as age does, or not at all."""
    return not varies(cohort, np.round(values - values[:, :1], 9), rows)[1].any()
