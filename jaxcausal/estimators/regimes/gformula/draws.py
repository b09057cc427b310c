"""Random draws from each family of law, with what their derivatives need.

Each draw is an inverse distribution function of a uniform number, so regimes that share the
numbers get similar draws. Arrays end in the axis of simulated subjects. The first axis of `score`
and `slope` runs over a law's linear predictors and then its extras.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxcausal.models.laws import CATEGORICAL

LARGEST_COUNT = 1e12


class Draw(NamedTuple):
    response: np.ndarray
    score: np.ndarray  # of the log density
    residual: np.ndarray  # functions of the response, less their conditional means
    slope: np.ndarray  # of those means, as parameters by residuals by subjects (or by 1)


def draw(family: str, linear: np.ndarray, extras: np.ndarray, uniform: np.ndarray) -> Draw:
    """One response for each subject. The second half of `uniform` is 1 minus the first."""
    if family == "binary":
        return _binary(special.expit(linear[0]), uniform)
    if family in CATEGORICAL:
        return categorical(*probabilities(family, linear, extras), uniform)
    if family == "normal":
        return _normal(linear[0], np.exp(extras[0]), uniform)
    if family == "count":
        return _count(linear[0], uniform)
    return _bounded(special.expit(linear[0]), np.exp(extras[0]), uniform)


def probabilities(
    family: str, linear: np.ndarray, extras: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each level's probability, and its derivatives as parameters by levels by subjects."""
    if family == "multinomial":
        chance = special.softmax(np.concatenate([np.zeros_like(linear[:1]), linear]), axis=0)
        return chance, chance * (np.eye(len(chance))[1:, :, None] - chance[1:, None])
    gaps = np.exp(extras)
    above = special.expit(linear - np.append(0.0, np.cumsum(gaps))[:, None])
    moves = np.vstack([np.ones(len(above)), -gaps[:, None] * np.triu(np.ones(len(above)), 1)[:-1]])
    slopes = moves[:, :, None] * (above * (1 - above))
    chance = -np.diff(above, axis=0, prepend=1.0, append=0.0)
    return chance, -np.diff(slopes, axis=1, prepend=0.0, append=0.0)


def categorical(chance: np.ndarray, slopes: np.ndarray, uniform: np.ndarray) -> Draw:
    """A code drawn from given probabilities."""
    code, below, scaled = np.zeros(len(uniform), np.intp), 0.0, uniform * chance.sum(axis=0)
    for share in chance[:-1]:
        below = below + share
        code += scaled >= below
    each = np.arange(len(uniform))
    residual = (code == np.arange(1, len(chance))[:, None]) - chance[1:]
    return Draw(code, slopes[:, code, each] / chance[code, each], residual, slopes[:, 1:])


def _binary(chance: np.ndarray, uniform: np.ndarray) -> Draw:
    code = (uniform >= 1 - chance).astype(np.intp)
    residual = (code - chance)[None]
    return Draw(code, residual, residual, (chance * (1 - chance))[None, None])


def _normal(mean: np.ndarray, spread: float, uniform: np.ndarray) -> Draw:
    half = special.ndtri(uniform[: len(uniform) // 2])
    noise = np.concatenate([half, -half])
    residual = np.stack([noise, noise**2 - 1])
    slope = np.array([[1 / spread, 0.0], [0.0, 2.0]])[:, :, None]
    return Draw(mean + spread * noise, residual * [[1 / spread], [1.0]], residual, slope)


def _count(linear: np.ndarray, uniform: np.ndarray) -> Draw:
    if linear.max() > np.log(LARGEST_COUNT):
        return Draw(np.where(linear > np.log(LARGEST_COUNT), np.inf, 0.0), *[np.zeros(0)] * 3)
    mean, z = np.exp(linear), special.ndtri(uniform)
    count = np.maximum(np.round(mean + np.sqrt(mean) * z + (z**2 - 1) / 6), 0)
    for step in (1, -1):  # from the Cornish-Fisher guess to the exact quantile
        moving: Any = np.flatnonzero(mean < 1e6)
        while len(moving):
            edge = count[moving] - (step < 0)
            short = special.pdtr(np.maximum(edge, 0), mean[moving]) < uniform[moving]
            moving = moving[short if step > 0 else ~short & (edge >= 0)]
            count[moving] += step
    return Draw(count, (count - mean)[None], (count - mean)[None], mean[None, None])


def _bounded(mean: np.ndarray, precision: float, uniform: np.ndarray) -> Draw:
    """Each value is found from its nearer bound, so that its logarithms keep their digits."""
    mean = np.clip(mean, 1e-9, 1 - 1e-9)
    a, b = mean * precision, (1 - mean) * precision
    high = uniform > special.betainc(a, b, 0.5)
    tail = np.where(high, 1 - uniform, uniform)
    first, second = np.where(high, b, a), np.where(high, a, b)
    near = special.betaincinv(first, second, tail)
    underflow = (np.log(tail * first) + special.betaln(a, b)) / first
    close = np.where(near > 1e-200, np.log(np.maximum(near, 1e-200)), underflow)
    far, total = np.log1p(-near), special.digamma(precision)
    up = np.where(high, far, close) - special.digamma(a) + total
    down = np.where(high, close, far) - special.digamma(b) + total
    response, variance = np.where(high, 1 - near, near), mean * (1 - mean)
    score = np.stack([precision * variance * (up - down), a * up + b * down])
    slope = np.stack([variance, np.zeros_like(mean)])[:, None]
    return Draw(response, score, (response - mean)[None], slope)
