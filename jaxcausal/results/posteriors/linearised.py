"""The Bayesian bootstrap to first order, from the influence function, with no refit on its weights.

At sensitivity parameters s and under weights w, whose mean is 1, a draw is

    estimate(s) + sum_i (w_i - 1) influence_i(s).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Linearised, Part
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.progress import progress_bar
from jaxcausal.engine.solver import Settings


class Draws(NamedTuple):
    """Each is draws by labels, and NaN where there is no solution."""

    values: np.ndarray
    centres: np.ndarray  # the estimates at each prior draw, with no sampling error


def linearised_draws(
    analysis: Analysis,
    coordinates: Sequence[Coordinate],
    points: np.ndarray,
    chunks: Iterable[np.ndarray],
    progress: bool | None,
) -> Draws:
    """A draw for each row of `points`, under the same row of the chunks of weights."""
    found = Draws(*np.full((2, len(points), len(analysis.labels)), np.nan))
    at_points = _at_points(analysis, coordinates, points)
    each = zip(at_points, itertools.chain.from_iterable(chunks), strict=True)
    with progress_bar(len(points), "Posterior", progress) as bar, np.errstate(all="ignore"):
        for i, (basic, weights) in enumerate(each):
            if basic is not None:
                estimate, influence = basic
                drawn = analysis.reported(estimate + (weights - 1) @ influence).estimate
                found.values[i] = drawn if np.isfinite(drawn).all() else np.nan
                found.centres[i] = analysis.reported(estimate).estimate
            bar.update()
    return found


def _at_points(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray] | None]:
    """The basic quantities and their influence functions at each point, where it has a solution.

    Where they are affine in the coordinates, one step along each coordinate gives them all.
    """
    if _is_affine(analysis, coordinates):
        middle, spread = np.median(points, axis=0), np.ptp(np.quantile(points, [0.5, 0.9], 0), 0)
        steps = np.where(spread > 0, spread, 1.0)
        corners = np.vstack([middle, middle + np.diag(steps)])
        solved = [x for x in _solved(analysis, coordinates, corners) if x is not None]
        if len(solved) == len(corners):
            values, influence = [x.values for x in solved], np.array([x.influence for x in solved])
            shares = (points - middle) / steps
            for mixing in np.column_stack([1 - shares.sum(axis=1), shares]):
                yield mixing @ values, np.tensordot(mixing, influence, 1)
            return
    for found in _solved(analysis, coordinates, points):
        yield None if found is None else (found.values, found.influence)


def _is_affine(analysis: Analysis, coordinates: Sequence[Coordinate]) -> bool:
    """Without a matrix the basic quantities are a map of the targets, such as a hazard ratio."""
    return not coordinates or (
        analysis.matrix is not None
        and all(
            at.name in part.model.affine_in()
            for part in analysis.parts
            for at in coordinates
            if at.positions(part)
        )
    )


def _solved(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray
) -> Iterator[Linearised | None]:
    def solutions(part: Part, values: Settings) -> Iterator[Solution]:
        if not any(at.positions(part) for at in coordinates):
            return itertools.repeat(part.solution, len(points))
        each = [{name: x[i] for name, x in values.items()} for i in range(len(points))]
        return part.problem.grid(each, part.solution.roots)

    streams = map(solutions, analysis.parts, settings.assign(analysis, coordinates, points))
    for each in zip(*streams, strict=True):
        yield analysis.linearised(each) if all(x.solved for x in each) else None
