"""A period's treatment on simulated paths: its natural value, and what the regime then gives."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.estimators.regimes.gformula.terms.nodes import added
from jaxcausal.estimators.regimes.gformula.traced import draws
from jaxcausal.estimators.regimes.gformula.traced.period import (
    Drawn,
    Moved,
    Period,
    Prediction,
    at_code,
)
from jaxcausal.estimators.regimes.gformula.traced.plan import (
    Care,
    Levels,
    Natural,
    PlannedRegime,
    PlannedRule,
)
from jaxcausal.regimes.grace_period import GracePeriod, chance_of_treatment
from jaxcausal.regimes.prescription import SLACK


class Chances(NamedTuple):
    """Of each level, by paths, as they depend on the offsets of any fitted `source`."""

    at: Callable[[Moved], Array]
    source: Prediction | None = None


def by_level(values: Array) -> Array:
    """One value for each level, ready to meet the paths."""
    return values.reshape(-1, 1, 1, 1)


def usual_chances(period: Period, care: Care, active: Array) -> Chances:
    choosing, kept, levels = active, None, care.levels
    if care.permanent is not None:
        pairs = zip(levels.treatments, levels.values, strict=True)
        same = (period.before.treatments[name] == by_level(values) for name, values in pairs)
        kept = functools.reduce(operator.and_, same, by_level(care.permanent))
        choosing = active & ~kept.any(axis=0)
    source = period.predict(care.terms, choosing)

    def at(moved: Moved) -> Array:
        later = draws.probabilities(care.terms.family, *source.law(moved))
        fitted = jnp.concatenate([1 - added(later)[None], later])
        return fitted if kept is None else jnp.where(choosing, fitted, kept)

    return Chances(at, source)


def _draw_level(
    period: Period, chances: Chances, levels: Levels, noise: int, active: Array
) -> list[Array]:
    """Each treatment's coded value."""
    if levels.values.shape[1] == 1:
        return list(levels.values[:, 0])
    code, statistics, under = draws.categorical(chances.at({})[1:], period.noise(noise))
    period.drawn.append(
        Drawn(chances.source, statistics, lambda x: under(chances.at(x)[1:]), active)
    )
    return [at_code(values, code) for values in levels.values]


def take_naturally(period: Period, natural: Natural) -> None:
    active, law = period.is_later | (not natural.is_observed), natural.law
    if isinstance(law, Care):
        chances = usual_chances(period, law, active)
        values = _draw_level(period, chances, law.levels, natural.noise, active)
    elif law is not None:
        values = [period.draw(law, active)]
    else:
        values = [period.before.treatments[name] for name in natural.treatments]
    for name, value in zip(natural.treatments, values, strict=True):
        if natural.is_observed:
            value = jnp.where(active, value, period.known[f"first natural {name}"])
        period.known[f"natural {name}"] = period.known[f"given {name}"] = value


def follow(period: Period, regime: PlannedRegime) -> Chances | None:
    """Give the regime's treatment. If that is drawn, return the chances that it had."""
    given, levels = [_prescribed(period, rule) for rule in regime.rules], regime.levels
    values, chances = [x for x, _ in given], None
    if levels is not None:
        each = (_chances_of(own, *x) for own, x in zip(levels.values, given, strict=True))
        stated = functools.reduce(operator.mul, each)
        period.faults[regime.question] = added(stated) < 1 - 2 * len(given) * SLACK
        if regime.is_random:
            chances, plan = _with_usual_care(period, regime, stated), period.plan
            active = period.number < plan.last + (not plan.summed)
            values = _draw_level(period, chances, levels, 0, active)
    for rule, value in zip(regime.rules, values, strict=True):
        period.known[f"given {rule.treatment}"] = value
    return chances


def _with_usual_care(period: Period, regime: PlannedRegime, stated: Array) -> Chances:
    assert regime.levels is not None
    h, stated = regime.h, jnp.broadcast_to(stated, (len(stated), *period.shape))
    if isinstance(regime.usual, Care):
        usual = usual_chances(period, regime.usual, np.True_)
        return Chances(lambda moved: h * stated + (1 - h) * usual.at(moved), usual.source)
    if regime.usual is not None:
        known = _chances_of(regime.levels.values[0], *_prescribed(period, regime.usual))
        period.faults[regime.question] |= added(known) < 1 - 2 * SLACK
        stated = h * stated + (1 - h) * known
    return Chances(lambda moved: stated)


def _prescribed(period: Period, rule: PlannedRule) -> tuple[Array, Array | None]:
    """A coded level, with None; or the chance of each option, with the options."""
    given = period.value(rule.gives)
    if rule.grace is not None:
        period.faults[rule.question] = (given != 0) & (given != 1)
        given = _in_grace_period(period, rule, given)
    elif rule.options is None:
        period.faults[rule.question] = jnp.isnan(given)
    else:
        proper = (given >= -SLACK).all(axis=0) & (jnp.abs(added(given) - 1) <= SLACK)
        period.faults[rule.question] = ~proper
    period.known[f"prescribed {rule.question}"] = given
    return given, rule.options


def _in_grace_period(period: Period, rule: PlannedRule, holds: Array) -> Array:
    assert rule.grace is not None
    name, (periods, uniform, stay) = rule.treatment, rule.grace
    elapsed, started = period.grace[name]
    elapsed = elapsed + ((holds > 0) | (elapsed > 0))
    started = started | (period.before.treatments[name] == 1)
    period.grace[name] = elapsed, started
    natural = period.known.get(f"natural {name}", 0.0)  # drawn only if it is read
    chance = chance_of_treatment(
        GracePeriod(periods, uniform, stay=stay), elapsed, started, natural
    )
    return chance if rule.options is None else jnp.stack([1 - chance, chance])


def _chances_of(levels: Array, given: Array, options: Array | None) -> Array:
    if options is None:
        return (given == by_level(levels)).astype(float)
    return jnp.clip(jnp.tensordot((levels[:, None] == options).astype(float), given, 1), 0, 1)
