"""Reference-based imputation, by conditional means."""

from __future__ import annotations

from typing import Literal

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.protocol import MOST, Start, start_far_apart
from jaxcausal.columns import first, show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.engine.solver import Model
from jaxcausal.errors import (
    DataError,
    SpecificationError,
    nearest,
)
from jaxcausal.estimators.base import builds
from jaxcausal.estimators.traits import Traits
from jaxcausal.estimators.trials import retrieved_dropouts
from jaxcausal.estimators.trials.average import FitOfVisits
from jaxcausal.estimators.trials.base import ModelsVisits
from jaxcausal.estimators.trials.imputation import ImputedMeans, Strategy
from jaxcausal.estimators.trials.visit_model import TrialVisits, distinct_rows
from jaxcausal.keywords import SensitivityValue
from jaxcausal.outcomes.measured import Measured
from jaxcausal.sensitivity_parameters import DELTA
from jaxcausal.wording import agreeing, counted

NOBODY_DROPS_OUT = "Hypothetical: the effect had nobody dropped out."
TREATMENT_POLICY = (
    "Treatment policy: the effect of assignment, whatever intercurrent events follow, with the "
    "outcomes that are missing after them imputed as stated."
)
NAMES = [strategy.name for strategy in Strategy]
BLANK = -1  # in place of a strategy
NEARLY_ALL = 0.9  # of an arm
AFTER_THE_EVENT = {
    Strategy.missing_at_random: "go on like similar subjects of their own arm who stay",
    Strategy.jump_to_reference: "lose all the effect of their arm at once",
    Strategy.copy_reference: "go on as if they had always been in the control arm",
    Strategy.copy_increments: "keep the effect gained so far, and then change as the controls do",
    Strategy.retrieved_dropout: "go on like similar subjects of their arm who stopped and stayed",
}


class ReferenceBased(ModelsVisits[FitOfVisits]):
    """Reference-based imputation by conditional means, then analysis of covariance.

    A subject's intercurrent event comes at their first row off protocol, or after their last
    observed outcome if that is earlier. So a treatment column must be 0 on protocol and 1 off it,
    in every arm. The reference is the data's `control`, and `difference` is the other arm minus the
    control.

    The imputation model is fitted to the outcomes before the event, and under missing at random or
    retrieved dropout to those after it too. A visit that is skipped before the event is imputed as
    missing at random. In the analysis, every covariate has its own coefficient at each visit.

    Args:
        strategy: What happens to a subject's mean after the event. It is "missing_at_random",
            "jump_to_reference", "copy_reference", "copy_increments" or "retrieved_dropout". The
            last learns a shift in the mean from those who stopped treatment and stayed, for each
            arm, visit and visit of stopping. It may instead name a column that holds a strategy for
            each subject, and may be blank for those with nothing to impute.
        delta: A sensitivity parameter, which is added to each outcome that is imputed after the
            event. A positive value says that those subjects had higher outcomes than the strategy
            implies. It is a number, or a dict by arm.
        delta_accumulates: True adds k times `delta` at the k-th visit after the event.
        se: "frequentist" is the spread of this estimate over repeated trials. "anchored" is the
            information-anchored error, which takes as known the difference between the strategy's
            imputations and those under missing at random. It is larger, and close to that of
            Rubin's rules. Under retrieved dropout the two are the same.

    Example:
        >>> data = jc.simulate.dropout_trial(150).data()
        >>> fit = jc.ReferenceBased(covariates="base", strategy="jump_to_reference").fit(data)
        >>> print(fit.params["difference"].round(1))
        2.0
    """

    strategy: str = "jump_to_reference"
    delta: SensitivityValue = 0.0
    delta_accumulates: bool = False
    se: Literal["frequentist", "anchored"] = "frequentist"

    _traits = Traits(result=FitOfVisits, spans_arms=True)

    @builds(Measured)
    def _imputed_means(self, outcome: Measured, cohort: Cohort, setup: Setup) -> Model:
        visits, arms = self._visits(cohort, setup), cohort.subjects.arms
        at_random = self.strategy == Strategy.missing_at_random.name
        no_events = at_random and cohort.roles.exposure is None
        setup.account.strategy = NOBODY_DROPS_OUT if no_events else TREATMENT_POLICY
        setup.targets.jackknife_within_arms = False
        seen, visit = ~np.isnan(visits.outcomes), visits.position(self.horizon)
        before = _before_the_event(visits, seen)
        stated = self._strategies(cohort, ~before[:, -1], (~seen & ~before).any(axis=1))
        at_own_mean, retrieved = _in_the_model(cohort, stated, seen & ~before)
        if cohort.any(retrieved & ~before[:, -1]):
            before |= retrieved[:, None] & retrieved_dropouts.on_treatment(visits)
        imputed = ~seen & ~before
        strategy = np.where(imputed.any(axis=1), stated, Strategy.missing_at_random)
        modelled = seen & (before | (at_own_mean | retrieved)[:, None])
        _describe(cohort, setup, strategy, imputed.any(axis=1), cohort.count(seen & ~modelled))
        strategy = np.where(retrieved, Strategy.missing_at_random, strategy)
        if cohort.any(strategy != Strategy.missing_at_random):
            cohort.subjects.stated_control("Dropouts are imputed from the control arm.")
        stopped = retrieved[:, None] & ~before
        if visit in (refusals := retrieved_dropouts.too_few_retrieved(visits, stopped, seen)):
            raise DataError(refusals[visit])
        if self.se == "anchored":
            setup.account.notes.append("The standard errors are information-anchored.")
        kind, kinds = distinct_rows(cohort, visits.arm, strategy, before, seen)
        steps = np.cumsum(~before, axis=1) if self.delta_accumulates else 1.0
        setup.targets.parameters[DELTA], setup.targets.joint_arms = ("Intercept",), arms
        model = self._repeated_measures(visits, setup, modelled, "imputation")
        if cohort.any(stopped):
            shifts = retrieved_dropouts.shifts_after_stopping(visits, stopped, modelled)
            model = shifts.added_to(model)
            retrieved_dropouts.describe(visits, setup, (stopped & seen)[:, visit], visit)
        setup.account.models["analysis"] = "linear, the arm and the same covariates, at one visit"
        count = len(visits.periods)
        return ImputedMeans(
            model=model,
            in_arm=visits.terms.in_arm,
            outcomes=np.nan_to_num(visits.outcomes),
            kind=kind,
            steps=np.eye(len(arms))[visits.arm][:, :, None] * (steps * imputed)[:, None],
            anchor=cohort.subjects.weights[cohort.members] if self.se == "anchored" else None,
            arm=kinds[:, 0],
            strategy=kinds[:, 1],
            before=kinds[:, 2 : 2 + count] * 1.0,
            observed=kinds[:, 2 + count :] * 1.0,
            shares=np.eye(count)[visit],
            origins=visits.origins,
            unit=visits.unit,
            visits=cohort.periods[visits.periods],
            refusals=refusals,
            control=arms.index(cohort.subjects.control),
        )

    def _strategies(self, cohort: Cohort, with_event: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """Each subject's `Strategy`, or `BLANK`. It is `needed` where something is imputed."""
        if self.strategy in NAMES:
            return np.full(len(needed), Strategy[self.strategy])
        rows = cohort.rows
        if self.strategy not in rows.names:
            raise SpecificationError(
                f"strategy={self.strategy!r} is neither one of {', '.join(NAMES)} nor a column. "
                + nearest(self.strategy, [*NAMES, *rows.names])
            )
        given = rows.series(self.strategy)
        codes = pd.Index(NAMES).get_indexer(given.astype(object))
        stated = needed[rows.subject] & given.notna().to_numpy()
        stated |= with_event[rows.subject] & (codes != BLANK)
        strategy = np.full(len(needed), BLANK)
        strategy[rows.subject[stated]] = codes[stated]
        if cohort.any(bad := stated & ((codes < 0) | (codes != strategy[rows.subject]))):
            raise DataError(
                f"Column {self.strategy!r} is {show(given.iloc[first(bad)])!r} for "
                f"{rows.where(first(bad))}. It must hold, for each subject, just one of "
                f"{', '.join(NAMES)}."
            )
        if cohort.any(blank := needed & (strategy < 0)):
            raise DataError(
                f"Column {self.strategy!r} is blank for {counted(cohort.count(blank), 'subject')} "
                f"whose outcome must be imputed, such as {cohort.where(blank)}. Give each a "
                "strategy."
            )
        return strategy


def _in_the_model(
    cohort: Cohort, strategy: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The subjects whose outcomes `after` the event follow the imputation model, and so inform it.

    The first are those who go on at random, and the second those who follow the retrieved dropouts.
    Those with no strategy of their own go with the others who left the protocol.
    """
    at_random, blank = strategy == Strategy.missing_at_random, strategy == BLANK
    retrieved = strategy == Strategy.retrieved_dropout
    left = cohort.off_protocol.any(axis=1) if cohort.any(after) else np.zeros_like(blank)
    if not cohort.any(left & at_random):
        return at_random, retrieved | (blank & cohort.any(retrieved))
    others = retrieved | (left & ~at_random & ~blank)
    if cohort.any(others) and cohort.any(open_ := blank & after.any(axis=1)):
        raise DataError(
            f"The strategy is blank for {counted(cohort.count(open_), 'subject')} with outcomes "
            f"after their intercurrent event, such as {cohort.where(open_)}. How those outcomes "
            "enter the imputation model depends on it, so give each a strategy."
        )
    return at_random | blank, retrieved


def _before_the_event(visits: TrialVisits, seen: np.ndarray) -> np.ndarray:
    """Subjects by visits: before both the first row off protocol and the final dropout."""
    cohort = visits.cohort
    before = np.logical_or.accumulate(seen[:, ::-1], axis=1)[:, ::-1]
    if cohort.roles.exposure is None:
        return before
    cohort.require_reference()
    off = cohort.off_protocol[:, visits.periods]
    _require_marks_events(cohort, visits.arm, off[:, 0])
    return before & ~off


def _require_marks_events(cohort: Cohort, arms: np.ndarray, off_at_first: np.ndarray) -> None:
    """A column that is 1 on the drug puts much of an arm off protocol from the start."""
    starts = [
        Start(arm, cohort.count(arms == i), cohort.count((arms == i) & off_at_first), False)
        for i, arm in enumerate(cohort.subjects.arms)
    ]
    most = max(starts, key=lambda start: start.share)
    in_doubt = cohort.roles.adherence is None and (most.share > MOST or start_far_apart(starts))
    if in_doubt or most.share > NEARLY_ALL:
        raise DataError(
            f"By column {cohort.roles.exposure!r}, {most.share:.0%} of arm {show(most.arm)!r} are "
            "off protocol from the first visit. Here treatment= marks intercurrent events: it is 0 "
            "while a subject takes what was assigned, in every arm. Leave it out if there are "
            "none. Or give adherence=, a column that is 1 until the event in every arm."
        )


def _describe(
    cohort: Cohort, setup: Setup, strategy: np.ndarray, imputed: np.ndarray, retained: int
) -> None:
    setup.account.assumptions.append(
        "Before an intercurrent event, outcomes are missing at random and their model is right."
    )
    for key, course in AFTER_THE_EVENT.items():
        if count := cohort.count(imputed & (strategy == key)):
            setup.account.counts[f"imputed by {key.name}"] = count
            setup.account.assumptions.append(f"Under {key.name}, subjects {course}.")
    if retained:
        setup.account.notes.append(
            f"{counted(retained, 'outcome')} recorded after an intercurrent event "
            f"{agreeing(retained, 'is', 'are')} in the analysis, but not in the imputation model."
        )
