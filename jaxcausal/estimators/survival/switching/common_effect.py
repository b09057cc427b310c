"""What RPSFTM and IPE share: one effect of treatment in both arms, found from randomisation."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.histories import Histories
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import DataWarning, IdentificationError, SpecificationError, one_of
from jaxcausal.estimators.base import Result
from jaxcausal.estimators.survival.base import OnEpisodes
from jaxcausal.estimators.survival.score_tests import FailureTimeModel, StepFit, require_finite
from jaxcausal.estimators.survival.step_roots import crossing, search_grid
from jaxcausal.estimators.survival.switching import trial
from jaxcausal.estimators.survival.switching.fit import SwitchingFit, SwitchingRegime
from jaxcausal.estimators.survival.switching.model import CoxAdjustment, SwitchingModel, rescaled
from jaxcausal.keywords import Numbers, Strata
from jaxcausal.results import settings
from jaxcausal.results.labels import Label
from jaxcausal.results.setup import Setup


class CommonEffect(FailureTimeModel, SwitchingModel):
    """T(0) = time off treatment + exp(psi) time on it has the same law in both arms.

    A subclass gives the `score` that compares them.
    """

    smooth: ClassVar[bool] = False

    given_drug: Array  # marks the arm that is assigned to treatment, which may be the control
    off: Array
    on: Array
    modifier: Array
    adjustment: CoxAdjustment

    def rate(self, psi: Array, sensitivity: Settings) -> Array:
        share = jnp.where(self.given_drug, 1.0, sensitivity.get("effect_ratio", jnp.ones(1))[0])
        return jnp.exp(self.modifier * share * psi[0])

    def untreated(self, psi: Array, sensitivity: Settings) -> tuple[Array, Array]:
        """Recensored times and events, had nobody been treated."""
        return rescaled(self.off, self.on, self.rate(psi, sensitivity), self.event, self.end)

    def unswitched(self, psi: Array, sensitivity: Settings) -> tuple[Array, Array]:
        time, event = self.untreated(psi, sensitivity)
        return time / jnp.where(self.given_drug, self.rate(psi, sensitivity), 1.0), event

    def estimate(self, solve: Solver, weights: Array, sensitivity: Settings) -> Array:
        def function(psi: Array) -> Array:
            return self.score(solve.apart(), weights, sensitivity, psi[None])[0]

        return crossing(solve, function, self.grid)[None]


class CommonEffectEstimator(OnEpisodes[Result]):
    """The keywords of an estimator of one psi.

    Args:
        recensor: True recensors the arms in which somebody switched, "all" both, False neither.
        search: The range in which roots are sought.
        effect_ratio: A sensitivity parameter: the control arm's effect is this times psi.
    """

    recensor: bool | Literal["all"] = True
    search: tuple[float, float] = (-3.0, 3.0)
    effect_ratio: float = 1.0

    def __post_init__(self) -> None:
        one_of("recensor", self.recensor, trial.RECENSOR)
        search_grid(self.search)
        if settings.floats("effect_ratio", self.effect_ratio).ndim:
            raise SpecificationError(
                "effect_ratio must be one number. For several, use "
                "fit.sensitivity(effect_ratio=[...])."
            )

    def _by_arm(self) -> bool:
        return False

    def _shared_fields(self, cohort: Histories, setup: Setup) -> dict[str, Any]:
        times = _times_on_and_off(cohort, setup, type(self).__name__, self.recensor)
        return {**times, "grid": search_grid(self.search)}


def _times_on_and_off(
    cohort: Histories, setup: Setup, method: str, recensor: trial.Recensor
) -> dict[str, Any]:
    """The fields of a `CommonEffect` that follow from the data alone."""
    assigned = trial.experimental_arm(cohort, setup, method)
    length = cohort.stop - cohort.start
    on, off = (np.bincount(cohort.subject, length * x) for x in (cohort.dose, 1 - cohort.dose))
    if not on.any() or not off.any():
        raise IdentificationError(
            f"Column {cohort.roles.treatment!r} is {show(cohort.dose[0])} on every row, so "
            f"{method} cannot identify its effect. It must be 1 while on the experimental drug."
        )
    setup.labels.append(Label("psi", "Intercept"))
    given_drug = _arm_given_drug(cohort, setup, method, assigned)
    setup.counts["switch"] = int(np.sum(np.where(given_drug, off, on) > 0))
    setup.assumptions += [
        "The arms were randomised, and affect survival only through the treatment received.",
        "Treatment has the same effect whenever it is taken, and only while it is taken.",
        "Censoring is unrelated to prognosis.",
    ]
    if "effect_ratio" in setup.active:
        if not on[~given_drug].any():
            raise SpecificationError(
                "effect_ratio has no effect on this fit, since no control is ever treated."
            )
        setup.parameters["effect_ratio"] = ("Intercept",)
    mixed = np.zeros(len(on), bool)
    for arm in (assigned, ~assigned):
        mixed[arm] = on[arm].any() and off[arm].any()
    end = trial.recensoring_ends(cohort, setup, method, recensor, mixed)
    arms = {"assigned": assigned * 1.0, "given_drug": given_drug}
    return {"off": off, "on": on, "event": cohort.event, "end": end, **arms}


def _arm_given_drug(cohort: Histories, setup: Setup, method: str, other: np.ndarray) -> np.ndarray:
    """The arm in which more start on treatment. In a tie, the `other` one than the control."""
    starts = cohort.dose[cohort.opens]
    chosen = other if starts[other].mean() >= starts[~other].mean() else ~other
    if (share := starts[chosen].mean()) < 0.5:
        arm = cohort.subjects.arms[cohort.subjects.arm[cohort.members][chosen][0]]
        setup.warnings.append(
            DataWarning(
                f"Arm {show(arm)!r} is taken to be assigned the drug, but only {share:.0%} of it "
                f"start with {cohort.roles.treatment!r} = 1. For {method} that column must be 1 "
                "while on the drug. If it marks a switch, the results are wrong: use "
                "Episodes.from_switching."
            )
        )
    return chosen


class CommonEffectFit(StepFit, SwitchingFit):
    """A fit of one psi, whose interval inverts the comparison of the arms."""

    _REGIMES = ("assigned", "never")

    def z(self, psi: Numbers) -> np.ndarray | float:
        """The test statistic at a value of psi, or an array of it at several.

        It is positive when the experimental arm has more events than expected in T(0).
        """
        values = settings.floats("psi", psi)
        found = require_finite(self._z(self._parts[0], values.ravel()), psi)
        return found.reshape(values.shape)[()]

    def counterfactual(
        self, regime: SwitchingRegime = "never", psi: Numbers | None = None
    ) -> pd.DataFrame:
        """Each subject's `arm`, recensored `time` and `event`, at the estimate or a given `psi`.

        The regime is "never" treated, under which the arms should agree, or the "assigned"
        treatment throughout, which every other result uses.
        """
        return super().counterfactual(regime, psi)

    def _own_terms(self) -> tuple[str | None, Strata]:
        return self.estimator.covariates, getattr(self.estimator, "strata", None)
