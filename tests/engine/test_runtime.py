import ast
import contextlib
import gc
import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.monitoring
import numpy as np
import numpyro.distributions as dist
import pytest

import jaxcausal as jc
from jaxcausal.engine.runtime import computing

PACKAGE = Path(jc.__file__).parent
SNMM = jc.SNMM(propensity="C(time) + x", censoring="x")


@contextlib.contextmanager
def counting_traces_and_compilations():
    events = []

    def listener(name, seconds, **_):
        events.extend([name] if name.startswith("/jax/core/compile") else [])

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def trial(n, seed):
    return jc.simulate.equivalence_trial(n, loss=0.2, seed=seed).data()


def test_other_data_of_similar_size_compile_nothing_and_leak_nothing():
    with counting_traces_and_compilations() as events:
        jax.jit(lambda x: x + 1)(1.0)
        assert events
        SNMM.fit(trial(200, 0)).bootstrap(5)
        events.clear()
        gc.collect()
        arrays = len(jax.live_arrays())
        for seed in range(1, 6):
            SNMM.fit(trial(180 + 10 * seed, seed)).bootstrap(5 * seed)
        assert not events
    gc.collect()
    assert len(jax.live_arrays()) == arrays


def test_the_callers_settings_are_left_alone():
    before = dict(jax.config.values)
    with jax.numpy_rank_promotion("raise"):
        fit = SNMM.fit(trial(200, 0))
    assert fit.params.dtype == np.float64
    assert jax.numpy.ones(1).dtype == np.float32
    changed = {name for name in before if jax.config.values[name] != before[name]}
    assert not changed


@contextlib.contextmanager
def configured(**options):
    before = {name: jax.config.values[name] for name in options}
    try:
        for name, value in options.items():
            jax.config.update(name, value)
        yield
        assert {name: jax.config.values[name] for name in options} == options
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def test_the_callers_settings_change_no_result():
    prior = dist.Normal(0, 0.01)

    def analysis():
        fit = SNMM.fit(trial(200, 0))
        return fit.se, jc.posterior_summary(fit.posterior(alpha3=prior, draws=10))

    with (
        configured(
            jax_numpy_dtype_promotion="strict",
            jax_legacy_prng_key="error",
            jax_default_prng_impl="rbg",
            jax_threefry_partitionable=False,
            jax_random_seed_offset=1,
            jax_debug_nans=True,
            jax_debug_key_reuse=True,
            jax_disable_jit=True,
        ),
        jax.transfer_guard("disallow_explicit"),
    ):
        found = analysis()
    for theirs, usual in zip(found, analysis(), strict=True):
        assert theirs.equals(usual)


def test_a_truncated_cache_entry_is_written_again_in_silence(tmp_path):
    code = """
import pathlib, sys, jax
from jaxcausal.engine.runtime import computing
def run():
    jax.clear_caches()
    with computing():
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: x + 1)(1.0).item() == 2
run()
[entry] = pathlib.Path(sys.argv[1]).iterdir()
entry.write_bytes(entry.read_bytes()[:20])
run()
assert entry.stat().st_size > 20
"""
    command = [sys.executable, "-W", "error::UserWarning", "-c", code, str(tmp_path)]
    settings = os.environ | {"JAXCAUSAL_CACHE": str(tmp_path), "JAX_COMPILATION_CACHE_DIR": ""}
    subprocess.run(command, check=True, cwd=PACKAGE.parent, env=settings)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_compiled_code_is_dropped_before_the_memory_maps_run_out():
    code = """
import jaxcausal as jc
from jaxcausal.engine import compilation
data = jc.simulate.equivalence_trial(100).data()
def maps_after(estimator):
    estimator.fit(data)
    return len(open("/proc/self/maps").readlines())
before = max(maps_after(jc.SNMM(propensity=terms)) for terms in ("x", "x + time"))
compilation.SHARE_OF_MAPS = 0
assert maps_after(jc.SNMM(propensity="x")) >= before - 20  # nothing new to compile
assert maps_after(jc.ITT()) < before - 100
"""
    settings = os.environ | {"JAXCAUSAL_COMPILE": "full"}  # a quick program holds few maps
    subprocess.run([sys.executable, "-c", code], check=True, cwd=PACKAGE.parent, env=settings)


@pytest.mark.slow
def test_slow_libraries_wait_until_they_are_needed():
    code = (
        "import sys; from jaxcausal import *; "
        "print(*{'arviz', 'numpyro', 'matplotlib', 'scipy.stats', 'xarray'} & set(sys.modules))"
    )
    command = [sys.executable, "-W", "error", "-c", code]
    result = subprocess.run(command, capture_output=True, text=True, check=True, cwd=PACKAGE.parent)
    assert not result.stdout.strip()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_threads_that_overlap_leave_the_process_as_it_was():
    before = dict(jax.config.values), list(warnings.filters)
    entered, first_left = threading.Event(), threading.Event()

    def second():
        with computing():
            entered.set()
            first_left.wait()
            return jax.config.values["jax_threefry_partitionable"], jax.numpy.ones(1).dtype

    with configured(jax_threefry_partitionable=False), ThreadPoolExecutor(1) as pool:
        with computing():
            inside = pool.submit(second)
            entered.wait()
        first_left.set()
        assert inside.result() == (True, np.float64)
    assert {name: jax.config.values[name] for name in before[0]} == before[0]
    assert warnings.filters == before[1]


def test_a_forked_process_is_refused_and_does_not_hang(monkeypatch):
    with computing():
        parent = os.getpid()
    monkeypatch.setattr(os, "getpid", lambda: parent + 1)
    with pytest.raises(jc.JaxCausalError, match=r"forked.*spawn"):
        SNMM.fit(trial(200, 0))
