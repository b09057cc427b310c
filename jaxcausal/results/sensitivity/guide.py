"""Help in choosing the range of a sensitivity parameter."""

from __future__ import annotations

import dataclasses
from collections.abc import Set
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.specification import changed
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import find
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.results import display
from jaxcausal.results.meanings import of_data
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import COMPARES_DIRECTLY, PARAMETERS


@dataclasses.dataclass(frozen=True)
class SensitivityGuide:
    """Yardsticks for one sensitivity parameter.

    Attributes:
        spread: The standard deviation of the observed outcome, within arms.
        covariates: For each measured covariate (and arm, and regime), the `shift` in the estimate
            if the models leave it out, and the `value` of the sensitivity parameter that undoes
            that shift. That is what a hidden confounder of the same strength would call for. NaN if
            no value does.
    """

    name: str
    spread: float
    covariates: pd.DataFrame

    def odds_ratio(self, value: Numbers) -> float | np.ndarray:
        """The odds ratio of staying, per standard deviation of the outcome, at alpha3 or phi3."""
        return np.exp(np.asarray(value, float) * self._per_sd())

    def value(self, odds_ratio: Numbers) -> float | np.ndarray:
        """The alpha3 or phi3 that gives this odds ratio per standard deviation of the outcome."""
        return np.log(np.asarray(odds_ratio, float)) / self._per_sd()

    def _per_sd(self) -> float:
        if not PARAMETERS[self.name].selects_on_outcome:
            raise SpecificationError(
                f"{self.name} is in the outcome's units, not a log odds ratio."
            )
        return self.spread

    def __repr__(self) -> str:
        lines = [f"The outcome's standard deviation is {self.spread:.4g}."]
        if PARAMETERS[self.name].selects_on_outcome:
            ratios = ", ".join(f"{r:g} at {self.name} = {self.value(r):.3g}" for r in (1.25, 2, 4))
            lines.append(f"The odds ratio of staying per standard deviation is {ratios}.")
        if not self.covariates.empty:
            table = self.covariates.to_string(index=False, float_format=display.NUMBER)
            lines.append(
                f"Leaving out one covariate, and the {self.name} that makes up for it:\n{table}"
            )
        if PARAMETERS[self.name].differs_by_regime and "regime" in self.covariates:
            lines.append("Give each regime its own value, in a dict by regime.")
        return "\n".join(lines)


def _restoring(part: Part, name: str, label: int, goal: float) -> float:
    """The value at which the part's estimate reaches `goal`, by Newton's method on exact slopes."""
    value, solution = part.settings[name], part.solution
    tolerance = 1e-9 * (abs(solution.targets[label] - goal) + 1e-3 * abs(goal))
    for _ in range(25):
        miss, slope = solution.targets[label] - goal, solution.slopes[name][label].sum()
        if not solution.solved or slope == 0:
            break
        if abs(miss) <= tolerance:
            return float(value.mean())
        value = value - miss / slope
        solution = part.problem.solve({**part.settings, name: value})
    return np.nan


def _main_targets(state: FitState, analysis: Analysis) -> list[int]:
    """For each part, the position of its first target that is a mean or an effect, if any is."""
    meanings = of_data(analysis.of_parts(analysis.parts), state.task.data, state.better)
    roles = (meaning.role for meaning in meanings.values())  # the parts' own come first, in order
    return [int(np.argmax([next(roles) != "other" for _ in p.labels])) for p in analysis.parts]


def _variance(part: Part, cohort: Cohort | Histories) -> float:
    """Of the outcome that the sensitivity parameter multiplies."""
    risk, timeline = next(find(RiskModel, part.model), None), part.setup.targets.timeline
    if risk is not None and risk.selects_on_status and timeline is not None:
        crude = timeline.crude_risk(int(risk.last))
        return crude * (1 - crude)
    if isinstance(cohort, Cohort):
        return float(cohort.moments(cohort.outcome[cohort.seen])[1] ** 2)
    outcome = cohort.outcome if cohort.roles.event is None else cohort.exit - cohort.entry
    return float(np.nanvar(outcome[~cohort.lost]))


def _covariates(cohort: Cohort | Histories, columns: Set[str]) -> list[str]:
    """Those of the columns that are neither the time nor the treatment."""
    if isinstance(cohort, Cohort):
        return sorted(columns - {cohort.roles.time, *cohort.roles.treatments})
    roles = cohort.roles
    others = columns - {roles.start, roles.stop, roles.treatment}
    return sorted(x for x in others if cohort.grid is None or not cohort.is_time(x))


def _cohort(part: Part) -> Cohort | Histories:
    cohort = part.cohort()
    if not isinstance(cohort, Cohort | Histories):
        raise SpecificationError("The guide needs a fit to a Panel or to Episodes.")
    return cohort


def guide(state: FitState, name: str | None) -> SensitivityGuide:
    estimator = state.task.estimator
    known = settings.supported(estimator)
    name = name or min(PARAMETERS, key=lambda x: x not in known)
    analysis = settings.prepared(estimator, state.analysis, [name])
    parameter, cohorts = PARAMETERS[name], list(map(_cohort, analysis.parts))
    if parameter.needs_no_guide:
        raise SpecificationError(f"{name} {parameter.needs_no_guide}")
    if state.task.data._in_continuous_time and not parameter.selects_on_outcome:
        raise SpecificationError(f"{name} {COMPARES_DIRECTLY}")
    if len(settings.terms_of(analysis, name)) > 1:
        raise SpecificationError(f"The guide is for a single {name}, not one with several terms.")
    if any(part.labels is not part.setup.targets.labels for part in analysis.parts):
        raise SpecificationError(
            "The guide is for an estimator's own fit, and not for a prediction or another quantity "
            "that was made from it. Call sensitivity_guide() on that fit."
        )
    spread = np.sqrt(np.mean(list(map(_variance, analysis.parts, cohorts))))
    keys = parameter.guide_formulas
    models: dict[str, Any] = {key: getattr(estimator, key, None) for key in keys}
    texts = {key: getattr(model, "formula", model) for key, model in models.items()}
    formulas = {k: cohorts[0].parse(text, k) for k, text in texts.items() if isinstance(text, str)}
    used = formulas[keys[0]].expression.columns() if keys[0] in formulas else set()
    rows: list[dict[str, Any]] = []
    targets = _main_targets(state, analysis)
    for column in _covariates(cohorts[0], used):
        changes: dict[str, Any] = {
            key: formula.without(column) for key, formula in formulas.items()
        }
        for key, text in changes.items():
            if not isinstance(models[key], str):
                changes[key] = dataclasses.replace(models[key], formula=text)
        covariates = state.task.keyword("covariates")
        if parameter.guide_drops_models and isinstance(covariates, dict):
            changes["covariates"] = {k: v for k, v in covariates.items() if k != column}
        reduced = changed(estimator, **changes)
        try:
            parts = state.task.parts(reduced, analysis.parts[0].setup.active)
        except JaxCausalError:
            rows.append({"covariate": column})
            continue
        for full, part, target in zip(analysis.parts, parts, targets, strict=True):
            if name in part.settings:
                goal = full.solution.targets[target]
                row = {"covariate": column, "arm": part.arm, "regime": part.regime}
                row = {key: show(value) for key, value in row.items() if value is not None}
                shift = part.solution.targets[target] - goal
                value = _restoring(part, name, target, goal)
                rows.append(
                    {**row, "parameter": str(part.labels[target]), "shift": shift, "value": value}
                )
    table = pd.DataFrame(rows)
    if parameter.selects_on_outcome and "value" in table:
        table["odds_ratio"] = np.exp(table["value"] * spread)
    return SensitivityGuide(parameter.keyword, float(spread), table)
