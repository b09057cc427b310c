"""Many simulated studies of one case, summarised as a row of a table."""

from __future__ import annotations

import multiprocessing
import os
import warnings
from typing import Any

import numpy as np

import jaxcausal as jc
from jaxcausal.estimators.survival.score_tests import StepFit
from validation.case import Case
from validation.cases import CASES

SMALL = 50
SMALL_CASES = ("IPCW", "SNMM", "SNDM, bounded g", "ICE, compliers", "beta_mar, loss integrated out")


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
            pass  # counted as a failure
    return result


def _band_covers(fit: Any, case: Case, study: jc.simulate.Study) -> float:
    assert case.curve is not None
    table = fit.curve().table
    table = table[table["parameter"] == case.label]
    truth = np.asarray(case.curve(study, table["time"].to_numpy()))
    return float(((table["band_lower"] <= truth) & (truth <= table["band_upper"])).all())


def row(name: str, studies: int, small: bool) -> list[str]:
    case = next(case for case in CASES if case.name == name)
    studies = min(studies, case.most_studies or studies)
    results = np.array([_one(case, SMALL if small else case.n, s, small) for s in range(studies)])
    solved = results[~np.isnan(results[:, 0])]
    error, se, covered, by_jackknife, warned, by_band = solved.T
    spread, failed = error.std(ddof=1), f"{1 - len(solved) / studies:.1%}"
    if small:
        missing = f"{np.isnan(results[:, 3]).mean():.1%}"
        return [name, f"{covered.mean():.1%}", failed, f"{np.nanmean(by_jackknife):.1%}", missing]
    ratio = "n/a" if np.isnan(se).all() else f"{se.mean() / spread:.2f}"
    figures = [f"{error.mean():+.3f}", f"{spread:.3f}", ratio, f"{covered.mean():.1%}", failed]
    if case.curve is not None:
        figures[3] += f"; band {by_band.mean():.1%}"
    return [name, f"`{case.label}`", f"{case.n:,}", *figures, f"{warned.mean():.1%}"]


def take_a_core(cores: multiprocessing.Queue) -> None:
    """Keep a worker's threads on one core, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})
