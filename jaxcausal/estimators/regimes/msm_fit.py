"""The mean outcome that a marginal structural model predicts for a treatment history."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.checks.covariates import restates_treatment
from jaxcausal.columns import show
from jaxcausal.data.cohort import Cohort
from jaxcausal.data.snapshots import snapshot
from jaxcausal.engine.arrays import Array, by_subject
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import PositivityWarning, SpecificationError, nearest, warn
from jaxcausal.estimators.regimes.equations import MarginalMean
from jaxcausal.formulas.encoder import Encoder
from jaxcausal.keywords import Level
from jaxcausal.nuisance.regression import LINKS
from jaxcausal.results.analysis import Part
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label

TreatmentHistory: TypeAlias = Level | Sequence[Level] | np.ndarray


class _Predictions(Model):
    model: MarginalMean
    columns: Array = by_subject(axis=2)  # histories by terms by subjects

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        beta = self.model.estimate(solve, weights, sensitivity)
        return LINKS[self.model.link].mean(jnp.tensordot(beta, self.columns, (0, 1))) @ weights


class MSMFit(Fit):
    """A fitted marginal structural model."""

    def predict(
        self,
        history: TreatmentHistory | Mapping[Any, TreatmentHistory],
        *,
        at: Mapping[str, Level] | None = None,
    ) -> Fit:
        """The mean outcome had everyone had this treatment history, labelled `mean`.

        Args:
            history: A level, one level per period, or a dict of named histories to compare.
            at: Values for baseline covariates. Those left out are averaged over the subjects.
        """
        history, at = snapshot(history), snapshot(at)  # a sensitivity analysis reads them again
        named = history if isinstance(history, Mapping) else {None: history}
        if not named:
            raise SpecificationError("history={} names no history.")
        labels = [Label("mean", regime=None if name is None else str(name)) for name in named]

        def derive(part: Part) -> Part:
            cohort, encoder = part.cohort(), part.model_as(MarginalMean).encoder
            assert encoder is not None
            columns = [_columns(cohort, encoder, levels, at or {}) for levels in named.values()]
            return part.derive(_Predictions(model=part.model, columns=np.array(columns)), labels)

        return self._derived(derive)


def _levels(cohort: Cohort, history: Any) -> np.ndarray:
    """The history on the scale of `cohort.coded`."""
    periods = len(cohort.periods)
    if callable(history) or np.shape(history) not in ((), (periods,)):
        raise SpecificationError(
            f"A history is one level, or one for each of the {periods} periods, not {history!r}. "
            "For a rule, use jc.IPW or jc.DoublyRobust."
        )
    coded = np.broadcast_to(cohort.coding.code(history), periods)
    if not np.isfinite(coded).all():
        raise SpecificationError(f"The history {history!r} has a missing level.")
    for level in coded[(coded < cohort.levels[0]) | (coded > cohort.levels[-1])][:1]:
        warn(
            PositivityWarning(
                f"Treatment {cohort.coding.name(level)} lies outside the values of column "
                f"{cohort.roles.exposure!r}{cohort.place}, so the prediction is an extrapolation."
            )
        )
    return coded


def _columns(cohort: Cohort, encoder: Encoder, history: Any, at: Mapping[str, Any]) -> np.ndarray:
    """The structural terms for everyone, the lost too, from their first rows and this history."""
    roles, rows, shape = cohort.roles, cohort.rows, cohort.present.shape
    used = encoder.formula.expression.columns() - {roles.exposure, roles.time}
    for name, value in at.items():
        if name not in used:
            raise SpecificationError(
                f"at= names {name!r}, which is not a covariate of the structural model. "
                + nearest(name, sorted(used))
            )
        if np.ndim(value):
            raise SpecificationError(f"at= takes one value for {name!r}, not {value!r}.")
    subject, position = (x.ravel() for x in np.indices(shape))
    frame = pd.DataFrame(index=pd.RangeIndex(subject.size))
    starts = np.flatnonzero(rows.position == 0)
    for name in sorted(used - at.keys()):
        if name != roles.arm and restates_treatment(cohort, name):
            raise SpecificationError(
                f"Column {name!r} follows from the treatment history, but the model does not say "
                f"how. Write it in terms of {roles.exposure!r}, or give its value in at=."
            )
        frame[name] = rows.series(name).array.take(starts[subject])
    full = dataclasses.replace(cohort, present=np.ones(shape, bool))
    frame[roles.exposure] = full.treatment_column(_levels(cohort, history))
    for name, value in at.items():
        frame[name] = cohort.as_column(name, [value]).repeat(len(frame))
    if roles.time is not None:
        frame[roles.time] = cohort.periods.take(position)
    made = dataclasses.replace(
        rows, frame=frame, index=np.arange(subject.size), subject=subject, position=position
    )
    last = position == shape[1] - 1
    return encoder.matrix(
        made.inputs(encoder.formula, last), lambda i: f"subject {show(rows.ids[i])}"
    )
