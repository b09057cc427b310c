"""The times of a trial had nobody switched, and what is computed from them."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from jaxcausal.engine.arrays import Array, Arrays, by_subject, shared
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.estimators.survival.counterfactual.times import CounterfactualTimes, TimeSample
from jaxcausal.models.cox import RiskSets, fit_cox
from jaxcausal.models.ranks import Ranking
from jaxcausal.results.over_time.cox_terms import CoxTerms


def rescaled(
    kept: Array, changed: Array, rate: Array, event: Array, end: Array
) -> tuple[Array, Array]:
    """The time `kept + rate * changed` with its event, recensored at `end * min(1, rate)`."""
    time, limit = kept + rate * changed, end * jnp.minimum(1.0, rate)
    return jnp.minimum(time, limit), event & (time <= limit * (1 + 1e-13))


class SwitchingModel(Model):
    """Its targets are psi."""

    assigned: Array  # 1 in the experimental arm
    event: Array
    end: Array  # infinite for those who are not recensored

    def unswitched(self, psi: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """Recensored times and events, had everyone kept to the assigned treatment."""
        raise TypeError(f"{type(self).__name__} does not define unswitched()")


class UnswitchedTimes(CounterfactualTimes):
    """A sample for each arm."""

    model: SwitchingModel
    arms: Array = shared()  # each sample's value of `assigned`

    def samples(self, solve: Solver, weights: Array, sensitivity: Settings) -> list[TimeSample]:
        model = self.model
        time, event = model.unswitched(model.estimate(solve, weights, sensitivity), sensitivity)
        return [TimeSample(time, event, weights * (model.assigned == arm)) for arm in self.arms]


class CoxAdjustment(Arrays):
    """The strata and the baseline covariates with which the arms are compared."""

    stratum: Array
    covariates: Array | None = by_subject(axis=1)

    @classmethod
    def of(cls, terms: CoxTerms) -> CoxAdjustment:
        return cls(stratum=terms.stratum, covariates=terms.covariates)

    def cox(self, ranking: Ranking, assigned: Array) -> tuple[RiskSets, Array]:
        """A Cox model's risk sets, and its columns in sorted order: the arm, then the others."""
        others = () if self.covariates is None else (self.covariates,)
        columns = jnp.concatenate([assigned[None] - 0.5, *others])
        return ranking.risk_sets(), columns[:, ranking.order]


class UnswitchedHazardRatio(Model):
    """The arm's hazard ratio in a Cox model of the times had nobody switched."""

    smooth: ClassVar[bool] = False

    model: SwitchingModel
    adjustment: CoxAdjustment

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        model = self.model
        time, event = model.unswitched(model.estimate(solve, weights, sensitivity), sensitivity)
        ranking = Ranking.of(time, event & (solve.uniform > 0), self.adjustment.stratum)
        sets, columns = self.adjustment.cox(ranking, model.assigned)
        weights = weights[ranking.order]
        return jnp.exp(fit_cox(solve, "hazard ratio", sets, columns, weights, structural=1)[:1])
