"""How time and memory grow: `python -m benchmarks.growth [WORD ...]`.

Each measurement is a new process. Memory is the peak resident size during a compiled fit, above
that with the data frame loaded; it is read from Linux's /proc. Ten times the data should take at
most 13 times as long, wherever the number of parameters stays fixed.

Words choose estimators, or functions of this module. Each kind of fit is printed, and the page
gets one row for each estimator.
"""

from __future__ import annotations

import ctypes
import gc
import inspect
import json
import re
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcausal as jc
from benchmarks.rows import risk_curves
from benchmarks.rows.g_estimation import ESTIMATOR, ROLES, simulated
from benchmarks.timing import in_new_process, machine, publish, timed
from validation.case import Case
from validation.cases import CASES

SUBJECTS, PERIODS = 5000, 4
HEADER = ("Estimator", "Seconds", "Time, 10x subjects", "Time, 10x periods", "MB, 10x subjects")


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024e-9


def measured(work: Callable[[], Any], warm: bool = True) -> tuple[float, float]:
    """Seconds, and gigabytes at the peak."""
    if warm:
        work()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    before = _resident("VmRSS")
    seconds, _ = timed(work)
    peak = _resident("VmHWM") - before
    return min(seconds, timed(work)[0]) if warm else seconds, peak


def tenfold(name: str) -> list[Any]:
    """A case at its base size, with ten times the subjects, and with ten times the periods."""
    case = next(case for case in CASES if case.name == name)
    shapes = [(SUBJECTS, {}), (10 * SUBJECTS, {})]
    if "periods" in inspect.signature(case.study).parameters:
        shapes = [(n, {"periods": PERIODS}) for n, _ in shapes]
        shapes.append((SUBJECTS, {"periods": 10 * PERIODS}))
    studies = (case.study(n, seed=0, **options) for n, options in shapes)
    result = case.result or (lambda fit: fit)
    found = []
    for study in studies:
        try:
            found.append(measured(lambda s=study: result(case.estimator.fit(s.data()))))
        except (jc.IdentificationError, jc.ConvergenceError):
            if len(found) < 2:  # in a long study all may leave the regime, or eta be impossible
                raise
    return found


def million() -> tuple[float, float]:
    frame = simulated(1_000_000)
    return measured(lambda: ESTIMATOR.fit(jc.Panel(frame, **ROLES)), warm=False)


def daily() -> tuple[float, float]:
    study = jc.simulate.equivalence_trial(1000, periods=1000, stopping=0.5, psi=-0.01, loss=0.2)
    estimator = jc.SNMM(propensity="C(time) + x", censoring="C(time) + x")
    return measured(lambda: estimator.fit(study.data()), warm=False)


def replicates(draws: str) -> tuple[float, float]:
    fit = ESTIMATOR.fit(jc.Panel(simulated(2000), **ROLES))
    fit.bootstrap(100, progress=False)
    return measured(lambda: fit.bootstrap(int(draws), progress=False), warm=False)


def grid(points: str) -> tuple[float, float]:
    fit = ESTIMATOR.fit(jc.Panel(simulated(2000), **ROLES))
    fit.sensitivity(eta=[0, 1])
    return measured(lambda: fit.sensitivity(eta=range(int(points)), progress=False), warm=False)


def risk_curve(subjects: int = 100_000) -> tuple[float, float]:
    study = jc.simulate.event_study(subjects, periods=60, loss=0.2)
    return measured(lambda: risk_curves.WEIGHTED.fit(study.data()).curve(), warm=False)


def risk_curve_of_a_million() -> tuple[float, float]:
    return risk_curve(1_000_000)


def distinct_times() -> tuple[float, float]:
    frame = risk_curves.distinct_times()
    return measured(lambda: risk_curves.product_limit(frame), warm=False)


def sequential_trials(result: str) -> tuple[float, float]:
    """Nearly everyone is eligible in nearly every period, which makes the most rows."""
    generator, shape = np.random.default_rng(0), (50_000, 60)
    x, z = generator.normal(size=shape), generator.normal(size=(shape[0], 1))
    a = np.cumsum(generator.random(shape) < 0.003 * np.exp(0.5 * x + 0.3 * z), axis=1) % 2
    y = generator.random(shape) < 0.001 * np.exp(0.5 * x + 0.3 * z - 0.5 * a)
    ends = y | (generator.random(shape) < 0.001 * np.exp(0.5 * x))
    subject, time = np.nonzero(np.cumsum(ends, axis=1) == ends)
    columns = {name: value[subject, time] for name, value in {"x": x, "a": a, "y": y}.items()}
    frame = pd.DataFrame({"id": subject, "time": time, "z": z[subject, 0], **columns})
    estimator = jc.SequentialTrials(
        eligible="lag(cum(a)) == 0",
        outcome="a * (followup + I(followup**2)) + time + x + z",
        estimand="per_protocol",
        propensity="lag(a) * (x + z)",
        censoring="x",
    )

    def work() -> Any:
        fit = estimator.fit(jc.Panel(frame, id="id", time="time", treatment="a", event="y"))
        return fit.curve() if result == "curve" else fit

    return measured(work, warm=False)


def thresholds() -> tuple[float, float]:
    study = jc.simulate.threshold_cohort(20_000, periods=12, loss=0.15)
    regimes = {x: jc.GracePeriod(3, when=f"cd4 < {x}") for x in range(300, 600, 10)}
    estimator = jc.IPW(propensity="cd4", censoring="cd4", regime=regimes)
    return measured(lambda: estimator.fit(study.data()), warm=False)


def survival() -> tuple[float, float]:
    case = next(case for case in CASES if isinstance(case.estimator, jc.ContinuousSNMM))
    study = case.study(100_000, seed=0)
    return measured(lambda: case.estimator.fit(study.data()), warm=False)


LARGE = {
    "G-estimation, 1,000,000 subjects by 12 periods, first call": ["million"],
    "G-estimation, 1,000 subjects by 1,000 periods, two intercepts a period, first call": ["daily"],
    "ContinuousSNMM, 100,000 subjects, first call": ["survival"],
    "IPW with its curve and band, 100,000 subjects by 60 periods, first call": ["risk_curve"],
    "The same IPW, 1,000,000 subjects": ["risk_curve_of_a_million"],
    "ITT with its curves and bands, 100,000 distinct event times, first call": ["distinct_times"],
    "SequentialTrials, per protocol, 50,000 subjects by 60 periods, first call": [
        "sequential_trials",
        "fit",
    ],
    "The same with its curves and bands": ["sequential_trials", "curve"],
    "IPW at 30 thresholds, 20,000 subjects by 12 periods, first call": ["thresholds"],
    "Bootstrap of 2,000 subjects, 200 replicates": ["replicates", "200"],
    "The same, 2,000 replicates": ["replicates", "2000"],
    "Sensitivity curve of 2,000 subjects, 40 points": ["grid", "40"],
    "The same, 400 points": ["grid", "400"],
}


def _kind(case: Case) -> str:
    """The estimator, and the layout of its data if it counts events or has a curve of risks."""
    name, study = type(case.estimator).__name__, case.study(50, seed=0)
    if "count" in study.roles or study.roles.get("recurrent"):
        return f"{name}, count on {study.layout.__name__}"
    if getattr(case.estimator, "repeated", False):
        return f"{name}, repeated outcomes"
    if getattr(case.estimator, "regime", None) == "assigned":
        return f"{name} of switches{'' if case.result is None else ', hazard ratio'}"
    if getattr(case.estimator, "method", None) == "g":
        return f"{name} by g-estimation"
    if "hidden_confounding" in case.study.__module__ or "retrieved" in case.name:
        return case.name
    if "grace period" in case.name:
        return f"{name}, grace period{' on Episodes' * (study.layout is jc.Episodes)}"
    if any(word in case.name for word in ("overlap weights", "trimmed", "truncated")):
        return case.name
    return name if case.curve is None else f"{name}, risk on {study.layout.__name__}"


def largest(measurements: list[list[Any]]) -> list[str]:
    """The cells of one estimator's row. Each is the largest over its results of `tenfold`."""

    def growth(shape: int) -> str:
        ratios = [x[shape][0] / x[0][0] for x in measurements if len(x) > shape]
        return f"{max(ratios):.1f}x" if ratios else "n/a"

    seconds, size = max(x[0][0] for x in measurements), max(x[1][1] for x in measurements)
    return [f"{seconds:.3f}", growth(1), growth(2), f"{size * 1e3:.0f}"]


def main(words: list[str]) -> None:
    if words[:1] == ["--here"]:
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        print(json.dumps(globals()[words[1]](*words[2:])))
        return
    kinds: dict[str, dict[str, Case]] = {}
    for case in CASES:
        kinds.setdefault(type(case.estimator).__name__, {}).setdefault(_kind(case), case)
    for estimator, cases in sorted(kinds.items()):
        if any(word in estimator for word in words or [""]):
            found = []
            for kind, case in cases.items():
                found.append(in_new_process("benchmarks.growth", "--here", "tenfold", case.name))
                print(kind, *largest(found[-1:]), sep=" | ", flush=True)
            publish("performance.md", "growth", HEADER, [[estimator, *largest(found)]], machine())
    for work, arguments in LARGE.items():
        if any(word in arguments[0] for word in words or [""]):
            seconds, size = in_new_process("benchmarks.growth", "--here", *arguments)
            row = [work, f"{seconds:.1f}", f"{size:.2f}"]
            print(*row, sep=" | ", flush=True)
            publish("performance.md", "large", ("Work", "Seconds", "Peak GB"), [row], machine())


if __name__ == "__main__":
    main(sys.argv[1:])
