"""The gradient of a batch's outputs in the parameters, from the totals that compiled code gives.

See `traced.slopes` for those totals, and `traced.controls` for the sum that they make.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from jaxcausal.estimators.regimes.gformula.path_terms import PathTerms
from jaxcausal.estimators.regimes.gformula.traced.controls import Adjusted
from jaxcausal.estimators.regimes.gformula.traced.plan import Coefficients, Walk
from jaxcausal.estimators.regimes.gformula.traced.slopes import PeriodSlopes


def gathered(
    walk: Walk, laws: Sequence[PathTerms], own: PeriodSlopes, adjusted: Adjusted, size: int
) -> np.ndarray:
    """Outputs, which run over periods and then kinds, by `size` parameters."""
    plan, outputs = walk.plan, adjusted.coefficients.shape[1]
    kinds, period = len(plan.outcomes) if plan.has_events else 1, np.arange(plan.last + 1)
    known_in = np.repeat(period[-(outputs // kinds) :], kinds)
    since = (known_in[:, None] - period)[..., None]  # as outputs by periods by 1
    controls, gradient = _controls_by_law(walk, own, adjusted), np.zeros((outputs, size))
    for place, law in enumerate(laws):
        slopes, in_all_periods = (np.zeros((outputs, *x.shape)) for x in walk.coefficients[place])
        predictors, offsets = slopes.shape[1], in_all_periods[:, : len(period)]
        terms = slopes[..., 1:]
        if place in own.direct and plan.has_events:
            direct = own.direct[place].swapaxes(1, 2).reshape(outputs, offsets.shape[2], -1)
            slopes += direct[:, :predictors]
            offsets += (since == 0) * direct[:, None, :, 0]
        elif place in own.direct:
            slopes += own.direct[place][:, :predictors, 0].sum(axis=0)
            offsets += own.direct[place][..., 0, 0]
        if place in own.earlier:
            is_hazard = any(x.law == place for x in plan.outcomes)  # eta scales the event alone
            scaled = (is_hazard | (np.arange(outputs) % kinds == 0))[:, None, None]
            terms += scaled * own.earlier[place].reshape(terms.shape)
            offsets += scaled * (since > 0) * adjusted.onward[place].reshape(offsets.shape)
        if place in own.statistics:
            means = own.statistics[place]
            slopes += np.tensordot(controls[place], means[:, :predictors], ((0, 1), (0, 2)))
            offsets += np.einsum("tsk,tos->kto", controls[place], means[..., 0])
            terms += adjusted.in_slopes[place].reshape(terms.shape)
            offsets += (since >= 0) * adjusted.in_offsets[place].reshape(offsets.shape)
        gradient[:, law.parameters] = law.in_parameters(Coefficients(slopes, in_all_periods))
    return gradient


def _controls_by_law(walk: Walk, own: PeriodSlopes, adjusted: Adjusted) -> dict[int, np.ndarray]:
    """c, as periods by statistics by outputs. A draw from no law comes last."""
    laws = [terms.law for terms in walk.plan.drawn if terms.law in own.statistics]
    ends = np.cumsum([own.statistics[law].shape[2] for law in laws], dtype=int)
    controls = adjusted.coefficients.reshape(walk.plan.last + 1, -1, adjusted.coefficients.shape[1])
    return dict(zip(laws, np.split(controls, ends, axis=1), strict=False))
