import numpy as np
import pytest
from scipy import stats

import jaxcausal as jc
from jaxcausal.analysis.labels import Label
from jaxcausal.results.intervals.inference import Test
from jaxcausal.results.pooling.rubins_rules import pooled_statistics
from tests.assertions import assert_biased, assert_recovers

SMM = jc.TwoActiveSMM(exposure="dose", covariates="x1 + x2")


def imputed(frame, count, generator):
    """Proper imputations of y from a normal regression in each arm."""
    x = np.column_stack([np.ones(len(frame)), frame[["x1", "x2", "dose"]]])
    in_b, seen = (frame[["arm"]] == "B").to_numpy(), frame["y"].notna().to_numpy()
    x = np.hstack([x, x * in_b])
    beta, (squares,), rank, _ = np.linalg.lstsq(x[seen], frame["y"][seen])
    root = np.linalg.cholesky(np.linalg.inv(x[seen].T @ x[seen]))
    for _ in range(count):
        sigma = np.sqrt(squares / generator.chisquare(seen.sum() - rank))
        mean = x @ (beta + sigma * root @ generator.standard_normal(rank))
        drawn = np.where(seen, frame["y"], mean + sigma * generator.standard_normal(len(x)))
        yield jc.Panel(frame.assign(y=drawn), outcome="y", arm="arm")


def made_up(values, covariance):
    labels = [Label("psi", str(j)) for j in range(len(covariance))]
    return [jc.Estimates("Made up", labels, row, covariance) for row in values]


@pytest.fixture(scope="module")
def study():
    return jc.simulate.two_active_trial(250, loss=0.3)


@pytest.fixture(scope="module")
def fits(study):
    return [SMM.fit(data) for data in imputed(study.frame, 8, np.random.default_rng(0))]


def test_rubins_rules_with_barnard_and_rubins_df(study, fits):
    fits = [fit.sandwich() for fit in fits]
    pooled = jc.pool(fits)
    values = np.array([fit.params for fit in fits])
    between = (1 + 1 / 8) * np.cov(values.T)
    total = np.mean([fit.cov for fit in fits], axis=0) + between
    share = np.diag(between) / np.diag(total)
    old, observed = 7 / share**2, 499 / 501 * 498 * (1 - share)
    df = old * observed / (old + observed)
    np.testing.assert_allclose(pooled.params, values.mean(axis=0))
    np.testing.assert_allclose(pooled.cov, total)
    np.testing.assert_allclose(pooled.df, df)
    limits = stats.t.interval(0.95, df, pooled.params, pooled.se)
    np.testing.assert_allclose(pooled.conf_int().T, limits)
    np.testing.assert_allclose(jc.pool(fits, df=np.inf).df, old)
    increase = share / (1 - share)
    missing = (increase + 2 / (df + 3)) / (1 + increase)
    np.testing.assert_allclose(pooled.missing_information, missing)
    assert_recovers(pooled, study.truth)
    assert "pooled over 8 imputations" in repr(pooled)


def test_contrasts_and_single_tests_agree_with_the_table(fits):
    pooled = jc.pool(fit.classical() for fit in fits)
    row = pooled.summary().loc["difference"]
    contrast = pooled.contrast(lambda p: p["psi[B, dose]"] - p["psi[A, dose]"])
    np.testing.assert_allclose(contrast.summary().iloc[0], row)
    assert pooled.test("difference").p_value == pytest.approx(row["p_value"], rel=1e-6, abs=0)


def test_pooling_copies_returns_the_complete_data_tests(fits):
    fit = fits[0].classical()
    pooled = jc.pool([fit] * 6)
    np.testing.assert_allclose(pooled.se, fit.se)
    for ours, own in [
        (pooled.test(), fit.test()),
        (pooled.goodness_of_fit(), fit.goodness_of_fit()),
    ]:
        assert ours.statistic == pytest.approx(own.statistic)
        assert ours.denominator_df == pytest.approx(own.denominator_df - 2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("count", "df"), [(5, 20.0), (10, 40.0), (5, np.inf), (2, 30.0)])
def test_the_joint_test_holds_its_size(count, df):
    """Three means, with a quarter of the information missing and an estimated variance."""
    generator, rejected = np.random.default_rng(0), []
    for _ in range(1000):
        scale = 1.0 if np.isinf(df) else generator.chisquare(0.75 * df) / (0.75 * df)
        observed = generator.normal(0, np.sqrt(4 / 3), 3)
        values = observed + generator.normal(0, np.sqrt(scale / 3), (count, 3))
        rejected.append(jc.pool(made_up(values, scale * np.eye(3)), df=df).test().p_value < 0.05)
    assert abs(np.mean(rejected) - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 / 1000)


def test_reiters_df_rise_to_the_large_sample_df():
    each = made_up(np.random.default_rng(0).normal(0, 0.5, (10, 3)), np.eye(3))
    increase = 1.1 * np.var([fit.params for fit in each], axis=0, ddof=1).mean()
    found = [jc.pool(each, df=df).test().denominator_df for df in (5, 20, 200, 1e9, np.inf)]
    assert found == sorted(found)
    assert 0 < found[0] < 5
    assert found[1] < 20
    np.testing.assert_allclose(found[3:], 4 + 23 * (1 + (1 - 2 / 27) / increase) ** 2, rtol=1e-5)


def test_statistics_alone_can_be_pooled():
    generator, rejected = np.random.default_rng(0), []
    for _ in range(600):
        values = generator.normal(0, np.sqrt(4 / 3), 2) + generator.normal(
            0, np.sqrt(1 / 3), (10, 2)
        )
        rejected.append(pooled_statistics([Test("", v @ v, 2) for v in values]).p_value < 0.05)
    assert abs(np.mean(rejected) - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 / 600)
    assert pooled_statistics([Test("", 4.0, 2)] * 3).p_value == pytest.approx(np.exp(-2))


@pytest.mark.slow
def test_imputation_removes_the_bias_of_complete_cases():
    study = jc.simulate.two_active_trial(40000, loss=0.4, confounding=8)
    with pytest.warns(jc.ModelWarning, match="predict the arm"):
        complete = SMM.fit(jc.Panel(study.frame.dropna(), outcome="y", arm="arm"))
    assert_biased(complete, study.truth)
    each = imputed(study.frame, 10, np.random.default_rng(0))
    assert_recovers(jc.pool(SMM.fit(data) for data in each), study.truth)


@pytest.mark.slow
def test_pooled_intervals_cover_and_the_pooled_f_test_holds_its_size():
    covered, rejected = [], []
    for seed in range(300):
        frame = jc.simulate.two_active_trial(100, loss=0.3, seed=seed).frame
        pooled = jc.pool(SMM.fit(data) for data in imputed(frame, 6, np.random.default_rng(seed)))
        lower, upper = pooled.conf_int().loc["difference"]
        covered.append(lower < 3 < upper)
        rejected.append(pooled.goodness_of_fit().p_value < 0.05)
    shares = [1 - np.mean(covered), np.mean(rejected)]
    np.testing.assert_allclose(shares, 0.05, atol=3.3 * np.sqrt(0.05 * 0.95 / 300))


def test_a_fit_with_no_sandwich_is_bootstrapped(fits, monkeypatch):
    drawn = [fit.bootstrap(50, seed) for seed, fit in enumerate(fits[:2])]
    for fit in fits[:2]:
        monkeypatch.setattr(fit, "_covariance", None)
    pooled = jc.pool(fits[:2], draws=50)
    np.testing.assert_allclose(pooled.cov, jc.pool(drawn).cov)
    assert "bootstrap" in repr(pooled)


def test_bad_input(study, fits):
    other = made_up(np.zeros((1, 2)), np.eye(2))
    for bad, words in [
        (fits[0], "at least two"),
        ([], "at least two"),
        ([study.frame] * 2, "not a DataFrame"),
        (fits + other, "different parameters"),
    ]:
        with pytest.raises(jc.SpecificationError, match=words):
            jc.pool(bad)
    with pytest.raises(jc.SpecificationError, match="positive"):
        jc.pool(fits, df=0)
    with pytest.raises(jc.SpecificationError, match="no goodness-of-fit"):
        jc.pool(other * 2).goodness_of_fit()
    complete = study.frame.dropna()
    with pytest.warns(jc.DataWarning, match="different numbers of subjects"):
        jc.pool([fits[0], SMM.fit(jc.Panel(complete, outcome="y", arm="arm"))])
    with pytest.raises(jc.SpecificationError, match="control arms"):
        jc.pool([fits[0], SMM.fit(jc.Panel(complete, outcome="y", arm="arm", control="B"))])


def test_the_tests_of_an_endpoint_are_pooled():
    frame = jc.simulate.event_study(400, periods=3).frame
    data = jc.Panel(frame.assign(arm=frame["id"] % 2), id="id", time="time", event="y", arm="arm")
    fit = jc.ITT().fit(data)
    pooled = jc.pool([fit, fit, fit])
    for name in ("logrank", "mantel_haenszel"):
        assert getattr(pooled, name)().p_value == pytest.approx(getattr(fit, name)().p_value)
    for name in ("odds_ratio", "miettinen_nurminen"):
        found, expected = (getattr(x, name)().conf_int() for x in (pooled, fit))
        np.testing.assert_allclose(found, expected, atol=2e-3)
