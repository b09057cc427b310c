"""Many simulated studies of one case, summarised as a row of a table."""

from __future__ import annotations

import multiprocessing
import os
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxcausal as jc
from jaxcausal.estimators.survival.score_tests import StepFit
from validation.case import Case
from validation.cases import CASES

STUDIES = 1000
LOWEST, HIGHEST = 0.93, 0.97  # the coverage that passes
MOST_FAILED = 0.01
SMALL = 50
SMALL_CASES = ("IPCW", "SNMM", "SNDM, bounded g", "ICE, compliers", "beta_mar, loss integrated out")


class Row(NamedTuple):
    cells: list[str]
    passes: bool


def _one(case: Case, n: int, seed: int, jackknife: bool) -> list[float]:
    """The error, the standard error, which intervals cover, and whether the fit warned."""
    study, result = case.study(n, seed=seed), [np.nan] * 6
    truth = study.truth[case.label]

    def covers(fit: jc.Fit) -> float:
        if isinstance(case.estimator, jc.SNFTM) and isinstance(fit, StepFit):
            return float(fit.score_test(truth).p_value > 0.05)  # far quicker than finding the set
        if case.by_confidence_set:
            return float(truth in fit.confidence_set(case.label))
        if isinstance(fit, StepFit) and not isinstance(case.estimator, jc.RPSFTM):
            return float(abs(fit._z(fit._named(case.label)[1], np.array([truth]))[0]) < 1.96)
        lower, upper = fit.conf_int().loc[case.label]
        return float(lower <= truth <= upper)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        try:
            fit = first = case.estimator.fit(study.data())
            fit = fit if case.result is None else case.result(fit)
            se = np.nan if fit._covariance is None else fit.se[case.label]
            result[:3] = fit.params[case.label] - truth, se, covers(fit)
            result[4] = bool(fit.warnings)
            if case.curve is not None:
                result[5] = _band_covers(fit if hasattr(fit, "curve") else first, case, study)
            result[3] = covers(fit.jackknife(progress=False)) if jackknife else np.nan
        except jc.JaxCausalError:
            if not jackknife:  # a failure, even if only the band or a test was refused
                result[0] = np.nan
    return result


def _band_covers(fit: Any, case: Case, study: jc.simulate.Study) -> float:
    assert case.curve is not None
    table = fit.curve().table
    table = table[table["parameter"] == case.label]
    truth = np.asarray(case.curve(study, table["time"].to_numpy()))
    return float(((table["band_lower"] <= truth) & (truth <= table["band_upper"])).all())


def row(name: str, studies: int, small: bool) -> Row:
    case = next(case for case in CASES if case.name == name)

    def results(seeds: range) -> np.ndarray:
        return np.array([_one(case, SMALL if small else case.n, seed, small) for seed in seeds])

    found = results(range(min(studies, case.most_studies or studies)))
    if small:
        return Row(_small_sample_cells(case, found), passes=True)
    judged = case.nominal and studies >= STUDIES
    if judged and not _in_range(found):
        found = np.concatenate([found, results(range(len(found), 3 * len(found)))])
    return Row(_cells(case, found), passes=not judged or _in_range(found))


def _in_range(results: np.ndarray) -> bool:
    """Whether nearly all the fits gave an answer, and their intervals and bands cover."""
    solved = results[~np.isnan(results[:, 0])]
    if len(solved) < (1 - MOST_FAILED) * len(results):
        return False
    coverages = solved[:, [2, 5]].mean(axis=0).round(3)  # NaN where there is no band
    return not np.any((coverages < LOWEST) | (coverages > HIGHEST))


def _cells(case: Case, results: np.ndarray) -> list[str]:
    solved = results[~np.isnan(results[:, 0])]
    error, se, covered, _, warned, by_band = solved.T
    spread = error.std(ddof=1)
    band = "" if case.curve is None else f"; band {by_band.mean():.1%}"
    return [
        case.name,
        f"`{case.label}`",
        f"{case.n:,}",
        f"{len(results):,}",
        f"{error.mean():+.3f}",
        f"{spread:.3f}",
        "n/a" if np.isnan(se).all() else f"{se.mean() / spread:.2f}",
        f"{covered.mean():.1%}{band}",
        f"{1 - len(solved) / len(results):.1%}",
        f"{warned.mean():.1%}",
    ]


def _small_sample_cells(case: Case, results: np.ndarray) -> list[str]:
    cells = [case.name]
    for covered in (results[:, 2], results[:, 3]):
        cells += [f"{np.nanmean(covered):.1%}", f"{np.isnan(covered).mean():.1%}"]
    return cells


def take_a_core(cores: multiprocessing.Queue) -> None:
    """Keep a worker's threads on one core, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
