"""What RPSFTM and IPE share: one effect of treatment in both arms, found from randomisation."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.solver import Settings, Solver
from jaxcausal.errors import IdentificationError, SpecificationError, nearest
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.survival.score_tests import FailureTimeModel
from jaxcausal.estimators.survival.step_roots import crossing, search_grid, search_range
from jaxcausal.estimators.survival.switching import trial
from jaxcausal.estimators.survival.switching.model import CoxAdjustment, SwitchingModel, rescaled
from jaxcausal.keywords import Effect, Level
from jaxcausal.sensitivity_parameters import EFFECT_RATIO

NEARLY_ALL = 0.8  # of an arm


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
        share = jnp.where(self.given_drug, 1.0, sensitivity.get(EFFECT_RATIO, jnp.ones(1))[0])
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


def _one_number(name: str, value: object) -> None:
    if settings.floats(name, value).ndim:
        raise SpecificationError(
            f"{name} must be one number. For several, use fit.sensitivity({name}=[...])."
        )


class CommonEffectEstimator(Estimator[Result]):
    """The keywords of an estimator of one psi.

    Args:
        recensor: True recensors each arm in which somebody switched, as R's rpsftm does. "all"
            recensors both arms, and False neither.
        search: The range (low, high) of `psi` in which a root is sought.
        effect_ratio: A sensitivity parameter, which gives the drug's effect in controls who switch
            as a multiple of `psi`. At 0 they gain nothing from it.
        drug_arm: The arm that is assigned the drug. Giving it states that the treatment is 1 while
            on the drug. It is needed only if the treatments at entry do not tell the arms apart.
        effect: Data with competing events need "direct", which asks for the results had those
            events been prevented. They are then censored, as loss is.
    """

    recensor: bool | Literal["all"] = True
    search: tuple[float, float] = keyword((-3.0, 3.0), validator=search_range)
    effect_ratio: float = keyword(1.0, validator=_one_number)
    drug_arm: Level | None = None
    effect: Effect | None = None

    def _shared_fields(self, cohort: Histories, setup: Setup) -> dict[str, Any]:
        times = _times_on_and_off(self, cohort, setup)
        return {**times, "grid": search_grid(self.search)}


def _times_on_and_off(
    spec: CommonEffectEstimator, cohort: Histories, setup: Setup
) -> dict[str, Any]:
    """The fields of a `CommonEffect` that follow from the data alone."""
    method = type(spec).__name__
    assigned = trial.experimental_arm(cohort, setup, method)
    length = cohort.stop - cohort.start
    on, off = (np.bincount(cohort.subject, length * x) for x in (cohort.dose, 1 - cohort.dose))
    if not on.any() or not off.any():
        raise IdentificationError(
            f"Column {cohort.roles.treatment!r} is {show(cohort.dose[0])} on every row, so "
            f"{method} cannot identify its effect. It must be 1 while on the experimental drug."
        )
    setup.targets.labels.append(Label("psi", "Intercept"))
    given_drug = _arm_given_drug(cohort, method, assigned, spec.drug_arm)
    setup.account.strategy = "Hypothetical: the effect had nobody switched treatment."
    setup.account.counts["switch"] = int(np.sum(np.where(given_drug, off, on) > 0))
    setup.account.assumptions += [
        "The arms were randomised, and affect survival only through the treatment received.",
        "Treatment has the same effect whenever it is taken, and only while it is taken.",
        "Censoring is unrelated to prognosis.",
    ]
    if EFFECT_RATIO in setup.active:
        if not on[~given_drug].any():
            raise SpecificationError(
                "effect_ratio has no effect on this fit, since no control is ever treated."
            )
        setup.targets.parameters[EFFECT_RATIO] = ("Intercept",)
    mixed = np.zeros(len(on), bool)
    for arm in (assigned, ~assigned):
        mixed[arm] = on[arm].any() and off[arm].any()
    end = trial.recensoring_ends(cohort, setup, method, spec.recensor, mixed)
    arms = {"assigned": assigned * 1.0, "given_drug": given_drug}
    return {"off": off, "on": on, "event": cohort.event, "end": end, **arms}


def _arm_given_drug(
    cohort: Histories, method: str, other: np.ndarray, stated: Level | None
) -> np.ndarray:
    """Marks its subjects. `other` marks those who are not controls.

    A column that marks a switch is 0 at entry in both arms, and one that marks adherence is 1.
    """
    subjects, starts = cohort.subjects, cohort.dose[cohort.opens]
    names, arm = [show(x) for x in subjects.arms], subjects.arm[cohort.members]
    shares = np.array([starts[arm == i].mean() for i in range(2)])
    found = (
        f"{shares[0]:.0%} of arm {names[0]!r} and {shares[1]:.0%} of arm {names[1]!r} start with "
        f"{cohort.roles.treatment!r} = 1"
    )
    evident = int(shares.argmax()) if shares.max() >= 0.5 and shares.min() < NEARLY_ALL else None
    if cohort.arms_differ:
        evident = int(arm[other][0])
    if stated is None:
        if evident is None:
            raise SpecificationError(
                f"{method} cannot tell which arm is assigned the drug: {found}. That column must "
                "be 1 while on the drug. If it is, name the arm with drug_arm=. If it marks a "
                "switch or adherence, recode it, or use Episodes.from_switching."
            )
        return arm == evident
    if (name := show(stated)) not in names:
        raise SpecificationError(f"drug_arm={stated!r} is not an arm. {nearest(name, names)}")
    if evident not in (None, names.index(name)):
        raise SpecificationError(
            f"drug_arm={stated!r} does not fit the data: {found}, which must mean on the drug. "
            "Recode that column, or leave drug_arm= out."
        )
    return arm == names.index(name)
