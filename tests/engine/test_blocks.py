"""A program gives the same in blocks as on whole arrays, and holds no whole array of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.engine import compilation, devices
from jaxcausal.engine.blocks import in_blocks
from jaxcausal.engine.runtime import computing
from validation.cases import CASES

N, T = 1280, 5
GENERATOR = np.random.default_rng(0)
X, COLUMNS = GENERATOR.normal(size=(N, T)), GENERATOR.normal(size=(3, N, T))


def newton(x, columns):
    def step(state):
        p = jax.nn.sigmoid(jnp.tensordot(state[0], columns, 1))
        gram = jnp.tensordot(columns * p * (1 - p), columns, ((1, 2), (1, 2)))
        change = jnp.linalg.solve(gram, jnp.tensordot(columns, (x > 0) - p, 2))
        return state[0] + change, jnp.abs(change).max()

    return jax.lax.while_loop(lambda state: state[1] > 1e-9, step, (jnp.zeros(3), 1.0))[0]


def by_period(x, columns):
    scale = jnp.exp(x).sum(axis=1)
    return jax.lax.scan(lambda c, own: (c * own + scale, c @ scale), x[:, 0], x.T, reverse=True)


def influence(x, columns):
    def risk(w):
        weights = (w / w.sum())[:, None] * jnp.exp(jnp.cumsum(columns[0] / 9, axis=1))
        return jnp.prod(1 - (weights * (x > 1)).sum(axis=0) / weights.sum(axis=0))

    return jax.value_and_grad(risk)(jnp.ones(N))


doubled = jax.custom_vjp(lambda x: 2 * x)
doubled.defvjp(lambda x: (2 * x, None), lambda _, slope: (2 * slope,))

PROGRAMS = {
    "totals of totals": lambda x, c: ((x - x.mean(axis=0)) ** 2).sum(axis=0),
    "each reduction": lambda x, c: (x.max(), c.min(1), (x > 3).any(0), (x < 3).all(0), x.argmax(0)),
    "along the periods": lambda x, c: (
        jnp.cumprod(x, axis=1),
        jax.lax.cumsum(c, 2, reverse=True),
        jnp.pad(x[:, 1:], ((0, 0), (0, 1))),
        jnp.concatenate([x, c[1]], axis=1),
        jnp.stack([x, x]).argmax(axis=2),
    ),
    "along the subjects": lambda x, c: (
        jnp.cumsum(2 * x, axis=0),
        jnp.sort(x, axis=0)[::-1],
        jnp.roll(x + 1, 1, axis=0),
        x * jnp.arange(N)[:, None],
        jax.lax.pad(x + 1, 0.0, ((1, -1, 0), (0, 0, 0))),
        jnp.exp(x)[jnp.argsort(x[:, 0])],
    ),
    "some of the subjects": lambda x, c: (jnp.exp(x)[:80].sum(0), (2 * c)[:, 7:1100:3], x[256:]),
    "cut from a longer axis": lambda x, c: (
        (longer := jnp.append(0.0, x[:, 0]))[1:] * x[:, 1],
        (jax.lax.dynamic_slice(longer, (1,), (N,)) * x[:, 1])[:-1],
        jnp.split(longer, [1])[1] @ x,
    ),
    "reshaped": lambda x, c: (x.reshape(T, N) * x.T, (x + 1).ravel().sum(), x.reshape(N, 1, T)),
    "products": lambda x, c: (x.T @ x, jnp.einsum("kit,it->ik", c, x), (x @ x.T).sum(axis=0)),
    "a loop": newton,
    "a batch of loops": lambda x, c: jax.vmap(lambda s: newton(x + s, c + s))(jnp.arange(3.0)),
    "a loop over periods": by_period,
    "a branch": lambda x, c: jax.lax.cond(x.sum() > 0, jnp.exp, lambda y: y - y.mean(), 2 * x),
    "a derivative": influence,
    "a user's own rules": lambda x, c: (
        jax.grad(lambda y: jax.checkpoint(jnp.sin)(y).sum())(x),
        doubled(x).sum(axis=0),
        jnp.linalg.solve(x.T @ x, x.T),
    ),
}


@pytest.mark.parametrize("program", PROGRAMS.values(), ids=PROGRAMS)
def test_a_program_is_the_same_in_blocks(program):
    with computing():
        found, expected = (jax.jit(f)(X, COLUMNS) for f in (in_blocks(program, 64 * T), program))
    for own, whole in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert (own.shape, own.dtype) == (whole.shape, whole.dtype)
        np.testing.assert_allclose(own, whole, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("program", [newton, influence])
def test_its_working_memory_is_less_than_one_whole_array(program):
    x, columns = (jax.ShapeDtypeStruct((*x, N, 200), float) for x in ((), (3,)))
    with computing():
        code = jax.jit(in_blocks(program, 1600)).lower(x, columns).compile()
    assert code.memory_analysis().temp_size_in_bytes < 2 * N * 200


@pytest.fixture
def as_if_large(monkeypatch):
    """Call it, and from then on every model is solved in blocks, from a pilot's start."""

    def start():
        monkeypatch.setattr(devices, "LARGE_CELLS", 0)
        monkeypatch.setattr(devices, "CPU_BLOCK_CELLS", 256)
        monkeypatch.setattr("jaxcausal.engine.rooms.MOST_CELLS", 0)
        monkeypatch.setattr(compilation, "_held", type(compilation._held)())
        monkeypatch.setattr(compilation, "_folder", lambda: None)

    return start


@pytest.mark.slow
def test_risks_their_curve_and_their_bootstrap_are_the_same_in_blocks(as_if_large):
    frame = jc.simulate.event_study(1000, periods=10, loss=0.2).frame
    rare = (frame["id"] % 20 == 0) & ((frame["id"] > 64) | (frame["a"] == 0))  # separates a pilot
    data = jc.Panel(frame.assign(rare=rare), id="id", time="time", treatment="a", event="y")
    estimator = jc.IPW(propensity="x + rare + lag(a)", censoring="x", regime={"a": 0, "b": 0})

    def tables():
        fit = estimator.fit(data)
        weights, balance = fit.diagnostics().weights, fit.diagnostics().balance
        return (
            weights,
            balance,
            fit.summary(),
            fit.curve().table,
            fit.bootstrap(5, progress=False).draws,
        )

    whole = tables()
    as_if_large()
    for own, expected in zip(tables(), whole, strict=True):
        pd.testing.assert_frame_equal(own, expected, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_every_estimator_is_the_same_in_blocks(case, as_if_large):
    data, result = case.study(2000, seed=0).data(), case.result or (lambda fit: fit)
    whole = result(case.estimator.fit(data)).summary()
    as_if_large()
    pd.testing.assert_frame_equal(result(case.estimator.fit(data)).summary(), whole, rtol=1e-6)
