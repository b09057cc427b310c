"""Whether a term of an effect is fitted by so few units that the sandwich misses their variance.

Such units have residuals near 0, so the influence functions do not show the fault. The design does.
"""

from __future__ import annotations

import numpy as np

from jaxcausal.columns import first, show
from jaxcausal.data.episodes.histories import Histories
from jaxcausal.data.panel.cohort import Cohort
from jaxcausal.data.subjects import Subjects
from jaxcausal.errors import IdentificationError, IdentificationWarning

FEW_CARRIERS = 5  # units that between them carry nearly all of one estimate's variance
NEARLY_ALL = 0.9


def unit_example(subjects: Subjects, unit: int) -> str:
    """Words that point to a unit: "subject 4", or "that of subject 4" for a cluster."""
    words = f"subject {show(subjects.ids[first(subjects.sample.units == unit)])}"
    return words if subjects.sample.clusters is None else f"that of {words}"


def leverage_warnings(
    cohort: Cohort | Histories, model: str, columns: np.ndarray, subject: np.ndarray, who: str = ""
) -> list[IdentificationWarning]:
    """`columns` are terms by the rows that inform them, and `subject` says whose each row is.

    `who` describes those rows, as "treated " does.
    """
    sample = cohort.subjects.sample
    units = sample.units[cohort.members]
    everyone = int(np.count_nonzero(cohort.total(np.bincount(units, minlength=sample.unit_count))))
    most = 1 if sample.clusters is None else int(np.clip(everyone // 4, 1, FEW_CARRIERS))
    few = _few_units(cohort, columns, units[subject], most, min(FEW_CARRIERS, everyone))
    if not len(few):
        return []
    kind = "subject" if sample.clusters is None else "cluster"
    example = unit_example(cohort.subjects, few[0])
    opening = f"A coefficient of the {model} model{cohort.place} rests on"
    remedy = "If that is due to a rare level, merge it or remove its term."
    if len(few) == 1:
        raise IdentificationError(
            f"{opening} one {who}{kind} ({example}), so it can have no standard error. {remedy} "
            "For the mean had everyone followed the protocol, jc.IPCW needs no such model."
        )
    return [
        IdentificationWarning(
            f"{opening} {len(few)} {who}{kind}s (such as {example}), so it is fragile. {remedy}"
        )
    ]


def untreated_warnings(
    cohort: Cohort | Histories, subject: np.ndarray
) -> list[IdentificationWarning]:
    """A blip of a binary treatment needs comparators too. `subject` has their rows' owners."""
    return leverage_warnings(cohort, "blip", np.ones((1, len(subject))), subject, "untreated ")


def _few_units(
    cohort: Cohort | Histories, columns: np.ndarray, unit: np.ndarray, most: int, fewest: int
) -> np.ndarray:
    """Up to `most` units that hold nearly all of some combination of the columns.

    If fewer than `fewest` units have any rows, it is all of them.
    """

    def by_unit(values: np.ndarray) -> np.ndarray:
        return cohort.total(np.bincount(unit, values, cohort.subjects.sample.unit_count))

    sizes, axes = np.linalg.eigh(cohort.total(columns @ columns.T))
    kept = sizes > 1e-10 * sizes.max(initial=0.0)
    basis = (axes[:, kept] / np.sqrt(sizes[kept])).T @ columns
    leverage = by_unit((basis**2).sum(axis=0))
    if np.count_nonzero(leverage) < fewest:
        return np.flatnonzero(leverage)
    for suspect in np.flatnonzero(leverage >= NEARLY_ALL / most):
        own = basis[:, unit == suspect]
        combination = np.linalg.eigh(cohort.total(own @ own.T))[1][:, -1]
        shares = by_unit((combination @ basis) ** 2)
        largest = np.argsort(-shares)[:most]
        if shares[largest].sum() >= NEARLY_ALL:
            return largest[: 1 + np.searchsorted(np.cumsum(shares[largest]), NEARLY_ALL)]
    return np.zeros(0, int)
