import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from tests import seeded
from tests.assertions import assert_matches, assert_recovers, assert_same

STUDY = jc.simulate.decision_study(400)  # that of the common checks, so they share a program
MODEL = jc.OptimalRegime(blip="1 + x", propensity="x")
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(STUDY.data())


def test_matches_stacked_equations():
    """delicatessen 4.3, on the equations that give the estimates of DTRreg 2.4."""
    data = jc.Panel.from_wide(seeded.two_stages(), varying=["X", "A"], outcome="Y", treatment="A")
    outcome = ["X", "X + lag(X) * lag(A)"]
    fit = jc.OptimalRegime(blip="1 + X", propensity="X", outcome=outcome, better="higher").fit(data)
    labels = ["mean", "psi[1, Intercept]", "psi[1, X]", "psi[2, Intercept]", "psi[2, X]"]
    peer = {
        "estimate": [3.11448153, 1.83835898, 2.04272292, 1.03278168, 1.94843636],
        "se": [0.180228236, 0.189692557, 0.186210175, 0.084111062, 0.0780066941],
    }
    assert_matches(fit, labels, peer)
    shares = fit.recommend(data).groupby("time")["recommended"].mean()
    np.testing.assert_allclose(shares, [0.805, 0.758333333])
    assert "At time 1, give A = 1 if X > -0.9, and otherwise A = 0." in str(fit.regime)
    assert "at time 2, 76% get the treatment" in " ".join(str(fit).split())


@slow
@pytest.mark.parametrize("keywords", [{}, {"propensity": jc.Regression("x", per_period=False)}])
def test_recovers_the_truth_that_regression_misses(keywords):
    study = jc.simulate.decision_study(30_000, periods=3, loss=0.2)
    fit = dataclasses.replace(MODEL, censoring="x", **keywords).fit(study.data())
    assert_recovers(fit, study.truth)
    wide = study.frame.set_index(["id", "time"]).unstack().dropna(subset=[("y", 2)])
    columns = np.c_[np.ones(len(wide)), wide["a"], wide["x"], wide["a"] * wide["x"]]
    naive = np.linalg.lstsq(columns, wide["y"][2], rcond=None)[0][1]
    assert abs(naive - 0.5) > 5 * fit.se["psi[0, Intercept]"]


def test_recommendations_for_new_subjects(fit):
    new = pd.DataFrame({"id": ["b", "a", "a"], "time": [0, 1, 0], "x": [-3.0, 0.5, 2.0]}, [7, 7, 5])
    before, table = new.copy(), fit.recommend(new)
    pd.testing.assert_frame_equal(new, before)
    assert list(table.index) == [7, 7, 5] and list(table["recommended"]) == [0, 1, 1]
    blip = fit.sandwich().contrast(lambda p: p["psi[1, Intercept]"] + 0.5 * p["psi[1, x]"])
    np.testing.assert_allclose(
        table.iloc[1][["blip", "se"]].astype(float), [*blip.params, *blip.se]
    )
    for rows, message in (
        (new.drop(columns="x"), "'x'"),
        (new.assign(x=np.nan), "missing for subject a"),
        (new.assign(time=[0, 2, 0]), "no decision for subject a, time 2"),
        (new.drop(columns="time"), "time='time' is not a column"),
        (new.assign(time=0), "duplicate rows"),
    ):
        with pytest.raises(jc.DataError, match=message):
            fit.recommend(rows)


@slow
def test_a_rule_that_reads_the_past_needs_it():
    fit = dataclasses.replace(MODEL, blip="1 + x + lag(a)", outcome="x").fit(STUDY.data())
    assert "psi[1, lag(a)]" in fit.params and "psi[0, lag(a)]" not in fit.params
    first = pd.DataFrame({"id": [1], "time": [0], "x": [1.0]})
    assert fit.recommend(first)["recommended"].item() == 1
    with pytest.raises(jc.DataError, match="each earlier period"):
        fit.recommend(first.assign(time=1, a=0))
    with pytest.raises(jc.DataError, match="needs column 'a'"):
        fit.recommend(pd.concat([first, first.assign(time=1)]))


@slow
@pytest.mark.parametrize(
    "estimator",
    [
        jc.IPW(propensity="x"),
        jc.TMLE(propensity="x", outcome="cum(x) + x * a"),
        jc.GFormula(covariates={"x": "lag(a)"}, outcome="cum(x) + cum(a)", simulations=1000),
    ],
    ids=["IPW", "TMLE", "GFormula"],
)
@pytest.mark.filterwarnings("ignore::jaxcausal.ModelWarning")
def test_the_rule_is_a_regime_for_other_estimators(fit, estimator):
    data, psi = jc.simulate.decision_study(3000, seed=1).data(), fit.params.to_numpy()

    def by_hand(df):
        return (psi[1 + 2 * df["time"]] + psi[2 + 2 * df["time"]] * df["x"] > 0) * 1

    rule = pickle.loads(pickle.dumps(fit.regime))
    found, expected = (dataclasses.replace(estimator, regime=x).fit(data) for x in (rule, by_hand))
    assert_same(found, expected)
    assert "estimated from data" in " ".join(str(found).split())
    if not isinstance(estimator, jc.GFormula):  # whose outcome model is wrong
        assert_recovers(found, {"mean": 10.0})


@given(st.floats(0.1, 100), st.floats(-1000, 1000))
def test_a_lower_outcome_may_be_the_better(fit, factor, origin):
    frame = STUDY.frame.assign(y=origin - factor * STUDY.frame["y"])
    other = dataclasses.replace(MODEL, better="lower").fit(jc.Panel(frame, **STUDY.roles))
    np.testing.assert_allclose(other.params, origin * np.eye(5)[0] - factor * fit.params, atol=1e-6)
    np.testing.assert_array_equal(other.regime(STUDY.frame), fit.regime(STUDY.frame))
    assert str(other.regime) == str(fit.regime)


def test_the_units_of_time_and_covariates_do_not_matter(fit):
    frame = STUDY.frame.assign(x=5 - STUDY.frame["x"] / 1000, time=7 + 30 * STUDY.frame["time"])
    other = MODEL.fit(jc.Panel(frame, **STUDY.roles))
    assert other.params["psi[37, x]"] == pytest.approx(-1000 * fit.params["psi[1, x]"])
    np.testing.assert_allclose(other.summary().loc["mean"], fit.summary().loc["mean"])
    columns = ["blip", "se", "recommended"]
    np.testing.assert_allclose(
        other.recommend(frame)[columns], fit.recommend(STUDY.frame)[columns], 1e-5
    )


def test_adherence_is_recommended_as_it_is_recorded(fit):
    frame = STUDY.frame.assign(on=1 - STUDY.frame["a"]).drop(columns="a")
    other = MODEL.fit(jc.Panel(frame, **{**STUDY.roles, "treatment": None}, adherence="on"))
    assert_same(other, fit)
    assert (other.recommend(frame)["recommended"] == 1 - fit.regime(STUDY.frame)).all()
    assert "give on = 0 if x >" in str(other.regime)


@slow
def test_blips_near_zero_warn_and_get_a_wider_interval(fit):
    with pytest.warns(jc.IdentificationWarning, match="cannot be told from 0"):
        tied = MODEL.fit(jc.simulate.decision_study(400, psi=(0, 0)).data())
    widths = []
    for each in (fit, tied):
        found, (lower, upper) = each.confidence_set(), each.sandwich().conf_int().loc["mean"]
        assert (
            found.parameter == "mean" and found.lower < lower < upper < found.upper and 10 in found
        )
        widths.append((found.upper - found.lower) / (upper - lower))
        inside = found.table["value"].between(found.lower, found.upper)
        assert ((found.table["z"].abs() <= found.threshold) == inside).mean() > 0.98
    assert widths[0] < widths[1]
    assert tuple(tied.conf_int().loc["mean"]) == (found.lower, found.upper)
    assert tied.equivalence((found.lower, np.inf), "mean").p_non_inferior == pytest.approx(0.025)


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.IdentificationWarning")
def test_the_interval_holds_where_walds_fails():
    covered = []
    for seed in range(100):
        fit = MODEL.fit(jc.simulate.decision_study(400, periods=4, psi=(0, 0), seed=seed).data())
        lower, upper = fit.sandwich().conf_int().loc["mean"]
        covered.append([lower <= 10 <= upper, 10 in fit.confidence_set(draws=40)])
    wald, projection = np.mean(covered, axis=0)
    assert wald < 0.85 and projection >= 0.95


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.IdentificationWarning")
def test_a_treatment_that_never_stops_and_a_design_that_allows_one_choice():
    generator, n = np.random.default_rng(0), 20_000
    x = generator.normal(size=(n, 2))
    chance = np.c_[np.full(n, 0.4), np.where(x[:, 1] > 1, 0.0, 0.5)]
    a = (generator.random((n, 2)) < chance) * 1
    a[:, 1] |= a[:, 0]
    chance[a[:, 0] == 1, 1] = 1
    late = (1 - a[:, 0]) * a[:, 1] * (1 + x[:, 1])
    y = x.sum(axis=1) + a[:, 0] * 2 * x[:, 0] + late + generator.normal(size=n)
    frame = pd.DataFrame({"id": np.repeat(range(n), 2), "time": np.tile([0, 1], n)})
    frame = frame.assign(x=x.ravel(), a=a.ravel(), p=chance.ravel(), y=np.c_[y * np.nan, y].ravel())
    frame["design"] = np.where(frame["time"] == 0, 0.4, 0.5 * (frame["x"] <= 1))
    frame["design"] = frame["design"].mask(frame["p"] == 1, 1.0)
    data = jc.Panel(frame, **STUDY.roles)
    fit = dataclasses.replace(MODEL, propensity=jc.Known("design")).fit(data)
    waiting = 0.6826895  # the mean of (1 + x) where x lies between -1 and 1
    truth = {"psi[0, Intercept]": -waiting, "psi[0, x]": 2, "psi[1, Intercept]": 1, "psi[1, x]": 1}
    assert_recovers(fit, truth | {"mean": np.maximum(2 * x[:, 0], waiting).mean()})
    table = fit.recommend(frame)
    forced = frame["p"].isin([0, 1])
    assert (table["recommended"] == frame["p"])[forced].all() and (
        table["blip"].isna() == forced
    ).all()
    weighted = jc.IPW(regime=fit.regime, propensity=jc.Known("design")).fit(data)
    assert_recovers(weighted, fit.params[["mean"]])


@slow
@pytest.mark.filterwarnings("ignore::jaxcausal.IdentificationWarning")
def test_each_arm_has_its_rule():
    other = jc.simulate.decision_study(400, psi=(0.5, -1.5), seed=1).frame
    frame = pd.concat([STUDY.frame.assign(arm="p"), other.assign(arm="q", id=other["id"] + 400)])
    data = jc.Panel(frame, **STUDY.roles, arm="arm")
    fit = MODEL.fit(data)
    assert "x >" in str(fit.regime["p"]) and "x <" in str(fit.regime["q"])
    assert 0 in fit.confidence_set() and "psi[q, 1, x]" in fit.params
    table = fit.recommend(frame.assign(x=3.0))
    assert list(table["recommended"]) == list(frame["arm"] == "p")
    assert "difference" in jc.IPW(regime=fit.regime, propensity="x").fit(data).params


@slow
def test_resampling_and_phi3():
    study = jc.simulate.decision_study(2000, loss=0.2)
    fit = dataclasses.replace(MODEL, censoring="x").fit(study.data())
    np.testing.assert_allclose(fit.bootstrap(300).se, fit.se, rtol=0.15)
    table = fit.sensitivity(phi3=[-0.2, 0, 0.2]).table.query("parameter == 'mean'")
    assert table["estimate"].is_monotonic_decreasing
    assert table["estimate"].iloc[1] == pytest.approx(fit.params["mean"], abs=fit.se["mean"])


@slow
def test_a_plan_puts_the_rule_in_the_report(tmp_path):
    (tmp_path / "plan.toml").write_text(
        'format = 1\n[data]\nsimulate = { name = "decision_study", n = 400 }\n'
        '[estimators.OptimalRegime]\nblip = ["1 + x", "1 + x"]\npropensity = "x"\n'
        "confidence_set = true\n"
    )
    results = jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert results.complete and "give a = 1 if x" in page and "confidence set for mean" in page


@pytest.mark.parametrize(
    ("keywords", "changes", "message"),
    [
        ({"better": "best"}, {}, "better='best'"),
        ({"propensity": None}, {}, "needs propensity="),
        ({"blip": "1 + x + a"}, {}, "current value"),
        ({"outcome": "x + a"}, {}, "current value"),
        ({"blip": "1 + x + I(2 * x)"}, {}, r"I\(2 \* x\) is not identified"),
        ({"blip": ["1 + lag(a)", "1"]}, {}, r"lag\(a\) is not identified at time 0"),
        ({"blip": ["1"]}, {}, "a list of 1"),
        ({}, {"a": lambda df: 2 * df["a"]}, "coded 0 and 1"),
        ({}, {"a": 0}, "nothing to decide"),
        ({}, {"y": lambda df: df["y"].mask(df["id"] == 3)}, "censoring="),
    ],
)
def test_refusals(keywords, changes, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        data = jc.Panel(STUDY.frame.assign(**changes), **STUDY.roles)
        dataclasses.replace(MODEL, **keywords).fit(data)
