"""The mixed model for repeated measures."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Literal, Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.setup import Setup
from jaxcausal.analysis.specification import changed
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, descriptive, shared, static
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import JaxCausalWarning, SpecificationError
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.traits import Traits
from jaxcausal.estimators.trials.base import ModelsVisits
from jaxcausal.models.kenward_roger import small_sample
from jaxcausal.models.repeated_measures import REML, RepeatedMeasures
from jaxcausal.outcomes.measured import Measured
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.fit_over_time import FitOverTime
from jaxcausal.results.task import Task

STRATEGY = "Hypothetical: the effect had dropouts gone on like similar subjects who stayed."
ASSUMPTIONS = (
    "Outcomes are missing at random, given the arm, the covariates and the observed outcomes.",
    "The outcomes are linear in the covariates and in one another, with the stated covariance.",
)
MODEL_BASED = {"kenward_roger": "Kenward-Roger", "model": "model-based"}


class VisitMeans(Model):
    """Each arm's fitted mean at one visit, averaged over all subjects' covariates."""

    model: RepeatedMeasures
    in_arm: Array  # subjects by arms by terms
    visit: Array = shared()
    origin: Array = shared()
    unit: Array = shared()
    errors: str = static()
    visits: pd.Index = descriptive()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        fitted, typical = self.model.fit(solve, weights), jnp.tensordot(weights, self.in_arm, 1)
        if solve.mode.is_fit:
            solve.note("covariances", (self.unit**2 * fitted.covariances)[None])
        if solve.mode.is_fit and self.errors in MODEL_BASED:
            contrasts = self.unit * typical @ self.model.layout[:, self.visit]
            inverse = solve.roots[REML].inverse
            for name, value in (
                small_sample(self.model, fitted, inverse, contrasts)._asdict().items()
            ):
                solve.note(name, value[None])
        return self.origin + self.unit * typical @ fitted.coefficients[:, self.visit]


class MMRMFit(FitOverTime):
    """A fitted MMRM. `at` and `curve` give the other visits."""

    def __init__(
        self,
        task: Task[Fit],
        analysis: Analysis,
        warnings: Sequence[JaxCausalWarning] = (),
    ) -> None:
        (part,), contrasts = analysis.parts, analysis.matrix
        errors, notes = part.model_as(VisitMeans).errors, part.solution.notes
        plain = analysis if errors == "robust" else dataclasses.replace(analysis, corrects=False)
        super().__init__(task, plain, warnings)
        if errors not in MODEL_BASED:
            return
        self._analysis = analysis  # an adjustment, which has no model-based errors, is corrected
        assert contrasts is not None
        chosen = notes["adjusted" if errors == "kenward_roger" else "model_based"][0]
        self._variance, self._covariance = MODEL_BASED[errors], contrasts @ chosen @ contrasts.T
        variance, slopes = (
            np.einsum("ja,...ab,jb->...j", contrasts, notes[name][0], contrasts)
            for name in ("model_based", "slopes")
        )
        self._df = 2 * variance**2 / (slopes**2).sum(axis=0)  # Satterthwaite's

    @property
    def outcome_covariance(self) -> pd.DataFrame:
        """The fitted covariance of the outcomes by visit, and by arm if each has its own."""
        (part,) = self._parts
        visits = part.model_as(VisitMeans).visits
        tables = [pd.DataFrame(x, visits, visits) for x in part.solution.notes["covariances"][0]]
        return tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._data.arms)


class MMRM(ModelsVisits[MMRMFit]):
    """The mixed model for repeated measures: y_it = z_i' beta_t + e_it, fitted by REML.

    It uses every observed visit. The means are averaged over the covariates of all subjects.

    Args:
        se: "kenward_roger" or "model", each with Satterthwaite's degrees of freedom; "robust", the
            sandwich with the small-sample correction that other estimators have; or "sandwich",
            the plain one. By default it is Kenward and Roger's, but "robust" for data with clusters
            or weights, and after a fallback.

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
                f"{off:,} outcomes were recorded off protocol, and are modelled like the others. "
                "For the effect had everyone stayed on it, make them missing."
            )
        return VisitMeans(
            model=self._repeated_measures(visits, setup, seen, "outcome"),
            in_arm=visits.terms.in_arm,
            visit=visit,
            origin=visits.origins[visit],
            unit=visits.unit,
            errors=errors,
            visits=cohort.periods[visits.periods],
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
