"""Risks on a Panel, against other software. A peer's curve is its risks and then their errors."""

import dataclasses

import numpy as np
import pytest

import jaxcausal as jc
from tests import datasets, seeded
from tests.assertions import assert_matches

BOTH = {"never": 0, "always": 1}
REGIMES = BOTH | {"when_x": lambda rows: rows["x"]}
PROPENSITY = "lag(a) + x + z + time"
slow = pytest.mark.slow


def cohort(kind="survival"):
    """The "total" and "direct" kinds have a competing event."""
    frame = seeded.cohort(competing=kind != "survival")
    return jc.Panel(frame, **seeded.COHORT_ROLES, competing=None if kind == "survival" else "d")


def by_time(curve, label):
    return curve.table[curve.table["parameter"] == label].set_index("time")


def assert_curves(curve, peer, times=slice(None)):
    for label, (risks, errors) in peer.items():
        rows = by_time(curve, label).loc[times]
        np.testing.assert_allclose(rows["estimate"], risks, atol=1e-7)
        np.testing.assert_allclose(rows["se"], errors, rtol=1e-4, atol=1e-8)


WEIGHTED = {  # stacked equations in delicatessen 4.3
    "survival": {
        "risk[never]": [
            [0.14412714, 0.25529373, 0.37015925, 0.44162994, 0.50314105],
            [0.0100577, 0.0139791, 0.0183502, 0.0212851, 0.0247696],
        ],
        "risk[always]": [
            [0.07826703, 0.15204294, 0.22406575, 0.26086478, 0.30543489],
            [0.00987481, 0.0160033, 0.0204301, 0.0227781, 0.0319227],
        ],
        "risk[when_x]": [
            [0.11322475, 0.19504582, 0.24950621, 0.35517507, 0.41864692],
            [0.00945092, 0.0138205, 0.0169564, 0.029341, 0.0379231],
        ],
        "difference[always]": [
            [-0.065860105, -0.10325079, -0.1460935, -0.18076516, -0.19770616],
            [0.0140776, 0.0212306, 0.0273807, 0.0310758, 0.0404031],
        ],
    },
    "total": {
        "risk[never]": [
            [0.13617223, 0.23762382, 0.3242078, 0.37692345, 0.43235237],
            [0.00979578, 0.0135869, 0.0172724, 0.0197528, 0.0234315],
        ],
        "risk[always]": [
            [0.069450555, 0.13433655, 0.1951508, 0.22095637, 0.232983],
            [0.00945798, 0.0151718, 0.0193088, 0.0212641, 0.0219973],
        ],
        "risk[when_x]": [
            [0.10169796, 0.17677109, 0.21906038, 0.30030158, 0.35283479],
            [0.00894444, 0.0131756, 0.0159168, 0.0273111, 0.0352374],
        ],
        "difference[always]": [
            [-0.066721674, -0.10328727, -0.129057, -0.15596708, -0.19936938],
            [0.013604, 0.0203538, 0.0258492, 0.0289534, 0.032139],
        ],
    },
    "direct": {
        "risk[never]": [
            [0.14656478, 0.2628443, 0.36861003, 0.4388739, 0.51472631],
            [0.0104911, 0.0149972, 0.0197965, 0.0236251, 0.0293661],
        ],
        "risk[always]": [
            [0.07632968, 0.15228538, 0.23074551, 0.26898738, 0.28895479],
            [0.0103032, 0.0171136, 0.022789, 0.0262141, 0.0277804],
        ],
        "risk[when_x]": [
            [0.10962641, 0.19595655, 0.24868069, 0.35621368, 0.42776203],
            [0.00967786, 0.0147791, 0.018422, 0.0344242, 0.0457726],
        ],
        "difference[always]": [
            [-0.070235104, -0.11055892, -0.13786452, -0.16988652, -0.22577153],
            [0.0146915, 0.0227421, 0.0301258, 0.0352174, 0.0404658],
        ],
    },
}


@slow
@pytest.mark.parametrize("kind", WEIGHTED)
def test_weighted_curves_under_three_regimes(kind):
    options = {"effect": "direct", "censoring": "a + x + z + time"} if kind == "direct" else {}
    fit = jc.IPW(propensity=PROPENSITY, regime=REGIMES, **options).fit(cohort(kind))
    assert_curves(fit.sandwich().curve(), WEIGHTED[kind])


@slow
def test_a_curve_ends_with_the_last_follower_of_its_regime():
    frame = seeded.cohort().query("time < 3 or eligible == 0")
    frame = frame[frame.groupby("id").cumcount() == frame["time"]]
    model = jc.IPW(propensity=PROPENSITY, regime=BOTH, censoring="1", horizon=1)
    curve = model.fit(jc.Panel(frame, **seeded.COHORT_ROLES)).curve()
    assert [len(by_time(curve, f"risk[{name}]")) for name in BOTH] == [3, 5]
    assert "under regime 'never' ends at time 2" in curve.notes[0]


@slow
def test_pooled_logistic_model_with_stabilised_weights():
    """Stacked equations in delicatessen 4.3."""
    structural = "a + lag(a) + time + I(time**2)"
    model = jc.MSM(structural=structural, propensity=PROPENSITY, numerator="lag(a) + time")
    fit = model.fit(cohort()).sandwich()
    peer = {
        "estimate": [-1.80835362, -0.556448997, -0.182297464, -0.0450156661, -0.00437169813],
        "se": [0.0709572547, 0.0865692155, 0.102586965, 0.100649783, 0.0255553944],
    }
    assert_matches(fit, fit.params.index, peer)
    peer = {
        "risk[never]": [
            [0.14083722, 0.25679548, 0.35216544, 0.43057054, 0.49503567],
            [0.00858598, 0.0114745, 0.0145486, 0.0167195, 0.0179469],
        ],
        "risk[always]": [
            [0.085896351, 0.14930299, 0.20519799, 0.25425077, 0.29711685],
            [0.00722571, 0.0102987, 0.0131602, 0.0154209, 0.0175573],
        ],
        "difference": [
            [-0.054940872, -0.10749249, -0.14696745, -0.17631977, -0.19791882],
            [0.00829667, 0.0138433, 0.0195045, 0.0239585, 0.027169],
        ],
    }
    assert_curves(fit.curve(), peer)


@slow
def test_pooled_logistic_model_of_a_point_treatment():
    """Stacked equations with the glm of R 4.2.2."""
    people = datasets.nhefs()
    months = np.where(people["death"] == 1, (people["yrdth"] - 83) * 12 + people["modth"], 120)
    rows = people.loc[people.index.repeat(months)]
    rows = rows.assign(k=rows.groupby("seqn").cumcount())
    rows["y"] = rows["death"] * (rows["k"] + 1 == np.repeat(months, months.astype(int)))
    model = jc.MSM(structural="qsmk * (k + I(k**2))", propensity=datasets.NHEFS_CONFOUNDERS)
    fit = model.fit(jc.Panel(rows, id="seqn", time="k", treatment="qsmk", event="y")).sandwich()
    peer = {
        "risk[untreated]": [
            [0.013318454, 0.04758797, 0.089809461, 0.14595293, 0.19534835],
            [0.00225423, 0.00540129, 0.00768619, 0.00995106, 0.0112697],
        ],
        "risk[treated]": [
            [0.01231422, 0.051947322, 0.10481564, 0.16297706, 0.19333275],
            [0.00325145, 0.00820872, 0.0116486, 0.0158435, 0.0180213],
        ],
        "difference": [
            [-0.001004233, 0.0043593527, 0.015006181, 0.017024135, -0.0020156045],
            [0.00389812, 0.00952622, 0.0132763, 0.0176248, 0.0198686],
        ],
    }
    assert_curves(fit.predict({"untreated": 0, "treated": 1}).curve(), peer, [11, 35, 59, 89, 119])


def test_iterated_regressions():
    """The regressions of statsmodels 0.15, by the conventions of ltmle."""
    fit = jc.ICE(outcome="x + z + a", link="logit", regime=BOTH).fit(cohort())
    np.testing.assert_allclose(fit.params, [0.502623439, 0.297422629, -0.20520081], atol=1e-6)
    np.testing.assert_allclose(fit.at(2).params, [0.357336843, 0.20801546, -0.149321383], atol=1e-6)


@slow
def test_targeted_regressions():
    """As above. The peer's errors take the fitted models as known."""

    def assert_like(fit, estimates, errors):
        np.testing.assert_allclose(fit.params, estimates, atol=1e-6)
        np.testing.assert_allclose(fit.sandwich().se, errors, rtol=0.1)

    propensity = ["x + z", *["x + z + lag(a)"] * 4]
    model = jc.TMLE(regime=BOTH, propensity=propensity, outcome="x + z + a", bound=0.01)
    fit = model.fit(cohort())
    assert_like(fit, [0.503333929, 0.309988767, -0.193345162], [0.0252, 0.0328, 0.0413])
    assert_like(fit.at(2), [0.370454881, 0.225909177, -0.144545703], [0.0184, 0.0206, 0.0276])
    regimes = {"never": 0, "start": lambda rows: rows.groupby("id")["x"].cummax()}
    fit = dataclasses.replace(model, regime=regimes).fit(cohort())
    assert_like(fit, [0.503333929, 0.331133299, -0.17220063], [0.0252, 0.0204, 0.0308])


SIMULATED = {  # pygformula 1.1.6 on 50,000 paths, with its Monte Carlo errors
    "survival": {
        "never": [
            [0.14274, 0.25746, 0.35335, 0.4353, 0.50581],
            [0.00028, 0.0004, 0.00048, 0.00052, 0.00055],
        ],
        "always": [
            [0.08123, 0.14532, 0.20223, 0.25456, 0.30287],
            [0.00017, 0.00026, 0.00033, 0.00038, 0.00043],
        ],
        "when_x": [
            [0.10646, 0.19188, 0.26628, 0.33289, 0.3928],
            [0.00015, 0.00024, 0.0003, 0.00035, 0.00039],
        ],
    },
    "total": {
        "never": [
            [0.13484, 0.23599, 0.31487, 0.37758, 0.42777],
            [0.00026, 0.00036, 0.00042, 0.00044, 0.00045],
        ],
        "always": [
            [0.07543, 0.13038, 0.1752, 0.213, 0.24516],
            [0.00016, 0.00023, 0.00028, 0.00031, 0.00033],
        ],
        "when_x": [
            [0.09997, 0.1742, 0.2338, 0.283, 0.3239],
            [0.00014, 0.00022, 0.00027, 0.0003, 0.00032],
        ],
    },
    "direct": {
        "never": [
            [0.14478, 0.26104, 0.35787, 0.4404, 0.5112],
            [0.00029, 0.00042, 0.00049, 0.00054, 0.00056],
        ],
        "always": [
            [0.08286, 0.14849, 0.20664, 0.25997, 0.30906],
            [0.00018, 0.00027, 0.00034, 0.0004, 0.00044],
        ],
        "when_x": [
            [0.10815, 0.19488, 0.27023, 0.33753, 0.39793],
            [0.00015, 0.00024, 0.00031, 0.00036, 0.0004],
        ],
    },
}
NATURAL_COURSE = {  # its simulated risks, and the observed risk at the end
    "survival": ([0.11892, 0.20861, 0.2837, 0.34983, 0.40912], 0.408),
    "total": ([0.11186, 0.19054, 0.25148, 0.30111, 0.34209], 0.342),
}


def assert_within_monte_carlo_error(fit, peer, most):
    curve = fit.curve()
    for name, (risks, errors) in peer.items():
        error = np.hypot(errors, fit.monte_carlo_error[f"risk[{name}]"])
        assert (np.abs(by_time(curve, f"risk[{name}]")["estimate"] - risks) < most * error).all()


@pytest.mark.parametrize(
    "kind", ["survival", *(pytest.param(x, marks=slow) for x in ("total", "direct"))]
)
@slow
def test_the_g_formula_matches_pygformula(kind):
    covariates = {"x": "lag(x) + lag(a) + z", "dose": "lag(dose) + x + lag(a)"}
    options = {"total": {"competing": "x + a"}, "direct": {"effect": "direct"}}.get(kind, {})
    model = jc.GFormula(
        covariates=covariates, outcome="x + dose + a + z", regime=REGIMES, **options
    )
    fit = model.fit(cohort(kind))
    assert_within_monte_carlo_error(fit, SIMULATED[kind], 4)
    if kind in NATURAL_COURSE:
        simulated, observed = NATURAL_COURSE[kind]
        risks = fit.natural_course(propensity="lag(a) + x + z").table.query(
            "variable == 'risk of y'"
        )
        np.testing.assert_allclose(risks["simulated"], simulated, atol=0.004)
        assert risks["observed"].iloc[-1] == pytest.approx(observed, abs=1e-8)


@slow
@pytest.mark.parametrize("rule", ["maximum(dose, 0.6)", lambda rows: rows["dose"].clip(lower=0.6)])
def test_a_threshold_on_a_dose_matches_pygformula(rule):
    """pygformula 1.1.6 on 50,000 paths."""
    fit = jc.GFormula(
        covariates={"x": "lag(x) + lag(dose) + z", "dose": "lag(dose) + x"},
        outcome="x + dose + z",
        regime={"natural": jc.ModifiedRegime("dose"), "floor": jc.ModifiedRegime(rule)},
    ).fit(jc.Panel(seeded.cohort(), **seeded.COHORT_ROLES | {"treatment": "dose"}))
    peer = {
        "natural": [
            [0.11293, 0.20302, 0.28069, 0.34951, 0.41131],
            [0.0002, 0.0003, 0.00036, 0.00041, 0.00044],
        ],
        "floor": [
            [0.09308, 0.17235, 0.2433, 0.30754, 0.36611],
            [0.00018, 0.00028, 0.00035, 0.0004, 0.00043],
        ],
    }
    assert_within_monte_carlo_error(fit, peer, 3)
