"""The doubly robust risk on Episodes, in worlds whose hazards are far from proportional."""

import itertools
import math

import pandas as pd
import pytest

import jaxcausal as jc
from tests.truth.studies import assert_true, exact
from tests.truth.world import between

pytestmark = pytest.mark.slow
TIMES = (1, 2, 3)


def chance(seed, *key):
    return between(0.1, 0.3, seed, *key)


def treated(seed, x):
    return 2.5 * chance(seed, "a", x)


def endings(seed, x, a, effect, *, observed):
    """The law of the last time and of how it ends. What censors depends on the time alone."""
    left = 1.0
    for t, way in itertools.product(TIMES, ("event", "other", "censored")):
        censors = way == "censored" or (way == "other" and effect == "direct")
        hazard = observed * chance(seed, way, t) if censors else chance(seed, way, t, a, x)
        hazard = 1.0 if (t, way) == (TIMES[-1], "censored") else hazard
        yield t, way, left * hazard
        left *= 1 - hazard


def population(seed, effect):
    rows = [
        (x, a, t, way == "event", way == "other", (1 + x) * abs(1 - a - treated(seed, x)) * share)
        for x, a in itertools.product((0, 1), repeat=2)
        for t, way, share in endings(seed, x, a, effect, observed=True)
    ]
    frame = pd.DataFrame(rows, columns=["x", "a", "stop", "event", "other", "w"])
    roles = {"stop": "stop", "event": "event", "competing": "other", "treatment": "a"}
    return jc.Episodes(frame, **roles, weights="w")


@exact("DoublyRobust")
def test_a_wrong_cox_model_of_the_events(name, pick, draw):
    seed, effect, horizon = pick(*range(100)), pick("total", "direct"), pick(2, 3)
    regime, treats = pick(
        (1, lambda x: 1),
        (lambda frame: 1 - frame["x"], lambda x: 1 - x),
        (jc.RandomRegime({0: 0.25, 1: 0.75}), lambda x: 0.75),
    )
    keywords, tilt = pick(
        ({}, lambda x: 1),
        ({"among": "x == 1"}, lambda x: x),
        ({"among": "a == 1"}, lambda x: treated(seed, x)),
        ({"population": "overlap"}, lambda x: treated(seed, x) * (1 - treated(seed, x))),
    )

    def risk(x, a):
        law = endings(seed, x, a, effect, observed=False)
        return sum(share for t, way, share in law if way == "event" and t <= horizon)

    shares = {x: (1 + x) * tilt(x) for x in (0, 1)}
    truth = math.fsum(
        share * (treats(x) * risk(x, 1) + (1 - treats(x)) * risk(x, 0))
        for x, share in shares.items()
    )
    fit = getattr(jc, name)(
        regime=regime,
        propensity="x",
        outcome=pick("a + x", "x", "1"),
        censoring="1",
        horizon=horizon,
        effect=effect,
        **keywords,
    ).fit(population(seed, effect))
    assert_true(fit.params, {"risk": truth / sum(shares.values())})
