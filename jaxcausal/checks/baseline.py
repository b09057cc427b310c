"""Covariates that adjust a comparison of randomised arms must be known at randomisation."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxcausal.checks.covariates import FEWEST_TIES
from jaxcausal.columns import first, show
from jaxcausal.data.layout import Followed
from jaxcausal.data.roles import made_from
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import DataWarning, JaxCausalWarning, SpecificationError
from jaxcausal.formulas.syntax import Formula, quoted

CHANCE = 5.0  # standard errors by which an arm's mean of a covariate may differ from the others'
FOLLOW_RANDOMISATION = ("treatment", "adherence", "event", "count", "competing", "lost", "stop")


def require_baseline(
    cohort: Followed, formula: Formula, what: str, use: str = "Adjusting for"
) -> None:
    """Refuse a column that treatment may have changed. `what` names the user's keyword."""
    rows, roles = cohort.rows, cohort.roles.given()
    used, later = formula.expression.columns(), formula.expression.after_baseline()
    repeated = cohort.any(rows.position > 0)
    for role in (*FOLLOW_RANDOMISATION, "outcome"):
        if (name := roles.get(role)) is None or name == roles["arm"]:
            continue
        first_value_will_do = role == "outcome" and repeated and _varies(cohort, name) is not None
        read, sources = later if first_value_will_do else used, made_from(name, rows.names)
        if name in read or (sources and sources <= read and sources != {roles["arm"]}):
            advice = _first_value(name) * first_value_will_do
            raise SpecificationError(
                f"{what} reads {name!r}, the {role}, which is not known at baseline. {use} "
                f"it would bias the comparison of the arms.{advice}"
            )
    for name in sorted(used.intersection(cohort.roles.joint) - {roles["arm"]}):
        raise SpecificationError(
            f"{what} reads {name!r}, a treatment, which is not known at baseline. {use} it "
            "would bias the comparison of the arms."
        )
    for name in sorted(later - {roles.get("time")}):
        if (where := _varies(cohort, name)) is not None:
            raise SpecificationError(
                f"{what} reads {name!r}, which changes after baseline (see {where}). {use} "
                "what treatment may have changed biases the comparison of the arms."
                + _first_value(name)
            )


def _first_value(name: str) -> str:
    return f" If its first value precedes treatment, write baseline({quoted(name)})."


def require_not_from_follow_up(cohort: Followed, codes: np.ndarray, what: str) -> None:
    """A column with one value for each subject may still be a record of their follow-up.

    `codes` number its levels for every subject, with -1 for a blank.
    """
    sizes = np.bincount(codes + 1)[1:]
    for words, own in _facts_of_follow_up(cohort):
        marks = cohort.everyone(own)
        count, marked = marks.sum(), np.bincount(codes + 1, marks)[1:]
        is_common = min(count, len(marks) - count) >= FEWEST_TIES
        if is_common and np.any((marked == count) & (sizes == count)):
            raise SpecificationError(
                f"{what} marks exactly those who {words}, which is not known at baseline. To use "
                "it would bias the comparison. Use baseline covariates."
            )


def marked_by_event(cohort: Followed) -> np.ndarray | None:
    """Who has the event, or an outcome of 1 where the other value is 0."""
    if cohort.roles.event is not None:
        return cohort.has_event(None)
    outcome = cohort.outcome[~np.isnan(cohort.outcome)]
    return None if cohort.any((outcome != 0) & (outcome != 1)) else cohort.outcome == 1


def _facts_of_follow_up(cohort: Followed) -> Iterator[tuple[str, np.ndarray]]:
    """What follow-up shows of each subject, with words that follow "those who"."""
    roles = cohort.roles
    if (events := marked_by_event(cohort)) is not None:
        yield "have the event", events
    if roles.event is None:
        yield "have no outcome", np.isnan(cohort.outcome)
    for name in sorted(set(roles.treatments) - {roles.arm}):
        taken = cohort.rows.series(name).groupby(cohort.rows.subject)
        yield "change treatment", taken.nunique().to_numpy() > 1
        if pd.api.types.is_numeric_dtype(taken.obj):
            reference = float(name == roles.adherence)
            left = (taken.min() < reference) | (taken.max() > reference)
            yield "leave the reference treatment", left.to_numpy(bool)


def _varies(cohort: Followed, name: str) -> str | None:
    """A row on which the column differs from the subject's first row, if there is one."""
    rows = cohort.rows
    codes = pd.factorize(rows.series(name))[0]
    changed = (codes >= 0) & (codes != codes[np.arange(len(rows)) - rows.position])
    return rows.where(first(changed)) if cohort.any(changed) else None


def warn_if_imbalanced(
    subjects: Subjects, x: np.ndarray, names: list[str], warnings: list[JaxCausalWarning]
) -> None:
    """A covariate with one value for each subject does not show when it was measured."""
    for code, arm in enumerate(subjects.arms if names else ()):
        groups = [subjects.weights * ((subjects.arm == code) == side) for side in (True, False)]
        inside, outside = (group / group.sum() for group in groups)
        influence = inside[:, None] * (x - inside @ x) - outside[:, None] * (x - outside @ x)
        chance = np.sqrt(np.diag(subjects.sample.covariance(influence)))
        if np.any(far := np.abs((inside - outside) @ x) > CHANCE * chance):
            warnings.append(
                DataWarning(
                    f"The covariate {names[first(far)]} differs between arm {show(arm)!r} and the "
                    "others by far more than randomisation explains. If it was measured after "
                    "baseline, or the arms were not randomised, estimates that use it are biased."
                )
            )
            return
