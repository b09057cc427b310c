"""Sensitivity curves are the fit at 0, and the truth at the true value."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc

slow = pytest.mark.slow
LOSS, TREATMENT = {"censoring": "x"}, {"propensity": "x + lag(a)", "regime": 0}


def panel(n, *, event, phi3=0.0, alpha3=0.0, periods=3):
    """Those who start treatment are lost more often. Gives the data, and the truth untreated."""
    random, time = np.random.default_rng(0), np.arange(periods)[None]
    (x, noise), chance = random.normal(size=(2, n, 1)), random.random((n, periods))

    def outcome(a):
        fails = event & (chance < expit(-1.7 + 0.6 * x + 0.8 * a))
        y = fails.any(1, keepdims=True) if event else x + noise - a.sum(1, keepdims=True)
        return y * 1.0, fails

    untreated, _ = outcome(0 * chance)
    a = np.cumsum(random.random(chance.shape) > expit(1.6 - 0.5 * x + alpha3 * untreated), 1) > 0
    y, fails = outcome(a)
    lost = random.random(chance.shape) > expit(2.2 + 0.3 * x - 1.2 * a + phi3 * y)
    ends = fails | lost
    seen = fails * 1.0 if event else np.where((time == periods - 1) & ~lost, y, np.nan)
    i, t = np.nonzero(np.cumsum(ends, 1) == ends)
    frame = pd.DataFrame({"id": i, "t": t, "x": x[i, 0], "a": a[i, t] * 1, "y": seen[i, t]})
    roles = {"event" if event else "outcome": "y"}
    return jc.Panel(frame, id="id", time="t", treatment="a", **roles), untreated.mean()


def episodes(n, *, phi3=0.0, alpha3=0.0):
    """The same in continuous time, for the risk by time 2, with staggered ends of follow-up."""
    random = np.random.default_rng(0)
    x = random.normal(size=n)
    untreated = random.exponential(np.exp(-0.6 * x) / 0.3)
    switch = random.exponential(np.exp(-0.5 * x + alpha3 * (untreated <= 2)) / 0.35)
    fails = np.where(switch < untreated, switch + 2.5 * (untreated - switch), untreated)
    wait = random.exponential(4 * np.exp(-0.3 * x + phi3 * (fails <= 2)))
    end = random.uniform(1, 5, n)
    stop = np.minimum.reduce([fails, np.minimum(wait, (wait + switch) / 2), end])
    each = pd.DataFrame(
        {"id": range(n), "x": x, "end": end, "stop": stop, "y": (fails == stop) * 1}
    )
    first = each.assign(
        start=0.0, a=0, stop=np.minimum(switch, stop), y=each["y"] * (switch > stop)
    )
    frame = pd.concat([first, each.assign(start=switch, a=1)[switch < stop]])
    roles = {"id": "id", "start": "start", "stop": "stop", "treatment": "a", "event": "y"}
    return jc.Episodes(frame, end="end", **roles), np.mean(untreated <= 2)


def assert_starts_at_the_fit(fit, **values):
    """Gives the curve's row for the first parameter at the `values`."""
    count = len(fit.params)
    table = fit.sensitivity(**{name: [0, x] for name, x in values.items()}).table
    np.testing.assert_allclose(table["estimate"][:count], fit.params, rtol=1e-7)
    np.testing.assert_allclose(table["se"][:count], fit.se, rtol=1e-6)
    return table.iloc[-count]


def assert_right(estimator, study, **values):
    data, truth = study
    found = assert_starts_at_the_fit(estimator.fit(data), **values)
    assert abs(found["estimate"] - truth) < 3 * found["se"]


def test_leavers_who_are_lost_more_often_do_not_bias_a_mean_near_0():
    data, truth = panel(3000, event=False)
    fit = jc.IPCW(propensity="x", censoring="x", phi3=1e-6).fit(data)
    assert abs(fit.params["mean"] - truth) < 3 * fit.se["mean"]


@slow
@pytest.mark.parametrize("event", [False, True])
def test_ipcw_under_both_parameters(event):
    values = {"alpha3": -0.6, "phi3": 0.7}
    assert_right(jc.IPCW(propensity="x", **LOSS), panel(8000, event=event, **values), **values)


@slow
@pytest.mark.parametrize("event", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPW(**TREATMENT, **LOSS),
        jc.TMLE(**TREATMENT, outcome="x", **LOSS),
        jc.GFormula(outcome="x", regime=0, **LOSS),
    ],
    ids=lambda x: type(x).__name__,
)
def test_the_estimators_of_a_regime_under_phi3(estimator, event):
    assert_right(estimator, panel(8000, event=event, phi3=0.7), phi3=0.7)


@slow
@pytest.mark.parametrize(
    ("estimator", "event"),
    [
        (jc.PerProtocol(**LOSS), False),
        (jc.SNMM(propensity="x", censoring="x * a"), False),
        (jc.MarginalLikelihood(outcome="x", **LOSS), False),
        (jc.IPCW(propensity="x", horizon=1, **LOSS), True),
        (jc.MSM(propensity="x + lag(a)", structural="cum(a)", censoring="x * a"), True),
    ],
)
def test_other_curves_start_at_their_fits(estimator, event):
    assert_starts_at_the_fit(estimator.fit(panel(1000, event=event)[0]), phi3=0.3)


@slow
def test_ipcw_in_continuous_time_under_both_parameters():
    values = {"alpha3": -1.0, "phi3": 1.0}
    estimator = jc.IPCW(propensity="x", timing="continuous", horizon=2, **LOSS)
    assert_right(estimator, episodes(4000, **values), **values)


@slow
@pytest.mark.parametrize("kind", [jc.CoxMSM, jc.SNFTM])
def test_models_of_survival_start_at_their_fits(kind):
    data = jc.simulate.survival_cohort(300, loss=0.2).data()
    assert_starts_at_the_fit(kind(propensity="x", **LOSS).fit(data), phi3=0.1)


@slow
def test_a_conditional_hazard_ratio_starts_at_its_fit():
    trial = jc.simulate.switching_trial(200)
    fit = jc.ITT(horizon=2).fit(jc.Episodes(trial.frame, **trial.roles | {"end": None}))
    assert_starts_at_the_fit(fit.hazard_ratio(covariates="risk"), phi3=-1)


@slow
def test_a_restricted_mean_has_no_jump():
    fit = jc.ITT(phi3=-1.0, censoring="C(t) + a").fit(panel(3000, event=True, periods=5)[0])
    for limit in (2.5, 3):
        areas = [fit.rmst(limit + x).params.item() for x in (-1e-4, 0, 1e-4)]
        assert ((np.diff(areas) > 0) & (np.diff(areas) < 1e-4)).all()


@slow
def test_the_guide_on_episodes_stands_in_for_a_covariate():
    data = jc.simulate.survival_cohort(300, loss=0.2).data()
    fit = jc.ITT(horizon=3, **LOSS).fit(data)
    value = fit.sensitivity_guide("phi3").covariates["value"].item()
    without = jc.ITT(horizon=3, censoring="1", phi3=value).fit(data)
    assert without.params["risk"] == pytest.approx(fit.params["risk"])


@slow
@pytest.mark.parametrize("event", [False, True])
def test_a_curve_has_no_gaps_where_most_subjects_leave(event):
    fit = jc.IPCW(propensity="x", **LOSS).fit(panel(1000, event=event, periods=10)[0])
    estimates = fit.sensitivity(alpha3=np.linspace(-0.5, 0.5, 11)).table["estimate"]
    assert (np.diff(estimates) < 0).all()
