"""Cautions about what a regime's rule reads."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from jaxcausal.analysis.setup import Setup
from jaxcausal.checks.covariates import follows_from, restates_treatment, tells_treatment
from jaxcausal.checks.subgroup import check_subgroup
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.roles import made_from
from jaxcausal.errors import (
    DataError,
    DataWarning,
    ModelWarning,
    SpecificationError,
    regime_at_fault,
)
from jaxcausal.regimes import inputs
from jaxcausal.regimes.decision_rule import DecisionRule
from jaxcausal.regimes.grace_period import GracePeriod, deadline_in_words, in_words
from jaxcausal.regimes.kinds import Regime
from jaxcausal.regimes.known import Known
from jaxcausal.regimes.mixed_regime import MixedRegime
from jaxcausal.regimes.modified_regime import ModifiedRegime
from jaxcausal.regimes.observed_rows import on_observed_rows
from jaxcausal.regimes.prescription import (
    Prescription,
    StatedRule,
    expressions_in,
    functions_in,
    is_static,
    modifications_in,
    rules_in,
)
from jaxcausal.regimes.support import RegimeSupport, is_reference
from jaxcausal.wording import counted

TRIAL_VALUES = 9  # put in place of a missing value, to see whether the rule's answer turns on it
NATURAL_VALUE = (
    "The regime reads the natural value of treatment, so treatment must also share no unmeasured "
    "cause with later treatment."
)


def checked_regime(
    cohort: Cohort,
    setup: Setup,
    regime: Regime,
    *,
    among: str | None = None,
    may_allow_any: bool = False,
) -> RegimeSupport:
    """A regime laid over the data, once its rule has passed every check on what it reads.

    With `may_allow_any`, a rule may hand back the row's own treatment, to say that any will do.
    """
    support = _laid_over(cohort, regime, among)
    if support.subgroup is not None:
        check_subgroup(cohort, support.subgroup, setup)
    check_rule(support, setup, may_allow_any=may_allow_any)
    return support


@regime_at_fault()
def check_rule(support: RegimeSupport, setup: Setup, *, may_allow_any: bool) -> None:
    cohort = support.cohort
    modifies = bool(modifications_in(support.rule))
    if not (support.is_protocol or modifies) and cohort.roles.adherence is not None:
        setup.account.notes.append(
            f"The regime's levels are of 1 - {cohort.roles.adherence}: 0 adheres."
        )
    if isinstance(support.rule, DecisionRule):
        setup.account.notes.append(
            "The rule was estimated from data, and is taken as fixed. If it came from these "
            "subjects, the estimate flatters it."
        )
    if functions_in(support.rule):
        for alone, own in zip(cohort.each_treatment, rules_in(support.rule), strict=True):
            for column in cohort.roles.treatments:
                refuse_current_treatment(alone, own, "regime", may_allow_any, column)
        _refuse_missing_inputs(support)
    if modifies or cohort.any(support.leaves):
        _refuse_stored_treatment(support)
    if support.reads_natural_value and len(cohort.periods) > 1:
        setup.account.assumptions.append(NATURAL_VALUE)
    for alone, own in zip(cohort.each_treatment, rules_in(support.rule), strict=True):
        if isinstance(own, GracePeriod | ModifiedRegime):
            _refuse_events(support)
        if isinstance(own, GracePeriod):
            _describe_grace_period(alone, support.at_risk, own, setup)


def _refuse_events(support: RegimeSupport) -> None:
    roles = support.cohort.roles
    for name in filter(None, (None if support.cohort.recurs else roles.event, roles.competing)):
        if name in support.columns:
            raise SpecificationError(
                f"The regime reads {name!r}, which is known only as the period ends. A rule may "
                "use the covariates, which come before the treatment."
            )


@regime_at_fault()
def _refuse_own_count(cohort: Cohort, rule: StatedRule) -> None:
    """A function is tried with other counts on each subject's first row, and then on the last."""
    name, rows = cohort.roles.outcome, cohort.rows
    stated = (cohort.expression(text, "regime") for text in expressions_in(rule))

    def changes(ends: np.ndarray) -> bool:
        table, counts = rows.table(), cohort.counts[cohort.present]
        other = np.where(counts > 0, 0.0, 1 + counts.max(initial=0.0))
        table[name] = np.where(ends, other, np.asarray(rows.column(name), float))
        usual, altered = (on_observed_rows(rule, cohort, "regime", x) for x in (None, table))
        return cohort.any(usual.differs(altered) & ends)

    ends = (rows.position == 0, cohort.last_rows[cohort.present]) if functions_in(rule) else ()
    if any(name in x.columns(current=True) for x in stated) or any(map(changes, ends)):
        raise SpecificationError(
            f"The regime reads the period's own {name!r}, which is known only as the period ends. "
            f"A rule may use earlier counts: write lag({name}), or in a function "
            f"rows.groupby({cohort.roles.id!r})[{name!r}].shift(fill_value=0)."
        )


def _describe_grace_period(
    cohort: Cohort, at_risk: np.ndarray, grace: GracePeriod, setup: Setup
) -> None:
    setup.account.notes += [
        in_words(grace, str(cohort.roles.exposure)),
        *deadline_in_words(grace, cohort),
    ]
    if grace.periods is not None and grace.periods > cohort.planned_periods:
        units = f" periods= counts rows; for units of {cohort.roles.time or 'time'!r}, give time=."
        setup.account.warnings.append(
            DataWarning(
                f"The grace period has {grace.periods} periods, but the data have only "
                f"{cohort.planned_periods}, so nobody reaches its end."
                f"{units if grace.time is None else ''}"
            )
        )
    if grace.when is not None:
        at_once = on_observed_rows(GracePeriod(1, when=grace.when), cohort)
        if not cohort.any(at_risk & (cohort.spread(at_once.levels) == 1)):
            what = grace.when if isinstance(grace.when, str) else "the condition of when="
            setup.account.warnings.append(
                DataWarning(
                    f"Nobody{cohort.place} who has yet to start treatment ever has {what}, so the "
                    "regime is the same as never treating."
                )
            )


def followers_of_regime(cohort: Cohort, regime: Regime, among: str | None = None) -> np.ndarray:
    """The rows on a regime, for a decision that must be taken before the models are built."""
    return _laid_over(cohort, regime, among).counted


def _laid_over(cohort: Cohort, regime: Regime, among: str | None) -> RegimeSupport:
    def build() -> RegimeSupport:
        if is_reference(rule := regime.rule if isinstance(regime, MixedRegime) else regime):
            cohort.require_reference()
        if cohort.recurs:
            _refuse_own_count(cohort, rule)
            if isinstance(regime, MixedRegime) and isinstance(regime.observed, Known):
                _refuse_own_count(cohort, regime.observed)
        return RegimeSupport.of(cohort, regime, among)

    return cohort.once(("support", id(regime), among), build)  # it keeps the regime, and so its id


def refuse_current_treatment(
    cohort: Cohort,
    rule: StatedRule,
    name: str,
    may_allow_any: bool = False,
    column: str | None = None,
) -> None:
    """Refuse a function whose answer in a first or last row changes with that row's treatment.

    Where there are several treatments, `column` is the one to try.
    """
    column, rows = column or cohort.roles.exposure, cohort.rows
    if column is None or not functions_in(rule) or isinstance(rule, ModifiedRegime):
        return
    usual, taken = on_observed_rows(rule, cohort, name), cohort.coded[cohort.present]
    original = rows.series(column)
    distinct = original.dropna().unique()
    has_first = original.isin(distinct[:1]).to_numpy()

    def changes(ends: np.ndarray) -> bool:
        table, swapped = rows.table(), taken.copy()
        if len(distinct) > 1:
            for chosen, value in (
                (ends & has_first, distinct[1]),
                (ends & ~has_first, distinct[0]),
            ):
                table.loc[chosen, column] = value
                swapped[chosen] = taken[original.isin([value]).to_numpy()][0]
        altered = on_observed_rows(rule, cohort, name, table)
        differs = usual.differs(altered) & ends
        if may_allow_any:
            differs &= ~np.isnan(taken) & ((usual.levels != taken) | (altered.levels != swapped))
        return bool(differs.any())

    last = np.append(np.diff(rows.subject) > 0, True)
    if cohort.any(changes(last) or changes(rows.position == 0)):
        raise SpecificationError(
            f"The {name}'s function may use only what precedes a row's treatment, but its answer "
            f"changes with the current value of {column!r}, the row's own treatment, or from one "
            f"call to the next. For past treatment use df.groupby({cohort.roles.id or 'id'!r})"
            f"[{column!r}].shift(); for chance, use jc.RandomRegime; to change the natural "
            "value, use jc.ModifiedRegime."
        )


def _refuse_stored_treatment(support: RegimeSupport) -> None:
    cohort = support.cohort
    if is_static(support.regime):
        return
    roles = cohort.roles
    for treatment in roles.treatments if modifications_in(support.rule) else ():
        sources = made_from(treatment, cohort.rows.names) - {roles.arm}
        if sources and sources <= support.columns:
            raise SpecificationError(
                f"The regime reads {min(sources)!r}, from which the treatment {treatment!r} is "
                "made. Give the treatment a column of its own, and let the rule read that."
            )
    for name in sorted(support.columns - {*roles.treatments, roles.id, roles.time}):
        if tells_treatment(cohort, name):
            raise SpecificationError(
                f"The regime reads {name!r}, which follows from the current value of "
                f"{roles.exposure!r} in every row{cohort.place}. A rule may use only what precedes "
                "a row's treatment. To shift or cap the treatment, use jc.ModifiedRegime, and read "
                f"{roles.exposure!r} itself."
            )


def _refuse_missing_inputs(support: RegimeSupport) -> None:
    """A function's answer must not turn on a missing value, which compares as False with anything.

    A column that nobody has in some period, such as a stored lag in the first, is missing there by
    design. One that the function passes to `fillna`, `isna` or the like is dealt with.
    """
    cohort, functions = support.cohort, functions_in(support.rule)
    if any(map(inputs.tests_arrays_for_nan, functions)):
        return
    table, needed = cohort.rows.table(), support.at_risk[cohort.present]
    for name in sorted(support.columns - set(cohort.roles.treatments)):
        known = table[name].notna()
        period = np.nonzero(cohort.present)[1]
        gaps = ~known & (cohort.by_period(cohort.spread(known, 0.0)) > 0)[period]
        turns = np.zeros(len(table), bool)
        if gaps.any() and known.any():
            filled = [_filled(table, name, gaps, x) for x in _trial_values(table[name].dropna())]
            handled = (
                inputs.missing_values_handled(f, table)
                > inputs.missing_values_handled(f, filled[0])
                for f in functions
            )
            if not any(handled):
                answers = [on_observed_rows(support.rule, cohort, table=each) for each in filled]
                turns = needed & _disagree(answers)
        if cohort.any(turns):
            raise DataError(
                f"The regime's function reads {name!r}, which is missing where it decides the "
                f"treatment ({counted(cohort.count(turns), 'row')}, such as "
                f"{cohort.where(cohort.spread(turns, 0.0) > 0)}). A missing value compares as "
                "False with anything. Fill the values in, or let the function say what it does "
                f"without one, with rows[{name!r}].fillna(...) or .isna()."
            )


def _trial_values(known: pd.Series) -> pd.Series:
    """Every level of a column with few, and otherwise values spread over its range."""
    distinct = known.drop_duplicates()
    if not pd.api.types.is_numeric_dtype(distinct):
        return distinct.iloc[: 3 * TRIAL_VALUES]
    positions = np.unique(np.linspace(0, len(distinct) - 1, 2 * TRIAL_VALUES).round().astype(int))
    return distinct.sort_values().iloc[positions]


def _filled(table: pd.DataFrame, name: str, gaps: pd.Series, value: object) -> pd.DataFrame:
    filled = table.copy(deep=False)
    filled[name] = table[name].mask(gaps, value)
    return filled


def _disagree(answers: list[Prescription]) -> np.ndarray:
    return np.any([answers[0].differs(other) for other in answers], axis=0)


def warn_if_rule_is_unmodelled(
    support: RegimeSupport, setup: Setup, modelled: Collection[str]
) -> None:
    """For an estimator that predicts the outcome from the `modelled` columns alone."""
    cohort, roles = support.cohort, support.cohort.roles
    if support.h == 0 or len(cohort.levels) == 1:
        return
    if is_static(support.regime):
        return
    for name in sorted(support.columns - {*modelled, *roles.treatments, roles.id, roles.time}):
        known = (x for x in (*sorted(modelled), roles.time) if x is not None)
        if restates_treatment(cohort, name) or any(follows_from(cohort, name, x) for x in known):
            continue
        setup.account.warnings.append(
            ModelWarning(
                f"The regime reads {name!r}, but the outcome model does not. If {name!r} predicts "
                "the outcome or modifies the effect, the estimate is biased. Add it to the outcome "
                "model, with its interaction with the treatment."
            )
        )
