"""The default device against the CPU: `python -m benchmarks.gpu`.

Every estimator is fitted on both, and four kinds of work are timed on both. With a GPU, the times
go into docs/performance.md. With none, both sides are the CPU and the work is small.
"""

from __future__ import annotations

import concurrent.futures
import json
import multiprocessing
import os
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcausal as jc
from benchmarks.rows import g_estimation, risk_curves
from benchmarks.timing import first_and_compiled, in_new_process, machine, publish
from jaxcausal.engine.runtime import cores
from validation.case import Case
from validation.cases import CASES

TOLERANCE = 1e-8  # of a difference, relative to the number if that is above 1
MOST_WORKERS = 12  # each holds some of the card's memory
SMALLER = 20  # with no GPU, the timed work is cut by this factor

Work = tuple[str, Callable[[], Any]]  # its name, and a call that gives its numbers


def chosen_cases(*, with_curves: bool) -> list[Case]:
    """The first of each estimator's cases, and perhaps the first with a curve in each layout."""
    first = {type(case.estimator): case for case in reversed(CASES)}
    curves = {
        (type(case.estimator), case.study(50).layout): case
        for case in reversed(CASES)
        if with_curves and case.curve
    }
    return list({case.name: case for case in (*curves.values(), *first.values())}.values())


def on_both(function: Callable[[], Any]) -> tuple[Any, Any]:
    """Its results on the default device and on the CPU."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.JaxCausalWarning)
        on_device = function()
        with jax.default_device(jax.devices("cpu")[0]):
            return on_device, function()


def difference(found: Any, expected: Any) -> float:
    """The largest. It is NaN if a number is missing on one side only."""
    found, expected = np.asarray(found, float), np.asarray(expected, float)
    differs = (found != expected) & ~(np.isnan(found) & np.isnan(expected))
    found, expected = found[differs], expected[differs]
    return float(np.max(np.abs(found - expected) / np.maximum(np.abs(expected), 1), initial=0))


def disagreement(name: str) -> float:
    """Between the two sides, in a case's estimates and standard errors, and its curve's."""
    case = next(case for case in CASES if case.name == name)
    study = case.study(case.n, seed=0)

    def numbers() -> np.ndarray:
        fit = case.estimator.fit(study.data())
        fit = case.result(fit) if case.result else fit
        curve = fit.curve().table[["estimate", "se"]] if case.curve else []
        return np.concatenate([fit.params, fit.se, np.ravel(curve)])

    return difference(*on_both(numbers))


def disagreeing(cases: list[Case]) -> list[str]:
    """Nearly all the time goes to compiling, which the workers do side by side."""
    workers, failed = min(cores(), MOST_WORKERS), []
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(workers, context) as pool:
        names = {pool.submit(disagreement, case.name): case.name for case in cases}
        for done in concurrent.futures.as_completed(names):
            error = done.exception()
            print(f"{names[done]}:", repr(error) if error else f"{done.result():.1e}", flush=True)
            if error or not done.result() <= TOLERANCE:
                failed.append(names[done])
    return failed


def large_fit(factor: int) -> Work:
    subjects = 100_000 // factor
    study = jc.simulate.event_study(subjects, periods=60, loss=0.2)
    return (
        f"IPW of two regimes' risks, {subjects:,} subjects by 60 periods, from the DataFrame",
        lambda: risk_curves.WEIGHTED.fit(study.data()).summary()[["estimate", "se"]],
    )


def _g_estimate() -> jc.Fit:
    data = jc.Panel(g_estimation.simulated(2000), **g_estimation.ROLES)
    return g_estimation.ESTIMATOR.fit(data)


def bootstrap(factor: int) -> Work:
    fit, draws = _g_estimate(), 10_000 // factor
    return (
        f"{draws:,} bootstrap replicates of a g-estimate, 2,000 subjects by 12 periods",
        lambda: fit.bootstrap(draws, progress=False).draws,
    )


def sensitivity_map(factor: int) -> Work:
    side = int(41 / factor**0.5)
    fit = jc.SNDM(propensity="C(time) + x").fit(jc.simulate.equivalence_trial(1000).data())
    grid = dict.fromkeys(("new", "standard"), np.linspace(-0.05, 0.05, side))
    return (
        f"A {side} by {side} map of alpha3, SNDM, 1,000 subjects an arm",
        lambda: fit.sensitivity(alpha3=grid, progress=False).table[["estimate", "se"]],
    )


def posterior(factor: int) -> Work:
    from numpyro.distributions import Normal

    fit, draws = _g_estimate(), 4000 // factor

    def work() -> np.ndarray:
        found = fit.posterior(eta=Normal(0, 0.1), draws=draws, progress=False)
        return jc.posterior_summary(found).select_dtypes("number").to_numpy()

    return f"{draws:,} posterior draws of that g-estimate, with a prior on eta", work


TIMED = {x.__name__: x for x in (large_fit, bootstrap, sensitivity_map, posterior)}
HEADER = (
    "Work",
    "CPU, first call (s)",
    "CPU, compiled (s)",
    "Device, first call (s)",
    "Device, compiled (s)",
    "Gain, compiled",
    "Largest difference",
)


def timed_row(name: str, factor: int) -> list[str]:
    """The device goes first, so it is the side that pays for any late import."""

    def measured() -> tuple[Any, ...]:
        title, work = TIMED[name](factor)
        return title, *first_and_compiled(work, repeats=1)

    (title, *device, found), (_, *cpu, expected) = on_both(measured)
    seconds = (f"{x:.3g}" for x in (*cpu, *device))
    return [title, *seconds, f"{cpu[1] / device[1]:.3g}x", f"{difference(found, expected):.0e}"]


def main(arguments: list[str]) -> None:
    if arguments[:1] == ["--here"]:
        print(json.dumps(timed_row(arguments[1], int(arguments[2]))))
        return
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or one process takes most of the card
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    start, has_gpu = time.perf_counter(), jax.devices()[0].platform == "gpu"
    if not has_gpu:
        print("JAX finds no GPU. This is a small run on the CPU alone, and it publishes nothing.")
    cases = chosen_cases(with_curves=has_gpu)
    print(f"The largest difference from the CPU, in {len(cases)} analyses:", flush=True)
    failed = disagreeing(cases)
    print(" | ".join(HEADER), flush=True)
    table, factor = [], 1 if has_gpu else SMALLER
    for name in TIMED:
        table.append(in_new_process("benchmarks.gpu", "--here", name, str(factor)))
        print(" | ".join(table[-1]), flush=True)
    print(f"{machine()} It took {(time.perf_counter() - start) / 60:.1f} minutes.")
    if failed:
        sys.exit(f"These failed, or differ by more than {TOLERANCE:.0e}: {'; '.join(failed)}.")
    if has_gpu:
        note = f"{machine()} All {len(cases)} analyses agreed with the CPU to {TOLERANCE:.0e}."
        publish("performance.md", "gpu", HEADER, table, note)


if __name__ == "__main__":
    main(sys.argv[1:])
