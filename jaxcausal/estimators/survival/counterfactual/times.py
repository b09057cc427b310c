"""Samples of counterfactual times, and their Kaplan-Meier curves in compiled code."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.notes import Note
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.models.product_limit import cumulative_incidence, hazard
from jaxcausal.models.ranks import Ranking

TIMES = 128  # are read at once, so that one time and a curve share their programs


class TimeSample(NamedTuple):
    """By subject. Those who are not in the sample have weight 0."""

    time: Array
    event: Array
    weight: Array


TIME_SAMPLES = Note[list[TimeSample]]("time samples")  # one for each arm or regime


class CounterfactualTimes(Model):
    """The times in each arm or under each regime. They move with psi, so their ranks are steps."""

    smooth: ClassVar[bool] = False

    def samples(self, solve: Solver, weights: Array, sensitivity: Settings) -> list[TimeSample]:
        raise TypeError(f"{type(self).__name__} does not define samples()")


class KaplanMeierAt(Model):
    """Each sample's risk through each of the `times`, or its restricted mean. It notes the samples.

    A curve keeps its last value after its last subject.
    """

    smooth: ClassVar[bool] = False

    model: CounterfactualTimes
    times: Array = shared()
    restricted_mean: Array = shared()

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        samples = self.model.samples(solve, weights, sensitivity)
        solve.note(TIME_SAMPLES, samples)
        return jnp.concatenate([self._read(sample) for sample in samples])

    def _read(self, sample: TimeSample) -> Array:
        """Taken one at a time, tied events multiply out to their Kaplan-Meier factor.

        The ranking ignores the weights, so samples that have the same times share one sort.
        """
        one_stratum = jnp.zeros(len(sample.time), int)
        ranking = Ranking.of(sample.time, sample.event, one_stratum)
        time, weight = sample.time[ranking.order], sample.weight[ranking.order]
        steps = hazard(weight * ranking.event, jax.lax.cumsum(weight, reverse=True))
        risk = jnp.append(0.0, cumulative_incidence(steps))
        moment = jnp.append(0.0, jnp.cumsum(jnp.diff(risk) * time))
        passed = jnp.searchsorted(time, self.times * (1 + 1e-11), side="right")
        area = self.times * (1 - risk[passed]) + moment[passed]
        return jnp.where(self.restricted_mean, area, risk[passed])
