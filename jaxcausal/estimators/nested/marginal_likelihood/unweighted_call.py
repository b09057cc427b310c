"""For a likelihood that is weighted for loss to follow-up, the call that integrates it out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.specification import changed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import JaxCausalError
from jaxcausal.estimators.nested.marginal_likelihood.confounders import unmodelled_reasons_for_loss
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.formulas.syntax import quoted
from jaxcausal.sensitivity_parameters import PHI3

BY_DEFAULT = "Call fit.posterior() with the same priors on the sensitivity parameters."
OF_BLIP = ("blip", "scale", "coarse", "latent", "start", "borrow")


def remedy_for_nuts(
    spec: LikelihoodKeywords, parts: Sequence[Part], fit: Callable[[LikelihoodKeywords], object]
) -> str:
    """Names a call only once it has been seen to `fit`. It keeps the blip if it can."""
    keywords = {"integrate_loss": True, **_with_reasons_for_loss(spec, parts)}
    options = [keywords]
    if spec._has_blip:
        off = {name: getattr(LikelihoodKeywords(), name) for name in OF_BLIP}
        options.append(keywords | {k: x for k, x in off.items() if getattr(spec, k) != x})
    failures: list[JaxCausalError] = []
    for option in options:
        try:
            fit(changed(spec, **option))
        except JaxCausalError as error:
            failures.append(error)
            continue
        words = [
            "Integrate the lost outcomes out instead, with the same priors, by "
            f"dataclasses.replace(fit.estimator, {_written(spec, option)}).fit(data)"
            ".posterior(method='nuts')."
        ]
        if len(keywords) > 1:
            words.append("That adds models for the columns of censoring=: check their forms.")
        if any(PHI3 in part.setup.targets.parameters for part in parts):
            words.append("There phi3 multiplies Y(d), not the recorded outcome.")
        if failures:
            words.append(f"It leaves out the blip, with which it is refused: {failures[0]}")
        return " ".join(words)
    return f"{BY_DEFAULT} With integrate_loss=True it has no weights, but is refused: {failures[0]}"


def _with_reasons_for_loss(spec: LikelihoodKeywords, parts: Sequence[Part]) -> dict[str, Any]:
    """`outcome` and `covariates`, where they lack a column for which the weights adjust."""
    found = [unmodelled_reasons_for_loss(spec, part.cohort_as(Cohort)) for part in parts]
    changing = sorted({name for _, names in found for name in names})
    fixed = sorted({name for names, _ in found for name in names}.difference(changing))
    keywords: dict[str, Any] = {}
    if fixed and isinstance(spec.outcome, str | None):
        keywords["outcome"] = " + ".join(filter(None, [spec.outcome, *map(quoted, fixed)]))
    if changing:
        added = {name: f"lag({quoted(name)})" for name in changing}
        keywords["covariates"] = {**(spec.covariates or {}), **added}
    return keywords


def _written(spec: LikelihoodKeywords, keywords: dict[str, Any]) -> str:
    texts = {name: repr(value) for name, value in keywords.items()}
    if spec.covariates and "covariates" in keywords:
        added = {k: x for k, x in keywords["covariates"].items() if k not in spec.covariates}
        texts["covariates"] = f"fit.estimator.covariates | {added!r}"
    return ", ".join(f"{name}={text}" for name, text in texts.items())
