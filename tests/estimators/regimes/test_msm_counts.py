import numpy as np
import pytest

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers

PAST = "x + I(lag(y) > 0)"
MODELS = {"propensity": PAST, "censoring": PAST}
SATURATED = "C(time) + C(time):a + I((time == 2) * lag(a))"
slow = pytest.mark.slow


@slow
@pytest.mark.parametrize(
    "options", [{}, {"eta": 0.3}, {"phi3": -0.1}, {"effect": "direct", "competing": SATURATED}]
)
def test_a_saturated_model_is_ipw(options):
    data = jc.simulate.exacerbation_trial(1000, periods=2, stopping=0.5, death=0.2).data()
    options = MODELS | {"censoring": SATURATED} | options  # IPW fits it on the followers alone
    weighted = jc.IPW(regime=0, **options).fit(data)
    predicted = jc.MSM(structural=SATURATED, **options).fit(data).predict(0)
    readings = [lambda fit: fit, lambda fit: fit.at(1), lambda fit: fit.ratio()]
    for read in [*readings, lambda fit: fit.rate()]:
        ours, theirs = (read(fit.sandwich()) for fit in (predicted, weighted))
        assert list(ours.params.index) == list(theirs.params.index)
        np.testing.assert_allclose(ours.params, theirs.params, rtol=1e-7)
        np.testing.assert_allclose(ours.se, theirs.se, rtol=1e-5)
    ours, theirs = (fit.rate_ratio() for fit in (predicted, weighted))  # the risk sets differ
    assert abs(ours.params - theirs.params).item() < 0.01 * theirs.se.item()


@slow
def test_with_no_weights_it_is_a_poisson_gee():
    api = pytest.importorskip("statsmodels.api")
    study = jc.simulate.exacerbation_trial(400, periods=3, loss=0)
    frame, roles = study.frame, {x: study.roles[x] for x in ("id", "time", "count", "competing")}
    data = jc.Panel(frame, treatment="a", **roles)
    fit = jc.MSM(structural="C(time) + a", propensity="1").fit(data)
    peer = api.GEE.from_formula("y ~ C(time) + a", "id", frame, family=api.families.Poisson()).fit()
    assert fit.params["beta[a]"] == pytest.approx(peer.params["a"], rel=1e-6)
    assert fit.sandwich().se["beta[a]"] == pytest.approx(peer.bse["a"], rel=1e-5)


@slow
def test_recovers_the_count_that_an_unweighted_regression_misses():
    study = jc.simulate.exacerbation_trial(10_000, periods=3, stopping=0.5)
    structural = "C(time) + a + lag(a)"
    fit = jc.MSM(structural=structural, **MODELS).fit(study.data())
    assert_recovers(fit.predict(0), study.truth)
    curve = fit.predict(0).curve().table.pivot(index="time", columns="parameter")
    errors = (curve["estimate"] - study.curves) / curve["se"]
    assert errors.abs().max().max() < 3.5
    assert "risk" not in str(fit).lower()
    naive = jc.MSM(structural=structural, propensity="1", censoring="1").fit(study.data())
    assert_biased(naive.predict(0), study.truth)


@slow
def test_a_period_with_no_event_and_a_subject_with_very_many():
    study = jc.simulate.exacerbation_trial(500, periods=3)
    frame = study.frame.assign(y=study.frame["y"] * (study.frame["time"] > 1))
    frame.loc[frame.query("time == 3 and y > 0 and a == 0").index[0], "y"] = 5000
    fit = jc.MSM(structural="C(time) + a", **MODELS | {"propensity": "x"})
    with pytest.warns(jc.DataWarning, match="Very few subjects carry"):
        predicted = fit.fit(jc.Panel(frame, **study.roles)).predict(0)
        assert predicted.at(1).params.abs().max() < 1e-7
    assert predicted.params["count[standard]"] > 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link": "logit"}, "log-linear model"),
        ({"structural": "a + lag(y)"}, "cannot use the outcome"),
        ({"repeated": True}, "is for a measured outcome"),
        ({"structural": None}, "needs structural="),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(jc.SpecificationError, match=message):
        estimator = jc.MSM(**{"structural": "C(time) + a", **MODELS, **changes})
        estimator.fit(jc.simulate.exacerbation_trial(100, periods=3).data())
