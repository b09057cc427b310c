"""IPCW of switches from the assigned treatment, and hazard ratios given baseline terms."""

import dataclasses

import lifelines
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.estimators.survival.trials import TRIAL, with_frame
from validation.cases import switching

# Without a horizon the risks are at the very end of follow-up, which these tests do not read.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The standard error of risk",
    "ignore:Support is thin",
    "ignore:Very few subjects carry risk",
)

RISK = "risk[control]"
WEIGHTED = jc.IPCW(propensity="marker", regime="assigned", progression="progression", horizon=2)


def weighted_cox(rows, columns, weight="weight"):
    """The hazard ratio of the first column, by lifelines."""
    table = rows[["start", "time", "event", weight, *columns]].astype(float)
    model = lifelines.CoxTimeVaryingFitter().fit(
        table, "event", stop_col="time", weights_col=weight
    )
    return np.exp(model.params_.iloc[0])


def risk_by(rows, time):
    """The weighted Kaplan-Meier estimate."""
    times = np.unique(rows["time"][(rows["event"] == 1) & (rows["time"] <= time)])[:, None]
    start, stop, event, weight = rows[["start", "time", "event", "weight"]].to_numpy(float).T
    at_risk = ((start < times) & (times <= stop)) @ weight
    return 1 - np.prod(1 - (stop == times) @ (weight * event) / at_risk)


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 1.5])
def test_an_adjusted_intention_to_treat_ratio_matches_lifelines(horizon):
    patients = TRIAL.frame.groupby("id").last().assign(arm=lambda x: (x["arm"] == "new") * 1)
    patients["stop"] = np.ceil(patients["stop"] * 1e6) / 1e6
    data = jc.Episodes(patients, stop="stop", event="event", arm="arm")
    ratio = jc.ITT(horizon=horizon).fit(data).hazard_ratio(covariates="risk", strata="site")
    patients["event"] *= patients["stop"] <= (horizon or np.inf)
    table = patients[["stop", "event", "arm", "risk", "site"]]
    peer = lifelines.CoxPHFitter().fit(table, "stop", "event", strata="site", robust=True)
    assert np.log(ratio.params.item()) == pytest.approx(peer.params_["arm"], 1e-5)
    assert ratio.se.item() / ratio.params.item() == pytest.approx(
        peer.standard_errors_["arm"], 1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("truncate", [None, 0.02])
def test_the_results_are_those_of_the_weighted_rows(truncate):
    study = switching.after_a_wait(100)
    fit = dataclasses.replace(switching.cox, truncate=truncate).fit(study.data())
    first = study.frame.groupby("id").first()
    rows = fit.counterfactual().join(first["risk"]).reset_index().eval("new = arm == 'new'")
    assert fit.at(1).params[RISK] == pytest.approx(risk_by(rows[~rows["new"]], 1))
    ratio = fit.hazard_ratio(covariates="risk").params.item()
    assert ratio == pytest.approx(weighted_cox(rows, ["new", "risk"], "stabilised_weight"), 1e-5)
    assert fit.hazard_ratio().params.item() == pytest.approx(weighted_cox(rows, ["new"]), 1e-5)
    weights = rows.query("not new")["stabilised_weight"]
    assert (np.mean(weights == weights.max()) >= 0.02) == bool(truncate)
    assert ("truncated" in repr(fit)) == bool(truncate)
    if not truncate:
        before = rows["time"] <= rows["id"].map(first["progression"]).fillna(np.inf)
        assert np.allclose(rows["weight"][before], 1)
        assert list(fit.diagnostics().weights["model"].unique()) == ["propensity"]


@pytest.mark.slow
def test_the_influence_on_a_hazard_ratio_passes_through_the_weights():
    study = switching.after_a_wait(100)

    last = study.frame.drop_duplicates("id", keep="last")
    pair = last.query("arm == 'control' and start > 0").groupby("a")["id"].last()
    direction = study.frame["id"].map({pair[0]: 1, pair[1]: -1}).fillna(0)  # the arm keeps its size

    def ratio(step):
        data = with_frame(study.frame.assign(w=1 + step * direction), weights="w")
        return switching.cox.fit(data).hazard_ratio(covariates="risk")

    usual, slope = ratio(0), (ratio(0.001).params - ratio(-0.001).params).item() / 0.002
    assert usual.influence.loc[pair].to_numpy().ravel() @ [1, -1] == pytest.approx(slope, 1e-4)
    assert usual.bootstrap(200).se.item() == pytest.approx(usual.se.item(), 0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "model"),
    [(switching.at_progression, WEIGHTED), (switching.after_a_wait, switching.cox)],
    ids=["logistic", "Cox"],
)
def test_recovers_the_truth_that_censoring_alone_misses(study, model):
    study = study(12_000)
    fit, naive = (x.fit(study.data()).at(1) for x in (model, jc.PerProtocol()))
    assert abs(fit.params[RISK] - study.truth[RISK]) < 3 * fit.se[RISK]
    assert abs(naive.params[RISK] - study.truth[RISK]) > 4 * naive.se[RISK]
    ratio = fit.hazard_ratio(covariates="risk")
    assert abs(ratio.params.item() - study.truth["hazard_ratio"]) < 3 * ratio.se.item()


@pytest.mark.slow
@pytest.mark.parametrize("wait", [0.0, 0.3], ids=["logistic", "Cox"])
def test_alpha3_recovers_the_truth_when_those_who_would_die_switch(wait):
    study = switching.at_progression(15_000, switching=0.0)
    frame, generator = study.frame, np.random.default_rng(1)
    odds = 0.4 * np.exp(frame["event"] * (frame["stop"] <= 1))
    if wait:
        moment = frame["start"] + wait * generator.exponential(1 / odds) ** 2
    else:
        moment = frame["start"].where(generator.random(len(frame)) < odds / (1 + odds))
    switches = (frame["arm"] == "control") & (frame["start"] > 0) & (moment < frame["stop"])
    roles = {"id": "id", "start": "start", "time": "stop", "event": "event", "arm": "arm"}
    data = jc.Episodes.from_switching(
        frame.assign(moment=moment.where(switches)),
        switch="moment",
        end="end",
        control="control",
        **roles,
    )
    timing = "continuous" if wait else "rows"
    model = dataclasses.replace(WEIGHTED, propensity="1", timing=timing, horizon=1)
    naive, right = (dataclasses.replace(model, alpha3=x).fit(data) for x in (0.0, -1.0))
    assert abs(right.params[RISK] - study.truth[RISK]) < 3 * right.se[RISK]
    assert abs(naive.params[RISK] - study.truth[RISK]) > 4 * naive.se[RISK]
    fit = naive if wait else model.fit(data)  # a Cox model's own weights would take minutes here
    ratios = fit.hazard_ratio(covariates="risk").sensitivity(alpha3=[0, -1])
    naive, right = (x for _, x in ratios.table.iterrows())
    assert abs(right["estimate"] - study.truth["hazard_ratio"]) < 3 * right["se"]
    assert abs(naive["estimate"] - study.truth["hazard_ratio"]) > 4 * naive["se"]
    crossing = ratios.tipping_point(null=right["estimate"] + 0.03).table.query(
        "limit == 'estimate'"
    )
    assert -1 < crossing["alpha3"].item() < 0


@pytest.mark.slow
def test_alpha3_warns_when_few_are_followed_to_the_horizon():
    fit = dataclasses.replace(WEIGHTED, horizon=None).fit(TRIAL.data())
    line = min(fit._curves.timelines, key=lambda x: x.reach)
    fit = fit.at(line.times[np.flatnonzero(line.at_risk >= 5)[-1]])
    with pytest.warns(jc.PositivityWarning, match="are followed that far"):
        fit.hazard_ratio().sensitivity(alpha3=[0, 1])


def test_the_treatment_may_be_the_drug_or_the_switch_and_an_arm_may_be_left_alone():
    fit, frame = WEIGHTED.fit(TRIAL.data()), TRIAL.frame
    switched = frame.assign(a=frame["a"] ^ (frame["arm"] == "new"))
    pd.testing.assert_frame_equal(WEIGHTED.fit(with_frame(switched)).summary(), fit.summary())
    itt = jc.ITT(horizon=2).fit(TRIAL.data())
    assert fit.params["risk[new]"] == pytest.approx(itt.params["risk[new]"])
    assert "Nobody leaves the regime" in repr(fit) and "logistic" in repr(fit)
    alone = dataclasses.replace(WEIGHTED, arms="new").fit(TRIAL.data())
    pd.testing.assert_frame_equal(alone.summary(), itt.summary())


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"propensity": None}, jc.SpecificationError, "give propensity="),
        ({"numerator": "marker"}, jc.SpecificationError, "changes over time"),
        ({"numerator": "start"}, jc.SpecificationError, "each subject's own rows"),
        ({"arms": ["placebo"]}, jc.SpecificationError, "not an arm"),
        ({"alpha3": 1, "truncate": 0.01}, jc.SpecificationError, "without truncate="),
        ({"progression": "event"}, jc.DataError, "as a flag does"),
    ],
)
def test_refusals(keywords, error, message):
    with pytest.raises(error, match=message):
        dataclasses.replace(WEIGHTED, **keywords).fit(TRIAL.data())


def test_other_layouts_and_terms_are_refused():
    with pytest.raises(jc.SpecificationError, match="give Episodes arm="):
        WEIGHTED.fit(TRIAL.data(arm=None, control=None))
    frame = TRIAL.frame
    stayers = frame.query("arm == 'control' and a == 0 and start > 0")["id"]
    with pytest.raises(jc.IdentificationError, match="nobody stands for them"):
        WEIGHTED.fit(with_frame(frame[~frame["id"].isin(stayers)]))
    panel = jc.simulate.event_study(100).data()
    with pytest.raises(jc.SpecificationError, match="progression= is for Episodes"):
        WEIGHTED.fit(panel)
    with pytest.raises(jc.SpecificationError, match="is for Episodes"):
        jc.IPCW(regime="assigned", propensity="x").fit(panel)
    itt = jc.ITT(horizon=2).fit(TRIAL.data())
    with pytest.raises(jc.IdentificationError, match="determine the arm"):
        itt.hazard_ratio(strata="arm")
    with pytest.raises(jc.DataError, match="changes within"):
        itt.hazard_ratio(strata="marker")
