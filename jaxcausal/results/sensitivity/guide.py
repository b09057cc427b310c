"""Help in choosing the range of a sensitivity parameter."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.analysis.timeline import RiskModel, Timeline
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import find
from jaxcausal.errors import IdentificationError, SpecificationError, nearest
from jaxcausal.keywords import Numbers
from jaxcausal.results import display
from jaxcausal.results.intervals.inference import checked_level, critical
from jaxcausal.results.sensitivity.benchmarks import Groups, about, benchmarks
from jaxcausal.results.state import FitState
from jaxcausal.sensitivity_parameters import PARAMETERS

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


@dataclasses.dataclass(frozen=True)
class SensitivityGuide:
    """Yardsticks for one sensitivity parameter.

    Attributes:
        spread: The standard deviation of the observed outcome, within arms.
        covariates: For each measured covariate, each group of them, and `all` together: the `shift`
            in the estimate if the models leave it out, and the `value` of the sensitivity parameter
            that undoes that shift. That is what a hidden confounder of the same strength would call
            for. It is NaN if no value does, or if the models cannot do without the covariate.
    """

    name: str
    spread: float
    covariates: pd.DataFrame
    _of_event: bool = False
    _of_count: bool = False

    def odds_ratio(self, value: Numbers) -> float | np.ndarray:
        """The odds ratio of staying, per standard deviation of the outcome, at alpha3 or phi3."""
        return np.exp(np.asarray(value, float) * self._per_sd())

    def value(self, odds_ratio: Numbers) -> float | np.ndarray:
        """The alpha3 or phi3 that gives this odds ratio per standard deviation of the outcome."""
        return np.log(np.asarray(odds_ratio, float)) / self._per_sd()

    def prior(
        self, benchmark: str | float | None = None, level: float = 0.95
    ) -> Distribution | dict[str, Distribution]:
        """A normal prior, centred on no bias, under which the bias is within a benchmark's.

        Regimes that may not share the parameter each get it, in a dict.

        Args:
            benchmark: A covariate, a group, "all", or a distance from no bias. By default the
                strongest of the table.
            level: The prior's chance of a bias that is no larger, in either direction.
        """
        import numpyro.distributions as dist

        sizes, parameter = self._sizes(), PARAMETERS[self.name]
        if isinstance(benchmark, str) and benchmark not in sizes:
            raise SpecificationError(
                f"The guide has no value for {benchmark!r}. {nearest(benchmark, sizes.index)}"
            )
        if benchmark is None or isinstance(benchmark, str):
            size = sizes.max() if benchmark is None else sizes[benchmark]
        else:
            size = abs(settings.floats("benchmark", benchmark).item())
        if not size > 0:
            raise IdentificationError(
                f"No covariate gives {self.name} a size. State one, as in guide.prior(0.5)."
            )
        prior = dist.Normal(parameter.neutral, float(size / critical(checked_level(level))))
        if parameter.differs_by_regime and "regime" in self.covariates:
            return dict.fromkeys(self.covariates["regime"].dropna(), prior)
        return prior

    def _sizes(self, among: Sequence[Coordinate] | None = None) -> pd.Series:
        """By benchmark, its largest distance from no bias in these arms and regimes, or in any."""
        table = self.covariates if among is None else about(self.covariates, among)
        if table.empty:
            return pd.Series(dtype=float)
        distance = (table["value"] - PARAMETERS[self.name].neutral).abs()
        return distance.groupby(table["covariate"], sort=False).max().dropna()

    def _per_sd(self) -> float:
        if not PARAMETERS[self.name].selects_on_outcome:
            raise SpecificationError(f"{self.name} is not a log odds ratio of staying.")
        return self.spread

    def __repr__(self) -> str:
        parameter = PARAMETERS[self.name]
        meaning = parameter.explained(for_event=self._of_event, for_count=self._of_count)
        lines = [f"{self.name} is {meaning}."]
        if parameter.selects_on_outcome or not (self._of_event or self._of_count):
            lines.append(f"The outcome's standard deviation is {self.spread:.4g}.")
        if parameter.selects_on_outcome:
            ratios = ", ".join(f"{r:g} at {self.name} = {self.value(r):.3g}" for r in (1.25, 2, 4))
            lines.append(f"The odds ratio of staying per standard deviation is {ratios}.")
        if self.covariates.empty:
            lines.append("No measured covariate gives it a yardstick.")
        else:
            table = self.covariates.to_string(index=False, float_format=display.NUMBER)
            lines.append(
                f"Leaving out covariates, and the {self.name} that makes up for it:\n{table}"
            )
        if parameter.differs_by_regime and "regime" in self.covariates:
            lines.append("Give each regime its own value, in a dict by regime.")
        return "\n".join(lines)


def spread_of(analysis: Analysis) -> float:
    """The standard deviation of the outcome that alpha3 and phi3 multiply."""
    return float(np.sqrt(np.mean([_variance(part) for part in analysis.parts])))


def _variance(part: Part) -> float:
    risk, timeline = next(find(RiskModel, part.model), None), part.setup.targets.timeline
    if risk is not None and timeline is not None and timeline.recurs:
        return _variance_of_count(part, timeline, int(risk.last))
    if risk is not None and risk.selects_on_status and timeline is not None:
        crude = timeline.crude_risk(int(risk.last))
        return crude * (1 - crude)
    cohort = part.cohort()
    if isinstance(cohort, Cohort):
        return float(cohort.moments(cohort.outcome[cohort.seen])[1] ** 2)
    assert isinstance(cohort, Histories)
    outcome = cohort.outcome if cohort.roles.event is None else cohort.exit - cohort.entry
    return float(np.nanvar(outcome[~cohort.lost]))


def _variance_of_count(part: Part, timeline: Timeline, last: int) -> float:
    """Among those whose count through this position is known."""
    cohort, time = part.cohort(), timeline.times[last]
    if isinstance(cohort, Cohort):
        known = cohort.until(last).seen
    else:
        assert isinstance(cohort, Histories)
        known = (cohort.exit - cohort.entry * bool(cohort.clock.zero) >= time) | cohort.competing
    return float(cohort.moments(cohort.events_by(time)[known])[1] ** 2)


def constant_term(analysis: Analysis, name: str) -> Coordinate:
    """The one value by which a parameter with several terms moves the bias of everyone alike."""
    terms = settings.terms_of(analysis, name)
    if len(terms) > 1 and "Intercept" not in terms:
        raise SpecificationError(
            f"{name} has the terms {', '.join(terms)}, none of which is common to everyone. Fit "
            "again with an intercept in its formula, or with its default."
        )
    return Coordinate(name, term="Intercept" if len(terms) > 1 else None)


def guide(state: FitState, name: str, groups: Groups | None) -> SensitivityGuide:
    """For a fit that was made from another, it is that of the estimator's own."""
    task = state.task
    analysis = settings.prepared(task.estimator, state.analysis, [name])
    parts = analysis.parts
    if any(part.labels is not part.setup.targets.labels for part in parts):
        parts = task.parts(task.estimator, parts[0].setup.active)
    analysis = analysis.of_parts(parts)
    table = benchmarks(state, analysis, constant_term(analysis, name), groups)
    spread = spread_of(analysis)
    if PARAMETERS[name].selects_on_outcome and "value" in table:
        table["odds_ratio"] = np.exp(table["value"] * spread)
    of_event, of_count = (task.outcome.quantity == x for x in ("risk", "count"))
    return SensitivityGuide(PARAMETERS[name].keyword, spread, table, of_event, of_count)


def default_name(state: FitState) -> str:
    """The estimator's parameter for the treatment; or that for loss, if only loss could bias it."""
    known = settings.supported(state.task.estimator)
    names = sorted(
        PARAMETERS, key=lambda x: (x not in known, PARAMETERS[x].relaxes == "ignorable loss")
    )
    acting = (x for x in names if x in known and settings.terms_of(state.analysis.varying([x]), x))
    return next(acting, names[0])
