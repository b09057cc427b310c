"""The keywords that MMRM and ReferenceBased share, and their fallback to a simpler covariance."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.errors import ConvergenceError, ConvergenceWarning, IdentificationError, one_of
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.baseline_terms import require_arms
from jaxcausal.estimators.trials.visit_model import TrialVisits
from jaxcausal.keywords import Time
from jaxcausal.models.covariances import STRUCTURES, StructureName
from jaxcausal.models.repeated_measures import RepeatedMeasures
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.fit_over_time import FitOverTime

FALLBACK = ("heterogeneous_toeplitz", "heterogeneous_ar1", "compound_symmetry")


class ModelsVisits(Estimator[Result]):
    """Keywords for a model of the outcome at every visit.

    Args:
        covariates: A formula in baseline covariates. Like the arm, each term has its own
            coefficient at each visit. A formula that mentions the visit is taken as written: in
            "site + base * C(visit)", site has one coefficient for all visits.
        covariance: "unstructured", "toeplitz", "ar1" or "compound_symmetry". With `heterogeneous_`
            before it, each of the last three gives each visit its own variance.
        covariance_by_arm: Each arm has its own covariance.
        fallback: The structures to try in turn, with a warning, if `covariance` cannot be fitted.
        horizon: The visit of `params`, by default the last. All visits inform the model.
    """

    covariates: str = "1"
    covariance: StructureName = "unstructured"
    covariance_by_arm: bool = False
    fallback: Sequence[StructureName] = FALLBACK  # type: ignore[assignment]
    horizon: Time | None = None

    _result: ClassVar[type[Fit]] = FitOverTime

    def __post_init__(self) -> None:
        one_of("covariance", self.covariance, STRUCTURES)
        one_of("covariance_by_arm", self.covariance_by_arm, (True, False))
        for name in self._fallback:
            one_of("fallback", name, STRUCTURES)

    @property
    def _fallback(self) -> list[Any]:
        given: Any = self.fallback or []
        return [x for x in ([given] if isinstance(given, str) else given) if x != self.covariance]

    def _by_arm(self) -> bool:
        return False

    def _fit(self, data: Any, devices: Devices) -> Result:
        try:
            return super()._fit(data, devices)
        except (ConvergenceError, IdentificationError) as error:
            if not self._fallback or "repeated measures" not in str(error):
                raise
        fit = self._simpler()._fit(data, devices)
        warning = ConvergenceWarning(
            f"The {self.covariance} covariance could not be fitted, so the fallback "
            f"{fit.estimator.covariance} is used. If that structure is wrong, dropout can bias "
            "the estimate."
        )
        fit.warnings = (warning, *fit.warnings)
        return fit

    def _simpler(self) -> Any:
        first, *others = self._fallback
        return dataclasses.replace(self, covariance=first, fallback=tuple(others))  # type: ignore

    def _visits(self, cohort: Cohort, setup: Setup) -> TrialVisits:
        require_arms(cohort, type(self).__name__)
        setup.targets.labels += [Label("mean", arm=arm) for arm in cohort.subjects.arms]
        visits = TrialVisits.of(cohort, setup, self.covariates)
        seen = ~np.isnan(visits.outcomes)
        setup.account.counts["outcomes observed"] = cohort.count(seen)
        setup.account.counts["missing"] = cohort.count(~seen)
        setup.account.counts["subjects with none at the last visit"] = cohort.count(~seen[:, -1])
        return visits

    def _repeated_measures(
        self, visits: TrialVisits, setup: Setup, used: np.ndarray, name: str
    ) -> RepeatedMeasures:
        whose = "for each arm" if self.covariance_by_arm else "shared by the arms"
        by_visit = "" if np.any(visits.terms.source > 0) else ", by visit"
        setup.account.models[name] = (
            f"linear, the arm and {self.covariates}{by_visit}; {self.covariance} covariance, "
            f"{whose}; by REML"
        )
        return visits.model(setup, used, self.covariance, self.covariance_by_arm)
