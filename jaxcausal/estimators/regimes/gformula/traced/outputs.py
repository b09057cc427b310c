"""What a period adds to a path's outputs: its expected outcome, or its expected events.

An event that ends follow-up is not drawn: every path goes on, with its chance of being free of it.
Under eta, see `processes.confounding.bias`, the paths are those of eta = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.terms.nodes import added
from jaxcausal.estimators.regimes.gformula.traced import draws
from jaxcausal.estimators.regimes.gformula.traced.period import Moved, Period, Prediction
from jaxcausal.estimators.regimes.gformula.traced.plan import PlannedBias, PlannedCount
from jaxcausal.estimators.regimes.gformula.traced.treatments import (
    Chances,
    by_level,
    usual_chances,
)

LARGEST_POWER = 300.0  # of e, in a ratio of risks


class Outputs(NamedTuple):
    """`at` gives the values, as kinds by paths, and the logarithm of what scales all later ones."""

    sources: list[Prediction]  # all that they depend on, the draws being held fixed
    at: Callable[[Moved], tuple[Array, Array | None]]
    so_far: tuple[Array, ...]  # their total; or the chance of no event, and eta's factor
    predicted: list[Array]  # the expected outcome, hazard or count; then any competing hazard


class _Gaps(NamedTuple):
    """The bias function, and the levels that the natural treatment may have."""

    function: Prediction
    levels: Array
    chances: Chances

    @classmethod
    def of(cls, period: Period, bias: PlannedBias) -> _Gaps:
        function, (name,) = period.predict(bias.terms), period.plan.treatments
        if bias.is_drawn:
            return cls(function, period.known[f"natural {name}"], Chances(lambda moved: 1.0))
        first = period.known[f"first natural {name}"]
        if bias.care is None:
            own = jnp.where(period.is_later, period.before.treatments[name], first)
            return cls(function, own, Chances(lambda moved: 1.0))
        later = usual_chances(period, bias.care, period.is_later)
        levels = by_level(bias.care.levels.values)

        def at(moved: Moved) -> Array:
            return jnp.where(period.is_later, later.at(moved), first == levels)

        return cls(function, levels, Chances(at, later.source))

    @property
    def sources(self) -> list[Prediction]:
        return [self.function, *filter(None, [self.chances.source])]

    def mean(self, moved: Moved, given: Array, change: Callable[[Array], Array]) -> Array:
        """Over the natural treatment, of a change to the function times its gap from `given`."""
        biases = self.function.law(moved)[0] * (self.levels - given)
        return added(self.chances.at(moved) * change(biases))


def of_events(period: Period) -> Outputs:
    """An event's hazard is among those who escape the competing event.

    A count's mean is among all who start the period, and its events end nobody's follow-up.
    """
    plan, (event_free, *factor) = period.plan, period.before.so_far
    gaps = None if plan.bias is None else _Gaps.of(period, plan.bias)
    sources = [period.predict(terms) for terms in plan.outcomes]

    def parts(moved: Moved) -> tuple[list[Array], Array, Array | None]:
        competing = [lax.logistic(source.law(moved)[0]) for source in sources[1:]]
        if plan.count is None:
            own = lax.logistic(sources[0].law(moved)[0])
            spared = 1 - own
        else:
            own = _mean_count(plan.count, sources[0], moved)
            spared = jnp.ones_like(own)
        hazards, spared = [own, *competing], spared * (1 - competing[0]) if competing else spared
        if gaps is None:
            return hazards, spared[0], None
        given = period.known[f"given {plan.treatments[0]}"]
        ratio = gaps.mean(moved, given, lambda x: jnp.exp(jnp.minimum(x, LARGEST_POWER)))
        return hazards, spared[0], ratio

    def scaled(ratio: Array) -> Array:
        return jnp.minimum(factor[0] * ratio, jnp.exp(LARGEST_POWER))

    def at(moved: Moved) -> tuple[Array, Array]:
        (chances, *competing), onward, ratio = parts(moved)
        if ratio is not None:
            chances, onward = chances * scaled(ratio), onward * ratio
        if competing:
            if plan.count is None:
                chances *= 1 - competing[0]
            chances = jnp.where(by_level(jnp.arange(2) == 0), chances, competing[0])
        return event_free * chances, jnp.log(onward + 1e-300)

    hazards, spared, ratio = parts({})
    so_far = (event_free * spared, *([] if ratio is None else [scaled(ratio)]))
    return Outputs(sources + (gaps.sources if gaps else []), at, so_far, [x[0] for x in hazards])


def _mean_count(count: PlannedCount, source: Prediction, moved: Moved) -> Array:
    if count.levels is None:
        return _mean(source, moved)
    chances = draws.probabilities(source.terms.family, *source.law(moved))
    return count.levels[0] + added(by_level(count.levels[1:] - count.levels[0]) * chances)[None]


def of_outcome(period: Period, chances: Chances | None) -> Outputs:
    """`chances` are those of a random regime's treatment."""
    plan, is_last = period.plan, period.number == period.plan.last
    gaps = None if plan.bias is None else _Gaps.of(period, plan.bias)
    summed = chances if plan.summed else None
    needed = [is_last] if summed is None else is_last & (summed.at({}) > 0)
    sources = [period.predict(*each) for each in zip(plan.outcomes, needed, strict=True)]

    def expected(moved: Moved) -> Array:
        means = [_mean(source, moved) for source in sources]
        if summed is None:
            return means[0]
        return added(summed.at(moved) * jnp.concatenate(means))[None]

    def at(moved: Moved) -> tuple[Array, None]:
        value = jnp.where(is_last, expected(moved), 0.0)
        if gaps is None:
            return value, None
        given = period.known[f"given {plan.treatments[0]}"]
        if summed is not None:
            assert plan.regime is not None and plan.regime.levels is not None
            mean = added(summed.at(moved) * by_level(plan.regime.levels.values))
            given = jnp.where(is_last, mean, given)
        return value + gaps.mean(moved, given, lambda x: x), None

    others = [*(gaps.sources if gaps else []), *filter(None, [summed and summed.source])]
    so_far = (period.before.so_far[0] + at({})[0][0],)
    return Outputs(sources + others, at, so_far, [expected({})[0]] * (period.walk.wanted == "rows"))


def _mean(source: Prediction, moved: Moved) -> Array:
    terms, mean = source.terms, source.law(moved)[0]
    if terms.family == "count":
        mean = jnp.exp(jnp.minimum(mean, 500.0))
    elif terms.family != "normal":
        mean = lax.logistic(mean)
    return terms.origin + terms.unit * mean
