"""A fit uses its functions, lists and dicts as they stood when it was fitted."""

import functools
import pickle
import types

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.data.functions.snapshots import snapshot

CUT = 0.0
TABLE = pd.DataFrame({"x": np.linspace(-2, 2, 41)})


def above_global(rows):
    return rows["x"] > CUT


def through_helper(rows):
    return above_global(rows)


def by_eval(rows):
    return rows.eval("x > @CUT")


class Threshold:
    def __init__(self, limits):
        self.limits = limits

    def __call__(self, rows):
        return rows["x"] > self.limits["cut"]


@pytest.mark.parametrize("rule", [above_global, through_helper, by_eval])
def test_a_global_is_held_still(rule, monkeypatch):
    frozen = snapshot(rule)
    monkeypatch.setitem(globals(), "CUT", 1.0)
    assert frozen(TABLE).sum() == 20
    assert rule(TABLE).sum() == 10


@pytest.mark.parametrize(
    "make",
    [
        lambda limits: lambda rows: rows["x"] > limits["cut"],
        lambda limits: lambda rows, own=limits: rows["x"] > own["cut"],
        lambda limits: functools.partial(lambda own, rows: rows["x"] > own["cut"], limits),
        Threshold,
        lambda limits: Threshold(limits).__call__,
    ],
)
def test_a_dict_that_a_function_reads_is_held_still(make):
    limits = {"cut": 0.0}
    frozen = snapshot({"named": [make(limits)]})["named"][0]
    limits["cut"] = 1.0
    assert frozen(TABLE).sum() == 20


def test_what_cannot_be_copied_is_refused_once_it_changes():
    settings = types.ModuleType("settings")
    settings.cut = 0.0
    frozen = snapshot(lambda rows: rows["x"] > settings.cut)
    assert frozen(TABLE).sum() == frozen(TABLE).sum() == 20
    settings.cut = 1.0
    with pytest.raises(jc.SpecificationError, match="no longer gives"):
        frozen(TABLE)


def test_a_pickle_is_refused_if_the_function_has_changed(monkeypatch):
    frozen = snapshot(above_global)
    frozen(TABLE)
    stored = pickle.dumps(frozen)
    assert pickle.loads(stored)(TABLE).sum() == 20
    monkeypatch.setitem(globals(), "CUT", 1.0)
    with pytest.raises(jc.SpecificationError, match="no longer gives"):
        pickle.loads(stored)(TABLE)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_compiled_code_follows_the_function(wrap):
    frame = pd.DataFrame({"y": np.random.default_rng(0).normal(size=200)})
    settings = types.ModuleType("settings")
    share = wrap(lambda p, d: (d["y"] > settings.cut) - p["p"])
    estimator = jc.EstimatingEquation(function=share, start={"p": 0.5})
    for settings.cut in (0.0, 1.0, 0.0):
        fit = estimator.fit(frame)
        assert fit.params["p"] == pytest.approx((frame["y"] > settings.cut).mean())
    assert fit.estimator == estimator


@pytest.mark.slow
def test_the_g_formula_simulates_its_bootstrap_with_the_fitted_rule():
    data, cut = jc.simulate.feedback_study(200).data(), -1.0
    fit = jc.GFormula(
        covariates={"z": "lag(z) + lag(a)", "x": "lag(x) + z + lag(a)"},
        outcome="x + z + cum(x) + cum(a)",
        regime=lambda rows: rows["x"] > cut,
        simulations=800,
    ).fit(data)
    before = fit.bootstrap(4).draws
    cut = 1.0
    pd.testing.assert_frame_equal(fit.bootstrap(4).draws, before)
