"""The gradient of a batch's outputs in the parameters, from the totals that compiled code gives."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np

from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.traced.controls import Adjusted
from jaxcausal.estimators.regimes.gformula.traced.plan import Coefficients, Walk
from jaxcausal.estimators.regimes.gformula.traced.slopes import PeriodSlopes


def gathered(
    walk: Walk, laws: Sequence[PathTerms], own: PeriodSlopes, adjusted: Adjusted, size: int
) -> np.ndarray:
    """Outputs, which run over periods and then kinds, by `size` parameters."""
    own, adjusted = jax.tree.map(np.asarray, (own._replace(likelihood={}, onward={}), adjusted))
    plan, periods, outputs = walk.plan, walk.plan.last + 1, len(adjusted.pairs)
    kinds = len(plan.outcomes) if plan.has_events else 1
    known_in = np.repeat(np.arange(periods)[-outputs // kinds :], kinds)[:, None, None]
    period = np.arange(periods)[:, None]
    controls = adjusted.coefficients.reshape(periods, -1, outputs)
    sizes = [own.statistics[x.law].shape[1] for x in plan.drawn if x.law in own.statistics]
    by_law = dict(
        zip([x.law for x in plan.drawn], np.split(controls, np.cumsum(sizes), axis=1), strict=False)
    )
    gradient = np.zeros((outputs, size))
    for place, law in enumerate(laws):
        slopes, whole = (np.zeros((outputs, *x.shape)) for x in walk.coefficients[place])
        predictors, offsets = slopes.shape[1], whole[:, :periods]
        if place in own.direct:
            direct = own.direct[place].swapaxes(1, 2)
            if plan.has_events:
                direct = direct.reshape(outputs, *direct.shape[2:])
                slopes += direct[:, :predictors]
                offsets += direct[:, None, :, 0] * (period == known_in)
            else:
                slopes += direct[:, :, :predictors].sum(axis=0)
                offsets += direct[:, 0, :, 0]
        if place in own.earlier:
            # The bias function scales only the event's chance.
            scaled = (np.arange(outputs) % kinds == 0) | any(x.law == place for x in plan.outcomes)
            scaled = scaled[:, None, None]
            slopes[..., 1:] += scaled * np.reshape(own.earlier[place], slopes[..., 1:].shape)
            offsets += (
                scaled * (period < known_in) * np.reshape(adjusted.onward[place], offsets.shape)
            )
        if place in own.statistics:
            totals = own.statistics[place].swapaxes(1, 2)
            slopes += np.tensordot(by_law[place], totals[:, :, :predictors], ((0, 1), (0, 1)))
            offsets += np.einsum("trk,tro->kto", by_law[place], totals[..., 0])
            slopes[..., 1:] += np.reshape(adjusted.in_slopes[place], slopes[..., 1:].shape)
            offsets += (period <= known_in) * np.reshape(adjusted.in_offsets[place], offsets.shape)
        gradient[:, law.parameters] = law.in_parameters(Coefficients(slopes, whole))
    return gradient
