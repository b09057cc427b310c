"""One backward pass for all the times of a curve gives what a pass for each would."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.engine import paths, problem
from jaxcausal.engine.joint_pass import jointly
from jaxcausal.engine.products import Products
from jaxcausal.engine.runtime import computing

SUBJECTS, PERIODS = 17, 5
_random = np.random.default_rng(0)
ROWS, OTHER = _random.normal(size=(2, SUBJECTS, PERIODS))
COLUMNS = _random.normal(size=(PERIODS, SUBJECTS, PERIODS))  # as many columns as periods


def intercepts(w):
    return (w[:, None] * ROWS).sum(axis=0)[None] * OTHER


def slopes(w):
    return jnp.tensordot(jnp.tensordot(COLUMNS, w[:, None] * ROWS, 2), COLUMNS, 1)


def levels(w):
    each = (w[:, None] * COLUMNS).sum(axis=1)[:, None] * COLUMNS
    return jax.nn.log_softmax(jnp.cumsum(each, axis=0), axis=0)[1]


FUNCTIONS = {
    "intercepts": intercepts,
    "slopes": slopes,
    "levels": levels,
    "a total for each level": lambda w: (
        (w[:, None] * COLUMNS).sum(axis=(1, 2))[:, None, None] * COLUMNS
    ).sum(axis=0),
    "running total": lambda w: jnp.cumsum(intercepts(w) + slopes(w), axis=1) * ROWS,
    "total from the end": lambda w: jax.lax.cumsum(intercepts(w), 1, reverse=True) * ROWS,
    "lag": lambda w: jnp.cumsum(jnp.pad(intercepts(w)[:, :-1], ((0, 0), (1, 0))), axis=1),
    "lead": lambda w: jnp.concatenate([intercepts(w)[:, 2:], slopes(w)[:, :2]], axis=1),
    "whole subjects": lambda w: jnp.cumsum(intercepts(w), axis=1)[:, -1:] * OTHER,
    "first period": lambda w: intercepts(w).at[:, 0].multiply(slopes(w)[:, 0]),
    "nothing moves": lambda w: jnp.asarray(ROWS),
}


def backward_pass(function):
    pull = jax.vjp(lambda w: (function(w) * OTHER).sum(axis=0), jnp.ones(SUBJECTS))[1]
    return lambda row: pull(row)[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_equals_vmap_and_holds_nothing_by_output_subject_and_period(name):
    rows = np.random.default_rng(1).normal(size=(1000, PERIODS))

    def ours(rows):
        return jointly(backward_pass(FUNCTIONS[name]), rows, SUBJECTS)

    with computing():
        expected = jax.jit(lambda x: jax.vmap(backward_pass(FUNCTIONS[name]))(x))(rows)
        traced = jax.jit(ours).trace(rows)
        np.testing.assert_allclose(traced.lower().compile()(rows), expected, atol=1e-9)
    assert max(sizes(traced.jaxpr.jaxpr)) < len(rows) * SUBJECTS * PERIODS


def sizes(program):
    for equation in program.eqns:
        yield from (math.prod(x.aval.shape) for x in equation.outvars)
        if "jaxpr" in equation.params:
            yield from sizes(equation.params["jaxpr"].jaxpr)


def test_what_cannot_be_kept_as_products_gives_no_number():
    def twice(w):
        return jnp.cumsum(jnp.cumsum(intercepts(w), axis=1) * ROWS, axis=1)

    with computing():
        assert np.isnan(jointly(backward_pass(twice), jnp.eye(PERIODS), SUBJECTS)).all()


def panel(treatment="a", n=1500, periods=10):
    """With both kinds of censoring, a competing event, and treatments of several kinds."""
    rows = jc.simulate.event_study(n, periods=periods, loss=0.2, competing=0.15).frame
    random, size = np.random.default_rng(1), len(rows)
    rows = rows.assign(
        v=(rows["id"] % 3 == 0) * 1,
        z=random.normal(size=size),
        grade=random.integers(0, 3, size),
        level=rows["a"] * (1 + (random.random(size) < 0.1)),
        dose=rows["a"] + random.normal(size=size),
        b=(random.random(size) < 0.05) * 1,
    )
    rows = rows[rows["time"] <= random.integers(0, 5 * periods, n)[rows["id"]]]
    return jc.Panel(rows, id="id", time="time", treatment=treatment, event="y", competing="d")


LOSS = {"censoring": "C(time) + x"}
WEIGHTS = {"propensity": "C(time) + x + lag(a)", **LOSS}
MSM = {"structural": "C(time) + a + v", "numerator": "C(time) + lag(a)", **WEIGHTS}
HAZARD = {"outcome": "C(time) + x + a"}
MARKER = {"covariates": {"x": "C(time) + lag(x) + lag(a)"}, **HAZARD}
LAWS = {
    "z": jc.Regression("lag(z)", per_period=True),
    "grade": jc.Regression("C(time) + z", family="multinomial"),
    "x": "lag(x) + z + grade",
}
JOINT = {"a": WEIGHTS["propensity"], "b": "C(time) + a"}
CASES = {
    "IPW": (jc.IPW(**WEIGHTS, regime=0), "a"),
    "Kaplan-Meier": (jc.ITT(), "a"),
    "PerProtocol, phi3": (jc.PerProtocol(phi3=0.3), "a"),
    "IPCW": (jc.IPCW(propensity="C(time) + x", **LOSS), "a"),
    "IPCW, alpha3": (jc.IPCW(propensity="C(time) + x", **LOSS, alpha3=0.2), "a"),
    "IPCW, both": (jc.IPCW(propensity="C(time) + x", **LOSS, alpha3=0.2, phi3=0.2), "a"),
    "IPW, pooled": (jc.IPW(propensity="x + lag(a)", censoring="x", regime=0), "a"),
    "IPW, direct": (jc.IPW(**WEIGHTS, regime=0, effect="direct"), "a"),
    "IPW, phi3": (jc.IPW(**WEIGHTS, regime=0, phi3=0.3), "a"),
    "IPW, subgroup": (jc.IPW(**WEIGHTS, regime=0, among="a == 0"), "a"),
    "IPW, grace": (jc.IPW(**WEIGHTS, regime=jc.GracePeriod(periods=2)), "a"),
    "IPW, mixed": (jc.IPW(**WEIGHTS, regime=jc.MixedRegime(0, h=0.5, observed="C(time)")), "a"),
    "IPW, levels": (
        jc.IPW(propensity="C(time) + x + lag(level)", regime=0, censoring="1"),
        "level",
    ),
    "IPW, joint": (
        jc.IPW(propensity=JOINT, regime={"none": {"a": 0, "b": 0}}, censoring="1"),
        ["a", "b"],
    ),
    "IPW, per period": (
        jc.IPW(propensity=jc.Regression("x + lag(a)", per_period=True), regime=0, censoring="1"),
        "a",
    ),
    "MSM": (jc.MSM(**MSM), "a"),
    "MSM, truncated": (jc.MSM(**MSM, truncate=0.02), "a"),
    "MSM, phi3": (jc.MSM(**MSM, phi3=0.2), "a"),
    "MSM, dose": (
        jc.MSM(structural="C(time) + dose", propensity="C(time) + x", censoring="1"),
        "dose",
    ),
    "GFormula": (jc.GFormula(**MARKER), "a"),
    "GFormula, weighted": (
        jc.GFormula(**MARKER | {"outcome": "C(time) + x + a * v"}, **LOSS, among="v == 1"),
        "a",
    ),
    "GFormula, phi3": (jc.GFormula(**MARKER, **LOSS, phi3=0.2), "a"),
    "GFormula, laws": (jc.GFormula(covariates=LAWS, **HAZARD, **LOSS), "a"),
}


def errors_by_time(fit, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(problem, "FEW_TIMES", math.inf)
        return fit.curve().table[["estimate", "se", "band_lower"]]


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize(
    "name", [x if x == "IPW" else pytest.param(x, marks=pytest.mark.slow) for x in CASES]
)
def test_a_long_curve_takes_no_pass_for_each_time(monkeypatch, name):
    estimator, treatment = CASES[name]
    fit = estimator.fit(panel(treatment))
    fit = fit.predict(0) if isinstance(estimator, jc.MSM) else fit
    expected = errors_by_time(fit, monkeypatch)
    monkeypatch.setattr(paths, "by_time", None)
    assert expected["se"].nunique() > problem.FEW_TIMES
    np.testing.assert_allclose(fit.curve().table[list(expected)], expected, rtol=1e-7)


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_a_wrong_joint_pass_is_caught_by_its_check(monkeypatch):
    fit = jc.ITT(**LOSS).fit(panel(n=300))
    expected, calls = errors_by_time(fit, monkeypatch), []
    # A function from outside the package is traced afresh, and never stored as the real one.
    monkeypatch.setattr(paths, "by_products", lambda *x, way=paths.by_products: way(*x))
    monkeypatch.setattr(Products, "running_total", lambda self, reverse: calls.append(1) or self)
    np.testing.assert_allclose(fit.curve().table[list(expected)], expected, rtol=1e-7)
    assert calls


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_as_many_periods_as_subjects(monkeypatch):
    fit = jc.ITT(**LOSS).fit(panel(n=128, periods=128))
    assert fit._parts[0].problem.sampling.size == 128
    expected = errors_by_time(fit, monkeypatch)
    np.testing.assert_allclose(fit.curve().table[list(expected)], expected, 1e-7, 1e-10)
