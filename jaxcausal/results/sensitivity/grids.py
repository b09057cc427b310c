"""An analysis evaluated at many values of its sensitivity parameters."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcausal import limits
from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis, Linearised, Part
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.progress import progress_bar
from jaxcausal.engine.solver import Settings
from jaxcausal.engine.variance import Variance
from jaxcausal.errors import SpecificationError
from jaxcausal.results.intervals import standard_errors
from jaxcausal.results.intervals.standard_errors import Inferred


def arms_of(analysis: Analysis) -> list[Any]:
    each = (part.setup.targets.joint_arms or [part.arm] for part in analysis.parts)
    return list(dict.fromkeys(arm for arms in each for arm in arms))


def regimes_of(analysis: Analysis) -> list[str | None]:
    return list(dict.fromkeys(part.regime for part in analysis.parts))


def unfolded(analysis: Analysis, name: str, given: object) -> list[tuple[Coordinate, Any]]:
    """A grid or a prior for each coordinate, from what may be a dict by arm, regime or term."""
    arms, terms = analysis.subjects.arms, settings.terms_of(analysis, name)
    found = settings.leaves(name, given, arms, regimes_of(analysis), terms)
    for (at, _), part in itertools.product(found, analysis.parts):
        at.require_apart(part.arm, part.setup)
    return found


def by_term(analysis: Analysis, at: Coordinate) -> list[Coordinate]:
    """The coordinate, or one for each term if it stands for a whole vector."""
    terms = settings.terms_of(analysis, at.name)
    return [at] if at.term is not None or len(terms) == 1 else [at._replace(term=t) for t in terms]


def spanning(analysis: Analysis, at: Coordinate) -> list[Coordinate]:
    """The same, and one for each regime or arm if a value that they shared would cancel."""
    if not (pairs := settings.opposed(analysis.parts, at)):
        return by_term(analysis, at)
    if pairs[0][0].regime != pairs[0][1].regime:
        apart = [at._replace(regime=regime) for regime in regimes_of(analysis)]
    else:
        apart = [at._replace(arm=arm) for arm in arms_of(analysis)]
    return [x for each in apart for x in spanning(analysis, each)]


def product(analysis: Analysis, grids: Mapping[str, Any]) -> tuple[list[Coordinate], np.ndarray]:
    """The coordinates that the grids vary, and every combination of their values, a row each."""
    coordinates, axes = [], []
    for name, grid in grids.items():
        terms = settings.terms_of(analysis, name)
        for at, values in unfolded(analysis, name, grid):
            rows = settings.floats(name, values)
            varied = by_term(
                analysis, settings.as_one_confounder(analysis, at) if rows.any() else at
            )
            rows = (
                rows.reshape(-1, 1) if len(varied) == 1 and rows.ndim < 2 else np.atleast_2d(rows)
            )
            if rows.ndim > 2 or rows.shape[1] != len(varied):
                raise SpecificationError(
                    f"{name} has the terms {', '.join(terms)}. Give a list with one value per term "
                    "in each of its rows, or a dict with a grid for each term."
                )
            coordinates += varied
            axes.append(rows)
    count = math.prod(map(len, axes))
    limits.require_at_most(count, limits.GRID_POINTS, "grid points", "Use fewer values.")
    return coordinates, np.array([np.concatenate(rows) for rows in itertools.product(*axes)])


class Evaluated(NamedTuple):
    """At each point. One that has no solution has None, and NaN for its slopes."""

    points: list[Inferred | None]
    slopes: np.ndarray  # points by labels by coordinates


class _Basic(NamedTuple):
    """An analysis's basic quantities at one point."""

    values: np.ndarray
    variance: Variance
    slopes: np.ndarray  # in the coordinates


def _slopes(
    part: Part, by_name: Mapping[str, np.ndarray], count: int, coordinates: Sequence[Coordinate]
) -> np.ndarray:
    slopes = np.zeros((count, len(coordinates)))
    for j, coordinate in enumerate(coordinates):
        if (positions := coordinate.positions(part)) and by_name:
            slopes[:, j] = coordinate.sign(part) * by_name[coordinate.name][:, positions].sum(
                axis=1
            )
    return slopes


def _total_slopes(
    analysis: Analysis, found: Linearised, coordinates: Sequence[Coordinate]
) -> np.ndarray:
    """An adjustment's own slope would take second derivatives."""
    pairs = zip(analysis.parts, found.shares, strict=True)
    slopes = np.sum([_slopes(x, y.slopes, len(found.values), coordinates) for x, y in pairs], 0)
    return slopes if analysis.adjustment is None else slopes * np.nan


def _at_one_point(
    analysis: Analysis,
    solutions: Sequence[Solution],
    values: Sequence[Settings],
    coordinates: Sequence[Coordinate],
) -> _Basic | None:
    if not all(solution.solved for solution in solutions):
        return None
    found = analysis.linearised(solutions)
    if not np.isfinite(found.influence).all():
        return None
    refits = standard_errors.refits(analysis, found, solutions, values)
    variance = standard_errors.variance(analysis, found.influence, refits)
    return _Basic(found.values, variance, _total_slopes(analysis, found, coordinates))


def _row(values: Settings, i: int) -> Settings:
    return {name: value[i] for name, value in values.items()}


def _solutions(part: Part, values: Settings, rows: np.ndarray) -> Iterator[Solution]:
    if not values:
        return itertools.repeat(part.solution, len(rows))
    return part.problem.grid([_row(values, i) for i in rows], part.solution.roots)


def _apart(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Iterator[_Basic | None]:
    """Independent parts: each solves its own distinct settings once, however they are combined."""
    assigned, found = settings.assign(analysis, coordinates, points), []
    flat = [np.concatenate([points[:, :1] * 0, *values.values()], axis=1) for values in assigned]
    distinct = [np.unique(x, axis=0, return_index=True, return_inverse=True)[1:] for x in flat]
    with progress_bar(sum(len(rows) for rows, _ in distinct), "Sensitivity", progress) as bar:
        for part, values, (rows, inverse) in zip(analysis.parts, assigned, distinct, strict=True):
            identity, own = np.eye(len(part.solution.targets)), []
            alone = dataclasses.replace(analysis, parts=[part], matrix=identity)
            for i, solution in zip(rows, _solutions(part, values, rows), strict=True):
                own.append(_at_one_point(alone, [solution], [_row(values, i)], coordinates))
                bar.update()
            found.append([own[i] for i in inverse.ravel()])
    for each in zip(*found, strict=True):
        yield None if None in each else _end_to_end(each)


def _end_to_end(parts: Sequence[_Basic]) -> _Basic:
    values, variances, slopes = zip(*parts, strict=True)
    return _Basic(np.concatenate(values), Variance.joined(variances), np.concatenate(slopes))


def _together(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Iterator[_Basic | None]:
    """Parts whose influence functions must meet, as when they share subjects or clusters."""
    assigned, rows = settings.assign(analysis, coordinates, points), np.arange(len(points))
    streams = [
        _solutions(p, values, rows) for p, values in zip(analysis.parts, assigned, strict=True)
    ]
    with progress_bar(len(points), "Sensitivity", progress) as bar:
        for i, solutions in enumerate(zip(*streams, strict=True)):
            yield _at_one_point(analysis, solutions, [_row(x, i) for x in assigned], coordinates)
            bar.update()


def _is_affine(analysis: Analysis, coordinates: Sequence[Coordinate]) -> bool:
    names = {coordinate.name for coordinate in coordinates}
    return not analysis.maps and all(names <= set(x.model.affine_in()) for x in analysis.parts)


def _affine(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray
) -> Iterator[_Basic | None]:
    """Estimates that are affine in the coordinates have affine influence functions and refits too.

    So one step along each coordinate gives every point of the grid.
    """
    steps = np.where(points.any(axis=0), np.abs(points).max(axis=0), 1.0)
    corners = np.concatenate([0 * steps[None], np.diag(steps)])
    assigned, found, refits = settings.assign(analysis, coordinates, corners), [], []
    for i in range(len(corners)):
        each = [_row(values, i) for values in assigned]
        solutions = [x.at(own) for x, own in zip(analysis.parts, each, strict=True)]
        if not all(x.solved for x in solutions):
            yield from [None] * len(points)
            return
        found.append(analysis.linearised(solutions))
        refits.append(standard_errors.refits(analysis, found[-1], solutions, each))
    values, influence = np.array([x.values for x in found]), np.array([x.influence for x in found])
    variances = map(functools.partial(standard_errors.variance, analysis), influence, refits)
    corrected = any(x.corrected for x in variances)
    joint = analysis.subjects.sample.covariance(np.hstack(list(influence))).reshape(
        values.shape * 2
    )
    slopes, shares = (values[1:] - values[0]).T / steps, points / steps
    for mixing in np.column_stack([1 - shares.sum(axis=1), shares]):

        def mixed(units: np.ndarray, mixing: np.ndarray = mixing) -> np.ndarray:
            return np.tensordot(mixing, [at_corner.changes(units) for at_corner in refits], 1)

        if corrected:
            here = np.tensordot(mixing, influence, 1), refits[0]._replace(changes=mixed)
            variance = standard_errors.variance(analysis, *here)
        else:
            variance = Variance(np.einsum("i,iajb,j->ab", mixing, joint, mixing))
        yield _Basic(mixing @ values, variance, slopes)


def evaluate(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Evaluated:
    """Estimates with the standard errors that a fit there would have, and exact slopes."""
    if not analysis.smooth:
        raise SpecificationError("A step function has no sandwich: use interval='bootstrap'.")
    if _is_affine(analysis, coordinates) and len(points) > len(coordinates) + 1:
        each = _affine(analysis, coordinates, points)
    elif analysis.independent and analysis.matrix is not None and analysis.adjustment is None:
        each = _apart(analysis, coordinates, points, progress)
    else:
        each = _together(analysis, coordinates, points, progress)
    shape = (len(points), len(analysis.labels), len(coordinates))
    result = Evaluated([None] * len(points), np.full(shape, np.nan))
    with np.errstate(all="ignore"):
        for i, basic in enumerate(each):
            found = basic and Inferred.of(analysis, basic.values, basic.variance)
            if basic and found and np.isfinite(found.reported.values).all():
                result.points[i], result.slopes[i] = found, found.jacobian @ basic.slopes
    return result


def require_exact_slopes(analysis: Analysis) -> None:
    if not analysis.smooth:
        raise SpecificationError(
            "A step function has no exact slopes. Take differences along a sensitivity curve."
        )
    if analysis.adjustment is not None:
        raise SpecificationError(
            "An adjusted fit has no exact slopes. Take them from the fit before adjusted(), which "
            "estimates the same, or take differences along a sensitivity curve."
        )


def slopes_at_fit(analysis: Analysis, coordinates: Sequence[Coordinate]) -> np.ndarray:
    """Labels by coordinates."""
    require_exact_slopes(analysis)
    found = analysis.at_estimate
    return analysis.reported(found.values).jacobian @ _total_slopes(analysis, found, coordinates)
