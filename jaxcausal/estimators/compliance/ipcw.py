"""Weighted means of the outcome: intention to treat, per protocol, and IPCW (Robins 1998, 3.2)."""

from __future__ import annotations

from typing import Any

import numpy as np

from jaxcausal.data.cohort import Cohort
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.weights_for_loss import WeightsForLoss
from jaxcausal.nuisance.staying import FollowUp, Staying, staying_weights
from jaxcausal.processes.formulas import formula_of
from jaxcausal.processes.staying import staying_model
from jaxcausal.regimes.support import RegimeSupport
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup, WeightingModel


class WeightedMean(Model):
    """sum(W Y) / sum(W), where W = complete / P(stay on the regime and in follow-up)."""

    follow_up: FollowUp
    adherence: Staying | None = None
    stays: Array | None = None  # on the regime throughout; given if `follow_up` covers leavers too

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        outcome, complete = self.follow_up.outcome, self.follow_up.seen
        leaving = (self.adherence, sensitivity.get("alpha3"))
        if self.stays is None:
            stages = [leaving, (self.follow_up.model, sensitivity.get("phi3"))]
            inverse = staying_weights(solve, weights, stages, complete, outcome)[:, 0]
        else:
            inverse = self.follow_up.weights(solve, weights, sensitivity)[:, 0]
            followed, complete = weights * inverse, complete & self.stays
            inverse *= staying_weights(solve, followed, [leaving], complete, outcome)[:, 0]
        solve.note("weights", inverse)
        return ((weights * inverse) @ outcome / (weights @ inverse))[None]


def on_regime(cohort: Cohort, setup: Setup, regime: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows reached on a deterministic regime, and the first departures among them."""
    at_risk, leaves = cohort.following(cohort.prescribed(regime))
    staying = cohort.by_period(at_risk & ~leaves)
    if not staying.all():
        m = int(np.argmin(staying))
        last = at_risk & (np.arange(len(staying)) == m)
        raise IdentificationError(
            f"Nobody{cohort.place} is on protocol to the end: by column {cohort.roles.exposure!r}, "
            f"no subject follows the regime{cohort.period(m)} (see "
            f"{cohort.where(last if last.any() else at_risk)}). Check the coding of the treatment "
            "and the regime."
        )
    setup.counts["leave the protocol"] = cohort.count(leaves)
    return at_risk, leaves


class _OnRegime(WeightsForLoss[Fit]):
    def _followed(
        self, cohort: Cohort, setup: Setup, at_risk: np.ndarray, leaves: np.ndarray
    ) -> WeightedMean:
        """The mean among those who stay, weighted for loss while on the regime.

        Loss that depends on the outcome also selects on later treatment, which moves the outcome.
        So with phi3, all loss is weighted for first, if those who left were followed at all.
        """
        left = leaves.any(axis=1)
        if "phi3" in setup.active and cohort.any(left & cohort.seen):
            if not cohort.any(~left & cohort.seen):
                raise IdentificationError(f"Nobody on protocol{cohort.place} has an outcome.")
            follow_up = self._loss_process.past_leaving(cohort, setup, leaves)
            return WeightedMean(follow_up=follow_up, stays=~left)
        return WeightedMean(follow_up=self._loss_process.among(cohort, setup, at_risk & ~leaves))


class ITT(WeightsForLoss[Fit]):
    """Intention to treat: the mean outcome of each arm as it was randomised."""

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        setup.labels.append(Label("mean"))
        setup.assumptions.append(
            "It measures assignment. It gives the effect of following the protocol only if "
            "leaving it does not change the outcome."
        )
        return WeightedMean(follow_up=self._loss_process.among_everyone(cohort, setup))


class PerProtocol(_OnRegime):
    """The mean outcome of those who stayed on protocol (Robins's beta_sa)."""

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        at_risk, leaves = on_regime(cohort, setup, 0)
        setup.labels.append(Label("mean"))
        setup.assumptions.append("Leaving the protocol is unrelated to prognosis.")
        return self._followed(cohort, setup, at_risk, leaves)


class IPCW(_OnRegime):
    """Inverse probability of censoring weighting: Robins (1998), sections 3.2, 9.1 and 10.

    Those who follow the regime to the end are weighted by 1 / prod_m pi_m, where
    logit pi_m = alpha' h(L_m) + alpha3' q(Y(d), L_m) is the log odds of staying on it.

    Args:
        propensity: The formula h. Write C(time) for an intercept per period.
        regime: A level, one level per period, a function from the data frame to levels, or a dict
            of named regimes.
        alpha3: Positive if subjects with a higher Y(d) are likelier to stay. With a number, even
            0, alpha solves the calibration equations instead of the likelihood.
        selection: A formula that multiplies Y(d) to give q, or a function q(y, row).
    """

    propensity: Any = None
    regime: Any = 0
    alpha3: Any = None
    selection: Any = "1"

    def __post_init__(self) -> None:
        if isinstance(self.alpha3, str):
            raise SpecificationError("IPCW cannot estimate alpha3: give it a value or a prior.")

    def _model(self, cohort: Cohort, setup: Setup) -> Model:
        at_risk, leaves = on_regime(cohort, setup, self.regime)
        if not (np.isscalar(self.regime) and self.regime == 0):
            prescribed = cohort.prescribed(self.regime)
            RegimeSupport(cohort, self.regime, prescribed, None, at_risk, at_risk & ~leaves).check(
                setup
            )
        model, adherence = self._followed(cohort, setup, at_risk, leaves), None
        if model.stays is not None:
            at_risk, leaves = (rows & cohort.seen[:, None] for rows in (at_risk, leaves))
        if cohort.any(leaves):
            if self.propensity is None:
                raise SpecificationError(
                    f"Subjects leave the protocol (first {cohort.where(leaves)}), so IPCW needs "
                    "propensity=, a formula for staying on it."
                )
            q = self.selection if "alpha3" in setup.active else None
            adherence = staying_model(
                cohort,
                setup,
                "propensity",
                self.propensity,
                at_risk,
                leaves,
                past=True,
                selection=q,
            )
            setup.weighting_models.append(WeightingModel("propensity", at_risk, leaves))
            extent = "only as alpha3 says" if q else "only through the measured past"
            setup.assumptions += [
                f"Leaving the protocol depends on prognosis {extent}.",
                "The propensity model is right, and everyone has some chance of staying.",
            ]
            if adherence.selection is not None:
                setup.parameters["alpha3"] = adherence.selection.terms
        elif self.propensity is not None:
            formula_of(self.propensity, cohort, "propensity", ("binary",))
        setup.labels.append(Label("mean"))
        return model.replace(adherence=adherence)
