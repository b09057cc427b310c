"""The keywords that MMRM and ReferenceBased share, and their fallback to a simpler covariance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.data.layout import Layout
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.devices import Devices
from jaxcausal.errors import ConvergenceError, ConvergenceWarning, IdentificationError, one_of
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.baseline_terms import require_arms
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.trials.imputation import REML_ON_EVERYONE
from jaxcausal.estimators.trials.visit_model import TrialVisits
from jaxcausal.keywords import Time
from jaxcausal.models.covariances import STRUCTURES, StructureName
from jaxcausal.models.repeated_measures import REML, RepeatedMeasures

EQUATIONS = (REML, REML_ON_EVERYONE)  # whose failure a simpler covariance may mend
FALLBACK = ("heterogeneous_toeplitz", "heterogeneous_ar1", "compound_symmetry")


def _listed(given: Sequence[str] | None) -> Sequence[str]:
    return [given] if isinstance(given, str) else given or []


def _structures(name: str, given: Sequence[str] | None) -> None:
    for structure in _listed(given):
        one_of(name, structure, STRUCTURES)


class ModelsVisits(Estimator[Result]):
    """Keywords for a model of the outcome at every visit.

    Args:
        covariates: A formula in baseline covariates. Like the arm, each term has its own
            coefficient at each visit. A formula that mentions the visit is taken as written, so in
            "site + base * C(visit)", site has one coefficient for all visits.
        covariance: The structure of the covariance between visits. It is "unstructured",
            "toeplitz", "ar1" or "compound_symmetry". With `heterogeneous_` before it, each of the
            last three gives each visit its own variance.
        covariance_by_arm: True gives each arm its own covariance.
        fallback: The structures to try in turn, with a warning, if `covariance` cannot be fitted.
            An empty tuple gives an error instead.
        horizon: The visit that `params` describes, by default the last. All visits inform the
            model.
    """

    covariates: str = "1"
    covariance: StructureName = "unstructured"
    covariance_by_arm: bool = False
    fallback: Sequence[StructureName] = keyword(FALLBACK, validator=_structures)
    horizon: Time | None = None

    @property
    def _fallback(self) -> list[str]:
        return [x for x in _listed(self.fallback) if x != self.covariance]

    def _fit(self, data: Layout, devices: Devices) -> Result:
        try:
            return super()._fit(data, devices)
        except (ConvergenceError, IdentificationError) as error:
            if not self._fallback or error._equation not in EQUATIONS:
                raise
        fit = self._simpler()._fit(data, devices)
        warning = ConvergenceWarning(
            f"The {self.covariance} covariance could not be fitted, so the fallback "
            f"{fit._task.keyword('covariance')} is used. If that structure is wrong, dropout can "
            "bias the estimate."
        )
        return fit._with(warnings=(warning, *fit.warnings))

    def _simpler(self) -> Self:
        first, *others = self._fallback
        return changed(self, covariance=first, fallback=tuple(others))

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
