import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import jaxcausal as jc

STUDY = jc.simulate.dropout_trial(90)


def by_visit(fit, label="difference"):
    return pd.DataFrame(
        {v: fit.at(v).summary().assign(df=fit.at(v).df).loc[label] for v in fit._task.data.periods}
    ).T


def assert_visits_match(fit, estimate, se, df, covariance):
    found = by_visit(fit)
    np.testing.assert_allclose(found["estimate"], estimate, atol=1e-6)
    np.testing.assert_allclose(found["se"], se, rtol=1e-5)
    np.testing.assert_allclose(found["df"], df, rtol=1e-4)
    np.testing.assert_allclose(fit.outcome_covariance, covariance, rtol=1e-5)
    curve = fit.curve().table.query("parameter == 'difference'")
    np.testing.assert_allclose(curve[["lower", "upper"]], found[["lower", "upper"]], rtol=1e-9)


def test_recovers_the_effect_that_the_completers_overstate():
    study = jc.simulate.dropout_trial(5000)
    fit, naive = (
        jc.MMRM(covariates="base").fit(study.data()),
        jc.ITT(censoring="1").fit(study.data()),
    )
    assert ((fit.params - study.truth) / fit.se).abs().max() < 3
    assert (naive.params - study.truth)["difference"] > 5 * naive.se["difference"]


def plain_reml(frame, covariance, start):
    """The last visit's effect, from the restricted likelihood written out subject by subject."""
    people = []
    for _, rows in frame.groupby("id"):
        visits, drug = rows["visit"].to_numpy() - 1, rows["arm"].iloc[0] == "drug"
        x = np.kron(np.eye(4)[visits], [1, rows["base"].iloc[0], drug])
        people.append((x, rows["y"].to_numpy(), np.ix_(visits, visits), int(drug)))

    def deviance(theta):
        matrices = [covariance(theta, arm) for arm in (0, 1)]
        if min(np.linalg.eigvalsh(matrices)[:, 0]) <= 0:
            return 1e9, np.nan
        inverses = [np.linalg.inv(matrices[arm][cells]) for _, _, cells, arm in people]
        pairs = list(zip(people, inverses, strict=True))
        information = sum(x.T @ k @ x for (x, *_), k in pairs)
        beta = np.linalg.solve(information, sum(x.T @ k @ y for (x, y, *_), k in pairs))
        total = sum(
            (y - x @ beta) @ k @ (y - x @ beta) - np.linalg.slogdet(k)[1] for (x, y, *_), k in pairs
        )
        return total + np.linalg.slogdet(information)[1], beta[-1]

    return deviance(minimize(lambda theta: deviance(theta)[0], start).x)[1]


LAGS = np.abs(np.subtract.outer(range(4), range(4)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "covariance", "start"),
    [
        ({"covariance": "ar1"}, lambda t, _: np.exp(t[0]) * np.tanh(t[1]) ** LAGS, [2.0, 1.0]),
        (
            {"covariance": "heterogeneous_toeplitz"},
            lambda t, _: np.outer(*[np.exp(t[:4])] * 2) * np.tanh([99, *t[4:]])[LAGS],
            [1.2] * 4 + [1.3, 1.1, 0.9],
        ),
        (
            {"covariance": "compound_symmetry", "covariance_by_arm": True},
            lambda t, arm: np.exp(t[arm]) + np.exp(t[2 + arm]) * (LAGS == 0),
            [2.0, 2.0, 1.0, 1.0],
        ),
    ],
)
def test_simpler_structures_match_a_plain_likelihood(options, covariance, start):
    fit = jc.MMRM(covariates="base", **options).fit(STUDY.data())
    assert fit.params["difference"] == pytest.approx(
        plain_reml(STUDY.frame, covariance, start), 1e-4
    )


@pytest.mark.slow
def test_falls_back_when_two_visits_are_never_seen_together():
    frame = STUDY.frame[STUDY.frame["visit"] != 2 + STUDY.frame["id"] % 2]
    data = jc.Panel(frame, **STUDY.roles, gaps="missing")
    with pytest.warns(jc.ConvergenceWarning, match="fallback heterogeneous_toeplitz is used"):
        fit = jc.MMRM(covariates="base").fit(data)
    assert "heterogeneous_toeplitz covariance" in repr(fit) and "sandwich through" in repr(fit)
    assert "fallback" in repr(fit.at(3))
    with pytest.raises(jc.JaxCausalError, match="nobody attended both"):
        jc.MMRM(covariates="base", fallback=[]).fit(data)


@pytest.mark.parametrize("value", [np.nan, "base"])
def test_a_baseline_row_is_not_modelled(value):
    first = STUDY.frame.query("visit == 1").assign(visit=0, y=lambda x: x.get(value, value))
    fit = jc.MMRM(covariates="base").fit(jc.Panel(pd.concat([first, STUDY.frame]), **STUDY.roles))
    plain = jc.MMRM(covariates="base").fit(STUDY.data())
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    assert fit.curve().table["time"].min() == 1
    assert fit.ratio()._state.variance == "Kenward-Roger"


@pytest.mark.parametrize(
    ("options", "roles", "message"),
    [
        ({"covariates": "later"}, {}, "changes after baseline"),
        ({"covariates": "y"}, {}, r"write baseline\(y\)"),
        ({"covariates": "base * visit"}, {}, "only as the factor"),
        ({"covariates": "rare"}, {}, r"\(rare .*one coefficient for all visits"),
        ({"se": "kenward_roger"}, {"cluster": "site"}, "use se='robust'"),
        ({}, {"arm": None, "control": None}, "need arm="),
        ({}, {"outcome": "base"}, "measured only at the end"),
        ({"horizon": 9}, {}, "not one of the periods"),
    ],
)
def test_refusals(options, roles, message):
    frame = STUDY.frame.assign(later=lambda x: x["y"] > 20, site=lambda x: x["id"] % 30)
    frame["rare"] = frame.groupby("id")["visit"].transform("max") == 1
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.MMRM(**options).fit(jc.Panel(frame, **STUDY.roles | roles))


def test_subjects_without_an_outcome_change_no_difference():
    absent = STUDY.frame["id"] % 9 == 0
    fits = [
        jc.MMRM(covariates="base").fit(jc.Panel(frame, **STUDY.roles, gaps="missing"))
        for frame in (STUDY.frame[~absent], STUDY.frame.assign(y=STUDY.frame["y"].mask(absent)))
    ]
    pd.testing.assert_frame_equal(*map(by_visit, fits), rtol=1e-7)


@pytest.mark.parametrize("level", ["A", "Z"])  # the reference level, and another
def test_a_site_without_outcomes_is_named(level):
    absent = STUDY.frame["id"] < 2
    site = np.where(absent, level, np.where(STUDY.frame["id"] % 3, "M", "N"))
    frame = STUDY.frame.assign(site=site, y=STUDY.frame["y"].mask(absent))
    with pytest.raises(jc.DataError, match=f"site {level}.*leave its subjects out"):
        jc.MMRM(covariates="site + C(visit)").fit(jc.Panel(frame, **STUDY.roles))


def test_an_unscheduled_visit_is_named():
    extra = STUDY.frame.query("visit == 2").groupby("arm").head(1).assign(visit=2.5)
    data = jc.Panel(pd.concat([STUDY.frame, extra]), **STUDY.roles, gaps="missing")
    with pytest.raises(jc.DataError, match=r"Only 2 subjects have an outcome at visit 2\.5"):
        jc.MMRM(covariates="base").fit(data)


@pytest.mark.parametrize("skipped", [0, 0.1])
@pytest.mark.slow
def test_strongly_correlated_visits_keep_the_unstructured_covariance(skipped):
    rng, n = np.random.default_rng(1), 180
    drug = np.arange(n) % 2
    y = np.outer(rng.normal(drug, 60), [5, 25, 60, 100]) + rng.normal(0, 3, (n, 4))
    y[:, 1:][np.cumsum(rng.random((n, 3)) < 0.1, axis=1) > 0] = np.nan
    y[:, :3][rng.random((n, 3)) < skipped] = np.nan
    frame = pd.DataFrame({"id": np.arange(n).repeat(4), "visit": np.tile([1, 2, 3, 4], n)})
    frame = frame.assign(arm=drug.repeat(4), y=y.ravel())
    data = jc.Panel(frame, outcome="y", id="id", time="visit", arm="arm", gaps="missing")
    fit = jc.MMRM(fallback=()).fit(data)
    covariance, gram, score = fit.outcome_covariance.to_numpy(), 0, 0
    for row, arm in zip(y, drug, strict=True):
        seen = ~np.isnan(row)
        x = np.kron(np.eye(4)[seen], [1, arm])
        weighted = x.T @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        gram, score = gram + weighted @ x, score + weighted @ row[seen]
    assert fit.params["difference"] == pytest.approx(np.linalg.solve(gram, score)[-1], rel=1e-5)
    assert np.linalg.eigvalsh(covariance)[:3] == pytest.approx([9, 9, 9], rel=0.5)
