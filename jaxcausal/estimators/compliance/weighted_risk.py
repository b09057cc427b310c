"""The weighted Kaplan-Meier and Aalen-Johansen estimators, in discrete time."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis.analysis import Part
from jaxcausal.analysis.product_limit_rows import ProductLimit, RowsAtRisk
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.positivity import check_positivity, count_followers
from jaxcausal.checks.rules import checked_regime
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.arrays import Array, static
from jaxcausal.engine.notes import RISK_WEIGHTS
from jaxcausal.engine.paths import SummedPath
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.estimators.compliance.weighted_mean import rates_of_leaving
from jaxcausal.models.product_limit import (
    counted_incidence,
    counted_risk_sets,
    cumulative_incidence,
    hazard,
    none_left,
    survival,
    survival_before,
)
from jaxcausal.models.selection import require_risk_sets
from jaxcausal.processes.confounding.bias import Bias, risk_factors
from jaxcausal.processes.confounding.followers import Followers, WeightsFollowers, chance_taken
from jaxcausal.processes.loss.event_follow_up import SEEN, EventFollowUp
from jaxcausal.processes.loss.events import EventProcess
from jaxcausal.processes.staying.model import Staying, fit_stages, is_ignorable
from jaxcausal.processes.treatment.chances import RegimeChances, Treatment
from jaxcausal.processes.weights.cumulative import weights_for_adherence, weights_for_regime
from jaxcausal.processes.weights.notes import note_row_weights
from jaxcausal.processes.weights.restraint import Restraint
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.sensitivity_parameters import ALPHA3, ETA, PHI3


class WeightedRisk(ProductLimit, SummedPath, WeightsFollowers):
    """The product limit of the hazards sum_i W_it dN_it / sum_i W_it.

    W is the inverse chance of being on the regime and uncensored through period t. Staying on the
    regime has a model of `adherence` (IPCW), or of the treatment (IPW), or none.

    Events that recur leave their subject at risk. The path is then the mean count of Ghosh and Lin
    (2000): the sum of those hazards, each times the chance of being alive as its period starts.
    """

    follow_up: EventFollowUp
    follows: Array  # the rows on the regime
    adherence: Staying | None = None
    propensity: Treatment | None = None
    regime: RegimeChances | None = None
    restraint: Restraint | None = None
    bias: Bias | None = None
    covers_leavers: bool = static(default=True)  # phi3 has their own events too

    def reads_only_the_drawn(self) -> bool:
        return is_ignorable(self)

    @property
    def is_weighted(self) -> bool:
        of_loss = any(x is not None and x.weighs for x in self.follow_up.ways)
        return of_loss or self.follow_up.selects or self.choice is not None

    def rows_at_risk(self, part: Part) -> RowsAtRisk:
        def whole(mask: Array) -> np.ndarray:
            return part.everyone(part.problem.fetch(mask))

        follow_up = self.follow_up
        cells = subject, period = np.nonzero(whole(self.follows) & whole(follow_up.observed))
        ending = whole(follow_up.event).astype(np.int8)
        if follow_up.competing is not None:
            ending[whole(follow_up.competing)] = 2
        source = part.problem._real[subject] * ending.shape[1] + period
        events = None if follow_up.counts is None else whole(follow_up.counts)[cells]
        return RowsAtRisk(subject, period, period + 1, ending[cells], source, events)

    def row_masses(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        note_row_weights(solve, w := self._weights(solve, weights, sensitivity)[0])
        return (weights[:, None] * w).ravel()

    def terms(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        """Those at risk, the events, any competing ones, and what events count for if not 1."""
        follow_up, (w, choice) = self.follow_up, self._weights(solve, weights, sensitivity)
        solve.note(RISK_WEIGHTS, follow_up.deciding_weights(w, self.last))
        note_row_weights(solve, w)
        terms = [w, *(w * x for x in (follow_up.event, follow_up.competing) if x is not None)]
        if (bias := self.bias) is not None:
            factors = risk_factors(bias.natural(choice), bias.g(sensitivity))
            terms.append(w * follow_up.events * factors)
        elif follow_up.counts is not None:
            terms.append(w * follow_up.counts)
        return tuple(terms)

    @property
    def _has_tally(self) -> bool:
        """Whether the last of the `terms` is what the events count for."""
        return self.bias is not None or self.follow_up.counts is not None

    def from_totals(self, totals: tuple[Array, ...]) -> Array:
        if self._has_tally:
            return counted_incidence(*totals)
        at_risk, *events = totals
        return cumulative_incidence(*(hazard(each, at_risk) for each in events))

    def totals(self, solve: Solver, weights: Array, sensitivity: Settings) -> tuple[Array, ...]:
        totals = super().totals(solve, weights, sensitivity)
        plain = totals[:-1] if self._has_tally else totals
        if self.bias is not None:
            risk = self.from_totals(totals)[self.last]
            self.bias.require_possible(solve, sensitivity[ETA], risk, self.last)
        needed = self.follow_up.up_to(self.last)[0]
        needed &= ((self.follow_up.events > 0) & self.follows).any(axis=0)
        if not is_ignorable(self):
            require_risk_sets(solve, plain, self.follow_up.up_to(self.last)[0])
        solve.require_information(lambda: (~needed | (plain[0] > 0) | none_left(*plain)).all())
        return totals

    def alive(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        at_risk, *endings, _ = self.totals(solve, weights, sensitivity)
        return survival(hazard(sum(endings), at_risk))

    def risk_sets(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        totals = super().totals(solve, weights, sensitivity)
        if self.follow_up.counts is not None:
            return totals[-1], totals[0]
        return (totals[1], totals[0]) if self.bias is None else counted_risk_sets(*totals)

    def followers(self, solve: Solver, weights: Array, sensitivity: Settings) -> Followers:
        """Each has the mass that the product limit gives the row that tells their status."""
        follow_up, (w, choice) = self.follow_up, self._weights(solve, weights, sensitivity)
        at_risk, rows = weights @ w, self.follows & follow_up.up_to(self.last)
        free = survival_before(hazard(weights @ (w * follow_up.ended), at_risk))
        mass = weights * follow_up.deciding_weights(w * hazard(free, at_risk), self.last)
        if self.propensity is None:
            taken = jnp.zeros(w.shape, int)
            staying = 1 / (1 + rows * (0.0 if choice is None else choice))
        else:
            taken = self.propensity.taken
            staying = chance_taken(choice, taken, rows)
        return Followers(mass, follow_up.failed(self.last), staying, taken)

    @property
    def choice(self) -> Staying | Treatment | None:
        return self.adherence or self.propensity

    def _weights(
        self, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array | None]:
        """W_t; and the odds of leaving the regime, or the chance of each natural treatment."""
        if self.adherence is not None:
            if is_ignorable(self):
                uncensored = self.follow_up.retention(solve, weights, sensitivity, self.last)[0]
                odds = self.adherence.odds(solve, weights)
            else:
                uncensored, odds = self._under_selection(
                    self.adherence, solve, weights, sensitivity
                )
            return weights_for_adherence(uncensored, odds, self.follows), odds
        censoring = self.follow_up.retention(solve, weights, sensitivity, self.last)
        if self.propensity is None or self.regime is None:
            return censoring.through * self.follows, None
        regime = self.regime.chances(solve, censoring.by_row)
        return weights_for_regime(
            solve, censoring, self.propensity, regime, self.follows, self.restraint, weights
        )[:2]

    def _under_selection(
        self, adherence: Staying, solve: Solver, weights: Array, sensitivity: Settings
    ) -> tuple[Array, Array]:
        """The weights for censoring and the odds of leaving, if either depends on the event.

        Those whose status at `last` is known make up for that.
        """
        follow_up, last = self.follow_up, self.last
        complete = (follow_up.deciding(last) & self.follows).any(axis=1)
        stages = [follow_up.stage(adherence, sensitivity.get(ALPHA3), last)]
        if follow_up.selects and self.covers_leavers:  # censoring comes first, in everyone
            followed = follow_up.fitted(solve, weights, sensitivity, last)
            stayed = fit_stages(
                solve, weights, stages, complete, follow_up.failed(last), after=followed
            )
            odds, standing = followed.typical, followed.standing(SEEN)
            standing += followed.followed(SEEN) * (stayed.standing(1) - 1)
        else:
            stages += follow_up.stages(sensitivity, last)
            stayed = fit_stages(solve, weights, stages, complete, follow_up.failed(last))
            odds, standing = stayed.typical[1:], stayed.standing(1 + SEEN)
        return follow_up.weights_at(odds)[0] * standing, stayed.typical[0]


def followers_through(cohort: Cohort, setup: Setup, regime: Regime, last: int) -> RegimeSupport:
    """Who stays on a deterministic regime. Somebody must stay through the period `last`."""
    support = checked_regime(cohort, setup, regime, may_allow_any=True)
    support = dataclasses.replace(support, last=last)
    check_positivity(support, setup)
    setup.account.counts["leave the protocol"] = cohort.count(support.leaves)
    if not support.is_protocol:
        count_followers(support, setup)
    return support


def risk_of_followers(
    support: RegimeSupport, setup: Setup, events: EventProcess, last: int
) -> WeightedRisk:
    """The risk when subjects are censored as they leave the regime.

    Censoring that depends on the event also selects on later treatment. So with phi3 it is weighted
    for first, in everyone, if those who left were followed at all.
    """
    cohort, left = support.cohort, support.leaves.any(axis=1)
    everyone = PHI3 in setup.active and cohort.any(left & cohort.seen)
    rates = ALPHA3 in setup.active
    if everyone:
        follow_up = events.past_leaving(support, setup, rates=rates)
    else:
        follow_up = events.among(cohort, setup, support.follows, rates=rates)
    return WeightedRisk(
        last=last, follow_up=follow_up, follows=support.follows, covers_leavers=everyone
    )


def with_rates_of_leaving(risk: WeightedRisk, support: RegimeSupport, setup: Setup) -> WeightedRisk:
    """Under phi3, even leaving that is unrelated to prognosis needs a model."""
    cohort = support.cohort
    if risk.covers_leavers or not risk.follow_up.selects or not cohort.any(support.leaves):
        return risk
    return risk.replace(adherence=rates_of_leaving(support, setup, rows_with_followers(support)))


def rows_with_followers(support: RegimeSupport) -> np.ndarray:
    """The rows at risk of leaving the regime, in the periods through which somebody stays on it."""
    return support.at_risk & (support.cohort.by_period(support.follows) > 0)
