"""An estimated rule in words, as a regime and for new subjects; and intervals for ties."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.columns import as_frame, first, require_columns, show
from jaxcausal.data.panel.panel import Panel
from jaxcausal.errors import DataError, IdentificationWarning, JaxCausalWarning
from jaxcausal.estimators.regimes.optimal_regime.model import RULE, Regrets
from jaxcausal.keywords import Frame, Numbers
from jaxcausal.regimes.decision_rule import Decision, DecisionRule
from jaxcausal.results.endpoints.fit_with_ratios import FitWithRatios
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.base import Interval
from jaxcausal.results.intervals.confidence import ConfidenceSet, checked_grid
from jaxcausal.results.intervals.inference import (
    checked_count,
    checked_draws,
    checked_level,
    critical,
    tail,
)
from jaxcausal.results.meanings import Limits, main_parameter, of_data
from jaxcausal.results.task import Task

NEAR_ZERO = 1.96  # standard errors
MANY = 1 / 3  # of the subjects who have a decision in one period
SPENT_ON_RULES = 0.005  # the error rate of their confidence region
RULES = 200


def fitted_rule(analysis: Analysis, part: Part) -> DecisionRule:
    rule, start = copy.copy(part.model_as(Regrets).rule), 1
    covariance, rule._decisions = analysis.covariance(part, part.solution), list(rule._decisions)
    for m, decision in enumerate(rule._decisions):
        if isinstance(decision, Decision):
            own = slice(start, start := start + len(decision.terms))
            psi, block = part.solution.targets[own], covariance[own, own]
            rule._decisions[m] = dataclasses.replace(decision, psi=psi, covariance=block)
    return rule


def _shares(analysis: Analysis, part: Part) -> Iterator[tuple[str, float, float]]:
    """For each decision: when it is, and the shares to be treated and whose blip is near 0."""
    model, rule = part.model_as(Regrets), fitted_rule(analysis, part)
    columns, rows = part.problem.fetch(model.blip, 2), part.problem.fetch(model.deciding)
    weights = rows * part.problem.fetch(part.problem.sampling)[:, None]
    benefit, time = 1 if rule._better == "higher" else -1, rule._roles.time
    for m, decision in enumerate(rule._decisions):
        if isinstance(decision, Decision):
            blip, se = decision.blips(columns[m, : len(decision.terms)])
            marked = [rows[:, m], benefit * blip > 0, np.abs(blip) < NEAR_ZERO * se]
            whole, treated, near = part.total(np.array(marked) @ weights[:, m])
            when = "" if time is None else f" at {time} {show(rule._periods[m])}"
            yield part.place + when, treated / whole, near / whole


def warnings_of_ties(analysis: Analysis) -> Iterator[JaxCausalWarning]:
    for part in analysis.parts:
        when, _, near = max(_shares(analysis, part), key=lambda shares: shares[2])
        if near > MANY:
            yield IdentificationWarning(
                f"For {near:.0%} of the subjects{when}, the blip cannot be told from 0, so the "
                "rule's choice for them is largely chance. That flatters `mean`. Its interval "
                "allows for this, but a bootstrap would not."
            )


@dataclasses.dataclass(frozen=True)
class ProjectionInterval(Interval):
    """The union of Wald's intervals over rules that span a confidence region (Robins 2004)."""

    estimate: float
    # Given the region's error rate, the estimate and its standard error under each rule.
    under_rules: Callable[[float], tuple[np.ndarray, np.ndarray]]
    df: float

    method: ClassVar[str] = "the union over plausible rules, since many blips are near 0"

    def limits(self, level: float) -> Limits:
        spent = min(SPENT_ON_RULES, 0.1 * (1 - level))
        estimates, errors = self.under_rules(round(spent, 15))
        reach = critical(level + spent, self.df) * errors
        return float((estimates - reach).min()), float((estimates + reach).max())

    def tails(self, value: float) -> tuple[float, float]:
        estimates, errors = self.under_rules(SPENT_ON_RULES)
        z = (estimates - value) / np.maximum(errors, 1e-300)
        below, above = np.minimum(
            tail(np.array([z.min(), -z.max()]), self.df) + SPENT_ON_RULES / 2, 1.0
        )
        return float(below), float(above)

    def confidence_set(self, name: str, level: float, grid: Numbers | None) -> ConfidenceSet:
        (low, high), (estimates, errors) = self.limits(level), self.under_rules(SPENT_ON_RULES)
        values = (
            np.linspace(2 * low - high, 2 * high - low, 121) if grid is None else checked_grid(grid)
        )
        each = (estimates[:, None] - values) / np.maximum(errors[:, None], 1e-300)
        table = pd.DataFrame({"value": values, "z": np.clip(0, each.min(axis=0), each.max(axis=0))})
        threshold = float(critical(level + min(SPENT_ON_RULES, 0.1 * (1 - level)), self.df))
        return ConfidenceSet(name, level, ((low, high),), (self.estimate,), table, threshold)


class OptimalRegimeFit(FitWithRatios):
    """The blips' coefficients, and the mean outcome under the rule that they give."""

    @classmethod
    def _of(cls, task: Task[Fit], analysis: Analysis, warnings: Sequence[JaxCausalWarning]) -> Self:
        """The mean is the main result, and no single psi is the effect of treatment."""
        better = task.keyword("better") or analysis.subjects.better
        meanings = {
            name: dataclasses.replace(x, role="other") if name.startswith("psi[") else x
            for name, x in of_data(analysis, task.data, better).items()
        }
        fit = super()._of(task, analysis, [*warnings, *warnings_of_ties(analysis)])
        return fit._with(better=better, meanings=meanings)

    @property
    def regime(self) -> DecisionRule | dict[Any, DecisionRule]:
        """The rule, which prints in words and serves as `regime=`. With arms, a dict by arm."""
        rules = self._rules
        return rules.get(None, rules)

    def recommend(self, df: Frame | Panel) -> pd.DataFrame:
        """For each row: its `blip` with the `se`, and the `recommended` treatment.

        The rows need the id, the time and the blip's columns. If the rule reads the past, each
        subject needs the earlier rows too. The blip is blank where there is no choice.
        """
        frame = df._frame if isinstance(df, Panel) else as_frame(df)
        index = (df if isinstance(df, pd.DataFrame) else frame).index
        rules, column = self._rules, self._task.data._roles.arm
        if None in rules:
            return rules[None]._recommendations(frame).set_axis(index)
        require_columns(frame, {"arm": column})
        if np.any(unknown := ~frame[column].isin(list(rules))):
            raise DataError(f"There is no rule for the arm {frame[column][first(unknown)]!r}.")
        groups = frame.groupby(column, observed=True)
        tables = [rules[arm]._recommendations(rows) for arm, rows in groups]
        return pd.concat(tables).sort_index().set_axis(index)

    def confidence_set(
        self,
        parameter: str | None = None,
        level: float = 0.95,
        *,
        grid: Numbers | None = None,
        draws: int = RULES,
        seed: int = 0,
    ) -> ConfidenceSet:
        """An interval that holds even where many blips are 0: a projection (Robins 2004).

        With the decisions held fixed, the estimates are smooth and Wald's interval is valid. This
        is the union of those intervals over `draws` rules that span a confidence region for psi.
        `grid` only gives the values of the result's `table`.
        """
        name = main_parameter(self._meanings, parameter)
        draws, seed = checked_draws(draws), checked_count("seed", seed, 0)
        found = self._projections(draws, seed)[name].confidence_set(
            name, checked_level(level), grid
        )
        return dataclasses.replace(found, _compares=self._meanings[name].compares)

    def _by_tests(self) -> dict[str, Interval]:
        return self._projections(RULES, 0) if any(warnings_of_ties(self._analysis)) else {}

    def _projections(self, draws: int, seed: int) -> dict[str, Interval]:
        found = functools.cache(lambda outside: self._under_other_rules(outside, draws, seed))

        def of_label(i: int, outside: float) -> tuple[np.ndarray, np.ndarray]:
            estimates, errors = found(outside)[..., i]
            return estimates, errors * self._inflation()[i]

        return {
            name: ProjectionInterval(self._values[i], functools.partial(of_label, i), self._df[i])
            for i, name in enumerate(self._names)
        }

    def _under_other_rules(self, outside: float, draws: int, seed: int) -> np.ndarray:
        """Estimates and standard errors: of the fit, and with rules from the edge of the region."""
        analysis, parts = self._analysis, self._parts
        solutions = [part.solution for part in parts]
        is_psi = np.concatenate([np.arange(len(x.targets)) > 0 for x in solutions])
        psi = np.concatenate([x.targets for x in solutions])[is_psi]
        covariance = analysis.joint_covariance(solutions)[np.ix_(is_psi, is_psi)]
        scale = np.maximum(np.sqrt(np.diag(covariance)), 1e-150)
        variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        steps = np.random.default_rng(seed).normal(size=(draws // 2, len(psi)))
        steps *= np.sqrt(chdtri(len(psi), outside)) / np.linalg.norm(steps, axis=1, keepdims=True)
        steps = steps @ (axes * np.sqrt(variances.clip(0))) @ axes.T * scale
        cuts = np.cumsum([len(x.targets) - 1 for x in solutions])[:-1]
        rules = np.split(psi + np.concatenate([steps, -steps]), cuts, axis=1)
        others = (
            part.problem.grid([{**part.settings, RULE: x} for x in own], part.solution.roots)
            for part, own in zip(parts, rules, strict=True)
        )
        found = [(self._values, np.sqrt(np.diag(self._sandwich())))]
        for values, influence in map(analysis.solved, zip(*others, strict=True)):
            found.append((values, np.sqrt(np.diag(analysis.subjects.sample.covariance(influence)))))
        return np.swapaxes(found, 0, 1)

    @property
    def _rules(self) -> dict[Any, DecisionRule]:
        return {part.arm: fitted_rule(self._analysis, part) for part in self._parts}

    def _sections(self) -> dict[str, list[str]]:
        lines = []
        for part, rule in zip(self._parts, self._rules.values(), strict=True):
            prefix = "" if part.arm is None else f"[{show(part.arm)}] "
            lines += [prefix + sentence for sentence in rule._sentences()]
            lines += [
                f"Of those with a choice{when}, {treated:.0%} get the treatment that is coded 1, "
                f"and {near:.0%} have a blip within {NEAR_ZERO} standard errors of 0."
                for when, treated, near in _shares(self._analysis, part)
            ]
        return {"Rule": lines, **super()._sections()}
