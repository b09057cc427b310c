"""What is decided for a GPU, tried on a CPU that claims to be one."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.engine import matrices, runtime
from jaxcausal.engine.devices import Devices


def with_memory(monkeypatch, size):
    monkeypatch.setattr(Devices, "_memory", size)
    monkeypatch.setattr(Devices, "is_one_cpu", False)


def test_batches_and_blocks_grow_with_the_memory(monkeypatch):
    with_memory(monkeypatch, 6 * 2**30)
    small = Devices().batch_cells
    assert Devices().block_cells(small) is None and Devices().block_cells(9 * small) == small
    with_memory(monkeypatch, 48 * 2**30)
    assert Devices().batch_cells == 8 * small


def test_batches_are_sent_before_the_last_is_read_and_give_the_same_draws(monkeypatch):
    fit = jc.IPCW(propensity="x").fit(jc.simulate.equivalence_trial(100).data())
    expected, events, call = fit.bootstrap(40).draws, [], jax.stages.Compiled.__call__

    def sent(*arguments):
        events.append(len(arguments[3]))
        return call(*arguments)

    with_memory(monkeypatch, 2**23)
    monkeypatch.setattr(jax.stages.Compiled, "__call__", sent)
    monkeypatch.setattr(Devices, "get", lambda _, x: events.append("read") or np.asarray(x))
    pd.testing.assert_frame_equal(fit.bootstrap(40).draws, expected, rtol=1e-6)
    assert events[:4] == [8, 8, 8, "read"]


def test_decompositions_are_batched_on_a_gpu_and_never_on_a_cpu_beside_it():
    def lowered():
        return jax.jit(jax.vmap(lambda x: matrices.inverse(x))).lower(jnp.ones((8, 3, 3))).as_text()

    with mock.patch("jax.default_backend", return_value="gpu"):
        with jax.default_device(jax.devices("cpu")[0]):
            cpu = lowered()
        with mock.patch.object(matrices, "platform", return_value="gpu"):
            gpu = lowered()
    for code, is_batched in ((cpu, False), (gpu, True)):
        assert ("8x3x3" in next(x for x in code.splitlines() if "getrf" in x)) == is_batched


def test_other_threads_use_the_device_that_the_caller_chose():
    device = jax.devices("cpu")[-1]
    with jax.default_device(device):
        assert runtime.on_each_core(lambda _: jax.config.jax_default_device, [0]) == [device]
