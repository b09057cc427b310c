"""Risks on a Panel, against computations in R."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

REGIMES = {"never": 0, "always": 1, "treat_when_L1": lambda rows: rows["L1"]}
PROPENSITY = "lag(A) + L1 + L2 + L3 + t0"
ROLES = {"id": "id", "time": "t0", "treatment": "A", "event": "Y"}


def assert_curve(table, label, expected, times=None):
    rows = table[table["parameter"] == label].set_index("time")
    rows = rows if times is None else rows.loc[times]
    known = [risk is not None for risk in expected["risk"]]
    assert len(rows) == sum(known)
    np.testing.assert_allclose(
        rows["estimate"], np.array(expected["risk"], float)[known], atol=1e-7
    )
    se = np.array(expected["se_stacked"], float)[known]
    np.testing.assert_allclose(rows["se"], se, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entry", "options"),
    [
        ("ipw_regime_km", {}),
        ("ipw_regime_competing_total", {}),
        ("ipw_regime_competing_direct", {"effect": "direct", "censoring": "A + L1 + L2 + L3 + t0"}),
    ],
)
def test_weighted_curves_under_three_regimes(reference, entry, options):
    expected, name = reference[entry]["estimate"], reference[entry]["data"]
    data = jc.Panel(reference.frame(name), **ROLES, competing="D" if name == "basicdata" else None)
    curve = (
        jc.IPW(propensity=PROPENSITY, regime=REGIMES, horizon=1, **options)
        .fit(data)
        .sandwich()
        .curve()
    )
    for regime in REGIMES:
        assert_curve(curve.table, f"risk[{regime}]", expected[regime])
    assert_curve(curve.table, "difference[always]", expected["always minus never"])
    assert "under regime 'never' ends at t0 4" in curve.notes[0]


@pytest.mark.slow
def test_pooled_logistic_model_with_stabilised_weights(reference):
    expected = reference["ipw_msm_timevarying"]
    model = jc.MSM(
        structural="A + lag(A) + t0 + I(t0**2)", propensity=PROPENSITY, numerator="lag(A) + t0"
    )
    fit = model.fit(jc.Panel(reference.frame("basicdata_nocomp"), **ROLES)).sandwich()
    np.testing.assert_allclose(fit.params, expected["coefficients"]["estimate"], atol=1e-6)
    np.testing.assert_allclose(fit.se, expected["coefficients"]["se_stacked"], rtol=1e-4)
    table = fit.curve().table
    for label in ("risk[never]", "risk[always]", "difference"):
        assert_curve(table, label, expected["estimate"][label.removeprefix("risk[").rstrip("]")])


@pytest.mark.slow
def test_pooled_logistic_model_of_a_point_treatment(reference):
    expected, people = reference["ipw_pooled_logistic"], reference.frame("nhefs")
    months = np.where(people["death"] == 1, (people["yrdth"] - 83) * 12 + people["modth"], 120)
    rows = people.loc[people.index.repeat(months)]
    rows = rows.assign(k=rows.groupby("seqn").cumcount())
    rows["y"] = rows["death"] * (rows["k"] + 1 == np.repeat(months, months.astype(int)))
    propensity = expected["model"].partition("A ~ ")[2].partition(";")[0].replace("^", "**")
    fit = (
        jc.MSM(structural="qsmk * (k + I(k**2))", propensity=propensity)
        .fit(jc.Panel(rows, id="seqn", time="k", treatment="qsmk", event="y"))
        .sandwich()
    )
    table = fit.predict({"untreated": 0, "treated": 1}).curve().table
    for label in ("risk[untreated]", "risk[treated]", "difference"):
        wanted = expected["estimate"][label.removeprefix("risk[").rstrip("]")]
        assert_curve(table, label, wanted, expected["time"])


def test_iterated_regressions_match_ltmle(reference):
    data = jc.Panel(
        reference.frame("ltmle_survival"), id="id", time="time", treatment="A", event="Y"
    )
    model = jc.ICE(outcome="W + V + L + A", link="logit", regime={"never": 0, "always": 1})
    fit = model.fit(data)
    for found, entry in ((fit, "ltmle_survival"), (fit.at(2), "ltmle_survival_period2")):
        expected = pd.Series(reference[entry]["untargeted_ice_estimate"])[[1, 0, 2]]
        np.testing.assert_allclose(found.params, expected, atol=1e-6)
