import warnings

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS
from scipy import optimize, special

import jaxcausal as jc
from jaxcausal.simulate import two_active_trial
from tests.assertions import assert_covers, assert_recovers, assert_same, stacked_sandwich
from tests.unsolved import setups

pytestmark = pytest.mark.slow

SIMPLE = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2")
PSI = ["psi[A, dose]", "psi[B, dose]"]


def panel(frame, **roles):
    return jc.Panel(frame, outcome="y", arm="arm", **roles)


def matrices(frame, covariates=("x1", "x2")):
    """R, X and Z."""
    r = (frame["arm"] == "B").to_numpy(float)[:, None]
    x = np.column_stack([np.ones(len(frame)), frame[list(covariates)]])
    return r, x, frame[["dose"]].to_numpy() * np.hstack([1 - r, r])


def two_stage(frame, z=None, covariates=("x1", "x2"), weights=None):
    r, x, dose = matrices(frame, covariates)
    return IV2SLS(frame["y"].to_numpy(), x, dose if z is None else z, r * x, weights=weights)


def assert_equals_peer(fit, peer, count=2):
    np.testing.assert_allclose(fit.params[:count], peer.params[-count:], rtol=1e-8)
    np.testing.assert_allclose(fit.cov.iloc[:count, :count], peer.cov.iloc[-count:, -count:], 1e-7)


@pytest.fixture(scope="module")
def study():
    return two_active_trial(250, seed=1)


@pytest.fixture(scope="module")
def fit(study):
    return SIMPLE.fit(study.data())


def test_recovers_the_truth_where_regression_on_dose_does_not():
    study = two_active_trial(5000)
    fit = SIMPLE.fit(study.data())
    assert list(fit.params.index) == [*PSI, "difference"]
    assert_recovers(fit, study.truth)
    _, x, z = matrices(study.frame)
    naive = np.linalg.lstsq(np.hstack([z, x]), study.frame["y"])[0][:2]
    assert (np.abs(naive - study.truth[PSI]) > 10 * fit.se[PSI]).all()


def test_equals_two_stage_least_squares(study, fit):
    model = two_stage(study.frame)
    robust, plain = model.fit(cov_type="robust"), model.fit(cov_type="unadjusted", debiased=True)
    assert_equals_peer(fit.sandwich(), robust)
    classical = fit.classical()
    assert_equals_peer(classical, plain)
    np.testing.assert_allclose(classical.conf_int()[:2], plain.conf_int()[-2:])
    contrast = np.array([0, 0, 0, -1.0, 1])
    for ours, peer in ((fit.sandwich(), robust), (classical, plain)):
        assert ours.params["difference"] == pytest.approx(contrast @ peer.params)
        assert ours.se["difference"] ** 2 == pytest.approx(contrast @ peer.cov @ contrast)
        joint = peer.wald_test(np.eye(5)[3:], np.zeros(2))
        assert ours.test().statistic * (2 if ours is classical else 1) == pytest.approx(joint.stat)
    assert classical.test().denominator_df == 495
    assert fit.goodness_of_fit().statistic == pytest.approx(plain.basmann.stat)
    assert fit.goodness_of_fit().denominator_df == 494
    score = fit.sandwich().goodness_of_fit(robust=True)
    assert score.statistic == pytest.approx(robust.wooldridge_overid.stat)


def test_equals_the_closed_form_with_unequal_arms(study):
    frame = study.frame.iloc[130:]
    r, x, z = matrices(frame)
    slopes = [np.linalg.lstsq(x[r[:, 0] == a], z[r[:, 0] == a, a])[0] for a in (0, 1)]
    g = (r - r.mean()) * np.column_stack([-x @ slopes[0], x @ slopes[1]])
    g -= x @ np.linalg.lstsq(x, g)[0]
    psi = np.linalg.solve(g.T @ z, g.T @ frame["y"])
    flipped = SIMPLE.fit(panel(frame, control="B"))
    np.testing.assert_allclose(flipped.params, [*psi, psi[0] - psi[1]])


def test_clusters_and_sampling_weights(study):
    frame = study.frame.assign(site=np.arange(500) // 5, w=1 + np.arange(500) % 3)
    fit = SIMPLE.fit(panel(frame, cluster="site", weights="w"))
    peer = two_stage(frame, weights=frame["w"].to_numpy())
    assert_equals_peer(fit, peer.fit(cov_type="clustered", clusters=frame["site"]))
    assert np.isinf(fit.goodness_of_fit().denominator_df)
    for refused in (fit.classical, lambda: fit.goodness_of_fit(robust=False)):
        with pytest.raises(jc.SpecificationError, match="does not hold with clusters"):
            refused()


def test_stacked_variance_counts_the_first_stage_and_the_censoring_model():
    study = two_active_trial(250, loss=0.25, seed=2)
    spec = jc.TwoActiveSMM(
        exposure="dose", covariates="x1 + x2", censoring="dose + x1", stacked=True
    )
    fit, frame = spec.fit(study.data()), study.frame
    r, x, z = matrices(frame)
    seen, y = frame["y"].notna().to_numpy(float), frame["y"].fillna(0).to_numpy()
    c = np.column_stack([x[:, :2], frame["dose"]])
    c, v, regressors = np.hstack([c, r * c]), np.hstack([x, r * x]), np.hstack([z, x])

    def equations(theta):
        stay, first = special.expit(c @ theta[:6]), v @ theta[6:18].reshape(6, 2)
        w = (seen / stay)[:, None]
        stages = [w * v[:, [j]] * (z - first) for j in range(6)]
        last = w * np.hstack([first, x]) * (y - regressors @ theta[18:])[:, None]
        return np.hstack([c * (seen - stay)[:, None], *stages, last])

    start = np.r_[np.ones(1), np.zeros(5), np.linalg.lstsq(v, z)[0].ravel(), -8, -5, 20, 2, 1]
    theta, se = stacked_sandwich(equations, start)
    np.testing.assert_allclose(fit.params[PSI], theta[18:20], rtol=1e-7)
    np.testing.assert_allclose(fit.sandwich().se[PSI], se[18:20], rtol=1e-5)
    assert_recovers(fit, study.truth)
    with pytest.raises(jc.DataError, match="censoring="):
        SIMPLE.fit(study.data())


def test_summaries_that_differ_by_arm_with_interactions_and_an_arm_effect(study):
    frame, names = study.frame, ("x1", "x2", "x3", "x4")
    spec = jc.TwoActiveSMM(
        exposure={"A": "dose + dose:x3", "B": "recent"},
        covariates=" + ".join(names),
        arm_effect=True,
        full_compliance={"B": 0.9},
    )
    frame = frame.assign(x3=frame["x3"] * 0.1 + frame["x2"])
    fit = spec.fit(panel(frame))
    assert fit.identification().contrast is None
    r, _, z = matrices(frame)
    z = np.column_stack([z[:, 0], z[:, 0] * frame["x3"], r, r[:, 0] * frame["recent"]])
    peer = two_stage(frame, z, names).fit(cov_type="robust")
    assert list(fit.params.index[1:4]) == ["psi[A, dose:x3]", "psi[B, Intercept]", "psi[B, recent]"]
    assert_equals_peer(fit, peer, 4)
    full = [-1, -frame["x3"].mean(), 1, 0.9]
    assert fit.params["difference"] == pytest.approx(full @ peer.params[-4:])


def test_contamination():
    study = two_active_trial(5000, contamination=0.3)
    exposure = {"A": "dose_a", "B": "dose_b"}
    spec = jc.TwoActiveSMM(exposure=exposure, covariates="x1 + x2", contamination=True)
    fit = spec.fit(study.data())
    assert_recovers(fit, study.truth)
    z = study.frame[["dose_a", "dose_b"]].to_numpy()
    assert_equals_peer(fit, two_stage(study.frame, z).fit(cov_type="robust"))
    assert abs(SIMPLE.fit(study.data()).params[PSI[0]] + 8) > 4 * fit.se.iloc[0]


def test_variance_weights(study):
    frame = study.frame.copy()
    frame["y"] += 4 * np.exp(frame["x1"]) * np.random.default_rng(0).standard_normal(500)
    spec = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2", variance="x1")
    fit = spec.fit(panel(frame))
    squares, x = two_stage(frame).fit().resids.to_numpy() ** 2, matrices(frame)[1][:, :2]
    theta, _ = stacked_sandwich(lambda t: x * (squares - np.exp(x @ t))[:, None], [4.0, 1.0])
    peer = two_stage(frame, weights=np.exp(-x @ theta))
    assert_equals_peer(fit.sandwich(), peer.fit(cov_type="robust"))
    assert_equals_peer(fit.classical(), peer.fit(cov_type="unadjusted", debiased=True))
    assert fit.se["difference"] < SIMPLE.fit(panel(frame)).se["difference"]


def curved(psi, row):
    return -jnp.exp(psi["log_size"]) * row["dose"] ** 2


def test_a_function_is_a_reparametrised_formula(study):
    spec = jc.TwoActiveSMM(exposure=curved, covariates="x1 + x2", start={"log_size": 1.0})
    fit = spec.fit(study.data()).sandwich()
    peer = two_stage(study.frame, matrices(study.frame)[2] ** 2).fit(cov_type="robust")
    psi, se = peer.params.to_numpy()[-2:], peer.std_errors.to_numpy()[-2:]
    np.testing.assert_allclose(fit.params, [*np.log(-psi), psi[1] - psi[0]], rtol=1e-7)
    np.testing.assert_allclose(fit.se[:2], -se / psi, rtol=1e-6)


def power(psi, row):
    return psi["size"] * row["dose"] ** psi["power"]


def test_a_non_linear_blip_minimises_the_projected_residual():
    frame = two_active_trial(5000).frame
    frame["y"] -= 8 * (frame["dose_a"] ** 2 - frame["dose_a"])
    frame["square"] = frame["x1"] ** 2
    fit = jc.TwoActiveSMM(
        exposure={"A": power, "B": "dose"},
        covariates="x1 + x2 + square",
        start={"A": {"size": -1, "power": 1}},
    ).fit(panel(frame))
    assert_recovers(fit, {"psi[A, size]": -8, "psi[A, power]": 2, "difference": 3})
    r, x, z = matrices(frame, ("x1", "x2", "square"))
    basis = np.linalg.qr(np.hstack([x, r * x]))[0][:, 4:]
    peer = optimize.least_squares(
        lambda p: basis.T @ (frame["y"] - p[0] * z[:, 0] ** p[1] - p[2] * z[:, 1]),
        [-1, 1, 0],
        xtol=1e-14,
        ftol=1e-14,
    )
    np.testing.assert_allclose(fit.params[:3], peer.x, rtol=1e-5)


def test_long_data_and_percentages(study, fit):
    frame = study.frame.rename_axis("id").reset_index()
    visits = [frame.assign(t=t, taken=frame["dose"] * share) for t, share in enumerate((30, 70))]
    visits[1] = visits[1].assign(x1=0.0)
    data = panel(pd.concat(visits), id="id", time="t")
    keywords = {"exposure": "I(cum(taken) / 100)", "covariates": "x1 + x2"}
    assert_same(jc.TwoActiveSMM(**keywords, full_compliance=50).fit(data), fit)
    with pytest.raises(jc.SpecificationError, match="full_compliance="):
        jc.TwoActiveSMM(**keywords).fit(data)


@pytest.mark.parametrize("full", [0.2, 1.5])
def test_a_dose_that_is_no_share_needs_its_full_value(study, fit, full):
    data = panel(study.frame.assign(dose=study.frame["dose"] * full))
    with pytest.raises(jc.SpecificationError, match="full_compliance="):
        SIMPLE.fit(data)
    stated = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2", full_compliance=full).fit(data)
    assert stated.params["difference"] == pytest.approx(fit.params["difference"])


def test_benefit_is_the_difference_in_expected_effects(study, fit):
    frame = study.frame
    new = pd.DataFrame({"x1": [1.0, -1.0], "x2": [-1.0, 0.5]}, ["first", "second"])
    r, x, z = matrices(frame)
    slopes = [np.linalg.lstsq(x[r[:, 0] == a], z[r[:, 0] == a, a])[0] for a in (0, 1)]
    expected = np.column_stack([np.ones(2), new]) @ np.column_stack([-slopes[0], slopes[1]])
    benefit = fit.benefit(new)
    assert list(benefit.index) == ["first", "second"]
    np.testing.assert_allclose(benefit["estimate"], expected @ fit.params[PSI])
    again = [SIMPLE.fit(two_active_trial(250, seed=seed).data()).benefit(new) for seed in range(50)]
    spread = np.std([table["estimate"] for table in again], axis=0, ddof=1)
    np.testing.assert_allclose(np.mean([table["se"] for table in again], axis=0), spread, rtol=0.3)
    with pytest.raises(jc.DataError, match="'x2'"):
        fit.benefit({"x1": 0.0})


def test_proportional_exposures_warn_and_leave_one_contrast():
    study = two_active_trial(250, separation=0, ratio=0.6)
    with pytest.warns(jc.IdentificationWarning, match=r"psi\[A, dose\] - k psi\[B, dose\] = "):
        fit = SIMPLE.fit(study.data()).sandwich()
    found = fit.identification()
    assert found.weak
    assert found.cosine > 0.99
    assert found.contrast.params.iloc[0] == pytest.approx(fit.params[PSI] @ [1, -found.k])
    assert_recovers(found.contrast, {"psi[A, dose] - k psi[B, dose]": -8 + 0.6 * 5, "k": 0.6})
    alone = jc.TwoActiveSMM(exposure={"A": "dose", "B": None}, covariates="x1 + x2", stacked=True)
    alone = alone.fit(study.data()).sandwich()
    assert alone.params.iloc[0] == pytest.approx(found.contrast.params.iloc[0])
    assert alone.se.iloc[0] == pytest.approx(found.contrast.se.iloc[0])


def test_the_contrast_stays_precise_as_the_effects_become_unidentified():
    errors, warned = {}, {}
    for separation in (1, 0):
        fits = []
        for seed in range(25):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jc.IdentificationWarning)
                study = two_active_trial(250, separation=separation, seed=seed)
                fits.append(SIMPLE.fit(study.data()))
        errors[separation] = pd.DataFrame([f.params - study.truth for f in fits]).abs().median()
        warned[separation] = np.mean([bool(f.warnings) for f in fits])
    growth = errors[0] / errors[1]
    assert growth["difference"] < 2
    assert growth[PSI].min() > 8
    assert warned == {1: 0, 0: 1}


def test_intervals_cover_and_the_f_test_holds_its_size():
    fits = [SIMPLE.fit(two_active_trial(250, seed=seed).data()) for seed in range(150)]
    assert_covers(fits.__getitem__, "difference", 3)
    assert_covers(lambda seed: fits[seed].classical(), PSI[0], -8)
    p = np.array([fit.goodness_of_fit().p_value for fit in fits])
    assert abs((p < 0.05).mean() - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 / 150)
    assert abs(p.mean() - 0.5) < 3.3 * np.sqrt(1 / 12 / 150)


@pytest.mark.parametrize("covariates", ["x1 + x2", "x1 + x2 + x3 + x4"])
def test_the_size_of_the_f_test_in_a_small_trial(covariates):
    spec = jc.TwoActiveSMM(exposure="dose", covariates=covariates)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.IdentificationWarning)
        fits = (spec.fit(two_active_trial(42, seed=seed).data()) for seed in range(600))
        size = np.mean([fit.goodness_of_fit().p_value < 0.05 for fit in fits])
    assert abs(size - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 / 600)


def test_the_f_test_rejects_the_null_model(study):
    null = jc.TwoActiveSMM(exposure={"A": None, "B": None}, covariates="x1 + x2").fit(study.data())
    r, x, _ = matrices(study.frame)
    small, large = (np.linalg.lstsq(v, study.frame["y"])[1][0] for v in (x, np.hstack([x, r * x])))
    test = null.goodness_of_fit()
    assert test.statistic == pytest.approx((small - large) / 3 / (large / 494))
    assert test.p_value < 1e-4


def test_bootstrap_agrees_with_the_sandwich(fit):
    np.testing.assert_allclose(fit.bootstrap(400).se, fit.se, rtol=0.15)


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_row_order_names_and_units_do_not_matter(study, fit, seed, unit):
    frame = study.frame.sample(frac=1, random_state=seed)
    frame = frame.assign(y=(frame["y"] + 1e4) * unit, x1=2020 + frame["x1"], twin=frame["x2"] * 2)
    frame = frame.assign(**{"pills taken": frame["dose"] / unit})
    spec = jc.TwoActiveSMM(covariates="x1 + x2 + twin", full_compliance=1 / unit)
    other, scale = spec.fit(panel(frame, treatment="pills taken")), [unit**2, unit**2, unit]
    np.testing.assert_allclose(other.params / scale, fit.params, rtol=1e-7)
    np.testing.assert_allclose(other.classical().se / scale, fit.classical().se, rtol=1e-7)
    assert other.goodness_of_fit().statistic == pytest.approx(fit.goodness_of_fit().statistic)


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"covariates": "1"}, jc.IdentificationError, "psi_A - k psi_B"),
        ({"covariates": "constant"}, jc.IdentificationError, "only 1 equation"),
        ({"exposure": "constant"}, jc.IdentificationError, "proportional"),
        ({"exposure": "dose_a"}, jc.IdentificationError, "arm 'B' exposure term dose_a"),
        ({"covariates": "x1 + arm"}, jc.SpecificationError, "precedes randomisation"),
        ({"covariates": "x1 + dose"}, jc.SpecificationError, "no exposure summary"),
        ({"covariates": "0 + x1 + x2"}, jc.SpecificationError, "intercept"),
        ({"covariates": "x1 + gappy"}, jc.DataError, "'gappy', which is missing for subject 3"),
        ({"exposure": "dose + dose:x3"}, jc.SpecificationError, "'x3' appears"),
        ({"exposure": {"A": "dose", "C": "dose"}}, jc.SpecificationError, "each arm"),
        ({"exposure": None}, jc.SpecificationError, "needs exposure="),
        ({"exposure": "band"}, jc.SpecificationError, "one of its levels"),
        ({"full_compliance": {"doze": 1}}, jc.SpecificationError, "Did you mean 'dose'"),
        ({"censoring": "x1", "phi3": {"A": 0.1}}, jc.SpecificationError, "must share phi3"),
        ({"contamination": True}, jc.SpecificationError, "dose_a"),
        ({"start": {"a": 1}}, jc.SpecificationError, "only to an exposure that is a function"),
    ],
)
def test_bad_specifications(study, keywords, error, words):
    frame = study.frame.assign(constant=1.0, band=np.where(study.frame["dose"] > 0.5, "hi", "lo"))
    frame["y"] = frame["y"].mask((frame.index % 9 == 0) & ("censoring" in keywords))
    frame["gappy"] = frame["x2"].mask(frame.index == 3)
    with pytest.raises(error, match=words):
        jc.TwoActiveSMM(**{"exposure": "dose", "covariates": "x1 + x2", **keywords}).fit(
            panel(frame)
        )


def test_needs_two_arms(study):
    with pytest.raises(jc.SpecificationError, match="arm="):
        SIMPLE.fit(jc.Panel(study.frame, outcome="y"))
    with pytest.raises(jc.DataError, match="has 3"):
        SIMPLE.fit(panel(study.frame.assign(arm=np.arange(500) % 3)))


@pytest.mark.parametrize("exposure", ["center(dose)", "I(1 * (dose < 0.5))"])
def test_an_exposure_must_be_zero_when_nothing_is_taken(exposure):
    data = jc.simulate.two_active_trial().data()
    with pytest.raises(jc.SpecificationError, match="0 when nothing is taken"):
        jc.TwoActiveSMM(exposure=exposure, covariates="x1 + x2").fit(data)
    estimator = jc.TwoActiveSMM(exposure="dose + dose:center(x3)", covariates="x1 + x2 + x3 + x4")
    assert setups(estimator, data)


def test_unequal_allocation_by_stratum_needs_interactions():
    frame = jc.simulate.two_active_trial(2000).frame.assign(s=lambda rows: 1 * (rows["x3"] > 0))
    frame = frame[(frame["arm"] == "A") | (frame["s"] == 0) | (frame.index % 2 == 0)]
    data = jc.Panel(frame, outcome="y", arm="arm")
    with pytest.warns(jc.ModelWarning, match="predict the arm"):
        jc.TwoActiveSMM(exposure="dose", covariates="s + x1 + x2").fit(data)
    fit = jc.TwoActiveSMM(exposure="dose", covariates="s * (x1 + x2)").fit(data)
    assert len(fit.benefit({"s": 0, "x1": [0, 1], "x2": 0})) == 2


def test_a_modifier_that_changes_is_not_read_after_treatment():
    frame = jc.simulate.two_active_trial().frame.reset_index(names="id")
    frame = pd.concat([frame.assign(t=0), frame.assign(t=1, x1=frame["x1"] + frame["dose"])])
    data = jc.Panel(frame, outcome="y", arm="arm", id="id", time="t")
    with pytest.raises(jc.SpecificationError, match=r"Write baseline\(x1\)"):
        jc.TwoActiveSMM(exposure="dose + dose:x1", covariates="x1 + x2").fit(data)


def test_chance_imbalance_between_randomised_clusters_is_no_unequal_allocation():
    frame = jc.simulate.two_active_trial(2000).frame.assign(site=lambda rows: rows.index // 100)
    size = np.random.default_rng(0).normal(size=20)
    frame["size"] = np.concatenate([size, size + 0.3])[frame["site"]]  # about 1 standard error
    estimator = jc.TwoActiveSMM(exposure="dose", covariates="size + x1 + x2")
    assert not estimator.fit(jc.Panel(frame, outcome="y", arm="arm", cluster="site")).warnings
