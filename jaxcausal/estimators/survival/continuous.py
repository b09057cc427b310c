"""Structural nested mean and distribution models in continuous time: Robins (1998), section 8."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array, shared
from jaxcausal.engine.devices import Devices, pad
from jaxcausal.engine.solver import Model, Settings, Solver
from jaxcausal.errors import DataWarning, IdentificationError, SpecificationError, one_of
from jaxcausal.estimators.survival.flows import KNOTS, Flow, function_flow, linear_flow
from jaxcausal.estimators.survival.follow_up import EpisodesFit, FollowsEpisodes
from jaxcausal.nuisance.cox import TIES
from jaxcausal.nuisance.processes import Loss, Process
from jaxcausal.nuisance.rowwise import Layout, padded
from jaxcausal.processes.episode_treatment import (
    AtRisk,
    departures,
    first_departure,
    mostly_at_entry,
    steady,
)
from jaxcausal.processes.formulas import formula_of
from jaxcausal.results import inference
from jaxcausal.results.analysis import Part
from jaxcausal.results.fit import Fit
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class Departure(Model):
    """H(psi) is unrelated to the hazard of first leaving the protocol, and to its dose."""

    layout: Layout
    flow: Flow
    loss: Loss
    outcome: Array
    hazard: Process | None
    dose: Process | None
    by_slot: Array | None = shared()  # knots by slots: each knot's share of a departure time
    slot: Array = shared()  # of each row's departure
    mix: Array = shared()  # the weight of the hazard's estimate, when there are two

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        layout, flow, y = self.layout, self.flow, self.outcome
        followed = self.loss.weights(solve, layout, layout.spread(weights), sensitivity)
        weights = weights * followed[layout.opening]
        weights /= weights.sum()

        def root(name: str, residuals: Array) -> Array:
            def equation(theta: Array) -> Array:
                untreated = flow.remove(theta, layout, y)
                centred = (untreated - weights @ untreated) / flow.spread
                directions = flow.directions(untreated[layout.subject])
                return jnp.einsum("kpr,kr->p", directions, residuals * centred[layout.subject])

            return solve.root(name, equation, flow.start, linear=flow.linear)

        roots = [root(*pair) for pair in self.residuals(solve, layout.spread(weights)).items()]
        theta = roots[0] if len(roots) == 1 else roots[1] + self.mix @ (roots[0] - roots[1])
        flow.check(solve, theta, layout, y)
        return jnp.append(flow.units @ theta, weights @ flow.remove(theta, layout, y))

    def residuals(self, solve: Solver, weights: Array) -> dict[str, Array]:
        """For each estimator, observed minus expected treatment: knots by rows."""
        found = {}
        if self.hazard is not None:
            sets, risk = self.hazard.risk_sets, self.hazard.relative_risk(solve, weights)
            assert sets is not None
            if self.by_slot is None:
                found["blip"] = sets.residuals(risk, weights)[None]
            else:
                found["blip"] = jax.vmap(lambda x: sets.residuals(risk, weights, x))(self.by_slot)
        if self.dose is not None:
            residuals = self.dose.fit(solve, weights).residuals[None]
            residuals /= jnp.abs(self.dose.response).max()
            shares = 1.0 if self.by_slot is None else self.by_slot[:, self.slot]
            found["blip (from the doses)"] = residuals * shares
        return found


def _mixed(part: Part, mix: np.ndarray) -> Part:
    return part.derive(part.model.replace(mix=mix), part.labels)


class ContinuousFit(EpisodesFit):
    """A fitted continuous-time structural nested model."""

    def components(self) -> dict[str, Fit]:
        """The fits from the "hazard" and from the "dose" alone, which this one combines."""
        if self.estimator.hazard is None or self.estimator.dose is None:
            raise SpecificationError("This fit has one component. Give both hazard= and dose=.")
        return {
            name: self._derived(lambda p, w=weight: _mixed(p, w * np.eye(len(p.labels) - 1)))  # type: ignore[misc]
            for name, weight in (("hazard", 1.0), ("dose", 0.0))
        }


class _Continuous(FollowsEpisodes[ContinuousFit]):
    _result: ClassVar[type[Fit]] = ContinuousFit
    _distribution: ClassVar[bool] = False

    blip: Any = "1"
    hazard: Any = None
    dose: Any = None
    covariates: str | None = None
    ties: str = "efron"
    start: Mapping[Any, float] | None = None
    steps: int = 16

    def __post_init__(self) -> None:
        one_of("ties", self.ties, TIES)
        one_of("covariates", self.covariates, (None, "before", "same_row"))
        inference.checked_count("steps", self.steps, 1)
        if self.hazard is None and self.dose is None:
            raise SpecificationError(
                f"{type(self).__name__} needs hazard=, a formula for the Cox model of the time of "
                "leaving the protocol; '1' says that leaving is at random."
            )

    def _parts(self, data: Any, devices: Devices, active: frozenset[str]) -> list[Part]:
        parts = super()._parts(data, devices, active)
        if self.hazard is None or self.dose is None:
            return parts
        return [_combined(part, data._subjects.sample) for part in parts]

    def _model(self, cohort: Histories, setup: Setup) -> Model:
        cohort = cohort.since_entry()
        lost, loss = self._completion(cohort, setup)
        complete, same_row = ~lost[cohort.subject], self.covariates == "same_row"
        at_risk = departures(cohort, complete, same_row=same_row, ties=self.ties)
        setup.warnings += mostly_at_entry(cohort, 0.0)
        rows, happens, sets = at_risk
        assert sets is not None
        leaving, hazard = first_departure(cohort)[1] & complete, None
        if self.hazard is not None:
            text, _ = formula_of(self.hazard, cohort.cells, "hazard", ())
            setup.models["hazard"] = f"Cox, {text}; {self.ties.title()}'s method for ties"
            design = cohort.design(text, rows, "hazard", cox=True)
            hazard = Process(design=design, response=padded(happens * 1.0), risk_sets=sets)
            if self.covariates is None:
                setup.warnings += _simultaneous(cohort, text, leaving)
        seen = cohort.outcome[~lost]
        knots = np.linspace(np.quantile(sets.times, 0.05), np.quantile(sets.times, 0.95), KNOTS)
        flow = self._flow(cohort, rows, complete & (cohort.dose != 0), seen.std() or 1.0, knots)
        shares = [np.interp(sets.times, knots, unit) for unit in np.eye(KNOTS)]
        setup.labels += [*(Label("psi", term) for term in flow.terms), Label("mean")]
        setup.counts["leave the protocol"] = int(happens.sum())
        setup.notes.append(f"psi is an effect per unit of {cohort.roles.stop}.")
        setup.assumptions += [
            "Leaving the protocol depends on prognosis only through the measured past.",
            "The models for leaving and for the effect are right.",
        ]
        return Departure(
            layout=cohort.layout(),
            flow=flow,
            loss=loss,
            outcome=np.where(lost, seen.mean(), cohort.outcome),
            hazard=hazard,
            dose=self._first_doses(cohort, setup, at_risk, cohort.dose[leaving]),
            by_slot=pad(np.array(shares), 1, len(sets.tie), 0) if callable(self.blip) else None,
            slot=np.maximum(sets.leave - 1, 0),
            mix=np.eye(len(flow.terms)),
        )

    def _completion(self, cohort: Histories, setup: Setup) -> tuple[np.ndarray, Loss]:
        if cohort.roles.outcome is None:
            raise SpecificationError(f"{type(self).__name__} needs Episodes(outcome=).")
        end = np.full_like(cohort.exit, cohort.exit.max()) if cohort.end is None else cohort.end
        lost = np.isnan(cohort.outcome) | cohort.lost | cohort.competing
        if cohort.end is not None:
            lost |= cohort.exit < end
        elif np.any(early := ~lost & (cohort.exit < end)):
            setup.warnings.append(
                DataWarning(
                    f"{early.sum()} subjects{cohort.place} stop early but have a value of the "
                    f"outcome {cohort.roles.outcome!r} ({cohort.who(early)}). It was taken as "
                    "final. Give Episodes end= to say when each was due to be measured."
                )
            )
        missed = lost & (cohort.exit == end)
        if np.ptp(end) > 0 and missed.any():  # no risk set holds just those who are due
            return lost, self._loss(cohort, setup, lost, ~lost, cohort.outcome, missed)
        return lost, self._loss(cohort, setup, lost, ~lost & ~missed.any(), cohort.outcome)

    def _flow(
        self, cohort: Histories, rows: np.ndarray, treated: np.ndarray, spread: float, knots: Any
    ) -> Flow:
        scale = getattr(self, "scale", None)
        if not callable(self.blip):
            if self.start is not None or (self.blip is None and scale is None):
                raise SpecificationError("Give a blip formula; start= goes only with a function.")
            return linear_flow(cohort, self.blip, scale, rows, treated, spread)
        if scale is not None:
            raise SpecificationError("scale= goes with a blip formula. Put it in the function.")
        options: Any = {"takes_y": self._distribution, "start": self.start, "steps": self.steps}
        return function_flow(cohort, self.blip, rows, treated, spread, knots=knots, **options)

    def _first_doses(
        self, cohort: Histories, setup: Setup, at_risk: AtRisk, doses: np.ndarray
    ) -> Process | None:
        if self.dose is None:
            return None
        if np.ptp(doses) == 0:
            raise IdentificationError(
                f"Every first departure{cohort.place} has the same size (column "
                f"{cohort.roles.treatment!r}), so dose= has nothing to model. Leave it out."
            )
        text, _ = formula_of(self.dose, cohort.cells, "dose", ("normal",))
        setup.models["dose"] = f"linear, {text}"
        setup.assumptions.append("The size of a first departure is unrelated to prognosis too.")
        response = np.zeros(len(cohort.dose))
        response[at_risk.happens] = doses
        design = cohort.design(text, at_risk.happens, "dose")
        return Process(design=design, response=padded(response), link="identity")


def _combined(part: Part, sample: Any) -> Part:
    """Weight the two estimates, which are uncorrelated, by their inverse variances."""
    size = len(part.labels) - 1
    inverse = np.linalg.inv(np.asarray(part.model.flow.units))
    hazard, dose = (
        sample.covariance(x.solution.influence[:, :size] @ inverse.T, x.members)  # type: ignore[index]
        for x in (part, _mixed(part, np.zeros((size, size))))
    )
    part.setup.notes.append("The estimates from the hazard and the doses are combined.")
    return _mixed(part, dose @ np.linalg.inv(hazard + dose))


def _simultaneous(cohort: Histories, text: str, leaving: np.ndarray) -> list[DataWarning]:
    """Visit data, in which a covariate and the treatment change together."""
    later = leaving & ~cohort.opens
    together = later & ~steady(cohort, text, "hazard")
    if cohort.grid is None or together.sum() <= 0.1 * later.sum():
        return []
    return [
        DataWarning(
            f"For {together.sum()} subjects{cohort.place}, a covariate of the hazard model changes "
            f"at the very moment of leaving ({cohort.where(together)}). Its value from before was "
            "used. If the new value was known first, give covariates='same_row'; if not, "
            "covariates='before'."
        )
    ]


class ContinuousSNMM(_Continuous):
    """Continuous-time structural nested mean model: H = Y - integral of D(t, psi) dt.

    psi makes the score for H zero in a Cox model for the time of first leaving the protocol.

    Args:
        blip: A formula x, for D = A(t) x(t)'psi; or a function D(t, psi) or D(t, psi, row), which
            is multiplied by the treatment unless it reads the treatment from `row`.
        hazard: The Cox model's formula, Robins's (12).
        dose: A formula for the mean size of the first departure. It gives a second estimate, which
            is combined with the first by inverse variance.
        covariates: "before" (the default) reads them from the row that ends at the departure;
            "same_row" from the row that starts then, as in a `Panel`.
        ties: "efron" or "breslow".
        start: Starting values for a function's parameters, by name.
        steps: The Runge-Kutta steps in each treated row, for a function. The error is checked.
    """


class ContinuousSNDM(_Continuous):
    """Continuous-time structural nested distribution model: dH/dt = D(H, t, psi), H(end) = Y.

    The keywords are those of `ContinuousSNMM`, and:

    Args:
        blip: A formula x; or a function D(y, t, psi) or D(y, t, psi, row).
        scale: A formula s, for D = A(t) (x'psi + y s'psi_scale). `blip=None` leaves out x.
    """

    _distribution: ClassVar[bool] = True

    scale: str | None = None
