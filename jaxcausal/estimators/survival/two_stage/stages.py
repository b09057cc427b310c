"""Building one arm's second stage, with the cautions that it calls for."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.switching import FEW, OTHER_ARM, check_progression
from jaxcausal.columns import show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.episodes.secondary_baseline import MISSING_IF_NONE, SecondaryBaseline
from jaxcausal.errors import DataWarning, IdentificationError, PositivityWarning
from jaxcausal.estimators.survival.two_stage.covariates import Covariates
from jaxcausal.estimators.survival.two_stage.model import SwitchGEstimation, SwitchRegression
from jaxcausal.estimators.survival.two_stage.switch_models import CovariateRow, switch_models
from jaxcausal.estimators.survival.two_stage.wait import Wait
from jaxcausal.models.accelerated_failure import Distribution
from jaxcausal.wording import agreeing, counted

LONG_OFFSET = 0.1  # of the median time after progression


@dataclasses.dataclass(frozen=True)
class StageBuilder:
    """For one arm in which somebody switches."""

    baseline: SecondaryBaseline
    setup: Setup
    formula: str
    offset: float
    position: int  # among the arms that are adjusted

    @property
    def cohort(self) -> Histories:
        return self.baseline.cohort

    @property
    def remaining(self) -> np.ndarray:
        """Each subject's follow-up after the secondary baseline."""
        return self.cohort.exit - self.baseline.time + self.offset

    @property
    def inside(self) -> np.ndarray:
        return self.remaining > 0

    @property
    def covariates(self) -> Covariates:
        return Covariates(self.cohort, self.setup, self.formula)

    @functools.cached_property
    def wait(self) -> Wait:
        return Wait.of(self.baseline, self.remaining)

    def among_all(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """The arm's values (along the last axis) among the subjects of both arms."""
        everyone = self.cohort.fitted_with
        assert everyone is not None
        result = np.full((*values.shape[:-1], len(everyone)), fill, values.dtype)
        result[..., np.searchsorted(everyone, self.cohort.members)] = values
        return result

    def check(self) -> None:
        """Count those who progress and switch, and refuse an arm that cannot be adjusted."""
        cohort, baseline, setup, inside = self.cohort, self.baseline, self.setup, self.inside
        switched, place, arm = baseline.switched, cohort.place, show(cohort.arm)
        setup.account.counts[f"progress in arm {arm}"] = int(np.sum(~np.isnan(baseline.time)))
        setup.account.counts[f"switch in arm {arm}"] = int(switched.sum())
        check_progression(baseline, setup)
        for verbs, group in (
            (("switches", "switch"), switched),
            (("progresses and does not switch", "progress and do not switch"), inside & ~switched),
        ):
            size = group.sum()
            those = f"the {counted(size, 'subject')}{place} who {agreeing(size, *verbs)}"
            if not (events := np.sum(group & cohort.event)):
                raise IdentificationError(
                    f"Of {those}, none has an event after progression, so TwoStage has nothing to "
                    f"compare. {OTHER_ARM} RPSFTM needs no such comparison."
                )
            if events < FEW:
                setup.account.warnings.append(
                    PositivityWarning(
                        f"Of {those}, only {events} {agreeing(events, 'has', 'have')} an event, so "
                        f"that arm's psi and its interval are unreliable. {OTHER_ARM}"
                    )
                )
        last = int(np.sum(baseline.time == cohort.exit))
        text = f"For {last} of the subjects{place}, progression comes as follow-up ends."
        if self.offset and last >= max(FEW, 0.1 * inside.sum()):
            advice = "offset= counts them among those who do not switch, which biases psi if they"
            setup.account.warnings.append(
                DataWarning(f"{text} {advice} did not progress. {MISSING_IF_NONE}")
            )
        elif last and not self.offset:
            setup.account.notes.append(
                f"{text} They do not inform psi. In whole days, offset=1 counts that day."
            )
        if self.offset > LONG_OFFSET * (typical := np.median(self.remaining[inside]) - self.offset):
            setup.account.warnings.append(
                DataWarning(
                    f"offset={self.offset:g} is large beside the median time after progression"
                    f"{place}, {typical:.3g}, and pulls psi towards 0. It is in the units of "
                    f"{cohort.roles.stop!r}."
                )
            )
        if back := int(baseline.switched_back.sum()):
            setup.account.notes.append(
                f"Treatment changes again for {back} of those who switch{place}. psi is the effect "
                "of the first switch, with whatever follows it."
            )

    def regression(self, distribution: Distribution) -> SwitchRegression:
        cohort, inside, switched = self.cohort, self.inside, self.baseline.switched
        self.wait.require_short(self.setup)
        rows = self.baseline.rows(inside)
        self.covariates.require_measured(rows)
        design = self.covariates.design(rows, "survival", cox=True)
        columns = np.zeros((design.size, len(inside)))
        columns[:, inside] = design.columns[:, np.flatnonzero(rows)]
        scale = () if distribution == "exponential" else ("log scale",)
        events, terms = int(cohort.event[inside].sum()), design.estimable.sum() + 2 + len(scale)
        what = "event after progression", "events after progression"
        self.covariates.require_enough(events, what, terms)
        self.covariates.require_overlap(columns[:, inside], switched[inside])
        self.setup.account.models[design.name] = (
            f"{distribution}, the switch + {self.formula}, read at progression"
        )
        self.setup.account.terms[design.name] = (*design.shown_terms, *scale)
        self.setup.account.remedies[design.name] = f"Use fewer covariates. {OTHER_ARM}"
        typical = np.median(self.remaining[inside])
        return SwitchRegression(
            **self._shared(),
            time=self.among_all(np.where(inside, self.remaining, typical), typical),
            covariates=self.among_all(columns),
            transform=design.transform,
            distribution=distribution,
            name=design.name,
        )

    def g_estimation(
        self, end: np.ndarray, grid: np.ndarray, reading: CovariateRow | None
    ) -> SwitchGEstimation:
        """`end` is the planned length of follow-up of the arm's subjects."""
        baseline, inside = self.baseline, self.inside
        after = np.nan_to_num(self.cohort.exit - baseline.switch + self.offset)
        return SwitchGEstimation(
            **self._shared(),
            switching=switch_models(baseline, self.covariates, inside, reading),
            before=self.among_all(np.where(inside, self.remaining - after, 0.0)),
            after=self.among_all(after),
            end=self.among_all(np.where(inside, end - baseline.time + self.offset, np.inf), np.inf),
            grid=grid,
            arm=show(self.cohort.arm),
        )

    def _shared(self) -> dict:
        marks = {
            "inside": self.inside,
            "switched": self.baseline.switched,
            "event": self.cohort.event,
        }
        return {name: self.among_all(x) for name, x in marks.items()} | {"position": self.position}
