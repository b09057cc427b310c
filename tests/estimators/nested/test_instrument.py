import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from linearmodels import IV2SLS

import jaxcausal as jc
from jaxcausal.simulate import instrument_trial
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_covers,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

pytestmark = pytest.mark.slow

WALD, RATIO = jc.SNMM(instrument="z"), jc.SNMM(instrument="z", link="log")
PSI = "psi[Intercept]"


def panel(frame, outcome="y", treatment="a", **roles):
    return jc.Panel(frame, outcome=outcome, treatment=treatment, **roles)


def anderson_rubin(frame):
    """The ends of the set where the arms' means of y - psi a differ by at most 1.96 errors."""
    arms = [frame.loc[frame["z"] == z, ["y", "a"]].to_numpy(float) for z in (0, 1)]
    gap = arms[1].mean(axis=0) - arms[0].mean(axis=0)
    q = np.outer(gap, gap) - 1.959963985**2 * sum(np.cov(x.T, ddof=0) / len(x) for x in arms)
    return np.sort(np.roots([q[1, 1], -2 * q[0, 1], q[0, 0]]))


@pytest.fixture(scope="module")
def study():
    return instrument_trial(1500)


@pytest.fixture(scope="module")
def fit(study):
    return WALD.fit(study.data())


def test_one_binary_instrument_gives_the_wald_ratio(study, fit):
    frame = study.frame
    means = frame.groupby("z")[["y", "a"]].mean()
    assert fit.params[PSI] == pytest.approx(means["y"].diff()[1] / means["a"].diff()[1])
    assert_recovers(fit, study.truth)
    as_treated = sm.OLS(frame["y"], sm.add_constant(frame["a"])).fit()
    assert as_treated.params["a"] > 2 + 5 * as_treated.bse["a"]
    first = sm.OLS(frame["a"], sm.add_constant(frame["z"])).fit(cov_type="HC0")
    assert fit.instrument_strength() == pytest.approx(first.tvalues["z"] ** 2)
    shares = fit.compliance()
    np.testing.assert_allclose(shares.params, [first.params["z"], means["a"][0], 1 - means["a"][1]])
    np.testing.assert_allclose(shares.se[:2], first.bse[::-1], rtol=1e-6)
    assert f"{first.params['z']:.1%} compliers" in repr(fit)
    np.testing.assert_allclose(fit.confidence_set().intervals[0], anderson_rubin(frame), rtol=1e-6)


def test_a_weak_instrument_warns_and_its_set_may_be_two_rays(study):
    frame = instrument_trial(1500, compliers=0.0).frame
    frame["y"] += 2 * frame["z"]
    with pytest.warns(jc.IdentificationWarning, match="'z' is weak"):
        found = WALD.fit(panel(frame)).confidence_set()
    low, high = anderson_rubin(frame)
    np.testing.assert_allclose(found.intervals, [(-np.inf, low), (high, np.inf)], rtol=1e-6)


def test_nhefs():
    """delicatessen 4.3."""
    frame = datasets.nhefs().dropna(subset=["wt82_71", "price82"])
    frame = frame.assign(z=frame["price82"] >= 1.5, y=frame["wt82_71"], a=frame["qsmk"])
    with pytest.warns(jc.IdentificationWarning, match="weak"):
        fit = WALD.fit(panel(frame))
    assert_matches(fit, [PSI], {"estimate": [2.39627], "se": [22.34076]})
    assert np.iscomplex(anderson_rubin(frame)).all()
    assert fit.confidence_set().intervals == ((-np.inf, np.inf),)


def test_card():
    """linearmodels 7.1."""
    frame, regions = datasets.card(), " + ".join(f"reg66{k}" for k in range(2, 10))
    names = f"exper + expersq + black + smsa + south + smsa66 + {regions}"
    fit = jc.SNMM(instrument="nearc4", outcome=names).fit(panel(frame, "lwage", "educ"))
    assert_matches(fit, [PSI], {"estimate": [0.1315038], "se": [0.05399952]})
    first = sm.OLS.from_formula(f"educ ~ nearc4 + {names}", frame).fit(cov_type="HC0")
    assert fit.instrument_strength() == pytest.approx(first.tvalues["nearc4"] ** 2)
    with pytest.raises(jc.SpecificationError, match="two levels"):
        fit.compliance()


@pytest.mark.parametrize(
    ("name", "estimate", "se"),
    [("vitamin_a", 0.003228039, 0.001159163), ("lipid", 0.7581165, 0.06302854)],
)
def test_published_trials(name, estimate, se):
    """linearmodels 7.1."""
    fit = WALD.fit(panel(datasets.counted_trial(name)))
    assert_matches(fit, [PSI], {"estimate": estimate, "se": se})


def test_multiplicative_models_of_published_trials():
    """delicatessen 4.3."""
    fit = RATIO.fit(panel(datasets.counted_trial("vitamin_a"), "event"))
    assert_matches(fit, [PSI], {"estimate": [-1.281658], "se": [0.3796236]})
    with pytest.raises(jc.ConvergenceError, match="no root exists"):
        RATIO.fit(panel(datasets.counted_trial("flu_vaccine"), "event"))


def test_a_multiplicative_model_of_a_dose():
    """delicatessen 4.3."""
    frame = datasets.card().eval("z = nearc4").eval("a = (educ - 12) / 4")
    assert_matches(
        RATIO.fit(panel(frame, "wage")), [PSI], {"estimate": [0.765238981], "se": [0.0998476975]}
    )


def test_several_roots_need_a_range():
    """The arms' totals of y exp(-psi a) differ by 2 - 5 t + 2 t^2, where t = exp(-psi)."""
    cells = pd.DataFrame({"z": [1, 1, 0, 0], "a": [0, 2, 1, 0], "y": [2.0, 2, 5, 0]})
    frame = cells.loc[cells.index.repeat(700)]
    with pytest.raises(jc.IdentificationError, match=r"several roots.*search="):
        RATIO.fit(panel(frame))
    for search, sign in ((0, 3), 1), ((-3, 0), -1):
        fit = jc.SNMM(instrument="z", link="log", search=search).fit(panel(frame))
        assert fit.params[PSI] == pytest.approx(sign * np.log(2))
    with pytest.raises(jc.JaxCausalError, match="no root"):
        jc.SNMM(instrument="z", link="log", search=(2, 3)).fit(panel(frame))


def test_effect_modifiers_equal_two_stage_least_squares():
    study = instrument_trial(1500, modification=1.0)
    fit = jc.SNMM(instrument="z", blip="1 + x", outcome="x", propensity=jc.Known("p"))
    fit, frame = fit.fit(study.data()), study.frame
    peer = IV2SLS.from_formula("y ~ 1 + x + [a + a:x ~ z + z:x]", frame).fit()
    np.testing.assert_allclose(fit.params[1:], peer.params[-2:])
    np.testing.assert_allclose(fit.se[1:], peer.std_errors[-2:])
    assert_recovers(fit, study.truth)
    assert fit.instrument_strength() > 100


def test_many_periods_with_fitted_probabilities_and_loss():
    study = instrument_trial(6000, periods=3, stratified=True, modification=0.5, loss=0.2)
    models = {"blip": "1 + x", "propensity": "x", "censoring": "a + x"}
    fit = jc.SNMM(instrument="z", **models).fit(study.data())
    assert_recovers(fit, study.truth)
    assert "compliers" in repr(fit)


@pytest.mark.parametrize(
    ("kind", "link"), [(jc.SNMM, "identity"), (jc.SNMM, "log"), (jc.SNDM, "identity")]
)
def test_recovers_the_truth_where_adjustment_does_not(kind, link):
    study = instrument_trial(20000, periods=3, stratified=True, link=link, loss=0.2)
    models = {"propensity": "x", "censoring": "a + x", **({"link": link} if link == "log" else {})}
    fit = kind(instrument="z", **models).fit(study.data())
    assert_recovers(fit, study.truth)
    assert_recovers(fit.compliance(), {"compliers": 0.6})
    assert_biased(kind(**models).fit(study.data()), study.truth)


@pytest.fixture(scope="module")
def long():
    return instrument_trial(1500, periods=3).frame


def test_many_periods_match_stacked_equations(long):
    fit = WALD.fit(panel(long, id="id", time="time"))
    z, a, y = (long[name].to_numpy(float).reshape(-1, 3) for name in "zay")
    later = np.cumsum(a[:, ::-1], axis=1)[:, ::-1]

    def equations(theta):
        residual, blipped_down = z - theta[0], y[:, 2:] - theta[2] * later
        moments = residual.sum(axis=1), blipped_down[:, 0] - theta[1]
        return np.column_stack([*moments, (residual * blipped_down).sum(axis=1)])

    theta, se = stacked_sandwich(equations, [0.5, 10, 2])
    assert_matches(fit, ["mean", PSI], {"estimate": theta[1:], "se": se[1:]})


def test_an_instrument_that_repeats_itself_needs_its_past(long):
    sticky = long["z"].mask((long["time"] > 0) & (long["id"] % 2 == 0)).ffill()
    with pytest.raises(jc.SpecificationError, match=r"Add lag\(\)"):
        WALD.fit(panel(long.assign(z=sticky), id="id", time="time"))


def test_the_arm_as_an_instrument_is_assigned_once(long):
    first = long.groupby("id")["z"].transform("first")
    frame = long.assign(z=np.where(first, "drug", "placebo"), a=long["a"] * first)
    frame["y"] += 2 * (frame["a"] - long["a"]).groupby(long["id"]).transform("sum")
    fit = WALD.fit(panel(frame, id="id", time="time", arm="z", control="placebo"))
    means = frame.groupby(["z", "id"])[["y", "a"]].sum().groupby("z").mean().diff().iloc[1]
    assert fit.params[PSI] == pytest.approx(means["y"] / means["a"])
    assert_recovers(fit, {"mean": 10, PSI: 2})
    assert "1 where z is drug" in repr(fit)


def test_intervals_cover():
    assert_covers(lambda seed: WALD.fit(instrument_trial(1500, seed=seed).data()), PSI, 2, 100)


def test_the_set_covers_when_the_instrument_is_weak():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jc.IdentificationWarning)
        fits = (WALD.fit(instrument_trial(500, compliers=0.04, seed=s).data()) for s in range(400))
        coverage = np.mean([2.0 in fit.confidence_set() for fit in fits])
    assert abs(coverage - 0.95) < 3.3 * np.sqrt(0.95 * 0.05 / 400)


@given(st.integers(0, 1000), st.sampled_from([(1, 0), (1, 2), ("b", "a"), (False, True)]))
def test_row_order_and_the_instruments_coding_do_not_matter(study, fit, seed, codes):
    frame = study.frame.sample(frac=1, random_state=seed)
    other = WALD.fit(panel(frame.assign(z=frame["z"].map(dict(enumerate(codes))))))
    assert_same(other, fit)
    assert_same(other.compliance(), fit.compliance())
    assert other.instrument_strength() == pytest.approx(fit.instrument_strength())


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"instrument": "zz"}, jc.DataError, "zz"),
        ({"instrument": "y"}, jc.SpecificationError, "cannot be the instrument"),
        ({"instrument": ["z", "x"]}, jc.SpecificationError, "one column"),
        ({"instrument": "p"}, jc.IdentificationError, "on every row"),
        ({"instrument": "site"}, jc.DataError, "3 labels"),
        ({"instrument": "gappy"}, jc.DataError, "missing for subject 3"),
        ({"instrument": "z", "propensity": "z"}, jc.SpecificationError, "cannot use it"),
        ({"instrument": "z", "eta": 1.0}, jc.SpecificationError, "does not make"),
    ],
)
def test_bad_instruments(study, keywords, error, words):
    frame = study.frame.assign(site=np.resize(list("uvw"), 1500))
    frame["gappy"] = frame["z"].mask(frame.index == 3)
    with pytest.raises(error, match=words):
        jc.SNMM(**keywords).fit(panel(frame))


def test_an_instrument_that_does_not_move_treatment(study):
    twice = pd.concat([study.frame[:750].assign(z=z) for z in (0, 1)])
    with pytest.raises(jc.IdentificationError, match="predict the treatment too weakly"):
        WALD.fit(panel(twice))
