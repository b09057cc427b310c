import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same

pytestmark = pytest.mark.slow

trial = jc.simulate.equivalence_trial
MODELS = {"propensity": "C(time) + x", "censoring": "x"}
SNDM = jc.SNDM(**MODELS)
SMALL = trial(250, loss=0.1)


def test_a_linear_shift_is_the_mean_model():
    assert_same(SNDM.fit(SMALL.data()), jc.SNMM(**MODELS).fit(SMALL.data()))


def test_the_estimate_makes_theta_zero_in_the_extended_logistic_model():
    import statsmodels.api as sm

    study = trial(500, stopping=0.5, alpha3=0.05)
    psi = jc.SNDM(propensity="x", alpha3=0.05).fit(study.data()).params["psi[Intercept]"]
    by_subject = study.frame.groupby("id")
    h = by_subject["y"].transform("max") - psi * by_subject["a"].transform("sum")
    rows = study.frame.assign(h=h)[by_subject["a"].cumsum() <= 1]
    design = sm.add_constant(rows[["x", "h"]])
    assert sm.Logit(1 - rows["a"], design).fit(disp=0).params["h"] == pytest.approx(0.05, rel=1e-7)


def test_recovers_the_truth_under_hidden_confounding():
    study = trial(8000, loss=0.15, alpha3=0.05)
    assert_biased(SNDM.fit(study.data()), study.truth)
    assert_recovers(jc.SNDM(**MODELS, alpha3=0.05).fit(study.data()), study.truth)


def test_a_selection_function_may_be_a_formula_or_a_function():
    data, options = SMALL.data(), {**MODELS, "alpha3": [0.03, -0.01]}
    by_function = jc.SNDM(**options, selection=lambda y, row: (y, y * row["x"]))
    assert_same(by_function.fit(data), jc.SNDM(**options, selection="1 + x").fit(data))


def test_estimating_alpha3_warns_and_needs_another_g():
    study = trial(4000, stopping=0.5, alpha3=0.05)
    options = {"propensity": "C(time) + x", "alpha3": "estimate"}
    # Treatment has no effect in the last period, so leaving then shows the selection alone.
    frame = study.frame.assign(y=study.frame["y"] + 4 * study.frame["a"])
    with pytest.warns(jc.IdentificationWarning, match="alpha3 is estimated"):
        fit = jc.SNDM(**options, latent=1).fit(jc.Panel(frame, **study.roles))
    assert_recovers(fit, {**study.truth, "alpha3": 0.05})
    with pytest.raises(jc.IdentificationError, match="g must differ"):
        jc.SNDM(**options).fit(trial(250, stopping=0.5).data())


def test_location_scale_and_user_written_blips():
    study = trial(8000, stopping=0.5, psi=0)
    outcome = study.frame.groupby("id")["y"].transform("max")
    for m in range(4):
        off = (
            study.frame["a"]
            .where(study.frame["time"] == m)
            .groupby(study.frame["id"])
            .transform("max")
        )
        outcome = outcome * np.exp(0.15 * off) - 6 * off
    data = jc.Panel(study.frame.assign(y=outcome), **study.roles)
    fit = jc.SNDM(scale="1", propensity="C(time) + x").fit(data)
    assert_recovers(fit, {"mean": 50, "psi[Intercept]": -6, "psi[scale:Intercept]": 0.15})

    def blip(psi, y, a, row):
        return (y - a * psi["shift"]) * jnp.exp(-a * psi["scale"])

    assert_same(jc.SNDM(blip=blip, propensity="C(time) + x").fit(data), fit)


def test_a_blip_that_is_not_increasing_is_refused():
    def blip(psi, y, a, row):
        return 100 - y - psi[0] * a

    with pytest.raises(jc.JaxCausalError, match="not increasing"):
        jc.SNDM(blip=blip, **MODELS).fit(SMALL.data())


@pytest.mark.filterwarnings("ignore:Very few subjects carry")  # the outlier does
def test_a_bounded_g_resists_an_outlier():
    frame = SMALL.frame.copy()
    frame.loc[frame.query("a == 1 and y > 0").index[0], "y"] += 500
    moves = {}
    for g in ("linear", "bounded"):
        fits = [
            jc.SNDM(**MODELS, g=g).fit(jc.Panel(f, **SMALL.roles)) for f in (SMALL.frame, frame)
        ]
        moves[g] = abs(np.subtract(*(fit.params["psi[standard, Intercept]"] for fit in fits)))
    assert moves["bounded"] < moves["linear"] / 5


def test_the_distribution_is_that_of_the_blipped_down_outcome():
    study = trial(250)
    fit = jc.SNDM(propensity="C(time) + x").fit(study.data())
    subjects = study.frame.groupby(["arm", "id"]).agg({"y": "max", "a": "sum"})
    h = {
        arm: own["y"] - fit.params[f"psi[{arm}, Intercept]"] * own["a"]
        for arm, own in subjects.groupby("arm")
    }
    assert fit.cdf(45).params["cdf[new, 45]"] == pytest.approx((h["new"] <= 45).mean())
    median = np.quantile(h["standard"], 0.5, method="inverted_cdf")
    assert fit.quantile(0.5).params["quantile[standard, 0.5]"] == pytest.approx(median)
    wilcoxon = stats.mannwhitneyu(h["new"], h["standard"]).statistic / 250**2
    assert fit.rank_comparison().params["superiority"] == pytest.approx(wilcoxon)
    assert fit.rank_comparison()._printed()["p_value"].isna().tolist() == [True, False]


def test_standard_errors_of_the_distribution_allow_for_psi():
    rows = []
    for seed in range(150):
        fit = SNDM.fit(trial(250, loss=0.1, seed=seed).data())
        results = (fit.cdf(45), fit.quantile(0.5), fit.rank_comparison())
        rows.append([result.summary().iloc[-1, :2] for result in results])
    estimates, errors = np.moveaxis(np.array(rows), 2, 0)
    spread = estimates.std(axis=0)
    np.testing.assert_allclose(errors.mean(axis=0) / spread, 1, atol=3.3 / np.sqrt(300))
    assert (abs(estimates.mean(axis=0) - [stats.norm.cdf(-0.5), 50, 0]) < 0.3 * spread).all()
