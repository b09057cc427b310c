"""All the studies of one size: the first few alone, and the rest in batches if those agree."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import cast

import numpy as np

from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.results.fit import Fit
from jaxcausal.simulate.power import batch
from jaxcausal.simulate.power.batch import BatchEstimates, NeedsItsFit
from jaxcausal.simulate.power.runs import PlannedTrial, StudyRun, held_warnings

CHECKED = 8  # studies that are fitted both ways
FEWEST_STUDIES = 200  # with fewer, a batch does not repay its compilation
BATCHES = (8, 256)  # the fewest and the most studies in one


def runs_of_size(
    trial: PlannedTrial, n: int, seeds: Sequence[int], may_batch: bool
) -> Iterator[StudyRun]:
    """In the order of the seeds."""
    drawn = [trial.drawn(n, seed) for seed in seeds[:CHECKED]]
    frames = [data._frame for _, data in drawn if data is not None]
    if len(frames) == CHECKED and all(frames[0].equals(x) for x in frames[1:]):
        raise SpecificationError(
            "Every seed gives the same study. Let the simulator draw from "
            "np.random.default_rng(seed)."
        )
    clean: dict[int, Fit] = {}  # by seed, the fits that were neither refused nor warned of
    for study in drawn:
        run, fit = trial.alone(*study)
        if fit is not None and not (run.refusal or run.warnings):
            clean[run.seed] = fit
        yield run
    done = len(drawn)
    if may_batch and len(seeds) >= FEWEST_STUDIES and len(clean) > CHECKED / 2:
        for run in _in_batches(trial, n, seeds, clean):
            done += 1
            yield run
    yield from (trial.alone(*trial.drawn(n, seed))[0] for seed in seeds[done:])


def _in_batches(
    trial: PlannedTrial, n: int, seeds: Sequence[int], clean: Mapping[int, Fit]
) -> Iterator[StudyRun]:
    """Those after the `CHECKED` studies. It ends early where batches do not serve.

    A batch must agree with each of those that it takes, and so must take none that is not `clean`.
    """
    like, checked = next(iter(clean.values())), seeds[:CHECKED]
    most = min(batch.most_in_a_batch(like), BATCHES[1])
    if most < BATCHES[0] or _verdicts(trial, BatchEstimates.of(like)) is None:
        return
    for own in np.array_split(seeds, -(-len(seeds) // most)):
        drawn = [trial.drawn(n, int(seed)) for seed in own]
        found = batch.estimated_together(trial, n, {x.seed: data for x, data in drawn}, like)
        agree = [x in clean and found[x].agrees_with(clean[x]) for x in checked if x in found]
        if not found or not all(agree) or (own[0] in checked and not agree):
            return
        for run, data in (x for x in drawn if x[0].seed not in checked):
            if (verdicts := _verdicts(trial, found.get(run.seed))) is None:
                yield trial.alone(run, data)[0]
            else:
                yield dataclasses.replace(run, verdicts=verdicts, in_batch=True)


def _verdicts(trial: PlannedTrial, estimates: BatchEstimates | None) -> dict[str, bool] | None:
    """None if the decision asks for more than the estimates, or objects to them."""
    if estimates is None:
        return None
    with held_warnings() as found:
        try:
            verdicts = trial.criterion.verdicts(cast(Fit, estimates))
        except (NeedsItsFit, JaxCausalError):
            return None
    return None if found else verdicts
