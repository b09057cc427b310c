"""Weights from right models average 1: Murphy et al. (2001), equation (5.1)."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxcausal.checks.evidence import by_unit, is_beyond_chance
from jaxcausal.data.whole_study import WholeStudy
from jaxcausal.engine.devices import for_blocks
from jaxcausal.errors import IdentificationError, ModelWarning
from jaxcausal.processes.names import tag_in
from jaxcausal.processes.weights.remedies import by_overlap
from jaxcausal.processes.weights.steps import WeightSteps, is_of_treatment

RATES = 4.0 ** np.arange(-7, 2)  # at which Chernoff's bound is tried, for weights of mean 1
POWERS = np.array([[1], [1], [2]])  # of the weights, in the `moment_sums`
LEAST_EVIDENCE = 12.0  # chance reaches it at one of those rates in under 1 study in 10,000


def check_mean_weights(arms: Sequence[WeightSteps], last: int | None) -> Iterator[ModelWarning]:
    """Check the weights' mean: at the end if measured, and for a risk in each period to `last`.

    A risk set needs its weights for censoring only up to a factor, so they are left out.
    """
    for steps in arms:
        first = steps.models[0]
        periods = np.arange(first.rows.shape[1] if last is None else last + 1)
        if steps.part.setup.targets.timeline is None:
            yield from _check(steps, periods[-1:], by_time=last is not None)
        elif is_of_treatment(first):
            alone = dataclasses.replace(steps, models=[first])
            yield from _check(alone, periods, by_time=last is not None)


def _check(steps: WeightSteps, periods: np.ndarray, *, by_time: bool) -> Iterator[ModelWarning]:
    part, sampling, timeline = steps.part, steps.sampling, steps.part.setup.targets.timeline
    share = part.total(steps.population.sum()) / part.total(sampling.sum())
    shape = steps.models[0].rows.shape
    sums = np.sum(for_blocks(lambda x: moment_sums(sampling[x], steps.cumulative_of(x)), shape), 0)
    means = means_far_from_one(part, sampling, sums[:, periods] / share**POWERS)
    if not len(far := np.flatnonzero(means != 1).tolist()):
        return

    def problem(i: int) -> str:
        when = "" if timeline is None else f" by {timeline.when(periods[i])},"
        arm = tag_in(steps.models[0].name)
        return f"The weights{arm}{part.place} have mean {means[i]:.3g}{when} where it should be 1."

    worst = int(np.argmax(np.abs(means - 1)))
    remedy = by_overlap(part) * is_of_treatment(steps.models[0])
    if part.setup.checks.rests_on == "either" and is_of_treatment(steps.models[0]):
        yield ModelWarning(
            f"{problem(worst)} Either a model for treatment or loss is wrong, or some treatment "
            "histories never occur. The estimate is then right only if the outcome model is."
            + remedy
        )
        return
    cohort, usual = part.cohort(), _log_moments(steps, share)
    weights = steps.cumulative[:, periods] / share
    for i in far:
        residuals = sampling * (weights[:, i] - 1)
        if not is_beyond_chance(cohort, residuals, sampling):
            continue
        centred = sampling * (weights[:, i] - means[i])
        alone = part.total(centred @ centred)
        clustering = max((by_unit(cohort, centred) ** 2).sum() / max(alone, 1e-300), 1)
        shortfall = (1 - means[i]) * part.count(sampling > 0)
        evidence = np.max(RATES * shortfall - usual[:, periods[i]]) / clustering
        if means[i] > 1 or evidence > LEAST_EVIDENCE:
            earlier = " Or read the result earlier, with horizon=." * bool(by_time and periods[i])
            raise IdentificationError(
                f"{problem(i)} Either a model for treatment or loss is wrong, or some treatment "
                "histories never occur. Give the model the terms that it lacks, such as "
                "interactions, splines or an intercept for each period; or choose a regime and a "
                f"population that can follow it.{earlier} To rely on a model of the outcome "
                f"instead, use ICE or GFormula.{remedy}"
            )
    yield ModelWarning(
        f"{problem(worst)} Weights this unequal or this clustered can do so by chance, but the "
        f"estimate and its standard error are unreliable. See fit.diagnostics().{remedy}"
    )


def _log_moments(steps: WeightSteps, share: float) -> np.ndarray:
    """`RATES` by periods: the most that log E exp(rate * shortfall) can be, if the models hold.

    The shortfall is the number of subjects less their total weight. A sample that lacks its rare,
    large weights has a low mean and a small standard error, so the models must say what chance
    can do. Of all factors with mean 1 and mean square m, that which is 0 or m does most.
    """
    part, total = steps.part, 0.0
    unit = part.total(steps.sampling.sum()) / part.count(steps.sampling > 0)
    for model in steps.models:
        entering, squares = steps.entering(model) / share, steps.squares(model)
        if model is steps.models[0]:
            entering[:, 0], squares[:, 0] = 1.0, squares[:, 0] * (steps.tilt / share) ** 2
        stake, squares = entering * steps.sampling[:, None] / unit, np.maximum(squares, 1 + 1e-9)
        total += np.array(
            [
                part.by_period(x + np.log1p(np.expm1(-x * squares) / squares))
                for x in (rate * stake for rate in RATES)
            ]
        )
    return np.cumsum(total, axis=1)


def moment_sums(sampling: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column of weights, the sums that give their mean and its standard error."""
    return np.array([sampling @ weights, sampling**2 @ weights, sampling**2 @ weights**2])


def means_far_from_one(
    study: WholeStudy, sampling: np.ndarray, sums: np.ndarray, near: float = 0.25
) -> np.ndarray:
    """The mean of each column of weights, with 1 for one that is `near` 1 or could be chance."""
    size, squares = study.total(np.array([sampling.sum(), sampling @ sampling]))
    total, first, second = study.total(sums)
    means = total / size
    se = np.sqrt(np.maximum(second - 2 * means * first + means**2 * squares, 0.0)) / size
    return np.where(np.abs(means - 1) > np.maximum(near, 5 * se), means, 1.0)
