"""Bounds under the marginal sensitivity model, for a fit that has weights for its regimes."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import optimize

from jaxcausal import limits
from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.engine.arrays import find
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.keywords import Numbers
from jaxcausal.models.design import Design
from jaxcausal.processes.confounding.followers import FOLLOWERS, BoundsExcess, WeightsFollowers
from jaxcausal.results.intervals import few_events, standard_errors
from jaxcausal.results.intervals.choice import AtPoint
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.meanings import effects
from jaxcausal.results.sensitivity import worst_cases
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import ALPHA3, ETA

COLUMNS = ["least", "greatest", "lower", "upper"]
LARGEST = 1024.0  # gamma that is searched
MOST_VALUES = 1000
SIDES = (Label("to the least"), Label("to the greatest"))


def confounding_bounds(
    state: FitState, at_point: Callable[[Analysis], AtPoint], gamma: Numbers | None, level: float
) -> pd.DataFrame:
    given = None if gamma is None else settings.floats("gamma", gamma).ravel()
    if given is not None:
        limits.require_at_most(len(given), MOST_VALUES, "values of gamma", "Use fewer.")
        if not 1 <= given.min() <= given.max() <= 1e6:
            raise SpecificationError(
                f"gamma bounds an odds ratio, so it runs from 1 to a million, but it is {gamma!r}."
            )
    bounds = _Bounds(_with_followers(state), at_point, checked_level(level))
    tipping = {x: bounds.tipping(x, state.meanings[x].null) for x in effects(state.meanings)}
    if given is None:
        given = np.unique([1.0, *filter(np.isfinite, tipping.values())])
    each = [bounds.at(x).rename_axis("parameter").reset_index().assign(gamma=x) for x in given]
    table = pd.concat(each, ignore_index=True)[["gamma", "parameter", *COLUMNS]]
    table.attrs = {"sharp": bounds.are_sharp, "tipping_gamma": tipping}
    return table.rename_axis(columns="sharp" if bounds.are_sharp else "conservative")


def _with_followers(state: FitState) -> Analysis:
    analysis, task = state.analysis, state.task
    weighted = task.keyword("propensity") is not None and analysis.matrix is not None
    for part in analysis.parts:
        plain = [x.name for x in part.labels] in (["mean"], ["risk"], ["count"])
        if not (weighted and plain and isinstance(part.model, WeightsFollowers)):
            raise SpecificationError(
                "confounding_bounds() needs the means, risks or counts of IPW, IPCW, DoublyRobust "
                "or TMLE with propensity=, or their ratio. Fit one of those under the same regimes."
            )
        if any(np.any(part.settings.get(name, 0)) for name in (ETA, ALPHA3)):
            raise SpecificationError(
                "gamma allows for all hidden confounding, so fit again without eta and alpha3."
            )
        if any(x.model != "outcome" for x in part.setup.checks.losses):
            raise SpecificationError(
                "These bounds rest on the weights, whose error a Learner hides. Fit again with "
                "formulas for propensity= and censoring=."
            )
    # The model of a treatment that is chosen at entry comes with eta.
    return analysis.varying([ETA]) if task.data._in_continuous_time else analysis


class _PartBounds:
    """One arm under one regime."""

    def __init__(self, part: Part) -> None:
        model = part.model
        self.part, is_risk = part, part.labels[0].name == "risk"
        self.ends = (0.0, 1.0) if is_risk else part.setup.targets.outcome_values
        none = np.zeros((2, len(part.cohort().members), 1))
        self.followers = self._derived(none, none, 1.0).solution.notes[FOLLOWERS]
        if np.ptp(self.followers.outcome[self.followers.mass > 0]) == 0:
            raise IdentificationError(
                f"The followers{part.place} all have the same outcome, so nothing "
                "shows how a confounder could act on the others. " + few_events.INSTEAD
            )
        designs = find(Design, model.choice)
        self.choices = worst_cases.choices(
            self.followers, [part.problem.fetch(x.columns, 1) for x in designs]
        )

    @property
    def is_sharp(self) -> bool:
        return len(self.choices) <= 1 and all(x.complete for x in self.choices)

    def at(self, gamma: float) -> Part:
        """Its targets are the distances from the part's own to the least and the greatest."""
        each = [self._worst(side, gamma) for side in (-1, 1)]
        centres, signs = np.swapaxes(each, 0, 1)
        return self._derived(centres, signs, gamma)

    def _worst(self, side: int, gamma: float) -> tuple[np.ndarray, np.ndarray]:
        outcome = side * self.followers.outcome
        if self.ends is None:
            return worst_cases.of_measurement(self.followers, self.choices, outcome, gamma)
        ends = sorted(side * x for x in self.ends)
        return worst_cases.of_two_values(self.followers, self.choices, outcome, ends, gamma)

    def _derived(self, centres: np.ndarray, signs: np.ndarray, gamma: float) -> Part:
        model = BoundsExcess(
            model=self.part.model,
            centres=centres,
            signs=signs,
            gamma=float(gamma),
            last_first=self.ends is not None,
        )
        return self.part.derive(model, SIDES)


class _Bounds:
    def __init__(
        self, analysis: Analysis, at_point: Callable[[Analysis], AtPoint], level: float
    ) -> None:
        self._analysis, self._at_point, self._level = analysis, at_point, level
        self._parts = [_PartBounds(part) for part in analysis.parts]
        self.are_sharp = all(x.is_sharp for x in self._parts)
        self.at = functools.cache(self._at)

    def _at(self, gamma: float) -> pd.DataFrame:
        """By label. Each is monotone in every part's target, so its extremes are at corners."""
        own, count = self._analysis, len(self._parts)
        assert own.matrix is not None
        parts = [*own.parts, *(x.at(gamma) for x in self._parts)]
        joint = dataclasses.replace(own, parts=parts, matrix=np.eye(3 * count), maps=())
        found, solutions = joint.at_estimate, [x.solution for x in parts]
        refits = standard_errors.refits(joint, found, solutions, [x.settings for x in parts])
        variance = standard_errors.variance(joint, found.influence, refits)
        slopes = own.reported(found.values[:count]).jacobian
        table = np.empty((len(slopes), 4))
        for i, side in np.ndindex(len(slopes), 2):
            corner = np.hstack([np.eye(count), np.zeros((count, 2 * count))])
            corner[range(count), count + 2 * np.arange(count) + ((slopes[i] > 0) == side)] = 1
            there = dataclasses.replace(own, parts=parts, matrix=own.matrix @ corner)
            inferred = standard_errors.Inferred.of(there, found.values, variance)
            interval = self._at_point(there)(inferred)[1][i]
            table[i, [side, 2 + side]] = interval.estimate, interval.limits(self._level)[side]
        if gamma > 1:  # every gamma allows that there is no confounding
            unconfounded = self.at(1.0)
            table[:, 2] = np.minimum(table[:, 2], unconfounded["lower"])
            table[:, 3] = np.maximum(table[:, 3], unconfounded["upper"])
        return pd.DataFrame(table, list(map(str, own.labels)), COLUMNS)

    def tipping(self, name: str, null: float) -> float:
        """The least gamma whose interval holds the `null`; infinity if none is found."""

        def slack(log_gamma: float) -> float:
            row = self.at(float(np.exp(log_gamma))).loc[name]
            return max(row["lower"] - null, null - row["upper"])

        if not slack(0.0) > 0:
            return 1.0
        low, high = 0.0, np.log(2)
        while slack(high) > 0:
            if high >= np.log(LARGEST):
                return np.inf
            low, high = high, min(2 * high, np.log(LARGEST))
        return float(np.exp(optimize.brentq(slack, low, high, xtol=1e-4)))
