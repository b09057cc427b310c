"""The result of maximising a likelihood."""

from __future__ import annotations

import dataclasses
from typing import Any, cast

import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.nested.marginal_likelihood import nested_fits, profile
from jaxcausal.estimators.nested.marginal_likelihood.efficient_g import EfficientG
from jaxcausal.estimators.nested.marginal_likelihood.keywords import LikelihoodKeywords
from jaxcausal.estimators.nested.marginal_likelihood.model import AT_MAXIMUM, LikelihoodModel
from jaxcausal.estimators.nested.marginal_likelihood.unweighted_call import (
    BY_DEFAULT,
    remedy_for_nuts,
)
from jaxcausal.keywords import Numbers
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.intervals import confidence
from jaxcausal.results.intervals.confidence import ConfidenceSet
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.meanings import main_parameter
from jaxcausal.results.posteriors.posterior import Posterior
from jaxcausal.results.posteriors.priors import Prior

WEIGHTED = "it is weighted for loss to follow-up"


class LikelihoodFit(FitWithRatios):
    """A `Fit` with the likelihood's own summaries, tests and intervals.

    These need independent subjects and an unweighted likelihood, so they are refused with clusters,
    sampling weights or weights for loss to follow-up. The sandwich holds in every case.
    """

    _has_likelihood = True

    @property
    def log_likelihood(self) -> float:
        """The maximum, summed over the arms, of the log density of all that is modelled."""
        self._require_likelihood("log_likelihood")
        return sum(
            len(p.members) * float(p.solution.notes[AT_MAXIMUM].log_likelihood) for p in self._parts
        )

    @property
    def parameter_count(self) -> int:
        """How many parameters of the likelihood were estimated, over all arms."""
        return sum(map(nested_fits.parameter_count, self._parts))

    @property
    def aic(self) -> float:
        """Akaike's criterion. It compares fits that model the same columns on the same rows."""
        self._require_likelihood("aic")
        return 2 * self.parameter_count - 2 * self.log_likelihood

    def likelihood_ratio_test(self, other: LikelihoodFit) -> Test:
        """Test the smaller of two nested fits of the same data against the larger."""
        if not isinstance(other, LikelihoodFit):
            raise SpecificationError("Give another fit of MarginalLikelihood to the same data.")
        for fit in (self, other):
            fit._require_likelihood("A likelihood-ratio test")
        smaller, larger = sorted((self, other), key=lambda fit: fit.parameter_count)
        df = larger.parameter_count - smaller.parameter_count
        statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
        reason = nested_fits.obstacle(smaller._parts, larger._parts)
        if reason is None and df == 0:
            reason = "they have equally many parameters"
        if reason is None and statistic < -1e-5:
            reason = "the one with more parameters has the lower likelihood"
        if reason is not None:
            raise SpecificationError(f"The two fits are not nested: {reason}.")
        return Test("Likelihood-ratio test", max(statistic, 0.0), df)

    def confidence_set(
        self, parameter: str | None = None, level: float = 0.95, *, grid: Numbers | None = None
    ) -> ConfidenceSet:
        """The profile likelihood interval of one parameter, by default the main one.

        Unlike `conf_int` it follows a skewed likelihood, but it needs every law to be right.
        `grid` replaces the values searched. An `adjusted` fit gets its Wald interval.
        """
        if self._analysis.adjustment is not None:
            wald = super().confidence_set(parameter, level, grid=grid)
            assert isinstance(wald, ConfidenceSet)
            return wald
        self._require_likelihood("A profile interval")
        name = main_parameter(self._meanings, parameter)
        statistic = profile.SignedRoot(self._analysis, self._names.index(name))
        grid = statistic.grid() if grid is None else grid
        found = confidence.invert(statistic, name, grid, level)
        return dataclasses.replace(found, _compares=self._meanings[name].compares)

    def efficient_g(self) -> EfficientG:
        """The locally efficient g of Robins (1998), section 9.1, for `SNDM(g=...)`.

        Give the `SNDM` the same blip. Its interval is valid even if this likelihood is wrong.
        """
        if self._parts[0].model_as(LikelihoodModel).blip is None:
            raise SpecificationError("g is for estimating psi, so fit the likelihood with blip=.")
        return EfficientG(cast(LikelihoodKeywords, self.estimator), self._analysis)

    def _nuts(self, prior: Prior, **options: Any) -> Posterior:
        from jaxcausal.estimators.nested.marginal_likelihood import nuts

        if (reason := _obstacle(prior.analysis)) == WEIGHTED:
            spec = cast(LikelihoodKeywords, self.estimator)
            remedy = remedy_for_nuts(spec, prior.analysis.parts, self._task.fit)
            raise _no_likelihood("method='nuts'", reason, remedy)
        if reason is not None:
            raise _no_likelihood("method='nuts'", reason, BY_DEFAULT)
        self._analysis.check_freed(prior.analysis)
        return nuts.posterior(prior, **options)

    def _require_likelihood(self, what: str) -> None:
        if (reason := _obstacle(self._analysis)) is not None:
            remedy = "Use conf_int(), test() or bootstrap(), which rest on no likelihood."
            raise _no_likelihood(what, reason, remedy)

    def _sections(self) -> dict[str, list[str]]:
        sections = super()._sections()
        if _obstacle(self._analysis) is None:
            sections["Notes"].append(
                f"Log-likelihood {self.log_likelihood:,.2f} with {self.parameter_count} "
                f"parameters; AIC {self.aic:,.2f}."
            )
        return sections


def _obstacle(analysis: Analysis) -> str | None:
    """Why it is not a true likelihood, if it is not."""
    if analysis.subjects.sample.clusters is not None:
        return "subjects in a cluster are dependent"
    if not np.isin(analysis.subjects.weights, (0, 1)).all():
        return "it has sampling weights"
    if any(part.model_as(LikelihoodModel).follow_up is not None for part in analysis.parts):
        return WEIGHTED
    return None


def _no_likelihood(what: str, reason: str, remedy: str) -> SpecificationError:
    return SpecificationError(
        f"{what} needs a true likelihood, which this fit lacks: {reason}. {remedy}"
    )
