"""The follow-up that a Cox model or a log-rank test compares, as the targets of a fit's parts.

Those are tables of each part's risk sets or, where strata or covariates need them, the weights of
its rows. The comparison is a function of the targets, whose derivative completes the chain.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.product_limit_rows import ProductLimit, RowsAtRisk
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.columns import show_time
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.devices import bucket
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import SpecificationError
from jaxcausal.models.cox import RiskSets, Ties
from jaxcausal.models.rowwise import padded
from jaxcausal.results.endpoints.kinds_of_event import counts_events
from jaxcausal.results.fit import Fit
from jaxcausal.results.over_time.by_influence import ByInfluence
from jaxcausal.results.over_time.cox_terms import CoxTerms
from jaxcausal.results.over_time.ratios import Pair, pairs_of
from jaxcausal.sensitivity_parameters import ETA


class FollowUpCompared(NamedTuple):
    """That of a fit's arms or regimes, up to a stated horizon or else to its end."""

    risks: Fit
    analysis: Analysis  # with its models fitted for all that time
    pairs: list[Pair]
    cut: str  # words for the stated horizon, as in " through time 730"

    @classmethod
    def of(cls, risks: Fit, method: str, label: str) -> FollowUpCompared:
        """`method` is the one that asks, and `label` names its comparisons."""
        curves = ByInfluence(risks)
        (curves.require_plain_path if counts_events(risks) else curves.require_plain_risks)(method)
        pairs = pairs_of(risks._analysis, risks._meanings, method, label)
        if curves.stated_horizon is None:
            return cls(risks, curves.all_follow_up(), pairs, "")
        cut = f" through {curves.time_name} {show_time(curves.horizon)}"
        return cls(risks, curves.whole_path, pairs, cut)

    @property
    def beyond(self) -> bool:
        """Whether the horizon sets no limit."""
        return not self.cut


class StackedRows(NamedTuple):
    """The rows of some parts, end to end."""

    part: np.ndarray
    subject: np.ndarray  # among the study's
    enter: np.ndarray
    leave: np.ndarray
    events: np.ndarray  # their number, at its last position
    target: np.ndarray  # where its weight is among all the targets of `row_weights`

    @classmethod
    def of(cls, analysis: Analysis, chosen: Sequence[int], *, beyond: bool) -> StackedRows:
        each = [_rows(part, beyond) for part in analysis.parts]
        starts, pieces = np.cumsum([0, *(bucket(len(rows.source)) for rows in each)]), []
        for i in chosen:
            rows, members = each[i], analysis.parts[i].members
            part, target = np.full(len(rows.source), i), starts[i] + np.arange(len(rows.source))
            events = rows.ending == 1 if rows.events is None else rows.events
            pieces.append((part, members[rows.subject], rows.enter, rows.leave, events, target))
        return cls(*map(np.concatenate, zip(*pieces, strict=True)))

    @property
    def event(self) -> np.ndarray:
        return self.events > 0

    def risk_sets(self, terms: CoxTerms, ties: Ties = "efron") -> RiskSets:
        """On a clock that runs through one stratum after another."""
        offset = terms.stratum[self.subject] * (int(self.leave.max()) + 1)
        every, events = np.ones_like(self.event), max(int(self.event.sum()), 1)
        start, stop = offset + self.enter, offset + self.leave
        return RiskSets.of(start, stop, every, self.event, subjects=events, ties=ties)


class _RiskTables(Model):
    """The shares who have the event at each time up to `last`, and then those at risk."""

    model: RiskModel
    last: Array = shared()

    wide: ClassVar[bool] = True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        events, at_risk = self.model.risk_sets(solve, weights, sensitivity)
        within = jnp.arange(events.size) <= self.last
        return jnp.concatenate([events * within, at_risk * within])


class _RowWeights(Model):
    """The weight of each of the rows."""

    model: ProductLimit
    source: Array = shared()

    wide: ClassVar[bool] = True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        return self.model.row_masses(solve, weights, sensitivity)[self.source]


def risk_tables(analysis: Analysis, *, beyond: bool) -> tuple[Analysis, np.ndarray]:
    """Parts whose targets are tables of risk sets, and the factors that make counts of those."""

    def derive(part: Part) -> Part:
        model = _RiskTables(model=part.model.for_hazard_ratio(()), last=last_compared(part, beyond))
        return part.derive(model, ())

    return _with_sizes(analysis.each_part(derive))


def row_weights(
    analysis: Analysis, terms: CoxTerms, *, beyond: bool
) -> tuple[Analysis, np.ndarray]:
    """The same for the weights of rows, stabilised if that suits a model with these terms."""

    def derive(part: Part) -> Part:
        model, source = part.model.for_hazard_ratio(terms.columns), _rows(part, beyond).source
        return part.derive(_RowWeights(model=model, source=padded(source)), ())

    return _with_sizes(analysis.each_part(derive))


def require_rows(analysis: Analysis, what: str) -> None:
    """Refuse risks that are not counts of weighted rows. `what` starts a sentence."""
    if not all(isinstance(part.model, ProductLimit) for part in analysis.parts):
        raise SpecificationError(
            f"{what} needs the curves of ITT, PerProtocol, IPCW or IPW, which count the subjects "
            "at risk. Use one of those, or leave out the terms."
        )
    if any(ETA in part.settings for part in analysis.parts):
        raise SpecificationError(
            "eta moves the curves, and not the rows that covariates or strata divide. Leave those "
            "out, or use ratio()."
        )


def _with_sizes(analysis: Analysis) -> tuple[Analysis, np.ndarray]:
    """A part's targets are shares of its own weight."""
    sizes = [analysis.subjects.weights[part.members].sum() for part in analysis.parts]
    return analysis, np.repeat(sizes, [len(part.solution.targets) for part in analysis.parts])


def _rows(part: Part, beyond: bool) -> RowsAtRisk:
    return part.model_as(ProductLimit).rows_at_risk(part).through(last_compared(part, beyond))


def last_compared(part: Part, beyond: bool) -> int:
    """The position of the last time that is compared."""
    line = part.setup.targets.timeline
    assert line is not None
    if not beyond:
        return int(part.model.last)
    # Risk sets of real subjects resume after a gap.
    return len(line.times) - 1 if isinstance(part.model, SpanPath) else line.reach
