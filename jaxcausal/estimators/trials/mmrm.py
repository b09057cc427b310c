"""The mixed model for repeated measures."""

from __future__ import annotations

from typing import Literal, Self

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import SpecificationError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.traits import Traits
from jaxcausal.estimators.trials.base import ModelsVisits
from jaxcausal.estimators.trials.mmrm_fit import MODEL_BASED, MMRMFit, VisitMeans
from jaxcausal.outcomes.measured import Measured
from jaxcausal.wording import agreeing, counted

STRATEGY = "Hypothetical: the effect had dropouts gone on like similar subjects who stayed."
ASSUMPTIONS = (
    "Outcomes are missing at random, given the arm, the covariates and the observed outcomes.",
    "The outcomes are linear in the covariates and in one another, with the stated covariance.",
)


class MMRM(ModelsVisits[MMRMFit]):
    """The mixed model for repeated measures, fitted by restricted maximum likelihood.

    It uses every observed visit, whether or not the subject was on protocol then. Each arm's `mean`
    is averaged over the covariates of all subjects, including any who have no outcome. `difference`
    is the other arm minus the control. The fit's `at`, `curve` and `average` read the other visits.

    Args:
        se: The kind of standard error. "kenward_roger" and "model" both have Satterthwaite's
            degrees of freedom. "robust" is the sandwich with the small-sample correction that other
            estimators have, and "sandwich" is the plain one. The default is Kenward and Roger's,
            but it is "robust" after a fallback, and for data with clusters or unequal weights.

    Example:
        >>> data = jc.simulate.dropout_trial(150).data()  # the true difference is 3
        >>> fit = jc.MMRM(covariates="base").fit(data)
        >>> print(fit.params["difference"].round(1))
        2.7
    """

    se: Literal["kenward_roger", "model", "robust", "sandwich"] | None = None

    _traits = Traits(result=MMRMFit, spans_arms=True)

    def _simpler(self) -> Self:
        return changed(super()._simpler(), se=self.se or "robust")

    @builds(Measured)
    def _visit_means(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        visits, errors = self._visits(cohort, setup), self._errors(cohort)
        seen, visit = ~np.isnan(visits.outcomes), visits.position(self.horizon)
        setup.account.strategy = STRATEGY
        setup.account.assumptions += ASSUMPTIONS
        if cohort.labels is None and (
            off := cohort.count(seen & cohort.off_protocol[:, visits.periods])
        ):
            setup.account.notes.append(
                f"{counted(off, 'outcome was', 'outcomes were')} recorded off protocol, and "
                f"{agreeing(off, 'is', 'are')} modelled like the others. For the effect had "
                f"everyone stayed on it, make {agreeing(off, 'it', 'them')} missing."
            )
        return VisitMeans(
            model=self._repeated_measures(visits, setup, seen, "outcome"),
            in_arm=visits.terms.in_arm,
            shares=np.eye(len(visits.periods))[visit],
            origins=visits.origins,
            unit=visits.unit,
            errors=errors,
            visits=cohort.periods[visits.periods],
            refusals={},
        )

    def _errors(self, cohort: Cohort) -> str:
        subjects = cohort.subjects
        independent = subjects.sample.unit_count == np.count_nonzero(subjects.weights)
        if independent and np.ptp(subjects.weights[subjects.weights > 0]) == 0:
            return self.se or "kenward_roger"
        if self.se in MODEL_BASED:
            raise SpecificationError(
                f"se={self.se!r} takes the subjects as independent and of equal weight. With "
                "cluster= or weights=, use se='robust'."
            )
        return self.se or "robust"
