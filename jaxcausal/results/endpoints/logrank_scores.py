"""Events less those expected, in each arm or regime: the Cox score where no group differs."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.labels import Label
from jaxcausal.engine.resampling import effective_number
from jaxcausal.models import cox_tables
from jaxcausal.models.contingency import Counts
from jaxcausal.models.cox import RiskSets
from jaxcausal.models.rowwise import padded
from jaxcausal.results.over_time import follow_up
from jaxcausal.results.over_time.cox_terms import CoxTerms
from jaxcausal.results.over_time.follow_up import FollowUpCompared, StackedRows

Comparison: TypeAlias = tuple[int, Sequence[int]]  # a part, and those among which it is scored

NONE = 1e-9  # a share of all the events


class WeightedScores(NamedTuple):
    """The analysis reports the score of each part but the last, and then that of any pairs."""

    analysis: Analysis
    order: list[int]  # of the parts, in those scores. Two parts are in the order of their pair.
    observed: np.ndarray  # by part
    expected: np.ndarray
    event_weights: np.ndarray  # what one more event would weigh, as a variance counts it


class _Sample(NamedTuple):
    """Rows of follow-up that are tested together."""

    sets: RiskSets
    part: np.ndarray  # of each row

    def scores(
        self, weights: np.ndarray, comparisons: Sequence[Comparison]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score of each part among some parts, and its slopes in the rows' weights."""
        values, slopes, ones = [], [], np.ones_like(weights)
        for part, among in comparisons:
            column, inside = (self.part == part) * 1.0, np.isin(self.part, among)
            values.append(column @ self.sets.residuals(ones, weights * inside))
            slopes.append(self.sets.score_residuals(column, ones, weights * inside) * inside)
        return np.array(values), np.array(slopes)


def counts_at_events(compared: FollowUpCompared, terms: CoxTerms) -> Counts:
    """The plain numbers of events and at risk, as parts by the times of events in each stratum."""
    analysis = compared.analysis
    rows = StackedRows.of(analysis, range(len(analysis.parts)), beyond=compared.beyond)
    sets, part = _sample(rows, terms)
    ends, tables = np.unique(sets.leave[sets.event]) - 1, []
    for own in (part == i for i in range(len(analysis.parts))):
        events = np.bincount(sets.leave[sets.event & own] - 1, None, len(sets.tie))
        tables.append([events[ends], sets.total(own * 1.0)[ends]])
    return Counts(*np.array(tables).round().astype(int).transpose(1, 0, 2))


def weighted_scores(compared: FollowUpCompared, terms: CoxTerms) -> WeightedScores:
    """Without strata, tables of risk sets will do, and every model of a risk has those."""
    everyone = range(len(compared.analysis.parts))
    order = list(everyone if len(everyone) > 2 else compared.pairs[0][:2])
    comparisons: list[Comparison] = [(i, everyone) for i in order[:-1]]
    if len(everyone) > 2:
        comparisons += [(pair.above, pair[:2]) for pair in compared.pairs]
    if terms.columns:
        follow_up.require_rows(compared.analysis, "A log-rank test with strata")
        analysis, scale = follow_up.row_weights(compared.analysis, terms, beyond=compared.beyond)
        rows = StackedRows.of(compared.analysis, everyone, beyond=compared.beyond)
        sample = _sample(rows, terms)
        function = functools.partial(_of_rows, sample, rows.target, comparisons)
        weights = padded((scale * _targets(analysis))[rows.target])
        lengths = padded(rows.leave - rows.enter)
    else:
        analysis, scale = follow_up.risk_tables(compared.analysis, beyond=compared.beyond)
        shape = (len(everyone), 2, len(scale) // (2 * len(everyone)))
        sets = cox_tables.table_risk_sets(len(everyone), np.ones(shape[2], int))
        sample = _Sample(sets, np.repeat(everyone, 2 * shape[2]))
        function = functools.partial(_of_tables, sample, shape, comparisons)
        weights = cox_tables.table_weights((scale * _targets(analysis)).reshape(shape))
        lengths = np.ones_like(weights)

    def scores(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = function(scale * targets)
        return values, slopes * scale

    labels = [Label("score", str(i)) for i in range(len(comparisons))]
    observed = np.array([weights @ (sample.sets.event & (sample.part == i)) for i in everyone])
    excess = sample.scores(weights, [(i, everyone) for i in everyone])[0]
    analysis = dataclasses.replace(analysis, labels=labels, matrix=None, maps=(scores,))
    event_weights = [
        _event_weight(compared, i, weights @ (lengths * (sample.part == i))) for i in everyone
    ]
    return WeightedScores(analysis, order, observed, observed - excess, np.array(event_weights))


def _event_weight(compared: FollowUpCompared, position: int, mass: float) -> float:
    """A part's mean weight at risk, times Kish's factor. `mass` is at risk over all its times."""
    part = compared.analysis.parts[position]
    line, last = part.setup.targets.timeline, follow_up.last_compared(part, compared.beyond)
    assert line is not None
    weights = part.weights(part.solution) * compared.analysis.subjects.weights[part.members]
    unevenness = np.count_nonzero(weights) / max(float(effective_number(weights)), 1.0)
    return mass / max(line.at_risk[: last + 1].sum(), 1) * unevenness


def _sample(rows: StackedRows, terms: CoxTerms) -> _Sample:
    return _Sample(rows.risk_sets(terms, "breslow"), padded(rows.part, -1))


def _targets(analysis: Analysis) -> np.ndarray:
    return np.concatenate([part.solution.targets for part in analysis.parts])


def _of_rows(
    sample: _Sample,
    positions: np.ndarray,
    comparisons: Sequence[Comparison],
    masses: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = sample.scores(padded(masses[positions]), comparisons)
    jacobian = np.zeros((len(values), len(masses)))
    jacobian[:, positions] = slopes[:, : len(positions)]
    return values, jacobian


def _of_tables(
    sample: _Sample,
    shape: tuple[int, ...],
    comparisons: Sequence[Comparison],
    tables: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    values, slopes = sample.scores(cox_tables.table_weights(tables.reshape(shape)), comparisons)
    return values, cox_tables.slopes_in_tables(slopes, shape).reshape(len(values), -1)
