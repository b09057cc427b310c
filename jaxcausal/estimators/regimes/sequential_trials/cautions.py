"""What sequential trials refuse, and warn of."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.panel.periods import as_numbers
from jaxcausal.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    JaxCausalWarning,
    ModelWarning,
    SpecificationError,
)
from jaxcausal.estimators.regimes.sequential_trials.trials import ARMS, FOLLOWUP, Trials
from jaxcausal.formulas.expression import Expression, History
from jaxcausal.formulas.syntax import Formula
from jaxcausal.wording import counted

UNEVEN = 1.2  # the longest period over the shortest; months are within it

SAME_ROW = (
    "same_row_censoring= weights each row for the loss that follows it, as R's TrialEmulation "
    "does, and not for the loss that came before. That leaves bias where loss depends on "
    "covariates that change, or where censoring_numerator= has a covariate that outcome= lacks. "
    "Use it only to reproduce that package's results."
)


def require_two_arms(trials: Trials, eligible: str) -> None:
    cohort, name = trials.cohort, trials.cohort.roles.exposure
    cohort.treatment(trials.entries)
    for assigned, arm in enumerate(ARMS):
        if not cohort.any(trials.arm(assigned)):
            raise IdentificationError(
                f"Nobody is {arm} in a period in which they are eligible: {name!r} is never "
                f"{assigned} where {eligible!r} holds. Eligibility is judged before the period's "
                f"treatment, as in eligible='lag(cum({name})) == 0'."
            )
        if not cohort.any(trials.lengths * trials.arm(assigned)):
            raise IdentificationError(
                f"None of the {arm} is seen through their first period: column "
                f"{cohort.roles.event!r} is blank for all (see "
                f"{cohort.where(trials.arm(assigned))})."
            )


def refuse_labels(cohort: Cohort) -> None:
    if cohort.labels is not None:
        raise _not_binary(cohort, f"== {cohort.labels[-1]!r}")


def require_binary(cohort: Cohort) -> None:
    if not set(cohort.levels) <= {0, 1}:
        raise _not_binary(cohort, f"> {show(cohort.levels[0])}")


def _not_binary(cohort: Cohort, comparison: str) -> DataError:
    name = cohort.roles.exposure
    return DataError(
        f"SequentialTrials compares two arms, so the treatment must be 0 or 1, but column {name!r} "
        f"has {', '.join(map(cohort.coding.name, cohort.levels[:6]))}. Give the Panel a condition, "
        f'such as treatment="{name} {comparison}".'
    )


def require_arm_in(formula: Formula, treatment: str) -> None:
    if treatment not in formula.expression.columns(current=True):
        raise SpecificationError(
            f"The outcome model must use the treatment {treatment!r}, which there stands for the "
            f"arm, as in '{treatment} * {FOLLOWUP} + x'. Without it the two risks are the same."
        )
    for call in formula.expression.variables:
        is_total = isinstance(call, History) and call.kind == "cum"
        if is_total and treatment in Expression("", (call,)).columns(current=True):
            raise SpecificationError(
                f"The outcome model is read at each trial's start, so {call.text} would not grow "
                f"during follow-up. For time on treatment write {treatment}:{FOLLOWUP}, and for "
                f"treatment before the trial lag({call.text})."
            )


def design_warnings(trials: Trials, outcome: Formula) -> Iterator[JaxCausalWarning]:
    cohort, name = trials.cohort, str(trials.cohort.roles.exposure)
    steps = np.diff(as_numbers(cohort.periods))
    if len(trials.starts) > 1 and steps.max() > UNEVEN * steps.min():
        yield DataWarning(
            f"The periods of {cohort.roles.time!r} are not evenly spaced: the longest step follows "
            f"{show(cohort.periods[steps.argmax()])}. {FOLLOWUP} counts periods, so it does not "
            "mean the same time in all trials. Cut time into equal periods."
        )
    lags = [x for x in outcome.expression.histories() if name in x.inner.columns()]
    if cohort.any(prevalent := trials.entries & _treated_before(cohort)) and not lags:
        forms = "entry is of a subject who was", "entries are of subjects who were"
        entries = counted(cohort.count(prevalent), *forms)
        yield ModelWarning(
            f"{entries} treated in the period before (such as {cohort.where(prevalent)}), so the "
            "arms mix starting with continuing treatment. For new users add "
            f"(lag(cum({name})) == 0) to eligible=; or else adjust for lag({name}) in outcome=."
        )
    for assigned, arm in enumerate(ARMS):
        if not trials.events(assigned).any():
            yield DataWarning(
                f"There is no event among the {arm}, so their risk and every comparison with it "
                "have no valid standard error."
            )


def outcome_warnings(trials: Trials, outcome: Formula) -> Iterator[ModelWarning]:
    cohort, roles, used = (
        trials.cohort,
        trials.cohort.roles,
        outcome.expression.columns(current=True),
    )
    if roles.time in used and FOLLOWUP not in used and len(trials.times) > 1:
        yield ModelWarning(
            f"In the outcome model {roles.time!r} is the trial's start, and there is no term in "
            f"{FOLLOWUP}, so the hazard is constant within a trial. Add one."
        )
    untreated = trials.arm(0)[cohort.present]
    for name in sorted(used - {str(roles.exposure), str(roles.time), FOLLOWUP}):
        if not pd.api.types.is_numeric_dtype(column := cohort.rows.series(name)):
            continue
        values = column.to_numpy(float, na_value=np.nan)
        extent = cohort.extent(values[untreated])
        if (
            extent[0] == extent[1]
            and cohort.extent(values[trials.entries[cohort.present]]) != extent
        ):
            yield ModelWarning(
                f"The outcome model uses {name!r}, which varies only among the treated. If it is "
                "made from the treatment, as a dose or a product is, then the risks are wrong: "
                f"write it in terms of {roles.exposure!r}. If not, the arms do not overlap in it."
            )


def _treated_before(cohort: Cohort) -> np.ndarray:
    """Read from the column, since rows before eligibility have no treatment in the cohort."""
    name = str(cohort.roles.exposure)
    values = pd.to_numeric(cohort.rows.series(name), errors="coerce").astype(float)
    return np.pad(cohort.spread(values)[:, :-1] == 1, ((0, 0), (1, 0)))
