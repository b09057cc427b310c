"""The results that the methods for switching share, and their comparison."""

import dataclasses

import lifelines
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from lifelines.utils import restricted_mean_survival_time

import jaxcausal as jc
from tests.estimators.survival.trials import TRIAL, cox_ratio, with_frame
from validation.cases import switching

FIRST = TRIAL.frame.groupby("id").first()
DRAWS = {"draws": 50}
each_method = pytest.mark.parametrize(
    "estimator", [jc.RPSFTM(), switching.iterative, switching.simple], ids=lambda x: repr(x)[:3]
)


@pytest.mark.slow
@each_method
def test_results_are_those_of_the_counterfactual_times(estimator):
    fit = estimator.fit(TRIAL.data())
    times = fit.counterfactual("assigned")
    ratio = fit.hazard_ratio(covariates="risk", strata="site", **DRAWS)
    assert ratio.params.item() == pytest.approx(
        cox_ratio(times, "new", *FIRST[["risk", "site"]].T.values)
    )
    risks, means, curve = fit.at(1, **DRAWS), fit.rmst(1, **DRAWS), fit.curve(**DRAWS)
    for arm, rows in times.groupby("arm"):
        peer, label = lifelines.KaplanMeierFitter().fit(rows["time"], rows["event"]), f"risk[{arm}]"
        assert risks.params[label] == pytest.approx(1 - peer.predict(1))
        assert means.params[f"rmst[{arm}]"] == pytest.approx(restricted_mean_survival_time(peer, 1))
        table = curve.table[curve.table["parameter"] == label].dropna()
        np.testing.assert_allclose(
            1 - table["estimate"], peer.predict(table["time"] + 1e-9), atol=1e-12
        )
        assert (table["band_lower"] <= table["lower"]).all()
    assert fit.curve(times=[1], **DRAWS).table["se"].tolist() == pytest.approx(list(risks.se))
    assert risks.ratio().params.item() == pytest.approx(risks.params.iloc[1] / risks.params.iloc[0])
    with pytest.raises(jc.IdentificationError, match="no later than that"):
        fit.at(50)


@pytest.mark.slow
def test_a_replicate_estimates_psi_again():
    fit = switching.simple.fit(TRIAL.data())
    ratio = fit.hazard_ratio(**DRAWS)
    drawn = next(fit._analysis.subjects.sample.bootstrap(50, seed=0))[0]
    frame = TRIAL.frame.assign(drawn=drawn[TRIAL.frame["id"]])
    again = switching.simple.fit(with_frame(frame, weights="drawn"))
    assert abs(again.params.item() - fit.params.item()) > 0.01
    expected = again.hazard_ratio(**DRAWS).params.item()
    assert ratio.bootstrap(50).draws.iloc[0].item() == pytest.approx(expected, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [jc.RPSFTM(), switching.iterative], ids=["RPSFTM", "IPE"])
@pytest.mark.filterwarnings("ignore:Very few subjects carry risk")
def test_with_no_effect_in_switchers_the_hazard_ratio_is_that_of_the_intention_to_treat(estimator):
    ratio = estimator.fit(TRIAL.data()).hazard_ratio(covariates="risk", **DRAWS)
    found = ratio.sensitivity(effect_ratio=[0, 1], **DRAWS).table
    itt = jc.ITT().fit(TRIAL.data()).hazard_ratio(covariates="risk")
    assert list(found["estimate"]) == pytest.approx([itt.params.item(), ratio.params.item()])


@pytest.mark.slow
def test_the_tipping_point_of_hidden_confounding_is_where_the_interval_reaches_the_null():
    ratio = switching.simple.fit(TRIAL.data()).hazard_ratio(**DRAWS)
    null = ratio.conf_int()["upper"].item() + 0.1
    tipping = ratio.sensitivity(eta=[0, 1], **DRAWS).tipping_point(null=null).table
    eta = tipping.query("limit == 'upper'")["eta"].iloc[0]
    there = dataclasses.replace(switching.simple, eta=eta).fit(TRIAL.data()).hazard_ratio(**DRAWS)
    assert there.conf_int()["upper"].item() == pytest.approx(null, abs=0.01)
    posterior = ratio.posterior(eta=dist.Normal(1.0, 0.1), draws=100)
    assert float(posterior.posterior["hazard_ratio"].median()) > ratio.params.item()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_several_roots_are_named():
    """With so few events, each one that recensoring removes can turn the statistic round."""
    roots = []
    for seed in range(40):
        study = switching.at_progression(30, seed=seed, switching=0.9, stopping=0.5, psi=0.0)
        try:
            fit = jc.RPSFTM().fit(study.data())
        except jc.ConvergenceError as error:
            assert "search" in str(error) or "do not determine psi" in str(error)
            continue
        if any("distinct roots" in str(x) for x in fit.warnings):
            roots.append(fit.roots)
            assert np.abs(np.array(fit.roots) - fit.params.item()).min() < 0.06
    assert roots and min(map(len, roots)) > 1


@pytest.mark.slow
def test_snftm_has_bands():
    study = switching.cohort(1500)
    fit = jc.SNFTM(propensity="x", censoring="x").fit(study.data())
    curve, plain = fit.curve(**DRAWS).table.dropna(), fit.survival()
    for regime in ("never", "always"):
        table = curve[curve["parameter"] == f"risk[{regime}]"].set_index("time")
        truth = switching.cohort_risks(table.index.to_numpy())[f"risk[{regime}]"]
        assert ((table["band_lower"] <= truth) & (truth <= table["band_upper"])).all()
        own = plain[plain["regime"] == regime]
        np.testing.assert_allclose(table["estimate"][own["time"]], 1 - own["survival"], atol=1e-12)


def test_risks_at_different_times_are_not_compared_as_if_alike():
    comparison = jc.compare(TRIAL.data(), jc.ITT(horizon=2), jc.PerProtocol(horizon=1))
    assert comparison.parameter == "hazard_ratio"
    assert list(comparison.summary("difference")["remark"]) == ["through time 2", "through time 1"]


def test_a_switch_as_follow_up_ends_is_none():
    patients = TRIAL.frame.groupby("id", as_index=False).last()
    moment = patients["start"].where((patients["arm"] == "control") & (patients["a"] == 1))
    late = moment.fillna(patients["stop"].where(patients["id"] % 50 == 0))
    roles = {"time": "stop", "event": "event", "arm": "arm", "switch": "moment", "end": "end"}
    usual, other = (
        jc.PerProtocol(horizon=1).fit(
            jc.Episodes.from_switching(patients.assign(moment=x), control="control", **roles)
        )
        for x in (moment, late)
    )
    pd.testing.assert_frame_equal(other.summary(), usual.summary())
    assert "as follow-up ends" in repr(other) and "as follow-up ends" not in repr(usual)
    pd.testing.assert_frame_equal(
        jc.PerProtocol(horizon=1).fit(TRIAL.data()).summary(), usual.summary()
    )


def test_start_stop_rows_are_split_at_the_switch():
    rows = pd.DataFrame(
        {
            "id": [1, 1, 2, 2, 3, 4],
            "tstart": [0, 4, 0, 3, 0, 0],
            "tstop": [4, 9, 3, 8, 5, 6],
            "event": [0, 1, 0, 1, 0, 1],
            "arm": [0, 0, 1, 1, 0, 1],
            "when": [None, 6, 3, 3, None, None],
        }
    )
    roles = {"id": "id", "start": "tstart", "time": "tstop", "event": "event"}
    roles |= {"arm": "arm", "switch": "when", "control": 0}
    flow = jc.Episodes.from_switching(rows, **roles).flow()
    assert flow[["events", "time", "time_treated"]].to_numpy().tolist() == [[1, 14, 3], [2, 14, 9]]
    with pytest.raises(jc.DataError, match="changes within subject 1"):
        jc.Episodes.from_switching(rows.assign(when=[2, 6, 3, 3, None, None]), **roles)
    with pytest.raises(jc.DataError, match="outside their follow-up"):
        jc.Episodes.from_switching(rows.assign(when=[10, 10, 3, 3, None, None]), **roles)
    with pytest.raises(jc.DataError, match="start-stop rows with start="):
        jc.Episodes.from_switching(rows, **roles | {"start": None})


def test_the_untreated_arm_must_be_named():
    frame = pd.DataFrame({"arm": ["Active", "SoC"] * 4, "time": np.arange(1.0, 9), "dead": 1})
    roles = {"time": "time", "event": "dead", "arm": "arm", "switch": "switch"}
    frame["switch"] = np.nan
    with pytest.raises(jc.SpecificationError, match="control="):
        jc.Episodes.from_switching(frame, **roles)
    flow = jc.Episodes.from_switching(frame, **roles, control="SoC").flow()
    assert flow["ever_treated"].to_dict() == {"Active": 4, "SoC": 0}


@pytest.mark.slow
def test_a_verdict_on_a_resampled_ratio_agrees_with_its_interval():
    ratio = jc.RPSFTM().fit(jc.simulate.switching_trial(200).data()).hazard_ratio(draws=200)
    lower, upper = ratio.conf_int(0.9).iloc[0]
    for slack in (0.999, 1.001):
        test = ratio.equivalence((lower / slack, upper * slack), alpha=0.05)
        assert (test.lower, test.upper) == (lower, upper)
        assert test.equivalent == test.non_inferior == (slack > 1)


def test_with_few_events_a_ratio_agrees_with_its_difference():
    study = jc.simulate.switching_trial(160)
    early = study.frame.loc[study.frame["event"] == 1, "stop"].nsmallest(12).max()
    risks = jc.RPSFTM().fit(study.data()).at(early, draws=50)
    ratio = risks.ratio()
    assert "score limits" in str(risks) and "Interval of ratio: combined" in str(ratio)
    lower, upper = ratio.conf_int().loc["ratio"]
    assert 0 < lower < ratio.params["ratio"] < upper
    assert (lower < 1 < upper) == (risks.conf_int().loc["difference"].prod() < 0)
