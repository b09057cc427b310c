"""A period's part in the gradient of the outputs.

No draw is differentiated, since a level, a threshold or a rule would make that wrong. The draws are
held fixed, and JAX differentiates their likelihood and the outputs in each law's offsets. A path's
derivative in a coefficient is that in its predictor's offset, times the design.

A score is the derivative of a factor's logarithm: the likelihood of a draw, or what scales the
later chances of the events. Scores in the slopes are totalled over the periods as they go, and
those in the offsets are kept for each period.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.traced.outputs import Outputs
from jaxcausal.estimators.regimes.gformula.traced.period import Moved, Period, Prediction


class PeriodSlopes(NamedTuple):
    """All are by law. A total over the paths is offsets by quantities by rows of the design."""

    direct: dict[int, Array]  # totals, of the outputs
    statistics: dict[int, Array]  # totals, of the means of a draw's statistics
    likelihood: dict[int, Array]  # a draw's scores, as offsets by paths
    onward: dict[int, Array]  # the other scores, times the paths' weights
    earlier: dict[int, Array]  # totals, of the outputs through the earlier of those


def summed_products(left: Array, right: Array) -> Array:
    """Of each row in one and each in the other, over the paths. Any earlier axes are matched."""
    left, right = (lax.collapse(x, x.ndim - 3) for x in (left, right))
    paths, matched = (left.ndim - 1,), tuple(range(left.ndim - 2))
    return lax.dot_general(left, right, ((paths, paths), (matched, matched)))


def _in_offsets(function: Callable[[Moved], Any], source: Prediction) -> Any:
    """The derivatives of its results, each with a leading axis of offsets."""

    def along(direction: Array) -> Any:
        question = source.terms.question
        return jax.jvp(lambda x: function({question: x}), (source.offsets,), (direction,))[1]

    if len(source.offsets) == 1:
        return jax.tree.map(lambda x: x[None], along(np.ones(1)))
    return jax.vmap(along)(np.eye(len(source.offsets)))


def of_period(
    period: Period, outputs: Outputs, values: Array
) -> tuple[PeriodSlopes, dict[int, Array]]:
    """With the scores so far, which are coefficients by paths."""
    batch, scores = period.walk.batch, dict(period.before.scores)
    found, weights = PeriodSlopes({}, {}, {}, {}, {}), batch.weights

    def total(slopes: Array, design: Array) -> Array:
        sums = summed_products(lax.collapse(slopes, 0, 2), design)
        return sums.reshape(*slopes.shape[:2], -1)

    def add_scores(source: Prediction, own: Array, design: Array) -> None:
        scores[source.terms.law] += lax.collapse(own[: len(source.base), None] * design[1:], 0, 2)

    for source, _, under, active in period.drawn:
        if source is not None and batch.mirrors > 1:
            (density, means), design = _in_offsets(under, source), source.design()
            law = source.terms.law
            found.statistics[law] = total(means * (weights * active), design)
            found.likelihood[law] = jnp.where(active, density, 0.0)
            add_scores(source, found.likelihood[law], design)
    for source in outputs.sources:
        (own, onward), design = _in_offsets(outputs.at, source), source.design()
        law = source.terms.law
        found.direct[law] = found.direct.get(law, 0.0) + total(own * weights, design)
        if onward is not None:
            found.onward[law] = onward * weights
            found.earlier[law] = summed_products(values, scores[law])
            add_scores(source, found.onward[law], design)
    return found, scores
