"""Every estimator of a risk on a Panel, against a known truth and against plain NumPy."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc

pytestmark = pytest.mark.slow

BOTH = {"never": 0, "always": 1}
PROPENSITY = "x + lag(a)"
SIZE = 20_000


def estimators(**shared):
    weighted, iterated = {"propensity": PROPENSITY}, {"outcome": "x * a", "link": "logit"}
    return {
        "IPW": jc.IPW(**weighted, regime=BOTH, **shared),
        "IPCW": jc.IPCW(propensity="x + lag(a)", regime=BOTH, **shared),
        "ICE": jc.ICE(**iterated, regime=BOTH, **shared),
        "DoublyRobust": jc.DoublyRobust(**weighted, **iterated, regime=BOTH, **shared),
        "MSM": jc.MSM(structural="a * lag(a)", **weighted, numerator="lag(a)", **shared),
    }


def assert_recovers(fit, study):
    table = fit.curve().table.set_index(["time", "parameter"])
    errors = (table["estimate"] - study.curves.stack().rename_axis(table.index.names)) / table["se"]
    assert errors.notna().all() and errors.abs().max() < 3.5


@pytest.mark.parametrize("effect", ["total", pytest.param("direct", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", estimators())
def test_recovers_the_risks_under_a_marker_that_treatment_moves(name, effect):
    persistence = 0.0 if name == "MSM" else 1.5
    study = jc.simulate.event_study(
        SIZE, periods=4, loss=0.3, competing=0.2, effect=effect, persistence=persistence
    )
    removal = {"effect": "direct", "competing": "x + a"} if effect == "direct" else {}
    assert_recovers(estimators(censoring="x", **removal)[name].fit(study.data()), study)


def test_censoring_at_leaving_without_weights_is_biased():
    study = jc.simulate.event_study(SIZE, periods=4, loss=0.3, competing=0.2)
    naive = jc.PerProtocol().fit(study.data())
    assert (study.truth["risk[never]"] - naive.params["risk"]) / naive.se["risk"] > 6


@pytest.mark.parametrize("name", ["IPW", "ICE", "DoublyRobust"])
def test_rows_that_stop_after_an_event_free_period(name):
    study = jc.simulate.event_study(SIZE, periods=4, loss=0.2)
    frame, generator = study.frame, np.random.default_rng(1)
    leaves = generator.random(len(frame)) < expit(-3 + 2.5 * frame["x"])
    frame = frame[leaves.groupby(frame["id"]).cumsum() == leaves]
    data = jc.Panel(frame, **study.roles)
    assert_recovers(estimators(censoring="x")[name].fit(data), study)
    ignoring = estimators(censoring="1")["IPW"].fit(data)
    assert abs(ignoring.params - study.truth).iloc[0] > 2 * ignoring.se.iloc[0]


@pytest.mark.parametrize(
    "regime",
    [
        lambda rows: rows["x"],
        [0, 0, 1, 1],
        jc.RandomRegime({0: 0.3, 1: 0.7}),
        jc.MixedRegime(1, h=0.5, observed=PROPENSITY),
    ],
)
@pytest.mark.filterwarnings("ignore:The weights have mean")  # of the wrong propensity model
def test_weights_and_regressions_agree_on_every_kind_of_regime(regime):
    data = jc.simulate.event_study(SIZE, periods=4, loss=0.2).data()
    shared = {"censoring": "x", "regime": regime}
    outcome = {"outcome": "x * a", "link": "logit"}
    weighted = jc.IPW(propensity=PROPENSITY, **shared).fit(data)
    for model in (
        jc.ICE(**outcome, **shared),
        jc.DoublyRobust(propensity=PROPENSITY, outcome="1", **shared),
        jc.DoublyRobust(propensity="lag(a)", **outcome, **shared),
    ):
        assert abs(model.fit(data).params - weighted.params).item() < 2.5 * weighted.se.item()


def test_iterated_regressions_give_every_result():
    study = jc.simulate.event_study(SIZE, periods=4, loss=0.3, competing=0.2)
    fit = estimators(censoring="x", horizon=2)["ICE"].fit(study.data())
    assert "horizon=" in fit.curve().notes[0]
    risks = fit.curve().table.groupby("parameter")["estimate"].sum()
    assert fit.rmst(3).params["rmst[never]"] == pytest.approx(3 - risks["risk[never]"])
    whole = estimators(censoring="x")["ICE"].fit(study.data())
    pd.testing.assert_frame_equal(fit.at(3).summary(), whole.summary())
    pd.testing.assert_frame_equal(whole.at(2).summary(), fit.summary(), rtol=1e-6)


def test_hazard_ratios_agree_between_estimators():
    data = jc.simulate.event_study(2000, periods=4, loss=0.3, competing=0.2, persistence=0).data()
    found = [model.fit(data).hazard_ratio() for model in estimators(censoring="x").values()]
    for ratio in found:
        assert abs(ratio.params - found[0].params).item() < 2 * found[0].se.item()
        assert ratio.bootstrap(60).se.item() == pytest.approx(ratio.se.item(), rel=0.3)


def selective_trial(n, alpha3=0.0, phi3=0.0, seed=0):
    """Leaving and loss depend on whether the event would happen within the four periods."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=n)
    time = generator.geometric(expit(-2 + 0.5 * x)) - 1
    fails, period = (time < 4)[:, None], np.arange(4)

    def leaves(value):
        stays = generator.random((n, 4)) < expit(2.2 - 0.4 * x[:, None] + value * fails)
        return ~np.logical_and.accumulate(stays, axis=1)

    left, lost = leaves(alpha3), leaves(phi3)
    y = np.where(lost, np.nan, period == time[:, None])
    present = (period <= time[:, None]) & (np.cumsum(lost, axis=1) <= 1)
    subject, when = np.nonzero(present)
    frame = pd.DataFrame(
        {"id": subject, "time": when, "x": x[subject], "a": left[present] * 1, "y": y[present]}
    )
    data = jc.Panel(frame, id="id", time="time", treatment="a", event="y")
    return data, fails.mean(), np.minimum(time, 4).mean()


def test_alpha3_corrects_a_risk_and_a_restricted_mean():
    data, risk, mean = selective_trial(SIZE, alpha3=-1.0)
    fit = jc.IPCW(propensity="x + C(time)", censoring="x").fit(data)
    for result, truth in ((fit, risk), (fit.rmst(4), mean)):
        table = result.sensitivity(alpha3=[-1, 0]).table
        right, wrong = (table["estimate"] - truth).abs() / table["se"]
        assert right < 3 and wrong > 5
    tipping = fit.sensitivity(alpha3=[-2, 0]).tipping_point(null=risk).table.set_index("limit")
    assert tipping["alpha3"]["estimate"] == pytest.approx(-1, abs=0.15)


@pytest.mark.parametrize(
    "model",
    [
        jc.ITT(censoring="x + C(time)"),
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (
                jc.PerProtocol(censoring="x + C(time)"),
                jc.IPCW(propensity="x", censoring="x + C(time)"),
                jc.IPW(propensity="x", censoring="x + C(time)"),
                jc.ICE(outcome="x", link="logit", censoring="x + C(time)"),
                jc.DoublyRobust(propensity="x", outcome="x", link="logit", censoring="x + C(time)"),
                jc.MSM(structural="C(time) + a", propensity="x", censoring="x + C(time)"),
            )
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_phi3_corrects_a_risk(model):
    data, risk, _ = selective_trial(SIZE, phi3=-1.5)
    fit = model.fit(data)
    fit = fit.predict(0) if isinstance(model, jc.MSM) else fit
    table = fit.sensitivity(phi3=[-1.5, 0]).table
    right, wrong = (table["estimate"] - risk).abs() / table["se"]
    assert wrong > 10
    assert right < (wrong / 3 if isinstance(model, jc.PerProtocol) else 3)


def test_no_selection_gives_kaplan_meier_and_a_prior_widens_it():
    data, _, _ = selective_trial(2000)
    fit = jc.ITT().fit(data)
    at_zero = fit.sensitivity(phi3=[0]).table
    np.testing.assert_allclose(at_zero[["estimate", "se"]], fit.summary().iloc[:, :2], rtol=1e-6)
    posterior = fit.rmst(4).posterior(phi3=dist.Normal(0, 1), draws=200)
    assert jc.posterior_summary(posterior)["sd"]["rmst"] > 2 * fit.rmst(4).se.item()
    assert jc.ITT(phi3=0.5, horizon=2).fit(data).curve().table["time"].max() == 2


def test_a_marginal_model_spans_the_arms_and_truncates():
    study = jc.simulate.event_study(4000, periods=4, loss=0.2, competing=0.2, persistence=0)
    frame = study.frame.assign(site=np.where(study.frame["id"] % 2, "north", "south"))
    model = jc.MSM(
        structural="C(time) + a + site", propensity=PROPENSITY, censoring="x", truncate=0.01
    )
    fit = model.fit(jc.Panel(frame, **study.roles, arm="site"))
    assert list(fit.params.index) == ["beta[a]", "beta[site[T.south]]"]
    assert "Weights are truncated" in repr(fit) and "censoring [north]" in fit.nuisance
    risks = fit.predict(1, at={"site": "south"})
    assert risks.curve().table["se"].iloc[-1] == pytest.approx(risks.se.item())
    assert risks.bootstrap(100).se.item() == pytest.approx(risks.se.item(), rel=0.25)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (jc.SNMM(propensity="x"), jc.DataError, "these data have event="),
        (jc.IPW(propensity="x + y"), jc.SpecificationError, "known only as the period ends"),
        (jc.IPW(propensity="x", structural="1"), jc.SpecificationError, "use jc.MSM"),
        (jc.ITT(effect="direct"), jc.SpecificationError, "the data have none"),
        (jc.ITT(horizon=30), jc.SpecificationError, "not one of the periods"),
        (jc.MSM(propensity="x", structural="a + x"), jc.SpecificationError, "changes over time"),
    ],
)
def test_refusals(model, error, message):
    with pytest.raises(error, match=message):
        model.fit(jc.simulate.event_study(300).data())


def test_an_unknown_effect_is_refused_before_any_fit():
    with pytest.raises(jc.SpecificationError, match="'total'"):
        jc.ITT(effect="controlled")
