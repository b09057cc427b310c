"""Whether enough independent units carry each estimate for it to have a standard error."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from jaxcausal.analysis.analysis import Analysis, Part
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.timeline import RiskModel
from jaxcausal.checks.leverage import FEW_CARRIERS, NEARLY_ALL, unit_example
from jaxcausal.engine.arrays import find
from jaxcausal.errors import DataWarning, IdentificationError
from jaxcausal.results.intervals import few_events

NO_VARIANCE = 1e-7  # a standard error, relative to the outcome's spread
ROUNDING = 1e-15  # a standard error, where there is no spread to compare it with


def precision_warnings(analysis: Analysis) -> list[DataWarning]:
    """It raises if an estimate rests on a single unit."""
    for arm in analysis.subjects.arms:  # a model of all arms has asked only about the whole study
        analysis.subjects.require_two_units(arm)
    if not analysis.smooth:
        return []
    influence = analysis.solved()[1]
    _require_two_clusters(analysis, influence)
    return [*_no_variance(analysis, influence), *_few_carriers(analysis, influence)]


def _require_two_clusters(analysis: Analysis, influence: np.ndarray) -> None:
    """Influences sum to 0, so they cancel if all who inform an estimate are in one cluster."""
    sample = analysis.subjects.sample
    if sample.clusters is None:
        return
    for label, own in zip(analysis.labels, np.abs(influence.T), strict=True):
        units = sample.units[own > NO_VARIANCE * own.max()]
        if len(units) > 1 and not np.ptp(units):
            raise IdentificationError(
                f"{label} rests on only one cluster ({unit_example(analysis.subjects, units[0])}), "
                "so chance differences between clusters cannot be measured. To describe these "
                "clusters alone, leave out cluster=."
            )


def _no_variance(analysis: Analysis, influence: np.ndarray) -> Iterator[DataWarning]:
    """A proportion has score limits, and needs none."""
    spreads = [part.setup.targets.outcome_spread for part in analysis.parts]
    scale = max(x or 0.0 for x in spreads)
    sizes = np.sqrt(np.diag(analysis.subjects.sample.covariance(influence)))
    targets = [(part, label) for part in analysis.parts for label in part.labels]
    constant = []
    for (part, own), label, size in zip(targets, analysis.labels, sizes, strict=False):
        if None in spreads:  # as for a user's own parameters, whose units are unknown
            vanishes = size < ROUNDING
        else:
            vanishes = label.name in ("mean", "beta") and size <= NO_VARIANCE * scale
        if vanishes and few_events.ends_of(part, own) is None:
            if few_events.number_followed(analysis, part, own, None) < 1.5:
                raise IdentificationError(
                    f"{label} rests on the outcome of one subject, and a standard error needs at "
                    "least two. Choose an earlier horizon, or a regime that more subjects follow."
                )
            constant.append(str(label))
    if constant:
        yield DataWarning(
            f"The standard error of {', '.join(constant)} is 0, because everyone who informs it "
            "has the same outcome. The data cannot show how much it varies in others."
        )


def _shows_few_events(part: Part, label: Label) -> bool:
    """A large count does not show that it is due to a few subjects."""
    if (ends := few_events.ends_of(part, label)) is None:
        return False
    if np.isfinite(ends[1]):
        return True
    line, model = part.setup.targets.timeline, next(find(RiskModel, part.model), None)
    if line is None or model is None:
        return False
    return bool(line.events[: int(model.last) + 1].sum() < 2 * few_events.FEW_EVENTS)


def _few_carriers(analysis: Analysis, influence: np.ndarray) -> Iterator[DataWarning]:
    """Each unit's share of an estimate's variance is the square of its influence.

    Where there are so few units that chance alone would concentrate the variance, fewer of them
    must carry it. That few events carry an estimate is plain from its value.
    """
    subjects, sample = analysis.subjects, analysis.subjects.sample
    if any(_shows_few_events(part, x) for part in analysis.parts for x in part.labels):
        return
    found = {}
    for label, squares in zip(
        analysis.labels, sample.by_counted_unit(influence).T ** 2, strict=True
    ):
        most = min(FEW_CARRIERS, int(np.sum(squares > 1e-12 * squares.max())) // 6)
        if most and np.partition(squares, -most)[-most:].sum() >= NEARLY_ALL * squares.sum():
            found[str(label)] = int(np.argmax(squares))
    if found:
        units = "subjects" if sample.clusters is None else "clusters"
        example = unit_example(subjects, next(iter(found.values())))
        yield DataWarning(
            f"Very few {units} carry {', '.join(found)}: {FEW_CARRIERS} or fewer (such as "
            f"{example}) give over {NEARLY_ALL:.0%} of the variance, so the estimate is fragile. "
            "Look for a rare level, extreme weights or outliers in fit.influence."
        )
