"""Mean counts by iterated regressions: alone, augmented, targeted and learned."""

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import jaxcausal as jc

slow = pytest.mark.slow
STUDY = jc.simulate.exacerbation_trial(300, periods=3, loss=0.3, death=0.2)
RAGGED = STUDY.frame.dropna(subset="y")  # those who are lost have no row in that period
RIGHT = "x + I(lag(y) > 0)"


def panel(frame=RAGGED, **roles):
    return jc.Panel(frame, **STUDY.roles | roles)


def assert_same(found, expected):
    found, expected = (x.sandwich().summary()[["estimate", "se"]] for x in (found, expected))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


@slow
@pytest.mark.parametrize("effect", ["total", "direct"])
@pytest.mark.parametrize("frame", [RAGGED, STUDY.frame], ids=["rows stop", "blank counts"])
def test_with_no_terms_it_is_the_estimator_of_ghosh_and_lin(frame, effect):
    """So the last events of a subject who is then censored are not lost."""
    found = jc.ICE(outcome="1", censoring="1", effect=effect).fit(panel(frame))
    expected = jc.PerProtocol(effect=effect).fit(panel(frame))
    assert_same(found, expected)
    assert_same(found.at(2), expected.at(2))
    assert_same(found.rate(), expected.rate())
    columns = ["estimate", "se"]
    np.testing.assert_allclose(*(x.sandwich().curve().table[columns] for x in (found, expected)))


@slow
@pytest.mark.parametrize("name", ["ICE", "DoublyRobust", "TMLE"])
def test_saturated_regressions_agree_with_saturated_weights(name):
    past = "C(time) * x * lag(x) * lag(x, 2)"
    data = panel(jc.simulate.exacerbation_trial(1500, periods=3, loss=0, death=0.2).frame)
    keywords = {} if name == "ICE" else {"propensity": "x"}
    found = getattr(jc, name)(outcome="x * lag(x) * lag(x, 2)", **keywords).fit(data)
    expected = jc.IPW(propensity=past).fit(data)
    assert_same(found, expected)
    assert_same(found.rate(), expected.rate())
    assert_same(found.rate(2), expected.rate(2))
    np.testing.assert_allclose(found.rate_ratio().params, expected.rate_ratio().params, rtol=0.01)


def poisson(x, y, rows):
    """The predictions for everyone, by Newton's method on these rows."""
    beta = np.zeros(x.shape[1])
    for _ in range(40):
        mean = np.exp(x[rows] @ beta)
        step = np.linalg.lstsq((x[rows].T * mean) @ x[rows], x[rows].T @ (y[rows] - mean))[0]
        beta += step / max(1, abs(step).max())
    return np.exp(x @ beta)


def test_it_matches_poisson_regressions_done_by_hand():
    study = jc.simulate.exacerbation_trial(300, periods=3, loss=0, death=0.2)
    frame = study.frame.query("arm == 'new'")
    x, a, y = (frame.pivot(index="id", columns="time", values=name).to_numpy() for name in "xay")
    later, before = np.zeros(len(y)), np.pad(y, ((0, 0), (1, 0)))
    for t in (2, 1, 0):
        terms = np.nan_to_num(np.column_stack([np.ones(len(y)), x[:, t], before[:, t]]))
        later = poisson(terms, y[:, t] + later, a[:, t] == 0) * ~np.isnan(y[:, t])
    fit = jc.ICE(outcome="x + lag(y)").fit(panel(frame, arm=None, control=None))
    np.testing.assert_allclose(fit.params["count"], later.mean())
    assert "log-linear" in str(fit)
    assert "risk " not in str(fit).replace("risk set", "")


@slow
@pytest.mark.parametrize("name", ["DoublyRobust", "TMLE"])
@pytest.mark.parametrize("effect", ["total", "direct"])
def test_either_model_may_be_wrong_but_not_both(name, effect):
    """With no frailty the marker holds all that the past says of later events."""
    study = jc.simulate.exacerbation_trial(20000, periods=3, stopping=0.5, frailty=0, effect=effect)
    data, direct = study.data(), {"competing": "x + a"} if effect == "direct" else {}

    def errors(outcome, propensity):
        keywords = {"outcome": outcome, "propensity": propensity, "censoring": RIGHT, **direct}
        fit = getattr(jc, name)(effect=effect, **keywords).fit(data)
        return ((fit.params - study.truth) / fit.se).drop("difference").abs()

    assert errors("x", "1").max() < 3
    assert errors("1", RIGHT).max() < 3
    assert errors("1", "1").min() > 6


@slow
@pytest.mark.parametrize("name", ["DoublyRobust", "TMLE"])
def test_a_learner_may_stand_for_the_regressions(name):
    study = jc.simulate.exacerbation_trial(4000, periods=3, stopping=0.5, death=0.2)
    learner = jc.Learner(DecisionTreeRegressor(min_samples_leaf=50), "x + lag(y)")
    fit = getattr(jc, name)(outcome=learner, propensity=RIGHT, censoring=RIGHT).fit(study.data())
    assert (abs(fit.params - study.truth) < 3 * fit.se).all()
    assert (abs(fit.at(2).params - study.curves.loc[2]) < 3 * fit.at(2).se).all()
    with pytest.raises(jc.SpecificationError, match="a rate needs their risk too"):
        fit.rate()


@slow
@pytest.mark.parametrize("name", ["ICE", "DoublyRobust", "TMLE"])
def test_periods_may_share_their_slopes(name):
    keywords = {"censoring": "1"} | ({} if name == "ICE" else {"propensity": "C(time)"})
    shared = jc.Regression("C(time)", family="count", per_period=False)
    expected = jc.PerProtocol().fit(panel())
    found = getattr(jc, name)(outcome=shared, **keywords).fit(panel())
    assert_same(found, expected)
    assert_same(found.rate(), expected.rate())


@slow
@pytest.mark.parametrize("name", ["DoublyRobust", "TMLE"])
def test_huge_counts_scale_the_estimates_and_none_give_zero(name):
    estimator = getattr(jc, name)(outcome="x", propensity="x", censoring="x")
    fit, huge = (estimator.fit(panel(RAGGED.assign(y=k * RAGGED["y"]))) for k in (1, 10**7))
    np.testing.assert_allclose(huge.params, 1e7 * fit.params, rtol=1e-7)
    np.testing.assert_allclose(huge.se, 1e7 * fit.se, rtol=1e-6)
    none = estimator.fit(panel(RAGGED.assign(y=RAGGED["y"] * (RAGGED["arm"] == "standard"))))
    lower, upper = none.conf_int().loc["count[new]"]
    assert lower <= 1e-9
    assert 0.01 < upper < 0.05


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (jc.ICE(outcome="x", censoring="x", link="logit"), "link='log', or leave it out"),
        (jc.ICE(outcome=jc.Regression("x", family="binary"), censoring="x"), "link='log' alone"),
        (jc.ICE(outcome="x + y", censoring="x"), r"write lag\(y\)"),
        (jc.TMLE(outcome="x", propensity="x", censoring="x", range=(0, 9)), "A count needs none"),
    ],
)
def test_what_does_not_suit_a_count_is_refused(estimator, message):
    with pytest.raises(jc.SpecificationError, match=message):
        estimator.fit(panel())


def test_the_log_link_is_for_a_count():
    with pytest.raises(jc.SpecificationError, match="which have no count="):
        jc.ICE(outcome="x", link="log").fit(jc.simulate.event_study(100).data())
