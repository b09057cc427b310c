"""The model of several treatments at once: one for each, in their order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.treatment_coding import JointCoding
from jaxcausal.errors import SpecificationError
from jaxcausal.formulas.regression import Regression, text_of
from jaxcausal.formulas.syntax import quoted
from jaxcausal.models.design import Design
from jaxcausal.processes.names import for_treatment
from jaxcausal.processes.treatment.chances import Treatment
from jaxcausal.processes.treatment.joint_chances import JointTreatment
from jaxcausal.processes.treatment.panel import TreatmentProcess, treatment_model
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.prescription import expressions_in, functions_in
from jaxcausal.regimes.support import RegimeSupport


def propensity_of(
    support: RegimeSupport, setup: Setup, name: str, model: Any, among: np.ndarray | None
) -> Treatment:
    """The model of the treatment, or of every treatment if there are several."""
    cohort = support.cohort
    coding = cohort.coding
    if not isinstance(coding, JointCoding) or _is_of_combinations(model):
        return treatment_model(cohort, setup, name, model, among=among).treatment
    models = models_by_treatment(cohort, model)
    if support.reads_natural_value and any(map(_varies_by_row, models[1:])):
        raise SpecificationError(
            "The regime reads a natural value, so it needs each treatment's chance at every value "
            "of the treatments before it, which Known cannot give by row. Use a formula."
        )._about_regime()
    parts, settings, positions = [], [], []
    values = coding.split(cohort.levels)
    for j, (alone, own) in enumerate(zip(cohort.each_treatment, models, strict=True)):
        process = treatment_model(
            alone, setup, for_treatment(name, alone.roles.exposure), own, among=among
        )
        designs, which = _at_earlier_values(cohort, j, process, values)
        parts.append(process.treatment)
        settings.append(designs)
        levels = np.searchsorted(alone.levels, values[j])
        positions.append(zip(which.tolist(), levels.tolist(), strict=True))
    return JointTreatment(
        taken=cohort.positions,
        levels=len(cohort.levels),
        parts=tuple(parts),
        settings=tuple(settings),
        positions=tuple(zip(*positions, strict=True)),
    )


def models_by_treatment(cohort: Cohort, model: Any) -> list[Any]:
    """One formula serves every treatment, with the current values of those before it added."""
    names = cohort.roles.treatments
    if not isinstance(model, Mapping):
        if not isinstance(model, Known | None):
            cohort.parse(text_of(model), "propensity", past=True)
        return [_given(model, names[:j]) for j in range(len(names))]
    if model.keys() != set(names) or not all(map(_is_plain, model.values())):
        raise SpecificationError(
            f"A dict for propensity= must give a formula, a Regression or Known for each of "
            f"{' and '.join(map(repr, names))}."
        )
    for j, name in enumerate(names):
        if not isinstance(model[name], Known):
            read = cohort.parse(text_of(model[name]), "propensity").expression.columns(current=True)
            for later in sorted(read & set(names[j + 1 :])):
                raise SpecificationError(
                    f"The propensity model of {name!r} uses the current value of {later!r}, which "
                    f"comes after it. Write lag({later}), or list {later!r} first in treatment=."
                )
    return [model[name] for name in names]


def _is_plain(model: Any) -> bool:
    return isinstance(model, str | Known) or type(model) is Regression


def _is_of_combinations(model: Any) -> bool:
    """Whether one model is for the combination, as if that were a single treatment."""
    if isinstance(model, Mapping):
        return False
    return not _is_plain(model) or getattr(model, "family", None) == "multinomial"


def _varies_by_row(model: Any) -> bool:
    return isinstance(model, Known) and bool(functions_in(model) or expressions_in(model))


def _given(model: Any, earlier: tuple[str, ...]) -> Any:
    if isinstance(model, Known | None):
        return model
    text = " + ".join([text_of(model), *(f"C({quoted(name)})" for name in earlier)])
    if isinstance(model, Regression):
        return Regression(text, family=model.family, per_period=model.per_period)
    return text


def _at_earlier_values(
    cohort: Cohort, j: int, process: TreatmentProcess, values: list[np.ndarray]
) -> tuple[tuple[Design, ...], np.ndarray]:
    """Treatment j's designs at each value of those before it, and the one for each combination."""
    law, encoder, earlier = process.treatment.law, process.encoder, cohort.each_treatment[:j]
    read = set() if encoder is None else encoder.formula.expression.columns(current=True)
    if law is None or encoder is None or not read & set(cohort.roles.treatments[:j]):
        return (), np.zeros(len(cohort.levels), int)
    combinations, which = np.unique(np.column_stack(values[:j]), axis=0, return_inverse=True)
    views: list[Any] = [(process.open, None)]
    for combination in combinations:
        override: dict[str, Any] = {}
        rows = process.open
        for alone, level in zip(earlier, combination, strict=True):
            rows = rows & alone.attainable[np.searchsorted(alone.levels, level)]
            override.update(alone.setting(level))
        views.append((rows, override))
    formula = encoder.formula
    _, (_, *matrices) = cohort.matrices(formula.text, views, formula.model, implicit=True)
    return tuple(matrix.like(law.design) for matrix in matrices), which.ravel()
