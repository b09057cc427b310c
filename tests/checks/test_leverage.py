"""Terms of an effect that a few subjects or clusters determine."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.unsolved import setups

N = 400
SITE = np.arange(N) // 20
HALF = np.arange(N) % 2


def study(a, cluster, layout, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"id": range(N), "site": SITE, "a": a * 1, "rare": (SITE < 3) * 1})
    frame = frame.assign(y=rng.normal(size=N), size=rng.normal(size=20)[SITE])
    frame = frame.assign(start=0.0, stop=rng.exponential(size=N), event=1)
    roles = {"treatment": "a", "cluster": cluster}
    if layout is jc.Panel:
        return jc.Panel(frame, outcome="y", **roles)
    return jc.Episodes(frame, id="id", start="start", stop="stop", event="event", **roles)


def cautions(estimator, a, cluster="site", seed=0):
    """What the estimator says as it builds its model, which needs no compiling."""
    layout = next(iter(estimator._builders)).layout
    (setup,) = setups(estimator, study(a, cluster, layout, seed))
    return " ".join(
        str(x) for x in setup.account.warnings if isinstance(x, jc.IdentificationWarning)
    )


def with_terms(terms):
    return [
        jc.SNMM(propensity="1", blip=terms),
        jc.SNDM(propensity="1", blip=terms),
        jc.MarginalLikelihood(blip=terms, outcome=terms),
        jc.SNFTM(propensity="1", blip=terms),
        jc.MSM(propensity="1", structural="a" if terms == "1" else f"a * {terms}"),
        jc.CoxMSM(propensity="1", structural="a" if terms == "1" else f"a * {terms}"),
    ]


@pytest.mark.parametrize("estimator", with_terms("1"), ids=repr)
def test_a_treatment_that_few_units_take_or_go_without(estimator):
    assert "clusters (such as that of subject" in cautions(estimator, SITE < 3)
    assert "clusters (such as that of subject" in cautions(estimator, SITE >= 3)
    with pytest.raises(jc.IdentificationError, match=r"subject \(subject 7\)"):
        cautions(estimator, np.arange(N) == 7, cluster=None)
    assert not cautions(estimator, SITE < 8)


@pytest.mark.parametrize("estimator", with_terms("rare"), ids=repr)
def test_a_modifier_that_few_clusters_have(estimator):
    assert "rests on 3 " in cautions(estimator, HALF)
    assert not cautions(estimator, HALF, cluster=None)


def test_a_normal_modifier_of_twenty_clusters_seldom_warns():
    estimator = jc.MSM(propensity="1", structural="a * size")
    assert sum(bool(cautions(estimator, HALF, seed=seed)) for seed in range(50)) <= 1
