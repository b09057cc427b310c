"""The weighted mean that intention to treat, per protocol and IPCW all compute."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.positivity import check_positivity, count_followers
from jaxcausal.checks.rules import checked_regime
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.notes import SUBJECT_WEIGHTS
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import IdentificationError
from jaxcausal.processes.confounding.bias import BiasOfLeaving
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers
from jaxcausal.processes.loss.events import by_period
from jaxcausal.processes.loss.panel import LossProcess
from jaxcausal.processes.staying.model import FollowUp, Stage, Staying, fit_stages, is_ignorable
from jaxcausal.processes.staying.panel import staying_model
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3, ETA, PHI3


class WeightedMean(WeightsFollowers):
    """sum(W Y) / sum(W), where W = complete / P(stay on the regime and in follow-up)."""

    follow_up: FollowUp
    adherence: Staying | None = None
    bias: BiasOfLeaving | None = None

    def affine_in(self) -> tuple[str, ...]:
        return (ETA,) if self.bias is None or self.bias.possible is None else ()

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        (inverse, odds), outcome = (
            self._weights(solve, weights, sensitivity),
            self.follow_up.outcome,
        )
        if (bias := self.bias) is None:
            return ((weights * inverse) @ outcome / (weights @ inverse))[None]
        g = bias.g(sensitivity)
        shifts, own = bias.natural(odds).shift(g), g * bias.gap * bias.leaves
        outcome = (
            outcome
            + bias.in_first_period(weights, own[:, 0], shifts[:, 0])
            + shifts[:, 1:].sum(axis=1)
        )
        mean = (weights * inverse) @ outcome / (weights @ inverse)
        bias.require_possible(solve, g, mean)
        return mean[None]

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        inverse, odds = self._weights(solve, weights, sensitivity)
        staying = jnp.ones((len(weights), 1)) if odds is None else 1 / (1 + odds)
        mass = weights * inverse / (weights @ inverse)
        return Followers(mass, self.follow_up.outcome, staying, jnp.zeros_like(staying))

    @property
    def choice(self) -> Staying | None:
        return self.adherence

    def _weights(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array | None]:
        """W, and the odds of leaving the regime in each period."""
        follow_up, leaving = self.follow_up, Stage(self.adherence, sensitivity.get(ALPHA3))
        outcome, complete = follow_up.outcome, follow_up.seen
        if follow_up.leavers is None:
            stages = [leaving, Stage(follow_up.model, sensitivity.get(PHI3))]
            stayed = fit_stages(solve, weights, stages, complete, outcome)
            inverse = stayed.onward()[:, 0]
        else:
            followed = follow_up.fitted(solve, weights, sensitivity)
            stayed = fit_stages(solve, weights, [leaving], complete, outcome, after=followed)
            inverse = followed.onward()[:, 0] * stayed.onward()[:, 0]
        solve.note(SUBJECT_WEIGHTS, inverse)
        return inverse, stayed.typical[0]


def followers_of(cohort: Cohort, setup: Setup, regime: Regime) -> RegimeSupport:
    """Who stays on a deterministic regime. Somebody must stay to the end."""
    support = checked_regime(cohort, setup, regime, may_allow_any=True)
    check_positivity(support, setup)
    setup.account.counts["leave the protocol"] = cohort.count(support.leaves)
    if not support.is_protocol:
        count_followers(support, setup)
    return support


def mean_of_followers(support: RegimeSupport, setup: Setup, loss: LossProcess) -> WeightedMean:
    """The mean among those who stay, weighted for loss while on the regime.

    Loss that depends on the outcome also selects on later treatment, which moves the outcome. So
    with phi3, all loss is weighted for first, if those who left were followed at all.
    """
    cohort, left = support.cohort, support.leaves.any(axis=1)
    if PHI3 in setup.active and cohort.any(left & cohort.seen):
        if not cohort.any(~left & cohort.seen):
            raise IdentificationError(f"Nobody on protocol{cohort.place} has an outcome.")
        return WeightedMean(follow_up=loss.past_leaving(cohort, setup, support.leaves))
    follow_up, rates = loss.among(cohort, setup, support.follows), None
    if PHI3 in setup.targets.parameters and cohort.any(left):
        rates = rates_of_leaving(support, setup, support.at_risk)
    return WeightedMean(follow_up=follow_up, adherence=rates)


def rates_of_leaving(support: RegimeSupport, setup: Setup, rows: np.ndarray) -> Staying:
    """Under phi3 the complete stand for leavers too, so even random leaving needs a model."""
    cohort, leaves = support.cohort, support.leaves
    return staying_model(cohort, setup, "propensity", by_period(cohort), rows, leaves, past=True)
