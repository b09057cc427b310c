"""Risks from hazards: the Kaplan-Meier and Aalen-Johansen estimators. Time is the last axis.

Hazards, survival and cumulative incidence take NumPy's arrays as well as traced ones.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array
from jaxcausal.models.namespace import namespace
from jaxcausal.models.periods import previous_period

ALL = 1 - 1e-12  # a hazard from here up is 1


def hazard(events: Array, at_risk: Array) -> Array:
    """0 where nobody is at risk."""
    return events / namespace(at_risk).where(at_risk > 0, at_risk, 1.0)


def cumulative_hazard_steps(hazards: Array) -> Array:
    """-log(1 - hazard), kept finite. The exponential of minus their sum is the product limit."""
    return -jnp.log1p(-jnp.minimum(hazards, ALL))


def survival(hazards: Array) -> Array:
    """The product limit: the product of 1 - hazard through each time."""
    if namespace(hazards) is np:
        return np.cumprod(1 - np.minimum(hazards, 1), axis=-1)
    # The joint pass follows the derivative of a running sum, but not that of a running product.
    logs = jnp.where(hazards < ALL, -cumulative_hazard_steps(hazards), -700.0)
    return jnp.exp(jnp.cumsum(logs, axis=-1))


def survival_before(hazards: Array) -> Array:
    """The chance of reaching each time with no event, given the hazard of all events together."""
    return survival(previous_period(hazards))


def none_left(at_risk: Array, *events: Array) -> Array:
    """The times before which everyone has had an event, so that no later hazard matters."""
    ended = jnp.cumsum(hazard(jnp.stack(events).sum(axis=0), at_risk) >= ALL, axis=-1) > 0
    return previous_period(ended)


def cumulative_incidence(event: Array, competing: Array | float = 0.0) -> Array:
    """The risk through each time. Both hazards are shares of the same risk set."""
    return (survival_before(event + competing) * event).cumsum(axis=-1)


def counted_incidence(at_risk: Array, *totals: Array) -> Array:
    """The risk if events count for more or less than 1. The last total is what they count for.

    Those before it are the events and any competing ones, which still decide who is at risk.
    """
    *events, counted = totals
    return (survival_before(hazard(sum(events), at_risk)) * hazard(counted, at_risk)).cumsum(-1)


def counted_risk_sets(at_risk: Array, *totals: Array) -> tuple[Array, Array]:
    """The events and the risk sets that go with that risk. That of a competing event stays."""
    *events, counted = totals
    free = survival_before(hazard(sum(events), at_risk))
    added = previous_period((free * hazard(counted - events[0], at_risk)).cumsum(-1))
    return counted, at_risk * (1 - hazard(added, free))


def counted_slopes(at_risk: Array, *totals: Array) -> tuple[Array, Array, Array]:
    """As `incidence_slopes`, for `counted_incidence`; and then its slope in the last total."""
    *events, counted = totals
    risk, leaving = counted_incidence(at_risk, *totals), hazard(sum(events), at_risk)
    now, of_later = _slopes_by_time(at_risk, leaving, len(events))
    of_now = jnp.zeros_like(of_later).at[0].set(-hazard(counted, at_risk) * now)
    inner = jnp.stack([of_now + risk[None] * of_later, of_later])
    return jnp.stack([jnp.ones_like(risk), -risk]), inner, now


def _slopes_by_time(at_risk: Array, leaving: Array, kinds: int) -> tuple[Array, Array]:
    """What a unit of events adds to the risk, and the slopes of minus the log of later survival."""
    per_mass = jnp.where(leaving > 0, hazard(1.0, at_risk), 0.0)
    survive = leaving < 1 - 1e-9  # or else nobody is left on whom the hazard could act
    later = survive * per_mass / jnp.where(survive, 1 - leaving, 1.0)
    return survival_before(leaving) * per_mass, jnp.stack([-leaving * later, *[later] * kinds])


def incidence_slopes(at_risk: Array, *events: Array) -> tuple[Array, Array]:
    """g and b, such that the risk at t has the slope sum_k g[k, t] b[k, m, s] in total m at s <= t.

    The totals are those at risk, the events, and the competing events if there are any.
    """
    hazards = [hazard(each, at_risk) for each in events]
    risk, leaving = cumulative_incidence(*hazards), jnp.stack(hazards).sum(axis=0)
    now, of_later = _slopes_by_time(at_risk, leaving, len(events))
    if len(events) == 1:
        return (1 - risk)[None], of_later[None]
    of_now = jnp.stack([-hazards[0] * now, now, jnp.zeros_like(now)])
    return jnp.stack([jnp.ones_like(risk), -risk]), jnp.stack(
        [of_now + risk[None] * of_later, of_later]
    )
