"""The two-stage estimators of survival had nobody switched."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.switching import check_assigned
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.episodes.secondary_baseline import SecondaryBaseline
from jaxcausal.engine.solver import Model
from jaxcausal.errors import IdentificationError, SpecificationError
from jaxcausal.estimators.base import Estimator, builds
from jaxcausal.estimators.declarations import keyword
from jaxcausal.estimators.survival.step_roots import search_grid, search_range
from jaxcausal.estimators.survival.switching import trial
from jaxcausal.estimators.survival.two_stage.fit import TwoStageFit
from jaxcausal.estimators.survival.two_stage.model import SecondStage, TwoStageModel
from jaxcausal.estimators.survival.two_stage.stages import StageBuilder
from jaxcausal.estimators.survival.two_stage.switch_models import CovariateRow
from jaxcausal.estimators.traits import Traits
from jaxcausal.keywords import Effect, Level, SensitivityValue
from jaxcausal.models.accelerated_failure import Distribution
from jaxcausal.outcomes.event_in_time import EventInTime
from jaxcausal.sensitivity_parameters import ETA

Method: TypeAlias = Literal["simple", "g"]

SEARCH = (-3.0, 3.0)


def _not_negative(name: str, value: object) -> None:
    if (number := settings.floats(name, value)).ndim or number < 0:
        raise SpecificationError(f"{name} must be a number from 0 up, not {value!r}.")


class TwoStage(Estimator[TwoStageFit]):
    """Two-stage estimation for a two-arm trial in which patients switch after progression.

    Among an arm's patients who progress, those who switch are compared with those who do not.
    Switching stretches the time that is left by exp(-psi), so a negative `psi` means that it delays
    the event. That holds whether the switch is onto the drug or off it. Each switcher's time is
    then rescaled to what it would have been without the switch.

    Args:
        progression: The column with the time of progression, on the clock of `stop`. It is missing
            for those who never progress.
        covariates: A formula of the reasons for switching that also predict survival. It must be
            given, and "1" says that patients switch at random.
        distribution: The distribution in the simple method's accelerated failure time model, which
            is "weibull", "exponential", "lognormal" or "loglogistic".
        recensor: Whether to recensor the arms that are adjusted.
        offset: An amount that is added to each time after progression. With whole days, 1 counts
            the day of progression itself.
        method: "simple" reads the covariates at progression, and takes the switch to follow at
            once. "g" is g-estimation, for later switches and covariates that change meanwhile. Its
            model of switching is logistic if switches come at progression or at shared visits, and
            otherwise Cox's. A positive coefficient there means more switching. By default the
            method is "g" unless the wait for a switch is negligible.
        arms: The arms to adjust. By default they are those in which somebody switches. The others
            stay as they were observed.
        covariates_from: Which values g-estimation sees at a switch. "before" reads the row that
            ends then. "same_row" takes the start of each row for a visit, whose values are known
            when the switch is decided. The fit asks for it if the data speak against "before".
        search: The range (low, high) of `psi` in which g-estimation seeks a root, by default (-3,
            3).
        eta: A sensitivity parameter. Had they not switched, switchers would have lived exp(eta)
            times as long after progression as others with their covariates. It is added to `psi`,
            so a positive value shrinks a benefit of switching. A dict gives each arm its own.
        effect: Data with competing events need "direct", which asks for the results had those
            events been prevented. They are then censored, as loss is.

    Example:
        >>> data = jc.simulate.switching_trial(300, psi=-0.5, progression=True).data()
        >>> fit = jc.TwoStage(progression="progression", covariates="risk + marker").fit(data)
        >>> print(fit.params["psi[control, Intercept]"].round(1))
        -0.6
    """

    progression: str
    covariates: str | None = None
    distribution: Distribution = "weibull"
    recensor: bool = True
    offset: float = keyword(0, validator=_not_negative)
    method: Method | None = None
    arms: Level | Sequence[Level] | None = None
    covariates_from: CovariateRow | None = None
    search: tuple[float, float] | None = keyword(validator=search_range)
    eta: SensitivityValue = 0.0
    effect: Effect | None = None

    _traits = Traits(result=TwoStageFit, spans_arms=True, competing="prevented")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._refuse_unused_keywords(self.method)

    def _refuse_unused_keywords(self, method: Method | None) -> None:
        for name in ("search", "covariates_from"):
            if getattr(self, name) is not None and method == "simple":
                raise SpecificationError(f"{name}= applies only to method='g'.")

    @builds(EventInTime)
    def _two_stages(self, outcome: EventInTime, cohort: Histories, setup: Setup) -> Model:
        assigned = trial.experimental_arm(cohort, setup, "TwoStage")
        if self.covariates is None:
            raise SpecificationError(
                "TwoStage needs covariates=, a formula of the reasons for switching that also "
                "predict survival; covariates='1' assumes that patients switch at random."
            )
        builders = [
            StageBuilder(baseline, setup, self.covariates, float(self.offset), position)
            for position, baseline in enumerate(self._baselines(cohort, setup))
        ]
        for builder in builders:
            builder.check()
        method = self._method(builders, setup)
        self._describe(setup, [builder.cohort.arm for builder in builders], method)
        stage, changed = np.full(len(assigned), len(builders)), np.zeros(len(assigned))
        for builder in builders:
            baseline = builder.baseline
            origin = baseline.time if method == "simple" else baseline.switch
            time = np.where(baseline.switched, builder.cohort.exit - origin + self.offset, 0.0)
            changed += builder.among_all(time)
            stage[np.isin(cohort.members, builder.cohort.members)] = builder.position
        end = trial.recensoring_ends(
            cohort, setup, "TwoStage", self.recensor, stage < len(builders)
        )
        return TwoStageModel(
            stages=tuple(self._stage(x, method, end[stage == x.position]) for x in builders),
            stage=stage,
            kept=cohort.since_entry().exit - changed,
            changed=changed,
            event=cohort.event,
            end=end,
            assigned=assigned * 1.0,
        )

    def _method(self, builders: list[StageBuilder], setup: Setup) -> Method:
        if self.method is not None:
            return self.method
        if all(builder.wait.is_negligible for builder in builders):
            self._refuse_unused_keywords("simple")
            setup.account.notes.append(
                "Patients switch at progression, so the method is the simple one."
            )
            return "simple"
        setup.account.notes.append(
            "Some patients switch well after progression, so the method is g-estimation, which "
            "assumes no distribution."
        )
        return "g"

    def _stage(self, builder: StageBuilder, method: Method, end: np.ndarray) -> SecondStage:
        if method == "simple":
            return builder.regression(self.distribution)
        return builder.g_estimation(end, search_grid(self.search or SEARCH), self.covariates_from)

    def _baselines(self, cohort: Histories, setup: Setup) -> list[SecondaryBaseline]:
        """Of the arms to adjust."""
        named, found = cohort.subjects.named_arms(self.arms), []
        for own in cohort.each_arm():
            if own.arm in named:
                check_assigned(own, setup)
            if own.arm in named and np.any(away := own.dose != own.assigned):
                found.append(SecondaryBaseline.of(own.since_entry(), self.progression, away))
            else:
                why = "nobody in it switches" if own.arm in named else "arms= leaves it out"
                setup.account.notes.append(
                    f"Arm {show(own.arm)} keeps its observed times, since {why}."
                )
        if not found:
            raise IdentificationError(
                f"Nobody in arm {' or '.join(map(show, named))} changes treatment (column "
                f"{cohort.roles.treatment!r}), so TwoStage has nothing to adjust. Use ITT."
            )
        return found

    def _describe(self, setup: Setup, arms: list[Any], method: Method) -> None:
        setup.targets.labels += [Label("psi", "Intercept", arm) for arm in arms]
        if ETA in setup.active:
            setup.targets.parameters[ETA] = ("Intercept",)
            setup.targets.joint_arms = tuple(arms)
        if method == "simple":
            setup.account.assumptions += [
                "Who switches is unrelated to prognosis, given the covariates at progression.",
                "Patients switch at progression, or so soon after it that the wait is negligible.",
                "The time after progression follows the accelerated failure time model.",
            ]
        else:
            setup.account.assumptions += [
                "Each switch is unrelated to prognosis, given the covariates at that time.",
                "The model of switching is right, and a switch multiplies the time that is left.",
            ]
        setup.account.assumptions.append("Censoring is unrelated to prognosis.")
