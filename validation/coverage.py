"""Many simulated studies of one case, summarised as a row of a table."""

from __future__ import annotations

import multiprocessing
import os
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxcausal as jc
from jaxcausal.results.intervals.inverted import InvertedInterval
from validation.case import Case
from validation.cases import ALL

LOWEST, HIGHEST = 0.93, 0.97  # the coverage that passes
# A case stops at the first of these numbers of studies at which it covers at least so much.
STAGES = ((500, 0.94), (1000, LOWEST), (3000, LOWEST))
MOST_FAILED = 0.01
MOST_WIDENED = 1.10  # the median interval against the sandwich's, unless the design is hard
WIDTHS = 30  # the studies in which an interval that takes a search is found in full


class Outcome(NamedTuple):
    """Of one study, or of each of many. NaN where the fit failed, or has no such thing."""

    error: Any = np.nan
    se: Any = np.nan
    covers: Any = np.nan
    band_covers: Any = np.nan
    sandwich_covers: Any = np.nan
    widened: Any = np.nan
    warned: Any = np.nan


class Row(NamedTuple):
    cells: list[str]
    passes: bool


def _one(case: Case, seed: int) -> Outcome:
    study = case.study(case.n, seed=seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        try:
            first = case.estimator.fit(study.data())
            fit = first if case.result is None else case.result(first)
            found = _of_fit(getattr(fit, "fit", fit), case.label, study.truth[case.label], seed)
            if case.curve is None:
                return found
            over_time = fit if hasattr(fit, "curve") else first
            return found._replace(band_covers=_band_covers(over_time, case, study))
        except jc.JaxCausalError:  # a failure, even if only the band or a test was refused
            return Outcome()


def _of_fit(fit: jc.Fit, label: str, truth: float, seed: int) -> Outcome:
    interval = fit._intervals[label]
    is_test = isinstance(interval, InvertedInterval)
    lower = upper = np.nan
    if not is_test or (seed < WIDTHS and fit._analysis.smooth):
        lower, upper = interval.limits(0.95)
    found = Outcome(
        error=fit.params[label] - truth,
        se=np.nan if fit._covariance is None else fit.se[label],
        covers=interval.accepts(truth, 0.95) if is_test else lower <= truth <= upper,
        warned=bool(fit.warnings),
    )
    if not fit._analysis.smooth:
        return found
    low, high = fit.sandwich()._intervals[label].limits(0.95)
    widened = (upper - lower) / (high - low) if high > low else np.inf
    return found._replace(sandwich_covers=low <= truth <= high, widened=widened)


def _band_covers(fit: Any, case: Case, study: jc.simulate.Study) -> float:
    assert case.curve is not None
    table = fit.curve().table
    table = table[table["parameter"] == case.label]
    truth = np.asarray(case.curve(study, table["time"].to_numpy()))
    return float(((table["band_lower"] <= truth) & (truth <= table["band_upper"])).all())


def row(name: str, studies: int | None = None) -> Row:
    """With a number of `studies`, it runs just those, and is not judged."""
    case = next(case for case in ALL if case.name == name)
    stages = STAGES[1:] if case.hard else STAGES
    if case.most_studies is not None:
        stages = ((case.most_studies, LOWEST), (3 * case.most_studies, LOWEST))
    results: list[Outcome] = []
    for count, least in stages if studies is None else ((studies, LOWEST),):
        results += [_one(case, seed) for seed in range(len(results), count)]
        table = np.array(results, float)
        solved = Outcome(*table[~np.isnan(table[:, 0])].T)
        failed = 1 - len(solved.error) / len(results)
        if passes := not case.sound or _in_range(case, solved, failed, least):
            break
    return Row(_cells(case, solved, len(results), failed), passes or studies is not None)


def _in_range(case: Case, solved: Outcome, failed: float, least: float) -> bool:
    """Whether nearly all the fits gave an answer, and their intervals and bands cover.

    In a hard design they may be wide and conservative, as any must be with one or two events.
    """
    coverages = np.round([solved.covers.mean(), solved.band_covers.mean()], 3)
    if round(failed, 6) > MOST_FAILED or np.any(coverages < least):
        return False
    return case.hard or not (np.any(coverages > HIGHEST) or _widening(solved) > MOST_WIDENED)


def _widening(solved: Outcome) -> float:
    known = solved.widened[~np.isnan(solved.widened)]
    return float(np.median(known)) if len(known) else np.nan


def _cells(case: Case, solved: Outcome, studies: int, failed: float) -> list[str]:
    def shown(value: float, form: str) -> str:
        return "n/a" if np.isnan(value) else format(value, form)

    design = [case.name, f"`{case.label}`", f"{case.n:,}", f"{studies:,}"]
    coverage = f"{solved.covers.mean():.1%}"
    notes = [] if case.curve is None else [f"band {solved.band_covers.mean():.1%}"]
    notes += remarks(failed=failed, warned=solved.warned.mean())
    if case.hard:  # no bias or spread, since a weak instrument's estimate has no moments
        sandwich = shown(solved.sandwich_covers.mean(), ".1%")
        return [*design, coverage, sandwich, shown(_widening(solved), ".2f"), "; ".join(notes)]
    spread = solved.error.std(ddof=1)
    errors = f"{solved.error.mean():+.3f}", f"{spread:.3f}", shown(solved.se.mean() / spread, ".2f")
    return [*design, *errors, coverage, "; ".join(notes)]


def remarks(**shares: float) -> list[str]:
    """Those shares of the fits that do not round to nothing, as in "0.2% failed"."""
    return [f"{share:.1%} {word}" for word, share in shares.items() if round(share, 3)]


def take_a_core(cores: multiprocessing.Queue) -> None:
    """Keep a worker's threads on one core, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
