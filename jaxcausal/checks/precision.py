"""Whether a sandwich variance can be trusted: how many independent units carry each estimate."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from jaxcausal.columns import first, show
from jaxcausal.data.subjects import Subjects
from jaxcausal.engine.resampling import effective_number
from jaxcausal.errors import DataWarning
from jaxcausal.results.analysis import Analysis, Part
from jaxcausal.results.labels import Label
from jaxcausal.results.timeline import RiskModel

FEW_CLUSTERS = 15  # in the study
FEW_IN_ARM = 8  # subjects or clusters in one arm, allowing for their weights and sizes
FEW_CARRIERS = 5  # units that between them carry nearly all of one estimate's variance
NEARLY_ALL = 0.9
NO_VARIANCE = 1e-7  # a standard error, relative to the outcome's spread
ROUNDING = 1e-15  # a standard error, where there is no spread to compare it with


def unit_example(subjects: Subjects, unit: int) -> str:
    """Words that point to a unit: "subject 4", or "that of subject 4" for a cluster."""
    words = f"subject {show(subjects.ids[first(subjects.sample.units == unit)])}"
    return words if subjects.sample.clusters is None else f"that of {words}"


def precision_warnings(analysis: Analysis) -> list[DataWarning]:
    """The first sign, if any, that the standard errors are too small."""
    learned = any(part.setup.losses for part in analysis.parts)  # then there is no jackknife
    remedy = "Use formulas in place of the Learner, and then" if learned else "Use"
    found = [*_few_units(analysis.subjects, f"{remedy} fit.jackknife().")]
    if analysis.smooth:
        influence = analysis.solved()[1]
        found += _one_cluster(analysis.subjects, analysis.labels, influence)
        found += _no_variance(analysis, influence)
        found += _few_carriers(analysis.subjects, analysis.labels, influence)
    return found[:1]


def _few_units(subjects: Subjects, remedy: str) -> Iterator[DataWarning]:
    sample = subjects.sample
    units = "subjects" if sample.clusters is None else "clusters"
    if sample.clusters is not None and sample.unit_count < FEW_CLUSTERS:
        yield DataWarning(
            f"There are only {sample.unit_count} clusters, so the sandwich standard errors are too "
            f"small. {remedy}"
        )
    for code, arm in enumerate(subjects.arms):
        inside = (subjects.arm == code) | (arm is None)
        sizes = sample.by_unit((subjects.weights * inside)[:, None])[:, 0]
        count, effective = np.count_nonzero(sizes), float(effective_number(sizes))
        place = "The study" if arm is None else f"Arm {show(arm)!r}"
        if count < FEW_IN_ARM:
            yield DataWarning(
                f"{place} has only {count} {units}, so the sandwich standard errors are too small. "
                + remedy
            )
        elif effective < min(FEW_IN_ARM, count / 2):
            unequal = "weights" if sample.clusters is None else "sizes and weights"
            yield DataWarning(
                f"{place} has {count} {units}, but their {unequal} are so unequal that their "
                f"effective number is {effective:.1f}. The standard errors are too small."
            )


def _one_cluster(
    subjects: Subjects, labels: Sequence[Label], influence: np.ndarray
) -> Iterator[DataWarning]:
    """Influences sum to 0, so they cancel if all who inform an estimate are in one cluster."""
    if subjects.sample.clusters is None:
        return
    summed = subjects.sample.by_unit(influence)
    for label, own, totals in zip(labels, influence.T, summed.T, strict=True):
        if np.linalg.norm(totals) < NO_VARIANCE * np.linalg.norm(own):
            example = unit_example(subjects, subjects.sample.units[np.argmax(np.abs(own))])
            yield DataWarning(
                f"The standard error of {label} is 0, because it does not vary between clusters, "
                f"as when everyone who informs it is in one ({example}). Its interval is wrong."
            )


def _risk_reaches_one(part: Part) -> bool:
    return isinstance(part.model, RiskModel) and part.solution.targets[0] > 1 - 1e-9


def _no_variance(analysis: Analysis, influence: np.ndarray) -> Iterator[DataWarning]:
    spreads = [part.setup.outcome_spread for part in analysis.parts]
    scale, sizes = max(x or 0.0 for x in spreads), np.linalg.norm(influence, axis=0)
    ended = {(x.arm, x.regime) for x in analysis.parts if _risk_reaches_one(x)}
    for label, size in zip(analysis.labels, sizes, strict=True):
        if None in spreads:  # as for a user's own parameters, whose units are unknown
            vanishes = size < ROUNDING
        else:
            vanishes = label.name in ("mean", "risk", "beta") and size <= NO_VARIANCE * scale
        if vanishes and (label.arm, label.regime) in ended:
            yield DataWarning(
                f"The standard error of {label} is 0, because the last subject at risk has the "
                "event, which takes the risk to 1. Its interval is wrong: read the risk at an "
                "earlier time, with horizon= or at()."
            )
        elif vanishes:
            yield DataWarning(
                f"The standard error of {label} is 0, because everyone who informs it has the same "
                "outcome, as when there are no events. Its interval has no width and is wrong: "
                "with no events among n subjects, the upper limit of a risk is about 3 / n."
            )


def _few_carriers(
    subjects: Subjects, labels: Sequence[Label], influence: np.ndarray
) -> Iterator[DataWarning]:
    """Each unit's share of an estimate's variance is the square of its influence.

    Where there are so few units that chance alone would concentrate the variance, fewer of them
    must carry it.
    """
    sample = subjects.sample
    for label, squares in zip(labels, sample.by_unit(influence).T ** 2, strict=True):
        informing = int(np.count_nonzero(squares > 1e-12 * squares.max()))
        most = informing if informing < FEW_IN_ARM else min(FEW_CARRIERS, informing // 6)
        largest = np.sort(np.partition(squares, -most)[-most:])[::-1]
        if not informing or largest.sum() < NEARLY_ALL * squares.sum():
            continue
        count = 1 + first(np.cumsum(largest) >= NEARLY_ALL * squares.sum())
        unit = int(np.argmax(squares))
        member = unit if sample.clusters is None else first(sample.clusters == unit)
        example = unit_example(subjects, sample.units[member])
        units = "subjects" if sample.clusters is None else "clusters"
        yield DataWarning(
            f"Very few {units} carry {label}: over {NEARLY_ALL:.0%} of its variance comes from "
            f"{count} of them (such as {example}), so its standard error and interval are "
            "unreliable. Look for few events, a rare level, extreme weights or outliers in "
            "fit.influence."
        )
