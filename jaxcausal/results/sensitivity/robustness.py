"""For each assumption of a fit, the smallest violation that changes its conclusion."""

from __future__ import annotations

import dataclasses
import itertools
import textwrap
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.estimates import Estimates
from jaxcausal.results.intervals.choice import AtPoint
from jaxcausal.results.intervals.inference import checked_count, checked_draws, checked_level
from jaxcausal.results.meanings import (
    Meaning,
    Meanings,
    controls,
    known_parameter,
    main_parameters,
    named_by,
    no_default,
    null_of,
)
from jaxcausal.results.sensitivity import robustness_plot, statements, violations
from jaxcausal.results.sensitivity.benchmarks import ALL, Groups, require_groups
from jaxcausal.results.sensitivity.guide import constant_term, guide, spread_of
from jaxcausal.results.sensitivity.intervals import IntervalMethod
from jaxcausal.results.sensitivity.statements import Assessed, Units
from jaxcausal.results.sensitivity.violations import Conclusion
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import PARAMETERS, Assumption, SensitivityParameter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWS = 200
MOST_COMPARED = 8
LARGEST_LOG_RATIO = 3.0  # that is searched: a ratio of 20, per standard deviation if it is of odds
LARGEST_MULTIPLE = 2.0  # of the common effect, on either side
COLUMNS = (
    *("parameter", "assumption", "name", "value", "direction", "shift", "benchmark"),
    *("benchmark_value", "all_value", "prior_sd", "statement"),
)


@dataclasses.dataclass(frozen=True)
class RobustnessOptions:
    """The arguments of `Fit.robustness`."""

    level: float
    seed: int
    margin: Margin | None = None
    parameter: str | None = None
    groups: Groups | None = None
    alpha: float | None = None
    draws: int = DRAWS
    non_inferiority: float | None = None
    better: Better | None = None

    def conclusions(self, meanings: Meanings, labels: Sequence[Label]) -> dict[str, Conclusion]:
        """By parameter. Bounds have none."""
        checked_draws(self.draws), checked_count("seed", self.seed, 0)
        if self.parameter is not None:
            found = named_by(meanings, self.parameter) or [
                known_parameter(meanings, self.parameter)
            ]
        elif {x.name for x in labels} <= {"lower", "upper"}:
            found = []
        elif len(found := main_parameters(meanings) or list(meanings)) > MOST_COMPARED:
            raise SpecificationError(no_default(found))
        return {name: self._conclusion(name, meanings[name]) for name in found}

    def _conclusion(self, name: str, meaning: Meaning) -> Conclusion:
        criteria = Criteria(self.margin, self.non_inferiority, self.alpha, self.better)
        level = criteria.level(name, meaning, checked_level(self.level))
        rule = criteria.rule(name, meaning)
        return Conclusion(name, null_of(meaning), level, rule, meaning.scale == "log")


class Robustness:
    """How wrong each assumption would have to be. Printed, it says so in plain words.

    Attributes:
        table: A row for each `parameter` of the fit and each `assumption`. `value` is the smallest
            value of the sensitivity parameter `name` that changes the conclusion, with the signs in
            `direction`, and `shift` is what it does to the estimate. They are NaN if none was
            found, or if the assumption cannot be varied. `benchmark` is the strongest covariate or
            group, `benchmark_value` the size of the value that it calls for, and `all_value` that
            for all together. `prior_sd` is the widest normal prior that leaves a 95% chance of
            the estimated direction, or of lying within the margin. `statement` says it all.
    """

    def __init__(
        self,
        fit: Estimates,
        state: FitState,
        at_point: Callable[[Analysis], AtPoint],
        options: RobustnessOptions,
    ) -> None:
        self._estimator, self._meanings = state.task.estimator, state.meanings
        require_groups(state, options.groups, settings.supported(self._estimator))
        self._conclusions = options.conclusions(state.meanings, state.analysis.labels)
        self._openings = {name: statements.opening(fit, x) for name, x in self._conclusions.items()}
        each = (
            _assessed(state, at_point, assumption, list(self._conclusions.values()), options)
            for assumption in get_args(Assumption)
        )
        order = list(self._conclusions)
        found = (x for assessed in each for x in assessed)
        self._assessed = sorted(found, key=lambda x: order.index(x.conclusion.parameter))
        self.table = pd.DataFrame([self._row(x) for x in self._assessed], columns=list(COLUMNS))

    def plot(self) -> Figure:
        """For each assumption, the estimate against the size of its violation, with benchmarks."""
        if not (varied := [x for x in self._assessed if x.violation is not None]):
            raise SpecificationError(
                "No assumption of this fit could be varied, so there is no plot."
            )
        return robustness_plot.draw(varied)

    def _row(self, found: Assessed) -> dict[str, Any]:
        name = found.conclusion.parameter
        row = {"parameter": name, "assumption": found.assumption}
        row["statement"] = statements.statement(found, self._meanings[name])
        if (violation := found.violation) is None or (varied := found.varied) is None:
            return row
        strongest = found.strongest
        return row | {
            "name": varied.keyword,
            "value": varied.neutral + violation.tipping,
            "direction": statements.direction(violation),
            "shift": violation.shift,
            "benchmark": strongest,
            "benchmark_value": found.benchmarks.get(strongest, np.nan),
            "all_value": found.benchmarks.get(ALL, found.benchmarks.max()),
            "prior_sd": violation.prior_sd,
        }

    def _about(self, outcome: str) -> list[Assessed]:
        """What was assessed, to be told with these words for the outcome's column."""
        return [
            dataclasses.replace(x, units=x.units and x.units._replace(outcome=outcome))
            for x in self._assessed
        ]

    def _paragraphs(self) -> list[str]:
        """For each parameter: its conclusion, and then a statement for each assumption."""
        found = []
        for name, opening in self._openings.items():
            own = list(self.table.loc[self.table["parameter"] == name, "statement"])
            first = " ".join([opening, *controls(self._meanings, [name])])
            found += [first, *(own or [statements.NOTHING_TO_VARY])]
        return found or [statements.BOUNDED]

    def __repr__(self) -> str:
        return "\n\n".join(textwrap.fill(x, 100) for x in self._paragraphs())


def _assessed(
    state: FitState,
    at_point: Callable[[Analysis], AtPoint],
    assumption: Assumption,
    conclusions: Sequence[Conclusion],
    options: RobustnessOptions,
) -> Iterator[Assessed]:
    """By the first of the estimator's parameters that serves; in the outcome's units if one is."""
    known, refusals = settings.supported(state.task.estimator), []
    varied = [PARAMETERS[x] for x in known if PARAMETERS[x].relaxes == assumption]
    for parameter in sorted(varied, key=lambda x: x.selects_on_outcome) if conclusions else ():
        try:
            analysis = state.analysis.varying([parameter])
            if not settings.terms_of(analysis, parameter):
                return  # nobody leaves, or is lost
            state.analysis.check_freed(analysis)
            yield from list(_varied(state, at_point, analysis, parameter, conclusions, options))
            return
        except JaxCausalError as error:
            refusals.append(str(error))
    if _rests_on(state, assumption):
        reason = refusals[0] if refusals else statements.no_parameter(state, assumption)
        yield from (Assessed(x, assumption, refusal=reason) for x in conclusions)


def _varied(
    state: FitState,
    at_point: Callable[[Analysis], AtPoint],
    analysis: Analysis,
    parameter: SensitivityParameter,
    conclusions: Sequence[Conclusion],
    options: RobustnessOptions,
) -> Iterator[Assessed]:
    coordinates = violations.apart(analysis, constant_term(analysis, parameter))
    draws = None if analysis.smooth else options.draws
    method = IntervalMethod(analysis, coordinates, draws, options.seed, at_point(analysis))
    units = Units.of(state, analysis, parameter)
    yardsticks = guide(state, parameter, options.groups)
    furthest = LARGEST_LOG_RATIO if units.is_log else np.inf
    if parameter.scales_effect:
        furthest = LARGEST_MULTIPLE
    elif parameter.selects_on_outcome and not units.of_risk:
        furthest = LARGEST_LOG_RATIO / spread_of(analysis)
    for conclusion in conclusions:
        violation = violations.smallest(method, conclusion, furthest)
        if violation.signs.any():
            sizes = yardsticks._sizes(list(itertools.compress(coordinates, violation.signs)))
            yield Assessed(conclusion, parameter.relaxes, parameter, violation, units, sizes)


def _rests_on(state: FitState, assumption: Assumption) -> bool:
    """For an assumption that cannot be varied."""
    task = state.task
    if assumption == "no hidden confounding":
        adjusts = any(task.keyword(x) is not None for x in ("propensity", "hazard", "eta"))
        return adjusts or hasattr(task.estimator, "regime")
    if assumption == "a common effect":
        return any(PARAMETERS[x].relaxes == assumption for x in settings.supported(task.estimator))
    cohorts = (part.cohort() for part in state.analysis.parts)
    return any(isinstance(x, Cohort | Histories) and x.any(x.lost) for x in cohorts)
