"""Building one arm's second stage, with the cautions that it calls for."""

from __future__ import annotations

import dataclasses
import itertools
from typing import Literal, TypeAlias

import numpy as np

from jaxcausal.checks.episode_formulas import refuse_arm_terms
from jaxcausal.checks.switching import FEW, OTHER_ARM, check_progression
from jaxcausal.columns import show
from jaxcausal.data.histories import Histories
from jaxcausal.data.secondary_baseline import MISSING_IF_NONE, SecondaryBaseline
from jaxcausal.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    ModelWarning,
    PositivityWarning,
    SpecificationError,
)
from jaxcausal.estimators.survival.two_stage.model import (
    SwitchGEstimation,
    SwitchModel,
    SwitchRegression,
)
from jaxcausal.nuisance.accelerated_failure import Distribution
from jaxcausal.nuisance.rowwise import RowDesign, padded
from jaxcausal.processes.episode_treatment import departures
from jaxcausal.results.setup import Setup

CovariateRow: TypeAlias = Literal["before", "same_row"]

FAR_BETTER = 15  # twice the log of a likelihood ratio
EVENTS_PER_TERM = 3
LONG_OFFSET = 0.1  # of the median time after progression
LONG_WAIT = 0.2  # the mean time from progression to a switch, over the mean time after progression


@dataclasses.dataclass(frozen=True)
class StageBuilder:
    """For one arm in which somebody switches."""

    baseline: SecondaryBaseline
    setup: Setup
    covariates: str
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
        setup.counts[f"of arm {arm} progress"] = int(np.sum(~np.isnan(baseline.time)))
        setup.counts[f"of arm {arm} switch"] = int(switched.sum())
        check_progression(baseline, setup)
        for name, group in (
            ("switch", switched),
            ("progress and do not switch", inside & ~switched),
        ):
            if not (events := np.sum(group & cohort.event)):
                raise IdentificationError(
                    f"Of the {group.sum()} subjects{place} who {name}, none has an event after "
                    f"progression, so TwoStage has nothing to compare. {OTHER_ARM} RPSFTM needs no "
                    "such comparison."
                )
            if events < FEW:
                setup.warnings.append(
                    PositivityWarning(
                        f"Of the {group.sum()} subjects{place} who {name}, only {events} have an "
                        f"event, so that arm's psi and its interval are unreliable. {OTHER_ARM}"
                    )
                )
        last = int(np.sum(baseline.time == cohort.exit))
        text = f"For {last} of the subjects{place}, progression comes as follow-up ends."
        if self.offset and last >= max(FEW, 0.1 * inside.sum()):
            advice = "offset= counts them among those who do not switch, which biases psi if they"
            setup.warnings.append(
                DataWarning(f"{text} {advice} did not progress. {MISSING_IF_NONE}")
            )
        elif last and not self.offset:
            setup.notes.append(
                f"{text} They do not inform psi. In whole days, offset=1 counts that day."
            )
        if self.offset > LONG_OFFSET * (typical := np.median(self.remaining[inside]) - self.offset):
            setup.warnings.append(
                DataWarning(
                    f"offset={self.offset:g} is large beside the median time after progression"
                    f"{place}, {typical:.3g}, and pulls psi towards 0. It is in the units of "
                    f"{cohort.roles.stop!r}."
                )
            )
        if back := int(baseline.switched_back.sum()):
            setup.notes.append(
                f"Treatment changes again for {back} of those who switch{place}. psi is the effect "
                "of the first switch, with whatever follows it."
            )

    def regression(self, distribution: Distribution) -> SwitchRegression:
        cohort, inside, switched = self.cohort, self.inside, self.baseline.switched
        rows = self.baseline.rows(inside)
        design = self._design(rows, "survival", cox=True)
        self._warn_of_unused_terms(design)
        columns = np.zeros((design.size, len(inside)))
        columns[:, inside] = design.columns[:, np.flatnonzero(rows)]
        scale = () if distribution == "exponential" else ("log scale",)
        terms = design.estimable.sum() + 2 + len(scale)
        self._require_enough(int(cohort.event[inside].sum()), "events after progression", terms)
        self._require_overlap(columns[:, inside], switched[inside])
        wait = np.mean((self.baseline.switch - self.baseline.time)[switched])
        if (share := wait / self.remaining[inside].mean()) > LONG_WAIT:
            self.setup.warnings.append(
                ModelWarning(
                    f"Switches{cohort.place} come on average {wait:.3g} after progression, which "
                    f"is {share:.0%} of the mean follow-up after it. The simple method credits "
                    "that wait to the switch, and so overstates its benefit. Use method='g'."
                )
            )
        self.setup.models[design.name] = (
            f"{distribution}, the switch + {self.covariates}, read at progression"
        )
        self.setup.terms[design.name] = (*design.shown_terms, *scale)
        self.setup.remedies[design.name] = f"Use fewer covariates. {OTHER_ARM}"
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
            switching=self._switch_model(reading),
            before=self.among_all(np.where(inside, self.remaining - after, 0.0)),
            after=self.among_all(after),
            end=self.among_all(np.where(inside, end - baseline.time + self.offset, np.inf), np.inf),
            grid=grid,
            tag=f" That is for arm {show(self.cohort.arm)!r}.",
        )

    def _switch_model(self, reading: CovariateRow | None) -> SwitchModel:
        cohort, baseline = self.cohort, self.baseline
        time, switch = baseline.time[cohort.subject], baseline.switch[cohort.subject]
        inside, risk_sets = self.inside[cohort.subject], None
        if np.all((baseline.switch == baseline.time)[baseline.switched]):
            kind, rows = "logistic, at progression", baseline.rows(self.inside)
            switches = rows & ~np.isnan(switch)
        elif cohort.grid is not None or reading == "same_row":
            rows = inside & (cohort.start >= time) & ~(cohort.start > switch)
            switches, kind = cohort.start == switch, "logistic, as each row starts"
            if reading is None:
                self._check_reading(rows & ~cohort.opens, switches)
            if reading != "same_row":
                rows, switches = (np.roll(x & ~cohort.opens, -1) for x in (rows, switches))
                kind = "logistic, as each row ends"
        else:
            kind = "Cox, in the time since progression"
            since = baseline.since()
            rows, switches, risk_sets = departures(
                since, since.stop > 0, opens=since.start == 0, ties="breslow"
            )
        design = self._design(rows, "switching", cox=risk_sets is not None)
        self._warn_of_unused_terms(design)
        self._require_enough(int(switches.sum()), "switches", design.estimable.sum())
        self._require_overlap(design.columns[:, np.flatnonzero(rows)], switches[rows])
        self.setup.models[design.name] = f"{kind}, {self.covariates}"
        return SwitchModel(
            layout=cohort.layout(),
            design=design,
            switches=padded(switches * 1.0),
            risk_sets=risk_sets,
        )

    def _check_reading(self, rows: np.ndarray, switches: np.ndarray) -> None:
        """Warn if the row that starts at a decision predicts it far better than the one before."""
        squares = []
        for chosen in (np.roll(rows, -1), rows):
            try:
                columns = self._design(chosen, "switching", cox=True).columns
            except DataError:  # some are missing on those rows
                return
            squares.append(_unexplained(columns[:, np.flatnonzero(chosen)], switches[rows]))
        if squares[0] > squares[1] * np.exp(FAR_BETTER / rows.sum()):
            self.setup.warnings.append(
                ModelWarning(
                    f"Switches{self.cohort.place} are predicted far better by the covariates of "
                    "the row that starts with the switch than by those of the row before, which "
                    "are used. If they were known when the switch was decided, psi is confounded: "
                    "give covariates_from='same_row'. If not, give covariates_from='before'."
                )
            )

    def _shared(self) -> dict:
        marks = {
            "inside": self.inside,
            "switched": self.baseline.switched,
            "event": self.cohort.event,
        }
        return {name: self.among_all(x) for name, x in marks.items()} | {"position": self.position}

    def _design(self, rows: np.ndarray, model: str, *, cox: bool) -> RowDesign:
        cohort = self.cohort
        refuse_arm_terms(cohort, self.covariates, model)
        used = cohort.parse(self.covariates, model, past=False).expression.columns(current=True)
        if cohort.roles.treatment in used:
            raise SpecificationError(
                f"covariates= uses the treatment {cohort.roles.treatment!r}. TwoStage adds the "
                "switch to its model itself, so remove that term."
            )
        return cohort.design(self.covariates, rows, model, past=False, cox=cox)

    def _warn_of_unused_terms(self, design: RowDesign) -> None:
        whitening = design.whitening
        constant = whitening.sizes <= 1e-12 * np.abs(whitening.centres).max(axis=0)
        slopes = design.terms[len(design.terms) - len(constant) :]
        if unused := list(itertools.compress(slopes, constant & ~whitening.kept)):
            self.setup.warnings.append(
                ModelWarning(
                    f"Nothing is adjusted for {', '.join(unused)}{self.cohort.place}: where it is "
                    "read, it is the same for everyone. If it is measured at progression, its row "
                    "must start no later than that."
                )
            )

    def _require_enough(self, count: int, what: str, terms: int) -> None:
        text = f"There are only {count} {what}{self.cohort.place}, for {terms} coefficients."
        if count <= terms:
            raise IdentificationError(f"{text} Use fewer covariates. {OTHER_ARM}")
        if count < EVENTS_PER_TERM * terms:
            self.setup.warnings.append(
                IdentificationWarning(
                    f"{text} The interval of psi is too narrow: use fewer covariates."
                )
            )

    def _require_overlap(self, columns: np.ndarray, switched: np.ndarray) -> None:
        if _unexplained(columns, switched) < 1e-12:
            raise IdentificationError(
                f"The covariates determine who switches{self.cohort.place}, so no comparison is "
                "left. Remove those that record the switch."
            )


def _unexplained(columns: np.ndarray, switched: np.ndarray) -> float:
    """The residual sum of squares of a linear regression."""
    design = np.column_stack([np.ones(len(switched)), columns.T])
    return float(np.sum((switched - design @ np.linalg.lstsq(design, switched * 1.0)[0]) ** 2))
