import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same, stacked_sandwich

MODELS = {"propensity": "x + lag(a)", "numerator": "lag(a)", "censoring": "x", "repeated": True}
STRUCTURAL = "C(time) + a + lag(a)"
STUDY = jc.simulate.symptom_study(1500, periods=3, loss=0.2, missed=0.1)
slow = pytest.mark.slow


def panel(frame, **options):
    return jc.Panel(frame, **STUDY.roles, **options)


def fitted(frame=STUDY.frame, **changes):
    return jc.MSM(**{"structural": STRUCTURAL, **MODELS, **changes}).fit(panel(frame))


def responses(frame=STUDY.frame):
    return frame.assign(y=(frame["y"] > 10).where(frame["y"].notna()).astype(float))


@pytest.fixture(scope="module")
def fit():
    return fitted()


def by_hand(frame, mean):
    """The four logistic models of the weights and the weighted regression, as stacked equations."""
    a, x, time, ids = (frame[name].to_numpy(float) for name in ("a", "x", "time", "id"))
    lag, one = frame.groupby("id")["a"].shift(fill_value=0).to_numpy(float), np.ones(len(frame))
    seen, stays = frame["y"].notna().to_numpy(), frame.duplicated("id", keep="last").to_numpy()
    designs = [(one, x, lag), (one, lag), (one, x), (one, x), (one, time == 1, time == 2, a, lag)]
    designs = [np.column_stack(columns) for columns in designs]
    cuts = np.cumsum([design.shape[1] for design in designs])

    def equations(theta):
        *logits, linear = (z @ b for z, b in zip(designs, np.split(theta, cuts[:-1]), strict=True))
        below, above, attends, goes_on = expit(logits)
        ratios = np.where(a == 1, above / below, (1 - above) / (1 - below))
        weights = pd.Series(ratios / goes_on).groupby(ids).cumprod() * goes_on * seen / attends
        residuals = [a - below, a - above, seen - attends, (stays - goes_on) * (time < 2)]
        residuals.append(weights.to_numpy() * (frame["y"].fillna(0).to_numpy() - mean(linear)))
        scores = np.hstack([z * r[:, None] for z, r in zip(designs, residuals, strict=True)])
        return pd.DataFrame(scores).groupby(ids).sum().to_numpy()

    start = np.zeros(cuts[-1])
    start[-5] = frame["y"].mean() * (mean is not expit)
    return (values[-5:] for values in stacked_sandwich(equations, start))


@slow
def test_matches_stacked_equations(fit):
    estimate, se = by_hand(STUDY.frame, lambda linear: linear)
    np.testing.assert_allclose(fit.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(fit.sandwich().se, se, rtol=1e-5)


@slow
def test_a_binary_outcome_matches_stacked_equations():
    fit, (estimate, se) = fitted(responses(), link="logit"), by_hand(responses(), expit)
    np.testing.assert_allclose(fit.params, estimate, rtol=1e-7)
    np.testing.assert_allclose(fit.sandwich().se, se, rtol=1e-5)


@slow
def test_with_no_weights_it_is_a_gee_with_working_independence():
    formulas = pytest.importorskip("statsmodels.formula.api")
    frame = jc.simulate.symptom_study(500, periods=3).frame
    fit = fitted(frame, structural="C(time) + a", propensity="lag(a)")
    peer = formulas.gee("y ~ C(time) + a", "id", frame).fit()
    np.testing.assert_allclose(fit.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(fit.sandwich().se, peer.bse, rtol=1e-6)


@slow
def test_recovers_the_truth_that_an_unweighted_regression_misses(fit):
    assert_recovers(fit, STUDY.truth)
    assert_recovers(fit.at(), STUDY.truth)
    assert_biased(fitted(propensity="lag(a)", censoring="1"), STUDY.truth)


@slow
def test_every_visit_is_predicted_from_the_same_coefficients(fit):
    beta, predicted = fit.params.to_numpy(), fit.predict({"never": 0, "early": [1, 0, 0]})
    table = predicted.curve().table.query("parameter == 'difference'")
    np.testing.assert_allclose(table["estimate"], [beta[3], beta[4], 0], atol=1e-9)
    level = beta[0] + beta[1]
    assert predicted.ratio().at(1).params["ratio"] == pytest.approx((level + beta[4]) / level)
    assert fit.at(0).params["difference"] == pytest.approx(beta[3])
    assert "predicted for time 1" in str(predicted.at(1))


@slow
def test_a_horizon_chooses_the_visit_to_predict(fit):
    early = fitted(horizon=1)
    assert_same(early, fit)
    assert_same(early.at(), fit.at(1))
    assert "predicted for time 1" in str(early.predict(0))


@slow
def test_a_constant_first_visit_is_baseline():
    frame = STUDY.frame
    change = fitted(frame.assign(y=frame["y"].where(frame["time"] > 0, 0.0)))
    assert_same(change, fitted(frame.assign(y=frame["y"].where(frame["time"] > 0))))
    assert "taken for baseline" in str(change)
    assert_recovers(change, STUDY.truth)


@slow
def test_a_visit_with_no_responder():
    frame = responses()
    fit = fitted(frame.assign(y=frame["y"] * (frame["time"] > 0)), link="logit")
    assert list(fit.params.index) == ["beta[a]", "beta[lag(a)]"]
    assert fit.predict(1).at(0).params["mean"] == pytest.approx(0, abs=1e-7)


@slow
def test_blank_rows_after_loss_change_nothing():
    frame = jc.simulate.symptom_study(1500, loss=0.01, missed=0.1).frame
    gone = frame["y"].isna().groupby(frame["id"]).cumsum()
    later = gone.gt(0).groupby(frame["id"]).cumsum() > 1
    assert_same(fitted(frame.assign(y=frame["y"].where(gone == 0))), fitted(frame[~later]))


@slow
def test_rows_that_go_on_after_loss_among_missed_visits_are_pointed_out():
    frame = jc.simulate.symptom_study(600, missed=0.02).frame
    frame.loc[(frame["id"] < 100) & (frame["time"] > 0), "y"] = np.nan
    with pytest.warns(jc.DataWarning, match="never measured again"):
        fitted(frame)


@slow
def test_skipped_rows_with_loss_that_depends_on_the_last_outcome():
    frame = jc.simulate.symptom_study(1500, loss=0.2).frame
    skipped = (frame["time"] == 1) & (frame["id"] % 10 == 0)
    estimator = jc.MSM(structural=STRUCTURAL, **MODELS | {"censoring": "x + y"})
    fit = estimator.fit(panel(frame[~skipped], gaps="carry"))
    assert "y is that of the row before" in str(fit)
    assert_recovers(fit, STUDY.truth)


@slow
def test_one_regression_spans_the_arms():
    frame = STUDY.frame.assign(arm=np.where(STUDY.frame["id"] % 2, "drug", "placebo"))
    data = panel(frame, arm="arm", control="placebo")
    joint = jc.MSM(structural=f"arm * ({STRUCTURAL})", **MODELS).fit(data)
    alone = fitted(frame.query("arm == 'placebo'"))
    np.testing.assert_allclose(joint.params[alone.params.index], alone.params, rtol=1e-7)


@pytest.mark.parametrize(
    ("frame", "changes", "message"),
    [
        (STUDY.frame, {"censoring": None}, "lack the outcome 'y' at some visit .see subject"),
        (STUDY.frame, {"structural": None}, "needs structural="),
        (STUDY.frame, {"structural": "a + x"}, "changes over time"),
        (STUDY.frame, {"propensity": "x + y"}, r"write lag\(y\) in propensity"),
        (STUDY.frame, {"horizon": 7}, "7"),
        (STUDY.frame, {"repeated": False}, "repeated=True"),
        (STUDY.frame.assign(y=STUDY.frame["y"].where(STUDY.frame["time"] == 2)), {}, "only one"),
        (STUDY.frame.assign(y=STUDY.frame["id"]), {}, "one value for each subject"),
        (STUDY.frame.eval("y = y - 20 * (time == 0)"), {"link": "log"}, "negative for subject"),
        (responses(), {}, "say on which scale"),
    ],
)
def test_bad_input(frame, changes, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        fitted(frame, **changes)


def test_an_event_is_not_a_repeated_outcome():
    with pytest.raises(jc.SpecificationError, match="is for a measured outcome"):
        jc.MSM(structural="a", **MODELS).fit(jc.simulate.event_study(200).data())
