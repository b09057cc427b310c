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


def cumulative_incidence(event: Array, competing: Array | float = 0.0) -> Array:
    """The risk through each time. Both hazards are shares of the same risk set."""
    return jnp.cumsum(event_free_before(event + competing) * event, axis=-1)
