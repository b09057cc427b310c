import contextlib
import functools
import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.engine import programs
from jaxcausal.engine.problem import Problem
from jaxcausal.engine.runtime import computing
from tests.engine import spread
from validation.cases import CASES

SUITES = ["features", "curves", "trials", "cases"]
QUICK = ("IPCW", "SNMM", "MMRM", "IPW, risk", "CoxMSM")
alone = functools.cache(spread.results)


def assert_same_as_one_device(suite, argument_lists, devices):
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
    options = {"env": environment, "cwd": Path(__file__).parents[2], "stdout": subprocess.PIPE}
    with contextlib.ExitStack() as stack:
        processes = []
        for arguments in argument_lists:
            command = [sys.executable, "-m", "tests.engine.spread", suite, *arguments]
            processes.append(stack.enter_context(subprocess.Popen(command, text=True, **options)))
            stack.callback(processes[-1].kill)
        expected = alone(suite)
        for process in processes:
            output = process.communicate(timeout=900 if suite == "cases" else 180)[0]
            assert process.returncode == 0
            found = json.loads(output.split("results:")[1].splitlines()[0])
            for i, (own, single) in enumerate(zip(found, expected, strict=True)):
                if own:  # an estimator may refuse to span hosts
                    np.testing.assert_allclose(own, single, rtol=1e-9, atol=1e-9, err_msg=str(i))


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_four_devices(suite):
    assert_same_as_one_device(suite, [[]], 4)


@pytest.mark.slow
@pytest.mark.parametrize("suite", SUITES)
def test_two_hosts(suite, tmp_path, monkeypatch):
    jc.ITT().fit(jc.simulate.equivalence_trial(20).data())  # fixes this process's own cache
    monkeypatch.setenv("JAXCAUSAL_CACHE", str(tmp_path))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    assert_same_as_one_device(suite, [[port, "0"], [port, "1"]], 1)
    assert not list(tmp_path.iterdir())  # with a warm cache, the hosts could deadlock


def test_unusable_devices_are_refused():
    with pytest.raises(jc.SpecificationError, match="devices=99"):
        jc.ITT().fit(jc.simulate.equivalence_trial(20).data(), devices=99)


class Lowered(Exception):
    pass


@pytest.mark.parametrize(
    "case",
    [pytest.param(x, id=x.name, marks=[pytest.mark.slow] * (x.name not in QUICK)) for x in CASES],
)
def test_lowers_for_cuda_with_no_host_callback(case, monkeypatch):
    def lower(problem, settings, weights=None, start=None):
        with computing():
            exporter = jax.export.export(jax.jit(programs.fit), platforms=["cuda"])
            arguments = (problem.model, problem.sampling, problem.sampling, settings, start)
            raise Lowered(exporter(*arguments).mlir_module())

    monkeypatch.setattr(Problem, "roots", lower)
    with pytest.raises(Lowered) as caught:
        case.estimator.fit(case.study(case.n, seed=0).data())
    assert "stablehlo" in str(caught.value)
    assert not re.search(r"custom_call @\w*callback", str(caught.value))
