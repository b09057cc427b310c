"""`jc.power`: simulate a trial many times at each size, and count how often it succeeds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import cast

import numpy as np

from jaxcausal import limits
from jaxcausal.data.episodes.episodes import Episodes
from jaxcausal.data.panel.panel import Panel
from jaxcausal.engine.progress import progress_bar
from jaxcausal.errors import SpecificationError, checked_keywords, one_of, warn
from jaxcausal.estimators.base import Estimator, Result
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.decisions.multiplicity import Procedure
from jaxcausal.results.fit import Fit
from jaxcausal.results.intervals.inference import checked_count
from jaxcausal.simulate.power.criteria import DecisionFunction, DecisionName, SuccessCriterion
from jaxcausal.simulate.power.one_size import runs_of_size
from jaxcausal.simulate.power.power_curve import PowerCurve
from jaxcausal.simulate.power.runs import PlannedTrial, StudyRun
from jaxcausal.simulate.power.sources import Simulator, source_of

STRIDE = 1_327_217_885  # between seeds: none repeats, and `seed + 1` is not the next study's
HOPELESS = 40  # refusals in a row, after which no study is likely to be analysed
MISTAKEN = 5  # the same, if they are of what was asked and not of the data


@checked_keywords
def power(
    estimator: Estimator[Result],
    study: Simulator | Panel | Episodes,
    sizes: int | Iterable[int],
    *,
    decision: DecisionName | DecisionFunction = "superiority",
    margin: Margin | None = None,
    parameter: str | Sequence[str] | None = None,
    multiplicity: Procedure | None = None,
    alpha: float | None = None,
    better: Better | None = None,
    studies: int = 1000,
    seed: int = 0,
    batch: bool = True,
    progress: bool | None = None,
) -> PowerCurve:
    """The chance that a trial of each size reaches a decision, with its Monte Carlo error.

    The result has `table`, `plot()` and `sample_size(target)`. A study whose analysis is refused
    counts as one that showed nothing, and is listed in `refusals`.

    Args:
        estimator: The analysis of each study, such as `jc.MMRM(covariates="base")`.
        study: A function `study(n, seed=)` that returns a `Study`, a `Panel` or `Episodes`, as
            those of `jc.simulate` do. Or pilot data, from each arm of which n subjects are drawn
            with replacement, or n clusters if the data have them.
        sizes: The values of n.
        decision: "superiority", "difference" (in either direction), "non_inferiority",
            "equivalence" or "logrank". Or a function of the fit that returns True or False, or a
            dict or Series of those.
        margin: For non-inferiority or equivalence, as those methods of a fit take it.
        parameter: One label or several, or "ratio", "odds_ratio" or "hazard_ratio". By default it
            is every comparison with the control. Several have a power each, and one for `any` and
            for `all` of them.
        multiplicity: How several comparisons are adjusted: by "dunnett", by "holm", or by
            "fixed_sequence" in the order of `parameter`.
        alpha: The size of the test, by default 0.05 and two-sided. For non-inferiority it is
            one-sided and by default 0.025, and for equivalence it is that of each one-sided test.
        better: Which direction of the parameter is a benefit, unless the data say.
        studies: The number at each size. The standard error of a power is at most 0.016 with 1,000.
        seed: It chooses the studies. Each one's own seed is in the result's `verdicts`.
        batch: False fits every study alone, even where a batch would give the same verdicts sooner.
        progress: Whether to show a progress bar. By default a terminal or a notebook does.

    Example:
        >>> trial = jc.simulate.dropout_trial
        >>> curve = jc.power(jc.MMRM(covariates="base"), trial, [20, 45], studies=100)
        >>> 20 < curve.sample_size(0.8) < 45
        True
    """
    if not isinstance(estimator, Estimator):
        raise SpecificationError(
            "power() takes an estimator first, such as jc.ITT(), then the simulator or the pilot "
            f"data, and then the sizes. It was given a {type(estimator).__name__} first."
        )
    criterion = SuccessCriterion(
        decision=decision,
        margin=margin,
        parameter=parameter,
        multiplicity=multiplicity,
        alpha=alpha,
        better=better,
    )
    trial = PlannedTrial(source_of(study), cast("Estimator[Fit]", estimator), criterion)
    largest_first = _largest_first(sizes)
    studies, seed = checked_count("studies", studies, 2), checked_count("seed", seed, 0)
    limits.require_at_most(studies, limits.DRAWS, "studies", "A few thousand are enough.")
    one_of("batch", batch, (True, False))
    runs: list[StudyRun] = []
    with progress_bar(studies * len(largest_first), "Studies", progress) as bar:
        for n in largest_first:
            for run in runs_of_size(trial, n, _seeds(seed, n, studies), batch):
                runs.append(run)
                bar.update()
                _stop_if_hopeless(runs, studies)
    curve = PowerCurve(trial, runs)
    for warning in curve.warnings:
        warn(warning)
    return curve


def _seeds(seed: int, n: int, count: int) -> list[int]:
    """A size has the same studies whatever the other sizes are, and more only add to them."""
    first = int(np.random.SeedSequence([seed, n]).generate_state(1)[0])
    return [(first + STRIDE * i) % 2**31 for i in range(count)]


def _largest_first(sizes: int | Iterable[int]) -> list[int]:
    listed: Iterable[object] = (
        sizes if isinstance(sizes, Iterable) and not isinstance(sizes, str) else [sizes]
    )
    whole = (int(n) if isinstance(n, float) and n.is_integer() else n for n in listed)
    if not (found := sorted({checked_count("sizes", n, 2) for n in whole}, reverse=True)):
        raise SpecificationError("sizes must list at least one value of n.")
    return found


def _stop_if_hopeless(runs: Sequence[StudyRun], studies: int) -> None:
    """Raise the refusal that all the first studies have met. Those are the largest."""
    if (error := runs[0].refusal) is None:
        return
    enough = MISTAKEN if isinstance(error, SpecificationError) else HOPELESS
    if len(runs) == min(enough, studies) and all(run.refusal for run in runs):
        raise type(error)(
            f"None of the first {len(runs)} studies with n = {runs[0].n:,} could be analysed. "
            f"{error}"
        )
