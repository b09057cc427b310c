"""Risks from hazards: the Kaplan-Meier and Aalen-Johansen estimators. Time is the last axis."""

from __future__ import annotations

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array

ALL = 1 - 1e-12  # a hazard from here up is 1


def hazard(events: Array, at_risk: Array) -> Array:
    """0 where nobody is at risk."""
    return events / jnp.where(at_risk > 0, at_risk, 1.0)


def event_free_before(leaving: Array) -> Array:
    """The chance of reaching each time with no event, given the hazard of all events together."""
    logs = jnp.where(leaving < ALL, jnp.log1p(-jnp.minimum(leaving, ALL)), -700.0)
    before = jnp.concatenate([jnp.zeros_like(logs[..., :1]), logs[..., :-1]], axis=-1)
    return jnp.exp(jnp.cumsum(before, axis=-1))


def none_left(at_risk: Array, *events: Array) -> Array:
    """The times before which everyone has had an event, so that no later hazard matters."""
    ended = jnp.cumsum(hazard(jnp.stack(events).sum(axis=0), at_risk) >= ALL, axis=-1) > 0
    return jnp.concatenate([jnp.zeros_like(ended[..., :1]), ended[..., :-1]], axis=-1)


def cumulative_incidence(event: Array, competing: Array | float = 0.0) -> Array:
    """The risk through each time. Both hazards are shares of the same risk set."""
    return jnp.cumsum(event_free_before(event + competing) * event, axis=-1)


def incidence_slopes(at_risk: Array, *events: Array) -> tuple[Array, Array]:
    """g and b, such that the risk at t has the slope sum_k g[k, t] b[k, m, s] in total m at s <= t.

    The totals are those at risk, the events, and the competing events if there are any.
    """
    hazards = [hazard(each, at_risk) for each in events]
    risk, leaving = cumulative_incidence(*hazards), jnp.stack(hazards).sum(axis=0)
    per_mass = jnp.where(leaving > 0, hazard(1.0, at_risk), 0.0)
    survive = leaving < 1 - 1e-9  # or else nobody is left on whom the hazard could act
    later = survive * per_mass / jnp.where(survive, 1 - leaving, 1.0)
    of_later = jnp.stack([-leaving * later, *(later for _ in events)])
    if len(events) == 1:
        return (1 - risk)[None], of_later[None]
    now = event_free_before(leaving) * per_mass
    of_now = jnp.stack([-hazards[0] * now, now, jnp.zeros_like(now)])
    return jnp.stack([jnp.ones_like(risk), -risk]), jnp.stack(
        [of_now + risk[None] * of_later, of_later]
    )
