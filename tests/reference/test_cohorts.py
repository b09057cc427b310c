"""Treatments in cohorts, against R's packages.

They are gfoRmula 1.1.1, TrialEmulation 0.0.4.8, ltmle 1.3-0, DTRreg 2.4, ipw 1.2.1 and
ivtools 2.3.0.
"""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.assertions import assert_matches
from tests.estimators.regimes.test_gformula_risks import by_time
from tests.estimators.regimes.test_tmle import BOTH, assert_like_ltmle

pytestmark = pytest.mark.slow


@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")  # few are never treated
@pytest.mark.parametrize(
    "name",
    [
        "gformula_exact",
        "gformula_survival",
        "gformula_competing_total",
        "gformula_competing_direct",
    ],
)
def test_matches_gformula_in_r(name, reference):
    expected, competing = reference[name], "competing" in name
    roles = {"id": "id", "time": "t0", "treatment": "A", "event": "Y"}
    data = jc.Panel(
        reference.frame(expected["data"]), **roles, competing="D" if competing else None
    )
    time = "C(t0)" if competing else "t0"
    means = " + ".join(f"I(lag(cum({x})) / t0)" for x in ("L1", "L2"))
    past = f"lag(A) + {means} + L3 + {time}"
    models = {
        "covariates": {"L1": past, "L2": f"L1 + {past}"},
        "outcome": f"A + L1 + L2 + L3 + lag(A) + lag(L1) + lag(L2) + {time}",
    }
    if name == "gformula_exact":
        models = {
            "covariates": {"L1": "lag(A) + lag(L1) + L3 + t0"},
            "outcome": "A + L1 + lag(A) + L3 + t0",
        }
    regimes = BOTH | {"treat_when_L1": lambda rows: rows["L1"]}
    regimes = {key: rule for key, rule in regimes.items() if key in expected["estimate"]}
    effect = "direct" if name.endswith("direct") else "total"
    fit = jc.GFormula(**models, regime=regimes, effect=effect).fit(data)
    found = by_time(fit)
    for key in regimes:
        theirs = np.array(expected.get("mc_se", {}).get(key, 0.0))
        error = np.hypot(theirs, fit.monte_carlo_error[f"risk[{key}]"])
        assert (np.abs(found[f"risk[{key}]"] - expected["estimate"][key]) < 4 * error).all()
    if name in ("gformula_survival", "gformula_competing_total"):
        course = fit.natural_course(propensity=f"L1 + L2 + lag(A) + L3 + {time}").table
        risks = course[course["variable"] == "risk of Y"]
        np.testing.assert_allclose(risks["observed"], expected["observed_risk"], atol=1e-8)
        np.testing.assert_allclose(risks["simulated"], expected["estimate"]["natural"], atol=0.004)


def test_a_threshold_on_a_dose_matches_gformula(reference):
    expected, frame = reference["gformula_threshold"], reference.frame("censor_data")
    regimes = {
        "natural": jc.ModifiedRegime("A"),
        "A_at_least_0.5": jc.ModifiedRegime("maximum(A, 0.5)"),
    }
    fit = jc.GFormula(
        covariates={"L": "lag(L) + lag(A)", "A": "lag(L) + L + lag(A)"},
        outcome="L + A",
        regime=regimes,
    ).fit(jc.Panel(frame, id="id", time="t0", treatment="A", event="Y"))
    np.testing.assert_allclose(
        fit.nuisance["treatment"]["estimate"][:4],
        list(expected["coefficients"]["A"].values()),
        atol=1e-6,
    )
    risks = fit.curve().table.pivot(index="time", columns="parameter", values="estimate")
    for name in regimes:
        error = np.hypot(expected["mc_se"][name], fit.monte_carlo_error[f"risk[{name}]"])
        assert np.all(np.abs(risks[f"risk[{name}]"] - expected["estimate"][name]) < 3 * error)


WEIGHT_TERMS = "lag(treatment) * (x1 + x2 + x3 + x4 + age_s)"
PEER = {
    "sequential_itt": {
        "outcome": "treatment + followup + I(followup**2) + x2",
        "censoring": "lag(treatment) * (x2 + x1)",
        "censoring_numerator": "x2",
        "horizon": 10,
    },
    "sequential_pp": {
        "estimand": "per_protocol",
        "outcome": "treatment + period + followup + I(followup**2) + x1 + x2 + x3 + x4 + age_s",
        "propensity": WEIGHT_TERMS,
        "numerator": "lag(treatment) * (x3 + x4)",
        "censoring": WEIGHT_TERMS,
        "censoring_numerator": "lag(treatment) * (x3 + x4)",
        "among": "period == 0",
    },
}


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize("entry", PEER)
def test_matches_trial_emulation(reference, entry):
    expected, counts = reference[entry], reference[entry]["counts"]
    roles = {"id": "id", "time": "period", "treatment": "treatment", "event": "outcome"}
    data = jc.Panel(reference.frame(expected["data"]), **roles, delayed_entry=True)
    estimator = jc.SequentialTrials(
        eligible="eligible", same_row_censoring="censored", **PEER[entry]
    )
    fit = estimator.fit(data).sandwich()
    assert any("only to reproduce" in str(warning) for warning in fit.warnings)
    beta = fit._parts[0].solution.reports["outcome"]
    np.testing.assert_allclose(beta, expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(fit.params, [x[-1] for x in expected["risk"].values()], atol=1e-7)
    # The peer takes the weights and the population as known.
    np.testing.assert_allclose(fit.se, [x[-1] for x in expected["risk_se_delta"].values()], 0.1)
    weights = fit.diagnostics().weights
    assert fit.trials["eligible"].sum() == counts["person_trials"]
    assert weights[["at_risk", "events"]].sum().tolist() == [counts["rows"], counts["events"]]
    mean = np.average(weights["mean_weight"], weights=weights["at_risk"])
    found, peer = [mean, weights["max_weight"].max()], expected["weights"]
    np.testing.assert_allclose(found, [peer["mean"], peer["max"]], rtol=1e-6)
    table = fit.curve(times=expected["time"]).table
    for label, risks in zip(fit.params.index, expected["risk"].values(), strict=True):
        np.testing.assert_allclose(table[table.parameter == label].estimate, risks, atol=1e-7)


def test_iterated_regressions_match_ltmle(reference):
    data = jc.Panel(
        reference.frame("ltmle_survival"), id="id", time="time", treatment="A", event="Y"
    )
    model = jc.ICE(outcome="W + V + L + A", link="logit", regime={"never": 0, "always": 1})
    fit = model.fit(data)
    for found, entry in ((fit, "ltmle_survival"), (fit.at(2), "ltmle_survival_period2")):
        expected = pd.Series(reference[entry]["untargeted_ice_estimate"])[[1, 0, 2]]
        np.testing.assert_allclose(found.params, expected, atol=1e-6)


def test_matches_ltmle_for_an_event(reference):
    frame = reference.frame("ltmle_survival")
    data = jc.Panel(frame, id="id", time="time", treatment="A", event="Y")
    model = jc.TMLE(
        regime=BOTH,
        propensity=["V + L", *["V + L + lag(A)"] * 3],
        censoring=jc.Regression("L + A", per_period=True),
        outcome="W + V + L + A",
        bound=0.01,
    )
    fit = model.fit(data)
    assert_like_ltmle(fit, reference["ltmle_survival"], 0.1)
    assert_like_ltmle(fit.at(2), reference["ltmle_survival_period2"], 0.1)
    assert fit.ratio().params.item() == pytest.approx(reference["ltmle_survival"]["estimate"][3])
    assert "acts on 0 of the" in str(fit)

    regimes = {"never": 0, "start": lambda df: (df["L"] > 0).groupby(df["id"]).cummax() * 1}
    dynamic = dataclasses.replace(model, regime=regimes).fit(data)
    assert_like_ltmle(dynamic, reference["ltmle_survival_dynamic"], 0.1)


@pytest.mark.parametrize("lagged", [False, True])
def test_matches_ltmle_on_the_antidepressant_trial(reference, lagged):
    """ltmle averages over both arms' baselines, so the arm is the treatment."""
    frame = reference.frame("antidepressant").assign(z=lambda df: df["THERAPY"] == "DRUG")
    baseline = frame[frame["VISIT"] == 4].assign(VISIT=3, CHANGE=0)
    frame = pd.concat([baseline, frame])
    keywords = {"outcome": "BASVAL + CHANGE", "sweep": True}
    if lagged:
        terms = ["BASVAL", "CHANGE", "lag(CHANGE)", "lag(CHANGE, 2)"]
        keywords = {"outcome": [*(" + ".join(terms[: k + 1]) for k in range(4)), "1"]}
    roles = {"outcome": "CHANGE", "id": "PATIENT", "time": "VISIT", "treatment": "z"}
    censoring = jc.Regression("BASVAL + CHANGE", per_period=True)
    fit = jc.TMLE(regime=BOTH, propensity="1", censoring=censoring, **keywords).fit(
        jc.Panel(frame, **roles, gaps="censor")
    )
    assert_like_ltmle(fit, reference["ltmle_antidepressant_by_arm"], 0.08)


def test_matches_dtrreg(reference):
    varying = {"X": ["X1", "X2"], "A": ["A1", "A2"]}
    wide, expected = reference.frame("dtrreg_twostagecont"), reference["dtr_twostage_gest"]
    data = jc.Panel.from_wide(wide, varying=varying, outcome="Y", treatment="A", times=[1, 2])
    outcome = ["X", "X + lag(X) * lag(A)"]
    fit = jc.OptimalRegime(blip="1 + X", propensity="X", outcome=outcome, better="higher").fit(data)
    labels = ["mean", "psi[1, Intercept]", "psi[1, X]", "psi[2, Intercept]", "psi[2, X]"]
    stacked = expected["own_stacked_sandwich"]
    assert list(fit.params.index) == labels
    np.testing.assert_allclose(
        fit.params, [expected["value"], *np.ravel(expected["estimate"])], 1e-6
    )
    np.testing.assert_allclose(
        fit.sandwich().se, [stacked["value_se"], *np.ravel(stacked["se"])], 1e-4
    )
    shares = fit.recommend(data).groupby("time")["recommended"].mean()
    np.testing.assert_allclose(shares, expected["share_recommended_treatment"])
    assert "At time 1, give A = 1 if X > -0.7134, and otherwise A = 0." in str(fit.regime)
    assert "at time 2, 91% get the treatment" in " ".join(str(fit).split())


def test_haartdat(reference):
    roles = {"id": "patient", "start": "tstart", "stop": "fuptime", "treatment": "haartind"}
    data = jc.Episodes(reference.frame("haartdat"), **roles, event="event", lost="dropout")
    formula = "sex + age + `cd4.sqrt`"
    fit = jc.CoxMSM(propensity=f"C(tstart) + {formula}", censoring=formula).fit(data)
    entry = reference["haartdat_cox_weights"]["msm"]
    assert abs(fit.params.iloc[0] - entry["loghr"]) < entry["se"] / 4


@pytest.mark.parametrize("link", ["identity", "log"])
def test_vitamin_d(reference, link):
    frame, entry = reference.frame("vitd"), reference[f"vitd_smm_{link}"]
    frame = frame.assign(a=(frame["vitd"] - 20) / 20)
    with pytest.warns(jc.IdentificationWarning, match="weak"):
        fit = jc.SNMM(instrument="filaggrin", link=link).fit(
            jc.Panel(frame, outcome="death", treatment="a")
        )
    se = entry["se"] * np.sqrt(1 - 1 / len(frame))
    assert_matches(fit, ["psi[Intercept]"], {"estimate": entry["psi"], "se": se})
