"""The marginal likelihoods against known truths and independent computations."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, special, stats

import jaxcausal as jc
from jaxcausal.results.posteriors.posterior import arviz
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_covers,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

pytestmark = pytest.mark.slow

slow = pytest.mark.slow
X = {"x": "lag(x)"}
MARKERS = {"covariates": {"x": "lag(x)", "well": "x + lag(well)"}, "outcome": "age"}
PLAIN = jc.MarginalLikelihood(covariates=X)
STAR = jc.MarginalLikelihood(covariates=X, blip="1")
FULL = jc.MarginalLikelihood(covariates=X, blip="1", propensity="x", alpha3=0.05)


def arm(n=1000, **options):
    return jc.simulate.equivalence_trial(n, stopping=0.5, **options)


def wide(study, *names):
    return [study.frame.pivot(index="id", columns="time", values=name).to_numpy() for name in names]


def panel(study, frame=None, **columns):
    return jc.Panel((study.frame if frame is None else frame).assign(**columns), **study.roles)


def until_departure(frame):
    earlier = frame.groupby("id")["a"].cumsum() - frame["a"]
    return frame[earlier == 0].assign(y=lambda rows: rows["y"].where(rows["a"] == 0))


@pytest.fixture(scope="module")
def study():
    return arm()


@pytest.fixture(scope="module")
def hidden():
    return arm(alpha3=0.05)


@pytest.fixture(scope="module")
def full(hidden):
    return FULL.fit(hidden.data())


def log_likelihood_17(study):
    """Each subject's term, in psi, the mean, log sd, the covariate's four and the propensity's."""
    x, a, y = wide(study, "x", "a", "y")
    at_risk, lag = np.cumsum(a, axis=1) == a, np.pad(x, ((0, 0), (1, 0)))[:, :-1]

    def terms(t):
        h = (y[:, -1] - t[0] * a.sum(axis=1))[:, None]
        mean, odds = t[3] + t[4] * lag + t[5] * (h - 50), t[7] + t[8] * x + 0.05 * (h - 50)
        rows = -(((x - mean) / np.exp(t[6])) ** 2) / 2 - t[6] - np.log(2 * np.pi) / 2
        rows = rows + (1 - a) * odds - np.log(1 + np.exp(odds))
        marginal = -(((h[:, 0] - t[1]) / np.exp(t[2])) ** 2) / 2 - t[2] - np.log(2 * np.pi) / 2
        return marginal + (rows * at_risk).sum(axis=1)

    def scores(t):
        return np.column_stack([terms(t + 1e-20j * e).imag / 1e-20 for e in np.eye(len(t))])

    return terms, scores, [-4, 50, 2.3, 0, 0.4, 0.05, -0.2, 2, 0.8]


def test_17_matches_numpy_with_its_sandwich_and_likelihood(hidden, full):
    terms, scores, start = log_likelihood_17(hidden)
    theta, se = stacked_sandwich(scores, start)
    np.testing.assert_allclose(full.params[["psi[Intercept]", "mean"]], theta[:2], rtol=1e-8)
    np.testing.assert_allclose(full.se[["psi[Intercept]", "mean"]], se[:2], rtol=1e-5)
    assert full.log_likelihood == pytest.approx(terms(theta).sum(), abs=1e-6)
    assert full.aic == pytest.approx(18 - 2 * terms(theta).sum(), abs=1e-5)
    table = full.nuisance["covariate x"]
    expected = [theta[3] - 50 * theta[5], theta[4], theta[5], np.exp(theta[6])]
    assert list(table.index) == ["Intercept", "lag(x)", "Y(d)", "sd"]
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-6)


def test_profile_limits_are_where_the_numpy_likelihood_has_fallen_enough(hidden, full):
    terms, scores, start = log_likelihood_17(hidden)
    for position, name in enumerate(["psi[Intercept]", "mean"]):
        interval = full.confidence_set(name)
        for limit in (interval.lower, interval.upper):

            def others(rest, position=position, limit=limit):
                return np.delete(scores(np.insert(rest, position, limit)), position, axis=1)

            rest, _ = stacked_sandwich(others, np.delete(start, position))
            fall = full.log_likelihood - terms(np.insert(rest, position, limit)).sum()
            assert 2 * fall == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-4)


def test_hidden_confounding_is_removed_at_the_true_alpha3(hidden, full):
    assert_recovers(full, hidden.truth)
    ignorable = jc.MarginalLikelihood(covariates=X, blip="1", propensity="x").fit(hidden.data())
    assert_biased(ignorable, hidden.truth)
    assert_same(ignorable, STAR.fit(hidden.data()))
    table = ignorable.sensitivity(alpha3=[0, 0.05]).table
    np.testing.assert_allclose(table["estimate"], [*ignorable.params, *full.params], rtol=1e-7)


def test_beta_mar_recovers_the_truth_and_needs_nothing_after_departure(study):
    fit = PLAIN.fit(study.data())
    assert_recovers(fit, study.truth)
    assert_biased(jc.PerProtocol().fit(study.data()), study.truth)
    assert_same(fit, PLAIN.fit(panel(study, until_departure(study.frame))))


def test_per_period_beta_mar_is_the_extended_sweep(study):
    x, a, y = wide(study, "x", "a", "y")
    predicted = y[:, -1]
    for m in reversed(range(4)):
        history, stays = np.column_stack([np.ones(len(x)), x[:, : m + 1]]), a[:, m] == 0
        predicted = history @ np.linalg.lstsq(history[stays], predicted[stays], rcond=None)[0]
    whole = jc.Regression("lag(x) + lag(x, 2) + lag(x, 3)", per_period=True)
    fit = jc.MarginalLikelihood(covariates={"x": whole}).fit(study.data())
    assert fit.params["mean"] == pytest.approx(predicted.mean(), rel=1e-9)
    test = fit.likelihood_ratio_test(PLAIN.fit(study.data()))
    assert (test.df, fit.parameter_count) == (14, 20)
    assert test.p_value > 0.001


def test_quadrature_matches_the_closed_form_at_50_periods():
    data = arm(120, periods=50).data()
    numerical = jc.MarginalLikelihood(covariates=X, distribution=dist.Normal).fit(data)
    exact = PLAIN.fit(data)
    assert_same(numerical, exact, rtol=1e-8)
    assert numerical.log_likelihood == pytest.approx(exact.log_likelihood, abs=1e-6)


@pytest.mark.parametrize(
    "name", ["binary", *(pytest.param(x, marks=slow) for x in ("lognormal", "t"))]
)
def test_other_laws_match_direct_integration_and_recover_the_truth(name):
    study = jc.simulate.marker_trial(250, distribution=name, psi=-4)
    spec = jc.MarginalLikelihood(**MARKERS, distribution=None if name == "binary" else name)
    fit = spec.fit(study.data())
    assert_recovers(fit, study.truth)
    reports = fit._parts[0].solution.reports
    law, first, second = (reports[k] for k in ("outcome", "covariate x", "covariate well"))
    total = 0.0
    for x, well, a, y, age in zip(*wide(study, "x", "well", "a", "y", "age"), strict=True):
        x, well, eta = x[np.cumsum(a) == a], well[np.cumsum(a) == a], law[0] + law[1] * age[0]

        def density(y, x=x, well=well, eta=eta):
            z = (x - first[0] - first[1] * np.r_[0, x[:-1]] - first[2] * y) / first[3]
            odds = second[0] + second[1] * x + second[2] * np.r_[0, well[:-1]] + second[3] * y
            rows = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / first[3]
            rows = np.prod(rows * special.expit((2 * well - 1) * odds))
            if name == "binary":
                return rows * special.expit((2 * y - 1) * eta)
            if name == "t":
                return rows * stats.t.pdf(y, law[3], eta, law[2])
            return (
                rows
                * np.exp(-(((np.log(y) - eta) / law[2]) ** 2) / 2)
                / law[2]
                / y
                / 2.5066282746310002
            )

        if not a.any():
            total += np.log(density(y[-1]))
        elif name == "binary":
            total += np.log(density(0) + density(1))
        else:
            low = -400 if name == "t" else 0
            total += np.log(integrate.quad(density, low, 700, points=[25, 50, 100], epsabs=0)[0])
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)


def test_a_blip_that_rescales_needs_its_jacobian():
    study = jc.simulate.marker_trial(1000, psi=3, scale=-0.25, loss=0.15)

    def blip(psi, y, a, row):
        return (y - psi["shift"] * a) * jnp.exp(-psi["scale"] * a)

    formula = jc.MarginalLikelihood(**MARKERS, blip="1", scale="1", censoring="x").fit(study.data())
    assert_recovers(formula, study.truth)
    assert formula.se["psi[scale:Intercept]"] < 0.03
    millions = panel(study, y=study.frame["y"] * 1e6)
    function = jc.MarginalLikelihood(**MARKERS, blip=blip, censoring="x").fit(millions)
    np.testing.assert_allclose(function.params / [1e6, 1e6, 1], formula.params, rtol=1e-7)
    np.testing.assert_allclose(function.se / [1e6, 1e6, 1], formula.se, rtol=1e-6)


@given(st.integers(0, 99), st.sampled_from([1e-4, 1.0, 1e6]), st.sampled_from([0.0, 500.0, 1e4]))
def test_order_origin_and_units_do_not_matter(study, seed, unit, origin):
    frame = study.frame.sample(frac=1, random_state=seed)
    changed = panel(study, frame, y=(frame["y"] + origin) * unit, x=frame["x"] / unit)
    for spec in (PLAIN, STAR):
        fit, other = spec.fit(study.data()), spec.fit(changed)
        shift = np.where(fit.params.index == "mean", origin, 0)
        np.testing.assert_allclose(other.params / unit - shift, fit.params, rtol=1e-7)
        np.testing.assert_allclose(other.se / unit, fit.se, rtol=1e-6)


@slow
def test_17_covers():
    assert_covers(lambda seed: FULL.fit(arm(alpha3=0.05, seed=seed).data()), "mean", 50, 100)


def test_efficient_g_is_nearly_as_precise_as_the_likelihood(hidden, full):
    options = {"propensity": "x", "alpha3": 0.05}
    efficient = jc.SNDM(**options, g=full.efficient_g())
    fit, linear = efficient.fit(full._task.data), jc.SNDM(**options).fit(hidden.data())
    assert_recovers(fit, hidden.truth)
    assert_same(fit, efficient.fit(hidden.data()))
    se = [x.se["psi[Intercept]"] for x in (full, fit, linear)]
    assert se[1] < 0.95 * se[2] and se[1] < 1.15 * se[0]


@slow
def test_nuts_on_17_mixes_and_agrees_with_the_sandwich(full):
    prior = dist.Normal(0.05, 0.005)
    result = full.posterior(method="nuts", alpha3=prior)
    draws = result.posterior
    assert not result.sample_stats["diverging"].any()
    assert arviz().summary(result)["ess_bulk"].min() > 400
    spread = np.hypot(full.se["mean"], full.slopes("alpha3").loc["mean", "alpha3"] * 0.005)
    assert float(draws["mean"].mean()) == pytest.approx(full.params["mean"], abs=0.2 * spread)
    assert float(draws["mean"].std()) == pytest.approx(spread, rel=0.1)
    assert "alpha3" in result.prior and draws["psi"].dtype == np.float64
    assert draws["mean"].equals(full.posterior(method="nuts", alpha3=prior).posterior["mean"])
    assert jnp.zeros(1).dtype == np.float32


class TestBeatTheBlues:
    @pytest.fixture
    def data(self):
        frame = datasets.beat_the_blues().dropna().eval("change = bdi - base")
        return jc.Panel(frame, **datasets.BLUES_ROLES | {"outcome": "change"})

    def test_the_repeated_outcome_and_its_rescaling_are_not_modelled_twice(self, data):
        def fit(x):
            model = jc.Regression(f"base + lag({x}) + lag({x}, 2)", per_period=True)
            return jc.MarginalLikelihood(covariates={x: model}, outcome="base").fit(data)

        change = fit("change")
        assert_same(change, fit("bdi"))
        assert "missing at random" in str(change) and "month 8 is the outcome" in str(change)
        frame = data._frame.query("treatment == 'TAU'")
        y = frame.pivot(index="id", columns="month", values="change").to_numpy()
        base, predicted = frame.groupby("id")["base"].first(), y[:, -1]
        for m in (3, 2, 1):
            history, seen = np.column_stack([np.ones(len(y)), base, y[:, :m]]), ~np.isnan(y[:, m])
            predicted = history @ np.linalg.lstsq(history[seen], predicted[seen], rcond=None)[0]
        assert change.params["mean[TAU]"] == pytest.approx(predicted.mean(), rel=1e-8)

    def test_the_weighted_likelihood_is_ipcw_and_is_no_true_likelihood(self, data):
        censoring = "C(month) + change + base"
        covariates = {"change": "base + lag(change)"}
        fit = jc.MarginalLikelihood(covariates=covariates, censoring=censoring).fit(data)
        assert_same(fit, jc.IPCW(censoring=censoring).fit(data))
        for use in (lambda: fit.aic, fit.confidence_set, lambda: fit.posterior(method="nuts")):
            with pytest.raises(jc.SpecificationError, match="weighted for loss"):
                use()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": {"x": "x"}}, "current value of 'x'"),
        ({"covariates": {"x": "cum(x)"}}, "current value of 'x'"),
        ({"covariates": {"x": "z", "z": "1"}}, "list 'z' before 'x'"),
        ({"covariates": {"x": "a"}}, "current value of 'a'"),
        ({"covariates": {"x": "y"}}, "uses the outcome"),
        ({"covariates": {"xx": "1"}}, "Did you mean 'x'"),
        ({"covariates": {"x": "0 + lag(x)"}}, "intercept"),
        ({"covariates": {"x": "lag(x)", "z": "x"}}, "determine covariate 'z'"),
        ({"covariates": ["x"]}, "must be a dict"),
        ({"alpha3": 0.1}, "needs propensity"),
        ({"borrow": True}, "without blip"),
        ({"distribution": "binary"}, "needs two values"),
        ({"distribution": "cauchy"}, "not known"),
        ({"distribution": dist.Uniform}, "cannot be the law"),
    ],
)
def test_bad_specifications_are_refused(study, options, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.MarginalLikelihood(**options).fit(panel(study, z=2 * study.frame["x"]))


def test_bad_data_are_refused(study):
    y = study.frame["y"]
    with pytest.raises(jc.DataError, match="log-normal"):
        jc.MarginalLikelihood(distribution="lognormal").fit(panel(study, y=y - 50))
    with pytest.raises(jc.SpecificationError, match="discrete"):
        STAR.fit(panel(study, y=np.sign(y - 50)))
    with pytest.raises(jc.DataError, match="censoring="):
        STAR.fit(arm(loss=0.1).data())
    with pytest.raises(jc.ConvergenceError, match="determine that column exactly"):
        PLAIN.fit(panel(study, x=3 * y.groupby(study.frame["id"]).transform("last")))


def test_a_decreasing_blip_is_refused(study):
    spec = jc.MarginalLikelihood(outcome="1", blip=lambda psi, y, a, row: psi["shift"] * a - y)
    with pytest.raises(jc.ConvergenceError, match="not increasing"):
        spec.fit(study.data())


def test_likelihood_tests_are_refused_where_they_do_not_hold(study):
    plain = PLAIN.fit(study.data())
    with pytest.raises(jc.SpecificationError, match="different data"):
        plain.likelihood_ratio_test(STAR.fit(study.data()))
    other = jc.MarginalLikelihood(covariates={"x": "lag(x, 2)"}).fit(study.data())
    with pytest.raises(jc.SpecificationError, match="lacks a term"):
        plain.likelihood_ratio_test(other)
    frame = study.frame.assign(site=study.frame["id"] % 50, w=1 + study.frame["id"] % 2)
    for role, message in ({"cluster": "site"}, "cluster"), ({"weights": "w"}, "sampling weights"):
        with pytest.raises(jc.SpecificationError, match=message):
            PLAIN.fit(jc.Panel(frame, **study.roles, **role)).confidence_set()


@slow
def test_estimating_alpha3_warns_and_can_be_tested(hidden, full):
    spec = jc.MarginalLikelihood(covariates=X, blip="1", propensity="x", alpha3="estimate")
    with pytest.warns(jc.IdentificationWarning, match="parametric forms"):
        fit = spec.fit(hidden.data())
    assert_recovers(fit, {**hidden.truth, "alpha3": 0.05})
    test = fit.likelihood_ratio_test(full)
    z = fit.confidence_set("alpha3", grid=[0.05, 0.06]).table["z"][0]
    assert test.df == 1 and test.statistic == pytest.approx(z**2, abs=1e-4)


@slow
def test_a_selection_function_equals_its_formula(hidden):
    options = {"covariates": X, "blip": "1", "propensity": "x", "alpha3": [0.05, 0.01]}
    fits = [
        jc.MarginalLikelihood(**options, selection=q).fit(hidden.data())
        for q in ("1 + x", lambda y, row: (y, y * row["x"]))
    ]
    assert_same(*fits)


@slow
def test_alpha3_without_a_blip_is_integrated_over():
    study = arm(8000, alpha3=0.08)
    assert_biased(PLAIN.fit(study.data()), study.truth)
    spec = jc.MarginalLikelihood(covariates=X, propensity="x", alpha3=0.08)
    assert_recovers(spec.fit(study.data()), study.truth)


@slow
@pytest.mark.parametrize("kind", ["blip", "followed", "rows stop"])
def test_phi3_removes_the_bias_of_loss_that_depends_on_the_outcome(kind):
    study = arm(8000, loss=0.35, phi3=0.08, psi=0.0 if kind == "rows stop" else -4.0)
    data = panel(study, until_departure(study.frame) if kind == "rows stop" else None)
    options = {"covariates": X, "blip": "1" if kind == "blip" else None, "censoring": "x"}
    assert_biased(jc.MarginalLikelihood(**options).fit(data), study.truth)
    assert_recovers(jc.MarginalLikelihood(**options, phi3=0.08).fit(data), study.truth)


@slow
def test_a_blip_on_later_covariates_needs_borrow():
    study = arm(16000)
    truth = {**study.truth, "psi[x]": 0.0}
    options = {"covariates": {"x": "lag(x) + lag(a)"}, "blip": "1 + x"}
    with pytest.raises(jc.SpecificationError, match="borrow=True"):
        jc.MarginalLikelihood(**options).fit(study.data())
    assert_recovers(jc.MarginalLikelihood(**options, borrow=True).fit(study.data()), truth)
    coarse = jc.MarginalLikelihood(covariates=X, blip="0 + I(4 - time)", coarse=True)
    np.testing.assert_allclose(coarse.fit(study.data()).params, STAR.fit(study.data()).params)


@slow
def test_the_profile_of_a_difference_is_the_best_split_between_the_arms():
    fit = PLAIN.fit(jc.simulate.equivalence_trial(100).data())
    upper = fit.confidence_set().upper

    def deviance(control):
        values = {"mean[standard]": control, "mean[new]": control + upper}
        tables = (fit.confidence_set(k, grid=[v, v + 1e-3]).table for k, v in values.items())
        return sum(table["z"][0] ** 2 for table in tables)

    best = optimize.minimize_scalar(deviance, bounds=(44, 54), method="bounded")
    assert best.fun == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


@slow
def test_beta_star_is_more_precise_than_beta_mar_and_g_estimation():
    specs = (STAR, PLAIN, jc.SNDM(propensity="x"))
    studies = (arm(500, seed=seed).data() for seed in range(1000))
    errors = np.array([[spec.fit(data).params["mean"] - 50 for spec in specs] for data in studies])
    gains = errors[:, 1:] ** 2 - errors[:, :1] ** 2
    assert (gains.mean(axis=0) > 2 * gains.std(axis=0) / np.sqrt(len(gains))).all()


def test_nuts_takes_priors_and_warns(full):
    priors = {"psi": dist.Normal(-3.0, 0.001), "outcome": {"sd": dist.LogNormal(2.0, 0.001)}}
    options = {"method": "nuts", "priors": priors, "nuisance": True, "draws": 60, "warmup": 100}
    with pytest.warns(jc.JaxCausalWarning) as caught:
        first = full.posterior(alpha3=dist.Normal(0, 0.2), **options)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "effective draws" in messages and "far from its prior" in messages
    assert float(first.posterior["psi"].mean()) == pytest.approx(-3, abs=0.002)
    assert float(first.posterior["outcome"][..., 1].mean()) == pytest.approx(np.exp(2), rel=0.002)
    with pytest.raises(jc.SpecificationError, match="Did you mean 'psi'"):
        full.posterior(method="nuts", priors={"psii": dist.Normal()})


def test_a_replicate_without_a_rare_level_fails_and_keeps_no_fitted_value():
    study = jc.simulate.equivalence_trial(300, stopping=0.4)
    treated = study.frame.loc[study.frame["a"] == 1, "id"].unique()
    study.frame["rare"] = 1 * study.frame["id"].isin(treated[:2])
    estimator = jc.MarginalLikelihood(covariates={"x": "lag(x)"}, blip="1 + rare", outcome="rare")
    fit = estimator.fit(study.data())
    weights = np.concatenate(list(fit._analysis.subjects.sample.bootstrap(25, 0)))
    with pytest.warns(jc.ConvergenceWarning):
        assert fit.bootstrap(25, 0).failed == (weights[:, treated[:2]].sum(axis=1) == 0).sum() > 0
