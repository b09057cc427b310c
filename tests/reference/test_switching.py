"""The methods for switching, against rpsftm 1.2.9 and trtswitch 0.2.5."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import jaxcausal as jc
from tests.estimators.compliance.test_assigned import risk_by, weighted_cox
from tests.estimators.survival.trials import cox_ratio

pytestmark = pytest.mark.slow

BASELINE = "agerand + `sex.f` + tt_Lnum + `rmh_alea.c` + `pathway.f`"
CONFOUNDERS = f"{BASELINE} + ps + ttc + tran"
ROWS = {"id": "id", "start": "tstart", "time": "tstop", "event": "event"}
PSI = "psi[Intercept]"
THIN = pytest.mark.filterwarnings(
    "ignore:The standard error of risk",
    "ignore:Support is thin",
    "ignore:Very few subjects carry risk",
)  # at the very end of follow-up, which is not compared


def shiva(reference):
    roles = {"arm": "bras.f", "switch": "dco", "end": "dcut", "control": "CT"}
    return jc.Episodes.from_switching(reference.frame("shilong"), **ROWS, **roles)


def simulated_by_peer(frame):
    roles = {"arm": "trtrand", "switch": "xotime", "end": "censor_time", "control": 0}
    return jc.Episodes.from_switching(frame, **ROWS, **roles)


def peers_spline(frame, time):
    """A natural spline with its knots at the thirds of the times of switching."""
    low, *knots, high = frame.groupby("id")["xotime"].first().quantile([0, 1 / 3, 2 / 3, 1])
    bounds = f"lower_bound={low}, upper_bound={high}, extrapolation='extend'"
    return f"cr({time}, knots={knots}, {bounds})"


def immdef(reference):
    roles = {"time": "progyrs", "event": "prog", "arm": "imm", "switch": "xoyrs", "end": "censyrs"}
    return jc.Episodes.from_switching(reference.frame("immdef"), switched="xo", control=0, **roles)


@pytest.mark.parametrize(
    ("name", "recensor"), [("recensor", True), ("recensor_both", "all"), ("norecensor", False)]
)
def test_immdef(reference, name, recensor):
    fit, entry = (
        jc.RPSFTM(recensor=recensor).fit(immdef(reference)),
        reference[f"immdef_logrank_{name}"],
    )
    np.testing.assert_allclose(fit.z(entry["z_grid_psi"]), entry["z_grid"], atol=1e-5)
    found = fit.summary().loc[PSI, ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(found, [entry["psi"], *entry["ci"]], atol=5e-4)
    if recensor is True:
        for value, key in zip(found, ("root", "lower", "upper"), strict=True):
            ((low, high),) = reference["immdef_crossings"][key]
            assert low <= value <= high
        ratio = reference["immdef_trtswitch_vignette"]["hazard_ratio_and_ci"]
        table = fit.hazard_ratio(method="itt").summary()
        np.testing.assert_allclose(table.iloc[0][["estimate", "lower", "upper"]], ratio, atol=1e-4)


def test_shiva(reference):
    frame, entry = reference.frame("shilong"), reference["shilong_logrank_recensor"]
    roles = {"time": "tstop", "event": "event", "arm": "bras.f", "switch": "dco", "end": "dcut"}
    fit = jc.RPSFTM().fit(
        jc.Episodes.from_switching(frame.groupby("id").last(), control="CT", **roles)
    )
    np.testing.assert_allclose(fit.z(entry["z_grid_psi"]), entry["z_grid"], atol=1e-5)
    assert fit.params[PSI] == pytest.approx(entry["psi"], abs=1e-3)
    for limit in (*entry["ci"], *fit.conf_int().loc[PSI]):  # each is a crossing of the threshold
        near = np.abs(fit.z(limit + np.linspace(-2e-3, 2e-3, 9)))
        assert near.min() < 1.96 < near.max()


@pytest.mark.parametrize(("name", "recensor"), [("ipe", True), ("ipe_no_recensoring", False)])
def test_psi_and_the_times_match_trtswitch(reference, name, recensor):
    fit, peer = jc.IPE(recensor=recensor).fit(immdef(reference)), reference[name]
    times = fit.counterfactual("assigned")
    assert fit.params[PSI] == pytest.approx(peer["psi"], abs=1e-6)
    assert list(times.groupby("arm")["event"].sum()) == [*peer["events_in_outcome_data"].values()]
    assert cox_ratio(times, 1) == pytest.approx(peer["hazard_ratio"], 1e-5)


@pytest.mark.parametrize(
    ("name", "estimator"),
    [
        ("ipe", jc.IPE()),
        ("ipe_no_recensoring", jc.IPE(recensor=False)),
        ("rpsftm_logrank", jc.RPSFTM()),
    ],
)
def test_intervals_match_trtswitch(reference, name, estimator):
    fit, peer = estimator.fit(immdef(reference)), reference[name]
    ratio = fit.hazard_ratio(method="itt").summary().iloc[0]
    expected = [peer["hazard_ratio"], *peer["hazard_ratio_ci"]]
    np.testing.assert_allclose(ratio[["estimate", "lower", "upper"]], expected, 1e-5)
    assert ratio["p_value"] == pytest.approx(peer["itt_logrank_p"], 1e-5)
    if name == "rpsftm_logrank":
        np.testing.assert_allclose(fit.z(peer["z_psi"]), peer["z"], 1e-6)
        found = fit.summary().loc[PSI, ["estimate", "lower", "upper"]]
        np.testing.assert_allclose(found, [peer["psi"], *peer["psi_ci"]], atol=1e-5)
    else:  # the peer's interval of psi is made from the p-value, and ours inverts a test
        np.testing.assert_allclose(fit.conf_int().loc[PSI], peer["psi_ci"], atol=0.025)


def on_shiva(recensor=True):
    return jc.TwoStage(
        progression="dpd", covariates=CONFOUNDERS, offset=1, recensor=recensor, method="simple"
    )


@pytest.mark.parametrize(
    ("name", "recensor"), [("two_stage", True), ("two_stage_no_recensoring", False)]
)
def test_the_simple_method_matches_trtswitch(reference, name, recensor):
    fit, peer = on_shiva(recensor).fit(shiva(reference)), reference[name]
    np.testing.assert_allclose(fit.params, [peer["psi"], peer["psi_arm1"]], 1e-6)
    first = reference.frame("shilong").groupby("id").first()
    baseline = first[["agerand", "sex.f", "tt_Lnum", "rmh_alea.c", "pathway.f"]]
    ratio = cox_ratio(fit.counterfactual(), "MTA", pd.get_dummies(baseline, drop_first=True))
    assert ratio == pytest.approx(peer["hazard_ratio"], 1e-5)
    assert "2 came before progression" in repr(fit)


def test_one_row_per_patient_gives_the_peers_hazard_ratio_and_its_spread(reference):
    roles = {"time": "tstop", "event": "event", "arm": "arm", "switch": "dco", "end": "dcut"}
    data = jc.Episodes.from_switching(reference.frame("shilong_two_stage"), control=0, **roles)
    ratio, peer = on_shiva().fit(data).hazard_ratio(covariates=BASELINE), reference["two_stage"]
    assert ratio.params.item() == pytest.approx(peer["hazard_ratio"], 1e-6)
    spread = ratio.se.item() / ratio.params.item()
    assert spread == pytest.approx(peer["bootstrap"]["sd_log_hr"], 0.18)  # 3 Monte Carlo errors


def test_g_estimation_matches_trtswitch(reference):
    frame, peer = reference.frame("tsegest_sim1"), reference["two_stage_gest"]
    frame["progression"] = frame["timePFSobs"].where(frame["progressed"] == 1)
    terms = f"bprog * cattdc + timePFSobs + visit7on + {peers_spline(frame, 'tstart + 21')}"
    model = jc.TwoStage(progression="progression", covariates=terms, method="g")
    fit = model.fit(simulated_by_peer(frame))
    assert fit.params.item() == pytest.approx(peer["psi"], abs=1e-5)
    ratio = cox_ratio(fit.counterfactual(), 1, frame.groupby("id")["bprog"].first())
    assert ratio == pytest.approx(peer["hazard_ratio"], 1e-5)


def shiva_by_hand(frame, *, ties_as_peer):
    """Rows between the times of death, with their weights. Times are in whole days."""
    frame = pd.get_dummies(frame, columns=["sex.f", "pathway.f"], drop_first=True, dtype=float)
    base = ["agerand", "tt_Lnum", "rmh_alea.c", *frame.filter(regex=r"\.f_")]
    rows = frame[~(frame["tstart"] >= frame["dco"])].rename(columns={"tstart": "start"})
    rows["switch"] = rows["tstop"] >= rows["dco"]
    rows["time"], rows["event"] = (
        np.fmin(rows["tstop"], rows["dco"]),
        rows["event"] * ~rows["switch"],
    )
    deaths, pieces = np.unique(rows["time"][rows["event"] == 1]), []
    for _, arm in rows.groupby("bras.f"):
        ends = ~arm["id"].duplicated(keep="last") & ~arm["switch"]
        start, stop = (
            arm["start"].to_numpy(),
            (arm["time"] - 0.5 * ends * (not ties_as_peer)).values,
        )
        days, counts = np.unique(stop[arm["switch"]], return_counts=True)
        inside = (start[:, None] < days) & (days <= stop[:, None])
        row, death = np.nonzero((start[:, None] < deaths) & (deaths <= arm[["time"]].to_numpy()))
        own = arm.iloc[row].assign(start=deaths[death] - 0.5, time=deaths[death])
        own["event"] *= arm["time"].to_numpy()[row] == deaths[death]
        for name, terms in (("weight", [*base, "ps", "ttc", "tran"]), ("usual", base)):
            cox = PHReg(stop, arm[terms], arm["switch"], entry=start + 0.25, ties="efron")
            risk = np.exp(arm[terms].to_numpy() @ cox.fit().params)
            total, tied = risk @ inside, (risk * arm["switch"].values) @ (stop[:, None] == days)
            steps = [
                np.sum(1 / (whole - part * np.arange(count) / count))
                for whole, part, count in zip(total, tied, counts, strict=True)
            ]
            hazard = pd.DataFrame(inside * np.outer(risk, steps)).groupby(arm["id"].values).sum()
            passed = days < deaths[death][:, None] + 0.5 * ties_as_peer
            own[name] = np.exp((hazard.loc[own["id"]].to_numpy() * passed).sum(axis=1))
        pieces.append(own)
    rows = pd.concat(pieces, ignore_index=True)
    rows = rows.assign(stable=rows["weight"] / rows["usual"], new=rows["bras.f"] == "MTA")
    risks = [risk_by(arm, time) for _, arm in rows.groupby("new") for time in (90, 180, 365)]
    return [weighted_cox(rows, ["new", *base], "stable"), *risks]


@THIN
def test_a_cox_model_of_switching_matches_trtswitch_but_for_tied_days(reference):
    """In the peer a day's switches raise the weights of that day's deaths. Here deaths lead."""
    peer, frame = reference["ipcw_cox"], reference.frame("shilong")
    risks = [x for arm in peer["km_unstabilised"].values() for x in arm["risk"]]
    expected = [peer["hazard_ratio"], *risks]
    np.testing.assert_allclose(shiva_by_hand(frame, ties_as_peer=True), expected, 1e-5)
    model = jc.IPCW(regime="assigned", propensity=CONFOUNDERS, numerator=BASELINE, censoring="1")
    fit = model.fit(shiva(reference))
    found = [fit.hazard_ratio(covariates=BASELINE).params.item()]
    found += list(fit.curve(times=peer["time"]).table["estimate"][:6])
    np.testing.assert_allclose(found, shiva_by_hand(frame, ties_as_peer=False), 1e-5)
    np.testing.assert_allclose(found, expected, 4e-3)
    assert "are not stabilised" in repr(fit.hazard_ratio())


@THIN
def test_a_logistic_model_of_switching_matches_trtswitch(reference):
    peer, frame = reference["ipcw_logistic"], reference.frame("tssim1")
    usual = f"bprog + {peers_spline(frame, 'tstart')}"
    model = jc.IPCW(
        regime="assigned", propensity=f"{usual} + lag(L)", numerator=usual, censoring="1"
    )
    fit = model.fit(simulated_by_peer(frame))
    ratio = fit.hazard_ratio(covariates="bprog")
    assert ratio.params.item() == pytest.approx(peer["hazard_ratio"], 1e-6)
    np.testing.assert_allclose(ratio.conf_int().iloc[0], peer["hazard_ratio_ci"], 1e-3)
    risks = np.array([fit.at(time).params[:2] for time in peer["time"]]).T
    np.testing.assert_allclose(risks, [x["risk"] for x in peer["km_unstabilised"].values()], 1e-6)
    rows = fit.counterfactual()
    found = rows.groupby("arm")["stabilised_weight"].agg(["mean", "min", "max"])
    np.testing.assert_allclose(
        found, pd.DataFrame(peer["stabilised_weights"]).T[found.columns], 1e-6
    )
    stable = rows.query("arm == 0").eval("weight = stabilised_weight")
    assert risk_by(stable, 360) == pytest.approx(peer["km_stabilised"]["arm0"]["risk"][1], 1e-6)


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_shiva_goes_from_its_file_to_the_comparison_in_ten_lines(reference, monkeypatch):
    page = Path(jc.__file__).parent.parent / "docs" / "methods" / "switching.md"
    (lines,), made = re.findall(r"^```py\n(.*?)^```", page.read_text(), re.M | re.S), {}
    monkeypatch.chdir(reference.folder)
    exec(lines, made)
    ratios = made["ratios"]
    found = ratios.table["estimate"]
    assert found["TwoStage"] == pytest.approx(reference["two_stage"]["hazard_ratio"])
    expected = reference["two_stage_no_recensoring"]["hazard_ratio"]
    assert found["TwoStage, not recensored"] == pytest.approx(expected)
    assert len([*filter(None, lines.splitlines())]) <= 10 and found.notna().sum() == 9
    assert ratios.plot().get_xscale() == "log"
    assert [len(panel.lines) for panel in ratios.plot_curves()] == [9, 9]
