"""From `exposure=` and `full_compliance=` to the effect of each arm's treatment."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.covariates import time_varying
from jaxcausal.columns import show
from jaxcausal.data.functions import functions
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.estimators.instruments.two_active_smm.effects import (
    Effect,
    FunctionEffect,
    LinearEffect,
)
from jaxcausal.estimators.instruments.two_active_smm.keywords import TwoActiveKeywords
from jaxcausal.formulas.syntax import Formula, quoted
from jaxcausal.keywords import Level
from jaxcausal.models.selection import UserFunction

STRAY = 0.01  # of an exposure's values
LOW_SHARE = 0.3  # an exposure that never reaches this is in larger units


def build_effects(
    spec: TwoActiveKeywords, cohort: Cohort, setup: Setup, other: np.ndarray, baseline: set[str]
) -> list[Effect]:
    """The effects in the order of the arms. Their parameters are added to the labels."""
    arms, control = cohort.subjects.arms, cohort.subjects.control
    exposure = _recorded_exposure(cohort) if spec.exposure is None else spec.exposure
    if isinstance(exposure, Mapping) and set(map(show, exposure)) != set(map(show, arms)):
        raise SpecificationError(
            f"exposure names {list(exposure)}, but it needs one entry for each arm: "
            f"{', '.join(map(show, arms))}. Use None for an arm with no effect."
        )
    full = {arm: for_arm("full_compliance", spec.full_compliance, arm, arms, None) for arm in arms}
    effects: list[Effect] = []
    for arm in arms:
        model = for_arm("exposure", exposure, arm, arms, None)
        assigned = (other != (arm == control)) & cohort.seen
        acts = cohort.seen if spec.contamination else assigned
        builder = ArmExposure(cohort, setup, arm, assigned, acts, baseline, full[arm])
        own: list[Effect] = []
        if spec.arm_effect and arm != control:
            own.append(_effect_of_assignment(other))
        if callable(model):
            start = for_arm("start", spec.start or {}, arm, arms, {})
            own.append(builder.from_function(model, start))
        elif model is not None:
            own.append(builder.from_formula(model))
        setup.targets.labels += [Label("psi", term, arm) for effect in own for term in effect.terms]
        setup.account.models[f"exposure in {show(arm)}"] = str(getattr(model, "__name__", model))
        effects += own
    if spec.start is not None and all(isinstance(effect, LinearEffect) for effect in effects):
        raise SpecificationError("start= applies only to an exposure that is a function.")
    summaries = {name for effect in effects for name in effect.summaries}
    for stated in full.values():
        for key in stated.keys() - summaries if isinstance(stated, Mapping) else ():
            raise SpecificationError(
                f"full_compliance names {key!r}, which is neither an arm nor an exposure "
                f"summary. {nearest(key, summaries)}"
            )
    return effects


def _recorded_exposure(cohort: Cohort) -> str:
    """The default formula: the total of the Panel's treatment or adherence."""
    if cohort.roles.exposure is None:
        raise SpecificationError(
            "TwoActiveSMM needs exposure=, a formula for how much treatment was taken."
        )
    name = quoted(cohort.roles.exposure)
    return name if len(cohort.periods) == 1 else f"cum({name})"


def _effect_of_assignment(other: np.ndarray) -> LinearEffect:
    return LinearEffect(
        start=np.zeros(1),
        sign=1.0,
        terms=("Intercept",),
        summaries=frozenset(),
        columns=other[None] * 1.0,
        full=np.ones((1, len(other))),
    )


def for_arm(name: str, value: Any, arm: Any, arms: tuple[Any, ...], default: Any) -> Any:
    """An arm's share of a keyword that may be a dict by arm."""
    known = [show(each) for each in arms]
    if not isinstance(value, Mapping) or not any(show(key) in known for key in value):
        return value
    for key in value:
        if show(key) not in known:
            raise SpecificationError(
                f"{name} names {key!r}, which is no arm. {nearest(key, known)}"
            )
    return {show(key): inner for key, inner in value.items()}.get(show(arm), default)


@dataclasses.dataclass(frozen=True)
class ArmExposure:
    """Builds the effect of one arm's treatment from the subjects' last rows."""

    cohort: Cohort
    setup: Setup
    arm: Any
    assigned: np.ndarray  # subjects of this arm who have an outcome
    acts: np.ndarray  # subjects whose exposure to this arm's treatment is read
    baseline: set[str]  # the columns that full compliance leaves as they are
    full_compliance: Level | Mapping[str, Level] | None

    @property
    def sign(self) -> float:
        return -1.0 if self.arm == self.cohort.subjects.control else 1.0

    def from_formula(self, text: str) -> LinearEffect:
        cohort, formula = self.cohort, self.cohort.parse(text, "exposure")
        self._refuse_unlisted_modifiers(formula)
        for name in self.baseline & time_varying(cohort, formula.expression).keys():
            raise SpecificationError(
                f"exposure= would read the covariate {name!r} on the last row, where treatment may "
                f"have changed it. Write baseline({name})."
            )
        summaries = frozenset(formula.expression.columns() - self.baseline)
        complying = self._complying(summaries)
        encoder, (matrix,) = cohort.matrices(
            formula, [(cohort.in_period(-1, self.acts), None)], "exposure"
        )
        chosen = cohort.in_period(-1, cohort.seen)[cohort.present]
        full = np.zeros((len(encoder.names), len(self.acts)))
        full[:, cohort.seen] = encoder.matrix(
            complying.rows.inputs(formula, chosen),
            lambda i: f"{cohort.rows.where(np.flatnonzero(chosen)[i])} at full compliance",
        )
        first = int(matrix.names[:1] == ("Intercept",))
        matrix = dataclasses.replace(
            matrix,
            model=f"arm {show(self.arm)!r} exposure",
            columns=matrix.columns[first:],
            names=matrix.names[first:],
            rows=self.acts[:, None],
        )
        matrix.design(full_rank=True)
        if not cohort.any(full[first:]) or self._centres_exposure(formula):
            raise SpecificationError(
                f"The terms of exposure={formula.text!r} must be 0 when nothing is taken, and not "
                "at full compliance or at the average. Code the exposure as the amount taken."
            )
        return LinearEffect(
            start=np.zeros(len(matrix.names)),
            sign=self.sign,
            terms=matrix.names,
            summaries=summaries,
            columns=matrix.dense()[:, :, 0],
            full=full[first:],
        )

    def from_function(self, function: Callable[..., Any], start: Any) -> FunctionEffect:
        cohort = self.cohort
        parameters, keys, _ = functions.trial_call(function, "psi, row", "exposure")
        reader = f"the exposure function of arm {show(self.arm)!r}"
        start = functions.starting_values(start, parameters, reader)
        used = (name for key in keys for name in cohort.expression(key, "exposure").columns())
        summaries = frozenset(used) - self.baseline

        def reading(source: Cohort, subjects: np.ndarray) -> UserFunction:
            row = {
                k: source.numbers(k, cohort.in_period(-1, subjects), "exposure")[:, -1]
                for k in keys
            }
            return UserFunction(row=row, function=function, parameters=parameters)

        return FunctionEffect(
            start=start,
            sign=self.sign,
            terms=tuple(map(str, parameters)),
            summaries=summaries,
            function=reading(cohort, self.acts),
            full=reading(self._complying(summaries), cohort.seen),
            acts=self.acts,
        )

    def _centres_exposure(self, formula: Formula) -> bool:
        centring = r"(center|scale|standardize|poly)\((?!.*raw=True)"
        codes = (f.expr for term in formula.terms for f in term.factors)
        return any(re.match(centring, x) and self._summaries(formula, x) for x in codes)

    def _summaries(self, formula: Formula, code: str) -> set[str]:
        """The columns in a piece of the formula, other than baseline covariates."""
        inside = tuple(x for key, x in formula.expression.named.items() if key in code)
        return dataclasses.replace(formula.expression, variables=inside).columns() - self.baseline

    def _refuse_unlisted_modifiers(self, formula: Formula) -> None:
        """A column seen only in products could be an exposure or a modifier."""
        alone: set[str] = set()
        together: set[str] = set()
        for term in formula.terms:
            used = self._summaries(formula, str(term))
            (alone if len(used) == 1 else together).update(used)
        stated = self.full_compliance if isinstance(self.full_compliance, Mapping) else ()
        for name in sorted(together - alone - set(stated)):
            raise SpecificationError(
                f"Column {name!r} appears in exposure={formula.text!r} only together with another "
                "exposure. If it is a baseline covariate, add it to covariates=. If it is an "
                "exposure, give its value in full_compliance={...}."
            )

    def _complying(self, summaries: frozenset[str]) -> Cohort:
        """The cohort with every exposure summary at its value under full compliance."""
        cohort, given, frame = self.cohort, self.full_compliance, self.cohort.rows.frame
        for role in ("arm", "outcome"):
            if (name := getattr(cohort.roles, role)) in summaries:
                raise SpecificationError(
                    f"exposure= cannot use the {role} column {name!r}. Each arm has its own "
                    "parameters already, and arm_effect=True adds a constant."
                )
        names = sorted(summaries)
        if not names:
            raise SpecificationError(
                f"The exposure model of arm {show(self.arm)!r} has no exposure summary: every "
                "column that it uses is among the baseline covariates. Use None for no effect."
            )
        stated = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
        values = {name: 1 if stated.get(name) is None else stated[name] for name in names}
        words = ", ".join(f"{name} = {show(value)}" for name, value in values.items())
        self.setup.account.notes.append(f"Full compliance in arm {show(self.arm)}: {words}.")
        self._require_shares([name for name in names if stated.get(name) is None])
        columns = {name: self._filled(frame[name], value) for name, value in values.items()}
        changed = frame.copy(deep=False)
        for name, column in columns.items():
            changed[name] = column
        return dataclasses.replace(cohort, rows=dataclasses.replace(cohort.rows, frame=changed))

    def _filled(self, column: pd.Series, value: Any) -> Any:
        present = self.cohort.rows.column(column.name, labels=True)
        if isinstance(present, pd.Categorical):
            if value in present.categories:
                return pd.Categorical([value], dtype=present.dtype).repeat(len(column))
            remedy = f"Name one of its levels: {', '.join(map(str, present.categories[:8]))}."
        elif isinstance(value, int | float | np.number) and np.isfinite(value):
            return np.full(len(column), float(value))
        else:
            remedy = "Give a finite number."
        raise SpecificationError(
            f"Column {column.name!r} cannot be {value!r} at full compliance (see "
            f"{self.cohort.where(self.assigned)}). Set full_compliance={{{column.name!r}: ...}}. "
            + remedy
        )

    def _require_shares(self, names: list[str]) -> None:
        """Columns with no stated value are 1 at full compliance, so they must be shares."""
        cohort = self.cohort
        chosen = (self.assigned[:, None] & cohort.present)[cohort.present]
        for name in names:
            column = cohort.rows.column(name, labels=True)
            if not isinstance(column, np.ndarray):
                continue
            values = column[chosen & ~np.isnan(column)]
            outside = cohort.count((values < 0) | (values > 1 + 1e-6))
            low, high = cohort.extent(values)
            if outside > STRAY * cohort.total(len(values)) or 0 < high < LOW_SHARE:
                raise SpecificationError(
                    f"Column {name!r} runs from {low:.3g} to {high:.3g} in arm {show(self.arm)!r}, "
                    "so it is not plainly a share of the full dose. `difference` compares full "
                    f"compliers: give their value in the data's units with full_compliance="
                    f"{{{name!r}: ...}}."
                )
