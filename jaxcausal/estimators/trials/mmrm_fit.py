"""The means of a mixed model for repeated measures, and their model-based standard errors."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import JaxCausalWarning
from jaxcausal.estimators.trials.average import FitOfVisits, MeansOverVisits
from jaxcausal.models.kenward_roger import SmallSample, small_sample
from jaxcausal.models.repeated_measures import REML, RepeatedMeasures
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.standard_errors import OtherErrors
from jaxcausal.results.state import FitState
from jaxcausal.results.task import Task

MODEL_BASED = {"kenward_roger": "Kenward-Roger", "model": "model-based"}
# Each has a first axis of 1. The covariances of the outcomes are one for all arms, or one for each.
COVARIANCES = Note[Array]("covariances")
SMALL_SAMPLE = Note[SmallSample]("small sample")


class VisitMeans(MeansOverVisits):
    """Each arm's fitted mean, averaged over all subjects' covariates."""

    model: RepeatedMeasures
    in_arm: Array  # subjects by arms by terms
    errors: str = static()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        fitted, typical = self.model.fit(solve, weights), jnp.tensordot(weights, self.in_arm, 1)
        if solve.mode.is_fit:
            solve.note(COVARIANCES, (self.unit**2 * fitted.covariances)[None])
        if solve.mode.is_fit and self.errors in MODEL_BASED:
            contrasts = self.unit * typical @ (self.shares @ self.model.layout)
            inverse = solve.roots[REML].inverse
            found = small_sample(self.model, fitted, inverse, contrasts)
            solve.note(SMALL_SAMPLE, SmallSample(*(x[None] for x in found)))
        return (self.origins + self.unit * typical @ fitted.coefficients) @ self.shares


def _model_based_errors(analysis: Analysis, kind: str) -> OtherErrors:
    """With Satterthwaite's degrees of freedom."""
    found, contrasts = analysis.parts[0].solution.notes[SMALL_SAMPLE], analysis.matrix
    assert contrasts is not None
    chosen = (found.adjusted if kind == "kenward_roger" else found.model_based)[0]
    variance, slopes = (
        np.einsum("ja,...ab,jb->...j", contrasts, x[0], contrasts)
        for x in (found.model_based, found.slopes)
    )
    df = 2 * variance**2 / (slopes**2).sum(axis=0)
    return OtherErrors(MODEL_BASED[kind], contrasts @ chosen @ contrasts.T, df)


class MMRMFit(FitOfVisits):
    """A fitted MMRM. `at`, `curve` and `average` read the other visits."""

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        errors = analysis.parts[0].model_as(VisitMeans).errors
        plain = analysis if errors == "robust" else dataclasses.replace(analysis, corrects=False)
        state = FitState.of(task, plain, warnings)
        if errors not in MODEL_BASED:
            return cls(state)
        # An adjustment has no model-based errors, so its sandwich is to be corrected.
        stated = _model_based_errors(analysis, errors)
        return cls(dataclasses.replace(state, analysis=analysis, errors=stated))

    def _stated_errors(self, analysis: Analysis) -> OtherErrors | None:
        if self._state.variance not in MODEL_BASED.values():
            return None
        return _model_based_errors(analysis, self._parts[0].model_as(VisitMeans).errors)

    @property
    def outcome_covariance(self) -> pd.DataFrame:
        """The fitted covariance of the outcomes by visit, and by arm if each has its own."""
        (part,) = self._parts
        visits = part.model_as(VisitMeans).visits
        tables = [pd.DataFrame(x, visits, visits) for x in part.solution.notes[COVARIANCES][0]]
        return (
            tables[0] if len(tables) == 1 else pd.concat(tables, keys=self._analysis.subjects.arms)
        )
