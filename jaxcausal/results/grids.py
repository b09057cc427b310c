"""An analysis evaluated at many values of its sensitivity parameters."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from jaxcausal import limits
from jaxcausal.engine.problem import Solution
from jaxcausal.engine.progress import progress_bar
from jaxcausal.engine.solver import Settings
from jaxcausal.errors import SpecificationError
from jaxcausal.results import settings
from jaxcausal.results.analysis import Analysis, Part
from jaxcausal.results.settings import Coordinate


def arms_of(analysis: Analysis) -> list[Any]:
    each = (part.setup.joint_arms or [part.arm] for part in analysis.parts)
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
    """Points by labels, NaN where a point has no solution. `slopes` ends with the coordinates."""

    estimate: np.ndarray
    se: np.ndarray
    slopes: np.ndarray


class _Reduced(NamedTuple):
    """What is kept of a solution: nothing that grows with the number of subjects."""

    targets: np.ndarray
    slopes: np.ndarray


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


def _reduced(part: Part, solution: Solution, coordinates: Sequence[Coordinate]) -> _Reduced:
    slopes = _slopes(part, solution.slopes, len(solution.targets), coordinates)
    return _Reduced(solution.targets if solution.solved else solution.targets * np.nan, slopes)


def _at_one_point(
    analysis: Analysis, solutions: Sequence[Solution], coordinates: Sequence[Coordinate]
) -> Evaluated:
    """Differentiates the reported quantities alone, so it serves wide models too."""
    if analysis.adjustment is not None:  # whose own slope would take second derivatives
        estimate, influence = analysis.solved(solutions)
        se = np.sqrt(np.diag(analysis.subjects.sample.covariance(influence)))
        return Evaluated(estimate, se, np.full((len(se), len(coordinates)), np.nan))
    estimate, jacobian = analysis.combine([solution.targets for solution in solutions])
    shares = analysis.derivatives(solutions, jacobian)
    variances = np.diag(analysis.subjects.sample.covariance(analysis.gathered(shares)))
    pairs = zip(analysis.parts, shares, strict=True)
    slopes = [_slopes(part, x.slopes, len(estimate), coordinates) for part, x in pairs]
    return Evaluated(estimate, np.sqrt(variances), np.sum(slopes, axis=0))


def _solutions(part: Part, values: Settings, rows: np.ndarray) -> Iterator[Solution]:
    if not values:
        return itertools.repeat(part.solution, len(rows))
    each = [{name: value[i] for name, value in values.items()} for i in rows]
    return part.problem.grid(each, part.solution.roots)


def _apart(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Iterator[tuple[list[_Reduced], np.ndarray]]:
    """Independent parts: each solves its own distinct settings once, however they are combined."""
    assigned, found = settings.assign(analysis, coordinates, points), []
    flat = [np.concatenate([points[:, :1] * 0, *values.values()], axis=1) for values in assigned]
    distinct = [np.unique(x, axis=0, return_index=True, return_inverse=True)[1:] for x in flat]
    with progress_bar(sum(len(rows) for rows, _ in distinct), "Sensitivity", progress) as bar:
        for part, values, (rows, inverse) in zip(analysis.parts, assigned, distinct, strict=True):
            own = []
            for solution in _solutions(part, values, rows):
                own.append(
                    (_reduced(part, solution, coordinates), analysis.covariance(part, solution))
                )
                bar.update()
            found.append([own[i] for i in inverse.ravel()])
    for each in zip(*found, strict=True):
        yield [reduced for reduced, _ in each], block_diag(*(cov for _, cov in each))


def _together(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Iterator[tuple[list[_Reduced], np.ndarray]]:
    """Parts that share subjects or clusters, whose influence functions must meet."""
    for solutions in _in_step(analysis, coordinates, points, progress):
        pairs = zip(analysis.parts, solutions, strict=True)
        yield [_reduced(*pair, coordinates) for pair in pairs], analysis.joint_covariance(solutions)


def _in_step(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Iterator[tuple[Solution, ...]]:
    """Every part's solution at each point."""
    assigned, rows = settings.assign(analysis, coordinates, points), np.arange(len(points))
    streams = [
        _solutions(p, values, rows) for p, values in zip(analysis.parts, assigned, strict=True)
    ]
    with progress_bar(len(points), "Sensitivity", progress) as bar:
        for solutions in zip(*streams, strict=True):
            yield solutions
            bar.update()


def _is_affine(analysis: Analysis, coordinates: Sequence[Coordinate]) -> bool:
    names = {coordinate.name for coordinate in coordinates}
    return not analysis.maps and all(names <= set(x.model.affine_in()) for x in analysis.parts)


def _affine(analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray) -> Evaluated:
    """Estimates that are affine in the coordinates have affine influence functions too.

    So one step along each coordinate gives every point of the grid.
    """
    steps = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    corners = points[:1] + np.concatenate([0 * steps[None], np.diag(steps)])
    assigned, found = settings.assign(analysis, coordinates, corners), []
    for i in range(len(corners)):
        each = [{name: x[i] for name, x in values.items()} for values in assigned]
        solutions = [x.problem.solve(own) for x, own in zip(analysis.parts, each, strict=True)]
        values, influence = analysis.solved(solutions)
        found.append((values if all(x.solved for x in solutions) else values * np.nan, influence))
    values, influence = (np.array(x) for x in zip(*found, strict=True))
    values[1:], influence[1:] = values[1:] - values[0], influence[1:] - influence[0]
    mixing = np.column_stack([np.ones(len(points)), (points - points[:1]) / steps])
    covariances = np.array([analysis.subjects.sample.covariance(x) for x in influence.T])
    variance = np.einsum("pj,ljk,pk->pl", mixing, covariances, mixing)
    slopes = np.broadcast_to(values[1:].T / steps, (*variance.shape, len(steps)))
    return Evaluated(mixing @ values, np.sqrt(np.maximum(variance, 0)) + 0 * values[0], slopes)


def evaluate(
    analysis: Analysis, coordinates: Sequence[Coordinate], points: np.ndarray, progress: bool | None
) -> Evaluated:
    """Estimates, sandwich standard errors and exact slopes at each point."""
    if not analysis.smooth:
        raise SpecificationError("A step function has no sandwich: use interval='bootstrap'.")
    shape = (len(points), len(analysis.labels))
    result = Evaluated(*(np.full(s, np.nan) for s in (shape, shape, (*shape, len(coordinates)))))
    if _is_affine(analysis, coordinates) and len(points) > len(coordinates) + 1:
        return _affine(analysis, coordinates, points)
    if analysis.parts[0].model.wide or analysis.adjustment is not None:
        for i, solutions in enumerate(_in_step(analysis, coordinates, points, progress)):
            if all(solution.solved for solution in solutions):
                found = _at_one_point(analysis, solutions, coordinates)
                result.estimate[i], result.se[i], result.slopes[i] = found
        return result
    walk = _apart if analysis.independent else _together
    with np.errstate(all="ignore"):
        for i, (parts, covariance) in enumerate(walk(analysis, coordinates, points, progress)):
            estimate, jacobian = analysis.combine([part.targets for part in parts])
            if np.isfinite(estimate).all():
                result.estimate[i] = estimate
                result.se[i] = np.sqrt(np.maximum(((jacobian @ covariance) * jacobian).sum(1), 0))
                result.slopes[i] = jacobian @ np.concatenate([part.slopes for part in parts])
    return result


def require_exact_slopes(analysis: Analysis) -> None:
    if analysis.adjustment is not None:
        raise SpecificationError(
            "An adjusted fit has no exact slopes. Take them from the fit before adjusted(), which "
            "estimates the same, or take differences along a sensitivity curve."
        )


def slopes_at_fit(analysis: Analysis, coordinates: Sequence[Coordinate]) -> np.ndarray:
    """Labels by coordinates."""
    require_exact_slopes(analysis)
    if analysis.parts[0].model.wide:
        return _at_one_point(analysis, [x.solution for x in analysis.parts], coordinates).slopes
    parts = [_reduced(part, part.solution, coordinates) for part in analysis.parts]
    jacobian = analysis.combine([part.targets for part in parts]).jacobian
    return jacobian @ np.concatenate([part.slopes for part in parts])
