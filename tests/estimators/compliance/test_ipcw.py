import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_covers,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

trial = jc.simulate.equivalence_trial
MODELS = {"propensity": "C(time) + x", "censoring": "x"}
IPCW = jc.IPCW(**MODELS)
SMALL = trial(200, loss=0.1)


def test_recovers_the_truth_where_the_naive_analyses_do_not():
    study = trial(8000, loss=0.15)
    assert_recovers(IPCW.fit(study.data()), study.truth)
    for naive in (jc.ITT(censoring="x"), jc.PerProtocol(censoring="x")):
        assert_biased(naive.fit(study.data()), study.truth[["difference"]])


@pytest.mark.slow
def test_recovers_the_truth_under_hidden_confounding_and_hidden_loss():
    study = trial(8000, loss=0.2, alpha3=0.04, phi3=0.05)
    assert_biased(jc.IPCW(**MODELS, alpha3=0, phi3=0).fit(study.data()), study.truth)
    assert_biased(jc.IPCW(**MODELS, alpha3=0.04, phi3=0).fit(study.data()), study.truth)
    assert_recovers(jc.IPCW(**MODELS, alpha3=0.04, phi3=0.05).fit(study.data()), study.truth)


@pytest.mark.slow
def test_loss_may_depend_on_the_harm_of_stopping():
    study = trial(30_000, stopping=0.5, loss=0.3, psi=-8, phi3=0.05)
    assert_recovers(jc.IPCW(**MODELS, phi3=0.05).fit(study.data()), study.truth)


def test_phi3_needs_no_later_rows_if_leavers_are_not_followed():
    study = trial(8000, stopping=0.5, loss=0.3, psi=0, phi3=0.05)
    frame = study.frame[study.frame.groupby("id")["a"].cumsum() <= 1]
    data = jc.Panel(frame.assign(y=frame["y"].where(frame["a"] == 0)), **study.roles)
    assert_biased(jc.IPCW(**MODELS, phi3=0).fit(data), study.truth)
    assert_recovers(jc.IPCW(**MODELS, phi3=0.05).fit(data), study.truth)


@pytest.mark.parametrize("alpha3", [None, 0.05])
def test_matches_the_stacked_equations(alpha3):
    study = trial(400, stopping=0.4, loss=0.2)
    wide = study.frame.pivot(index="id", columns="time")
    x, y, off = wide["x"].fillna(0).values, wide["y"][3].values, (wide["a"] == 1).values
    risk = wide["x"].notna().values & (off.cumsum(1) - off == 0)
    on = risk & ~off
    kept = np.column_stack([wide["x"].notna().values[:, 1:], ~np.isnan(y)])
    complete, y = on[:, -1] & kept[:, -1], np.nan_to_num(y)

    def equations(theta):
        usual = expit(theta[5] + theta[6] * x)
        stay = expit(theta[0] + theta[1] * x + (alpha3 or 0) * (y[:, None] - 50))
        seen = expit(theta[2] + theta[3] * x)
        weight = complete[:, None] / (stay * seen)[:, ::-1].cumprod(1)[:, ::-1]
        first = risk * (usual - on) + weight * (stay - usual)
        second = on * (kept - seen)
        sums = [(r * column).sum(1) for r in (first, second) for column in (1, x)]
        scores = [(risk * (on - usual) * column).sum(1) for column in (1, x)]
        return np.column_stack([*sums, weight[:, 0] * (y - theta[4]), *scores])

    theta, se = stacked_sandwich(equations, [2, 0.5, 3, 0.5, 50, 2, 0.5])
    fit = jc.IPCW(propensity="x", censoring="x", alpha3=alpha3).fit(study.data())
    assert_matches(fit, ["mean"], {"estimate": theta[4:5], "se": se[4:5]})
    censoring = fit.nuisance["censoring"]
    np.testing.assert_allclose(censoring[["estimate", "se"]].T, [theta[2:4], se[2:4]], rtol=1e-6)
    np.testing.assert_allclose(fit.nuisance["propensity"].loc["x"], [theta[1], se[1]], rtol=1e-6)


@pytest.mark.slow
def test_intervals_cover():
    assert_covers(lambda seed: IPCW.fit(trial(250, loss=0.1, seed=seed).data()), "difference", 0)


def test_dropout_from_a_trial_in_depression():
    """Stacked equations in delicatessen 4.3."""
    data = jc.Panel(datasets.beat_the_blues().dropna(), **datasets.BLUES_ROLES)
    peer = {"estimate": [9.09268117, 13.8571809], "se": [1.0321065, 1.84619737]}
    for model in ("C(month) * (base + bdi)", jc.Regression("base + bdi", per_period=True)):
        assert_matches(jc.IPCW(censoring=model).fit(data), ["mean[BtheB]", "mean[TAU]"], peer)


@pytest.mark.parametrize(
    ("value", "peer", "peer_se"), [(0, 2.586, 0.2007054), (0.1, 2.318307, 0.213986)]
)
def test_outcome_dependent_loss_in_nhefs(value, peer, peer_se):
    frame, model = datasets.nhefs(), "qsmk + sex + age + wt71"
    fit = jc.ITT(censoring=model, phi3=value).fit(jc.Panel(frame, outcome="wt82_71"))
    x = np.column_stack([np.ones(len(frame)), frame[model.split(" + ")]]).astype(float)
    x[:, 1:] = (x[:, 1:] - x[:, 1:].mean(0)) / x[:, 1:].std(0)
    seen, y = frame["wt82_71"].notna().values, frame["wt82_71"].fillna(0).values

    def equations(theta):
        stay, usual = expit(x @ theta[:5] + value * y), expit(x @ theta[6:])
        score = x * (usual - seen + seen * (stay - usual) / stay)[:, None]
        return np.column_stack([score, seen * (y - theta[5]) / stay, x * (seen - usual)[:, None]])

    theta, se = stacked_sandwich(equations, [3, 0, 0, 0, 0, 2.5, 3, 0, 0, 0, 0])
    assert_matches(fit, ["mean"], {"estimate": theta[5:6], "se": se[5:6]})
    # delicatessen 4.3 solves another equation for the same model, so the two differ by chance.
    assert fit.params["mean"] == pytest.approx(peer, abs=peer_se / 10)
    assert fit.se["mean"] == pytest.approx(peer_se, rel=0.02)
    data = jc.Panel(frame.assign(a=frame["wt82_71"].isna()), outcome="wt82_71", treatment="a")
    assert_same(jc.IPCW(propensity=model, alpha3=value).fit(data), fit)


@given(st.integers(0, 2**31), st.floats(1e-4, 1e6), st.floats(-1e6, 1e6))
@pytest.mark.slow
def test_row_order_names_and_units_do_not_matter(seed, unit, origin):
    frame = SMALL.frame.sample(frac=1, random_state=seed).rename(columns={"x": "C"})
    frame = frame.assign(C=unit * frame["C"] + origin * unit, y=unit * (frame["y"] + origin))
    estimator = jc.IPCW(propensity="C(time) + C", censoring="C", alpha3=0.03 / unit)
    moved = estimator.fit(jc.Panel(frame, **SMALL.roles))
    fit = jc.IPCW(**MODELS, alpha3=0.03).fit(SMALL.data())
    np.testing.assert_allclose(moved.params["difference"] / unit, fit.params["difference"], 1e-6)
    np.testing.assert_allclose(moved.se / unit, fit.se, rtol=1e-6)


def test_redundant_columns_and_squares_in_the_millions_are_ordinary():
    frame = SMALL.frame.assign(big=3e6 + 10 * SMALL.frame["x"], one=1, twice=2 * SMALL.frame["x"])
    data = jc.Panel(frame, **SMALL.roles)
    awkward = jc.IPCW(propensity="big + I(big**2) + one + twice", censoring="x").fit(data)
    plain = jc.IPCW(propensity="x + I(x**2)", censoring="x").fit(data)
    assert_same(awkward, plain, 1e-5)
    assert list(awkward.nuisance["propensity"].loc["new"].index) == [
        "Intercept",
        "big",
        "I(big ** 2)",
    ]


@pytest.mark.slow
def test_a_period_in_which_nobody_leaves_changes_nothing():
    frame = SMALL.frame.assign(period=SMALL.frame["time"].astype(str) + "th")
    first = frame[frame["time"] == 0].assign(time=-1, a=0, y=np.nan, period="before")
    longer = jc.Panel(frame.merge(first, how="outer"), **SMALL.roles)
    fit = jc.IPCW(propensity="C(time) + x", censoring="C(time) + x").fit(SMALL.data())
    for period in ("C(time)", "period"):  # known to be the time, or just another factor
        formula = f"{period} + x"
        assert_same(jc.IPCW(propensity=formula, censoring=formula).fit(longer), fit)
    pooled = jc.IPCW(propensity="x", censoring="C(time) + x")
    # A pooled model needs evidence that the period is certain: about 7 leavers are expected in it
    # in the new arm, and none could be chance, but 21 are expected in three copies of the study.
    tripled = (
        jc.Panel(pd.concat([x.assign(id=x["id"] * 3 + i) for i in range(3)]), **SMALL.roles)
        for x in (frame.merge(first, how="outer"), frame)
    )
    assert_same(*map(pooled.fit, tripled))


def test_separation_is_refused_and_names_the_column():
    frame = SMALL.frame.assign(toxic=SMALL.frame["a"] * (SMALL.frame["id"] % 3 == 0))
    with pytest.raises(jc.IdentificationError, match=r"through toxic.*subject \d+"):
        jc.IPCW(propensity="C(time) + x + toxic", censoring="x").fit(jc.Panel(frame, **SMALL.roles))
    with pytest.raises(jc.IdentificationError, match="through toxic"):
        jc.IPCW(propensity="C(time) + x + toxic", censoring="x", alpha3=0).fit(
            jc.Panel(frame, **SMALL.roles)
        )


@pytest.mark.slow
def test_alpha3_does_not_lift_the_refusal_of_weights_that_leave_subjects_out():
    x = np.random.default_rng(0).normal(size=20_000)
    frame = pd.DataFrame({"x": x, "a": (x > 0.5) | (np.arange(len(x)) % 2 == 0), "y": x})
    data = jc.Panel(frame.assign(z=(x > 0.5) + 0.1 * x), outcome="y", treatment="a")
    for alpha3 in (None, 0, 0.1):
        with pytest.raises(jc.IdentificationError):
            jc.IPCW(propensity="z", alpha3=alpha3).fit(data)


def test_regimes_are_compared_on_the_same_subjects():
    study = trial(2000, stopping=0.7, periods=2, resuming=0.3)
    regimes = {"on": 0, "late": [0, 1], "late too": lambda df: df["time"]}
    fit = jc.IPCW(propensity="C(time) * x", regime=regimes).fit(study.data())
    assert_recovers(fit, {"mean[on]": 50, "mean[late]": 46, "difference[late]": -4})
    assert fit.cov.loc["mean[late]", "mean[late too]"] == pytest.approx(fit.se["mean[late]"] ** 2)


@pytest.mark.slow
def test_a_curve_has_a_root_throughout_when_loss_follows_the_latest_outcome():
    frame = jc.simulate.dropout_trial(80, seed=2).frame.dropna(subset="y")
    roles = {"outcome": "y", "id": "id", "time": "visit", "arm": "arm"}
    fit = jc.ITT(censoring="C(visit) + y + base").fit(jc.Panel(frame, **roles, gaps="censor"))
    spread = frame.query("visit == 4")["y"].std()
    assert fit.sensitivity(phi3=np.array([-1, -0.5, 1]) / spread).failed.empty
