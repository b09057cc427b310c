import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

HISTORY = "x + cum(x)"


@pytest.fixture(scope="module")
def trial():
    return jc.simulate.equivalence_trial(4000, stopping=0.5, loss=0.2, seed=1)


@pytest.fixture(scope="module")
def compliers(trial):
    return jc.ICE(outcome=HISTORY).fit(trial.data())


def wide(frame, *names):
    return [frame.pivot(index="id", columns="time", values=name).to_numpy(float) for name in names]


def test_matches_stacked_equations_on_a_trial_in_depression():
    """delicatessen 4.3."""
    data = jc.Panel(datasets.beat_the_blues().dropna(), **datasets.BLUES_ROLES)
    peer = {"estimate": [9.77422574, 13.7884941], "se": [1.25831433, 1.87532372]}
    assert_matches(jc.ICE(outcome="base + bdi").fit(data), ["mean[BtheB]", "mean[TAU]"], peer)


def test_one_period_is_standardisation():
    """delicatessen 4.3."""
    data = jc.Panel(datasets.nhefs(), outcome="wt82_71", treatment="qsmk")
    formula = f"qsmk + qsmk:smokeintensity + {datasets.NHEFS_CONFOUNDERS}"
    fit = jc.ICE(outcome=formula, regime={"smoke": 0, "quit": 1}).fit(data)
    labels = ["difference", "mean[quit]", "mean[smoke]"]
    peer = {"estimate": [3.518574, 5.178841, 1.660267], "se": [0.4778817, 0.4354643, 0.2191841]}
    assert_matches(fit, labels, peer)


def test_recovers_the_truth_that_per_protocol_misses(trial, compliers):
    assert_recovers(compliers, trial.truth)
    assert_biased(jc.PerProtocol(censoring="1").fit(trial.data()), trial.truth)
    assert "followed the regime so far" in " ".join(str(compliers).split())


def test_borrowing_is_more_precise(trial, compliers):
    fit = jc.ICE(outcome=f"{HISTORY} + a + cum(a)").fit(trial.data())
    assert_recovers(fit, trial.truth)
    assert fit.se["mean"] < compliers.se["mean"]
    assert "fitted on everyone" in " ".join(str(fit).split())


def test_compliers_need_nothing_after_they_leave(trial, compliers):
    frame = trial.frame
    after = frame.groupby("id")["a"].cumsum() > 1
    blanked = frame.assign(x=frame["x"].mask(after), a=frame["a"].mask(after))
    for changed in (frame[~after], blanked):
        fit = jc.ICE(outcome=HISTORY).fit(jc.Panel(changed, **trial.roles))
        assert_same(fit, compliers)


def test_redundant_terms_differ_by_period(trial, compliers):
    terms = compliers.nuisance["outcome"].index
    assert "cum(x) at time 0" not in terms
    assert "cum(x) at time 1" in terms
    assert_same(jc.ICE(outcome=f"C(time) + {HISTORY}").fit(trial.data()), compliers)


def test_sweep_is_the_normal_maximum_likelihood_estimate(trial):
    x, a, y = wide(trial.frame, "x", "a", "y")
    on = np.cumsum(a, axis=1) == 0
    values = np.column_stack([x[:, 0], np.where(on, np.column_stack([x[:, 1:], y[:, -1]]), np.nan)])
    count = (~np.isnan(values)).sum(axis=1)
    mean, covariance = np.nanmean(values, axis=0), np.diag(np.nanvar(values, axis=0))
    for _ in range(300):  # EM for a normal vector with monotone missing values
        filled, extra = values.copy(), np.zeros((5, 5))
        for k in range(1, 5):
            rows, slope = count == k, np.linalg.solve(covariance[:k, :k], covariance[:k, k:])
            filled[rows, k:] = mean[k:] + (values[rows, :k] - mean[:k]) @ slope
            extra[k:, k:] += rows.mean() * (covariance[k:, k:] - covariance[k:, :k] @ slope)
        mean, covariance = filled.mean(axis=0), np.cov(filled.T, bias=True) + extra
    fit = jc.ICE(outcome="x", sweep=True).fit(trial.data())
    assert fit.params["mean"] == pytest.approx(mean[-1], rel=1e-9)


def test_logit_with_censoring_weights_matches_stacked_equations():
    study = jc.simulate.sequential_study(500, periods=2, loss=0.25, seed=2)
    frame = study.frame.assign(y=(study.frame["y"] > 3).where(study.frame["y"].notna()) * 1.0)
    x, a, z, y = wide(frame, "x", "a", "z", "y")
    present, kept = ~np.isnan(x), ~np.isnan(np.column_stack([x[:, 1], y[:, 1]]))
    x, a, z, y = map(np.nan_to_num, (x, a, z, y))
    one = np.ones_like(x)

    def equations(theta):
        loss, taken, ruled = (np.stack(c, 2) for c in ([one, x], [one, z, x, a], [one, z, x, x]))
        staying = expit(loss @ theta[:2])
        weights, response = kept / staying.cumprod(axis=1), y[:, 1]
        result = [((present * (kept - staying))[:, :, None] * loss).sum(axis=1)]
        for m, beta in ((1, theta[2:6]), (0, theta[6:10])):
            residual = weights[:, m] * (response - expit(taken[:, m] @ beta))
            result.append(residual[:, None] * taken[:, m])
            response = expit(ruled[:, m] @ beta)
        return np.column_stack([*result, response - theta[10]])

    theta, se = stacked_sandwich(equations, np.zeros(11))
    estimator = jc.ICE(outcome="z + x + a", regime=lambda d: d["x"], link="logit", censoring="x")
    fit = estimator.fit(jc.Panel(frame, **study.roles))
    assert_matches(fit, ["mean"], {"estimate": theta[-1], "se": se[-1]})


def test_a_period_in_which_nobody_starts_a_permanent_treatment(trial):
    frame = trial.frame
    starts = (frame["time"] == 2) & (frame.groupby("id")["a"].cumsum() == 1)
    frame = frame[~frame["id"].isin(frame["id"][starts])]
    fit = jc.ICE(outcome="x + cum(x) + a + lag(a)").fit(jc.Panel(frame, **trial.roles))
    assert "lag(a) at time 2" not in fit.nuisance["outcome"].index
    assert fit.params["mean"] == pytest.approx(50, abs=2)


@given(scale=st.floats(1e-3, 1e4), shift=st.floats(-1e4, 1e4), seed=st.integers(0, 99))
def test_row_order_names_and_units_do_not_matter(trial, compliers, scale, shift, seed):
    frame = trial.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(x=frame["x"] * scale + shift, y=frame["y"] * scale + shift)
    frame = frame.rename(columns={"x": "the marker", "time": "C"})
    data = jc.Panel(frame, **{**trial.roles, "time": "C"})
    fit = jc.ICE(outcome="`the marker` + cum(`the marker`)").fit(data)
    assert (fit.params["mean"] - shift) / scale == pytest.approx(compliers.params["mean"], rel=1e-6)
    assert fit.se["mean"] / scale == pytest.approx(compliers.se["mean"], rel=1e-5)


def test_a_term_that_compliers_never_show_is_refused(trial):
    frame = trial.frame.assign(early=(trial.frame["a"] == 1) & (trial.frame["time"] == 0))
    with pytest.raises(
        jc.IdentificationError, match=r"at time 0.*say nothing about its term early"
    ):
        jc.ICE(outcome="x + early").fit(jc.Panel(frame, **trial.roles))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "logit"}, "from 0 to 1"),
        ({"link": "probit"}, "link='probit'"),
        ({"phi3": 0.1}, "Give censoring="),
        ({"outcome": jc.Regression("x", per_period=False), "sweep": True}, "sweep=True needs"),
        ({"outcome": jc.Regression("x", family="count")}, "family='count'"),
        ({"structural": "cum(a)"}, "use jc.MSM"),
        ({"regime": jc.MixedRegime(0, observed="1", h=0)}, "must use the treatment"),
    ],
)
def test_bad_input(trial, options, message):
    with pytest.raises(jc.DataError, match=message):
        jc.ICE(**{"outcome": "x", **options}).fit(trial.data())


def test_extrapolation_must_be_asked_for(trial):
    options = {"outcome": f"{HISTORY} + a + cum(a)", "regime": [1, 1, 1, 0]}
    with pytest.raises(jc.IdentificationError, match=r"nobody ever changes.*borrow=True"):
        jc.ICE(**options).fit(trial.data())
    with pytest.warns(jc.PositivityWarning, match="extrapolation"):
        fit = jc.ICE(**options, borrow=True).fit(trial.data())
    assert_recovers(fit, {"mean": 50 - 3 * 4})


def test_few_compliers_warn(trial):
    frame = trial.frame
    complete = frame["id"][(frame["a"] == 0) & frame["y"].notna()]
    frame = frame[~frame["id"].isin(complete[5:])]
    with (
        pytest.warns(jc.PositivityWarning, match="only 5 subjects at time 3"),
        pytest.warns(jc.DataWarning, match="Very few subjects carry"),
    ):
        jc.ICE(outcome=HISTORY).fit(jc.Panel(frame, **trial.roles))


@pytest.mark.slow
def test_a_thousand_periods():
    study = jc.simulate.equivalence_trial(500, periods=1000, stopping=0.4, loss=0.1)
    assert_recovers(jc.ICE(outcome=HISTORY).fit(study.data()), study.truth)


def test_a_rule_that_continues_a_treatment_that_never_stops():
    frame = jc.simulate.sequential_study(2000).frame
    frame = frame.assign(a=frame.groupby("id")["a"].cummax())
    data = jc.Panel(frame, id="id", time="time", treatment="a", outcome="y")

    def rule(rows):
        return np.maximum(rows["x"], rows.groupby("id")["a"].shift(fill_value=0))

    past = "x * lag(x) * lag(x, 2) * lag(a) * lag(a, 2)"
    regressed = jc.ICE(regime=rule, outcome=f"{past} * a").fit(data)
    followers = jc.ICE(regime=rule, outcome=past, borrow=False).fit(data)
    assert regressed.params["mean"] == pytest.approx(followers.params["mean"])
