"""A hazard ratio given baseline covariates and strata, from weighted spans of follow-up.

Each part's targets are the weights of its spans. The Cox model that compares two parts is a second
problem, whose subjects are those spans, and its derivative in their weights completes the chain.
"""

from __future__ import annotations

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.engine.spans import SpanPath
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.models.cox import RiskSets, fit_cox
from jaxcausal.models.rowwise import Pieces, padded
from jaxcausal.results.over_time.cox_terms import CoxTerms
from jaxcausal.results.over_time.ratios import Pair
from jaxcausal.sensitivity_parameters import ETA


class _Rows(NamedTuple):
    """A part's spans, cut at the horizon, in order of subject and time."""

    subject: np.ndarray
    enter: np.ndarray
    leave: np.ndarray
    event: np.ndarray
    span: np.ndarray

    @classmethod
    def of(cls, part: Part, *, beyond: bool) -> _Rows:
        spans, cut = part.model.spans, int(part.model.last) + 1
        subject, enter, leave, ending = (
            np.asarray(x) for x in (spans.subject, spans.enter, spans.leave, spans.ending)
        )
        real = np.flatnonzero(leave > enter)
        pieces = Pieces.of(enter[real], leave[real], np.array([cut]))
        span, kept = real[pieces.row], beyond | (pieces.window == 0)
        event = (ending[span] == 1) & (pieces.stop == leave[span])
        columns = (subject[span], pieces.start.astype(int), pieces.stop.astype(int), event, span)
        return cls(*(x[kept] for x in columns))


class _RowWeights(Model):
    """The weight of each of the rows."""

    model: SpanPath
    span: Array = shared()  # that holds the row

    wide: ClassVar[bool] = True

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        multipliers = self.model.multipliers(solve, weights, sensitivity)
        return (weights[self.model.spans.subject] * multipliers)[self.span]


class _SidesCompared(Model):
    """The hazard ratio of the first column. The others are nuisance."""

    risk_sets: RiskSets
    columns: Array = shared()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        sets, columns = self.risk_sets, self.columns
        return jnp.exp(fit_cox(solve, "hazard ratio", sets, columns, weights, structural=1)[:1])


def conditional_hazard_ratios(
    analysis: Analysis, pairs: list[Pair], terms: CoxTerms, everyone: np.ndarray, *, beyond: bool
) -> Analysis:
    """`terms` are those of the subjects `everyone`. With `beyond`, the horizon sets no limit."""
    if any(ETA in part.settings for part in analysis.parts):
        raise SpecificationError(
            "eta moves the risks, and not the rows of a Cox model with covariates or strata. Use "
            "hazard_ratio() without them, or ratio()."
        )
    rows = {(x.arm, x.regime): _Rows.of(x, beyond=beyond) for x in analysis.parts}

    def derive(part: Part) -> Part:
        model = part.model.for_hazard_ratio(terms.columns)
        span = padded(rows[part.arm, part.regime].span)
        return part.derive(_RowWeights(model=model, span=span), ())

    def remake(names: frozenset[str]) -> Analysis:
        """A sensitivity parameter cuts the spans anew."""
        return conditional_hazard_ratios(
            analysis.varying(names), pairs, terms, everyone, beyond=beyond
        )

    weights = analysis.each_part(derive)
    tables, positions, scales, first = list(rows.values()), [], [], 0
    for part, own in zip(weights.parts, tables, strict=True):
        positions.append(first + np.arange(len(own.subject)))
        scales.append(
            np.full_like(part.solution.targets, analysis.subjects.weights[part.members].sum())
        )
        first += len(part.solution.targets)
    problems = []
    for pair in pairs:
        sides = [(tables[i], analysis.parts[i].members) for i in pair[:2]]
        subject = np.concatenate([np.searchsorted(everyone, x[own.subject]) for own, x in sides])
        problem = _cox_problem(tables[pair.above], tables[pair.below], subject, terms)
        problems.append((problem, np.concatenate([positions[i] for i in pair[:2]])))
    solve = functools.partial(_solved, problems, np.concatenate(scales))
    labels = [pair.label for pair in pairs]
    result = dataclasses.replace(weights, labels=labels, matrix=None, maps=(solve,), remake=remake)
    if np.isnan(result.combine([x.solution.targets for x in result.parts]).estimate).any():
        raise IdentificationError(
            f"The Cox model{terms.words}, has no finite hazard ratio. It needs events on both "
            "sides while both have subjects at risk in the same stratum. Use fewer terms."
        )
    return result


def _cox_problem(above: _Rows, below: _Rows, subject: np.ndarray, terms: CoxTerms) -> Problem:
    _, enter, leave, event, _ = map(np.concatenate, zip(above, below, strict=True))
    offset = terms.stratum[subject] * (leave.max() + 1)  # one stratum after another
    every, side = np.ones(len(subject), bool), np.arange(len(subject)) < len(above.subject)
    sets = RiskSets.of(offset + enter, offset + leave, every, event, subjects=int(event.sum()))
    others = () if terms.covariates is None else terms.covariates[:, subject]
    model = _SidesCompared(risk_sets=sets, columns=padded(np.array([side - 0.5, *others])))
    return Problem(model, every, Devices.chosen(None))


def _solved(
    problems: list[tuple[Problem, np.ndarray]], scale: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    values, jacobian = np.full(len(problems), np.nan), np.zeros((len(problems), len(targets)))
    for i, (problem, positions) in enumerate(problems if np.isfinite(targets).all() else []):
        found = problem.solve({}, (scale * targets)[positions])
        if found.solved:
            values[i] = found.targets[0]
            jacobian[i, positions] = found.along(np.eye(1)).influence[:, 0] * scale[positions]
    return values, jacobian
