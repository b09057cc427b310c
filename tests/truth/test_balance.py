"""Saturated weights balance the covariate exactly, and give the true mean by hand."""

import numpy as np

import jaxcausal as jc
from tests.truth.studies import EXACT, assert_true, exact, studies
from tests.truth.test_regimes import truths_of
from tests.truth.world import static


@exact("IPW")
def test_weights_and_balance(name, pick, draw):
    allowed = {"arms": [1], "levels": [2], "phi3": [0.0], "never_stops": [False], "loss": [()]}
    study = draw(studies(["long"], outcome=["measured"], **allowed))
    among, regimes = pick(None, "a == 1"), {"never": 0, "always": 1}
    keywords = {"horizon": study.horizon} if study.world.periods > 1 else {}
    data = study.data()
    fit = jc.IPW(regime=regimes, propensity=study.past, among=among, **keywords).fit(data)

    table = fit.baseline_table(["x"]).loc["x"]
    assert abs(table["smd_after"]) < EXACT < abs(table["smd_before"])

    rows = fit.weights().query(f"time == {study.horizon}").merge(data._frame[["id", "time", "y"]])
    means = {
        f"mean[{x}]": np.average(own["y"], weights=own["weight"])
        for x, own in rows.groupby("regime")
    }
    rules = {x: static([level] * study.world.periods) for x, level in regimes.items()}
    truths = truths_of(study, rules, among)
    assert_true(means, {label: truths[label] for label in means})
