"""The g-formula over time: risks, competing events, every visit, and its simulated paths."""

import dataclasses
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxcausal as jc
from jaxcausal.engine.devices import Devices
from jaxcausal.engine.problem import Problem
from jaxcausal.estimators.regimes.gformula.simulation import Simulation
from jaxcausal.models.cox_tables import hazard_ratios_of_samples
from tests.estimators.regimes.test_risks import assert_recovers, selective_trial

pytestmark = pytest.mark.slow

BOTH = {"never": 0, "always": 1}
PERIODS = 4


def estimator(**changes):
    models = {"covariates": {"x": "lag(x) + lag(a)"}, "outcome": "x + a", "competing": "x + a"}
    return jc.GFormula(**models | {"regime": BOTH} | changes)


def cohort(n=5000, **options):
    return jc.simulate.event_study(n, periods=PERIODS, loss=0.3, competing=0.2, **options)


@pytest.fixture(scope="module")
def study():
    return cohort()


@pytest.fixture(scope="module")
def fit(study):
    return estimator().fit(study.data())


def by_time(fit, column="estimate"):
    return fit.curve().table.pivot(index="time", columns="parameter", values=column)


def logistic(rows, response, terms):
    """Coefficients, and each row's influence on them."""
    x, beta = np.column_stack([np.ones(len(rows)), rows[terms]]), np.zeros(len(terms) + 1)
    for _ in range(12):
        chance = expit(x @ beta)
        inverse = np.linalg.inv(x.T * (chance * (1 - chance)) @ x)
        influence = x * (rows[response].to_numpy() - chance)[:, None] @ inverse
        beta = beta + influence.sum(axis=0)
    return beta, pd.DataFrame(influence, rows["id"]).groupby("id").sum()


def exact(frame, treated):
    """A sum over the marker's paths, with the delta method: risks, their errors, and risk sets."""
    rows = frame.assign(**frame.groupby("id")[["x", "a"]].shift().add_prefix("lag_"))
    seen, first = rows[rows["y"].notna() | (rows["d"] == 1)], rows[rows["time"] == 0]
    fits = [
        logistic(rows[rows["time"] > 0], "x", ["lag_x", "lag_a"]),
        logistic(seen[seen["d"] == 0], "y", ["x", "a"]),
        logistic(seen, "d", ["x", "a"]),
    ]

    def tables(theta):
        marker, event, competing = expit(theta[1:].reshape(3, 3) @ [[1, 1], [0, 1], [treated] * 2])
        state, found = np.array([1 - theta[0], theta[0]]), []
        for _ in range(PERIODS):
            found.append([state @ ((1 - competing) * event), state.sum()])
            state = state * (1 - competing) * (1 - event)
            state = np.array([state @ (1 - marker), state @ marker])
        return np.array(found).T

    theta = np.concatenate([[first["x"].mean()], *(beta for beta, _ in fits)])
    own = (first.set_index("id")["x"] - theta[0]) / len(first)
    influence = pd.concat([own, *(x for _, x in fits)], axis=1).fillna(0).to_numpy()
    slopes = [(tables(theta + h) - tables(theta - h))[0].cumsum() / 2e-6 for h in 1e-6 * np.eye(10)]
    return tables(theta)[0].cumsum(), np.linalg.norm(influence @ slopes, axis=0), tables(theta)


def test_recovers_the_cumulative_incidence_where_censoring_the_leavers_does_not(fit, study):
    assert_recovers(fit, study)
    assert not fit.warnings and "natural_course()" in repr(fit)
    never = study.frame[study.frame.groupby("id")["a"].cumsum() == 0].fillna({"y": 0})
    hazards = never.groupby("time")[["y", "d"]].mean()
    naive = hazards["y"] @ (1 - hazards.sum(axis=1)).cumprod().shift(fill_value=1)
    assert study.truth["risk[never]"] - naive > 4 * fit.se["risk[never]"]


@pytest.mark.parametrize("censoring", [None, pytest.param("x", marks=pytest.mark.slow)])
def test_recovers_the_direct_effect(censoring):
    study = cohort(effect="direct")
    fit = estimator(effect="direct", censoring=censoring).fit(study.data())
    assert_recovers(fit, study)
    assert "prevented" in repr(fit) and "cumulative incidence" not in repr(fit)


def test_risks_and_errors_match_a_sum_over_paths(fit, study):
    estimates, errors = by_time(fit), by_time(fit, "se")
    for name, treated in BOTH.items():
        risks, se, _ = exact(study.frame, treated)
        label = f"risk[{name}]"
        np.testing.assert_allclose(estimates[label], risks, atol=4 * fit.monte_carlo_error[label])
        assert estimates[label][0] == pytest.approx(risks[0])
        np.testing.assert_allclose(errors[label], se, rtol=0.01)


def test_other_times_and_results_need_no_new_simulation(fit, study, monkeypatch):
    early = estimator(horizon=1).fit(study.data())
    monkeypatch.delattr(Simulation, "run")
    pd.testing.assert_frame_equal(fit.at(1).summary(), early.summary(), rtol=1e-6)
    pd.testing.assert_frame_equal(early.at(3).summary(), fit.summary(), rtol=1e-6)
    area = fit.rmst(PERIODS)
    assert area.params["rmst[never]"] == pytest.approx(PERIODS - by_time(fit)["risk[never]"].sum())
    assert 0 < area.monte_carlo_error["difference"] < area.se["difference"] / 10
    assert fit.ratio().params.item() == pytest.approx(fit.params.iloc[1] / fit.params.iloc[0])


def test_the_hazard_ratio_is_of_the_cause_specific_hazards(fit, study):
    tables = np.array([exact(study.frame, treated)[2] for treated in (1, 0)])
    (expected,), _ = hazard_ratios_of_samples(tables, np.full(PERIODS, 1000))
    assert fit.hazard_ratio().params.item() == pytest.approx(expected, rel=0.003)


def test_the_draws_do_not_depend_on_the_ids(fit, study):
    frame = study.frame.assign(id=study.frame["id"] * 7919 % 10007)
    renamed = estimator().fit(jc.Panel(frame, **study.roles))
    pd.testing.assert_frame_equal(renamed.summary(), fit.summary(), rtol=1e-6)


def test_the_paths_give_the_estimates(fit, study):
    paths = fit.simulated_paths()
    assert len(paths) == 2 * 4 * 5000 * PERIODS
    assert not paths.duplicated(["regime", "path", "time"]).any()
    assert (paths["a"] == paths["regime"].map(BOTH)).all()
    starts = paths[paths["time"] == 0]
    assert (starts["x"] == starts["id"].map(study.frame.groupby("id")["x"].first())).all()
    risks = paths.pivot_table("y_risk", "time", "regime")
    np.testing.assert_allclose(risks["never"], by_time(fit)["risk[never]"], atol=0.003)
    spared = (1 - paths["y_hazard"]) * (1 - paths["d_hazard"])
    event_free = spared.groupby([paths["regime"], paths["path"]]).cumprod()
    np.testing.assert_allclose(1 - event_free, paths["y_risk"] + paths["d_risk"])


def misfit(table):
    return ((table["observed"] - table["simulated"]) / table["se"]).abs().max()


def test_the_natural_course_has_the_observed_risk(fit, study):
    course = fit.natural_course()
    seen = study.frame[study.frame["y"].notna() | (study.frame["d"] == 1)].fillna({"y": 0})
    hazards = seen.groupby("time")[["y", "d"]].mean()
    before = (1 - hazards.sum(axis=1)).cumprod().shift(fill_value=1)
    for name in "yd":
        rows = course.table[course.table["variable"] == f"risk of {name}"]
        np.testing.assert_allclose(rows["observed"], (before * hazards[name]).cumsum())
    assert misfit(course.table) < 3
    assert [ax.get_title() for ax in course.plot()] == ["risk of y", "risk of d", "x", "a"]


@pytest.mark.filterwarnings("ignore:Support is thin")
@pytest.mark.parametrize(
    "changes",
    [
        {"censoring": "x"},
        {"effect": "direct"},
        {"effect": "direct", "competing": None},
        {"covariates": {"x": "lag(x)"}, "outcome": "x", "competing": "x"},
    ],
)
def test_the_natural_course_agrees_however_censoring_is_handled(changes):
    frame = cohort(20_000).frame
    leaves = np.random.default_rng(1).random(len(frame)) < expit(-3 + 2.5 * frame["x"])
    frame = frame[leaves.groupby(frame["id"]).cumsum() == leaves]
    fit = estimator(**changes).fit(jc.Panel(frame, **cohort(10).roles))
    assert misfit(fit.natural_course().table) < 3.5


def test_the_natural_course_shows_a_hazard_that_changes_with_time(study):
    frame = study.frame.assign(y=study.frame["y"].mask(study.frame.eval("y == 1 & time == 0"), 0))
    table = estimator().fit(jc.Panel(frame, **study.roles)).natural_course().table
    risks = table.query("variable == 'risk of y'")
    assert risks["observed"][0] == 0 and risks["simulated"][0] > 0.05
    assert misfit(risks[1:]) > 3.5  # the limit that right models keep to


def test_replicates_agree_with_the_sandwich():
    study = cohort(1000)
    frame = study.frame.assign(site=study.frame["id"] % 100)
    data = jc.Panel(frame, **study.roles, cluster="site")
    fit = estimator(censoring="x", simulations=4000).fit(data)
    for result in (fit.at(2), fit.rmst(3), fit.hazard_ratio()):
        np.testing.assert_allclose(result.bootstrap(100).se, result.se, rtol=0.25)
        np.testing.assert_allclose(result.jackknife().se, result.se, rtol=0.06)
    assert {"x", "outcome", "competing", "censoring"} == set(fit.nuisance)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).at(1).summary(), fit.at(1).summary()
    )


@pytest.mark.parametrize(
    "regime",
    [
        lambda rows: rows["x"],
        [0, 0, 1, 1],
        jc.RandomRegime({0: 0.3, 1: 0.7}),
        jc.MixedRegime(1, h=0.5, observed="x + lag(a)"),
    ],
)
def test_agrees_with_weights_on_every_kind_of_regime(regime, study):
    fit = estimator(regime=regime).fit(study.data())
    weighted = jc.IPW(propensity="x + lag(a)", censoring="x", regime=regime).fit(study.data())
    assert ((by_time(fit) - by_time(weighted)).abs() < 3 * by_time(weighted, "se")).all(axis=None)
    problem = fit._parts[0].problem
    theta = np.asarray(problem.linearised.anchor)
    step = np.random.default_rng(0).uniform(0, 0.1, len(theta))
    run = partial(problem.simulation.run, weights=np.ones(5000), devices=Devices())
    up, down = (run(theta + h).means for h in (step, -step))
    np.testing.assert_allclose((up - down).mean(0), 2 * problem.result.gradient @ step, atol=5e-4)


def test_phi3_corrects_a_risk_at_each_time():
    data, risk, mean = selective_trial(20_000, phi3=-1.5)
    model = jc.GFormula(outcome="x + a", censoring="x + C(time)")
    fit = model.fit(data)
    for result, truth in ((fit, risk), (fit.rmst(4), mean)):
        table = result.sensitivity(phi3=[-1.5, 0]).table
        right, wrong = (table["estimate"] - truth).abs() / table["se"]
        assert right < 3 and wrong > 8
    model = estimator(censoring="x", phi3=-1.0)
    data = cohort().data()
    for time in (0, 2):
        apart, moved = dataclasses.replace(model, horizon=time).fit(data), model.fit(data).at(time)
        np.testing.assert_allclose(moved.params, apart.params, rtol=1e-4)
        assert moved.curve().table["estimate"].iloc[-1] == pytest.approx(moved.params.iloc[-1])


def test_extrapolation_is_warned_of_at_the_times_that_need_it(study):
    frame = study.frame.copy()
    frame.loc[(frame.groupby("id")["a"].cumsum() == 0) & (frame["time"] == 3), "a"] = 1
    data = jc.Panel(frame, **study.roles)
    with pytest.warns(jc.PositivityWarning, match="extrapolation"):
        estimator().fit(data)
    early = estimator(horizon=2).fit(data)
    assert not early.warnings and "From time 3, nobody" in early.curve().notes[0]
    with pytest.warns(jc.PositivityWarning, match="From time 3, nobody"):
        early.at(3)
    followers = estimator(outcome="x + C(time)", horizon=2, regime=0).fit(data)
    assert by_time(followers).index.max() == 2
    with pytest.raises(jc.IdentificationError, match="say nothing about"):
        followers.at(3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"link": "log"}, "logistic"),
        ({"covariates": {"x": "lag(x)", "d": "x"}}, "marks an event"),
        ({"outcome": "x + a + d"}, "known only as the period ends"),
        ({"competing": jc.Regression("x", family="normal")}, "binary"),
        ({"covariates": None}, "no model to be simulated"),
    ],
)
def test_refusals(changes, message, study):
    with pytest.raises(jc.SpecificationError, match=message):
        estimator(**changes).fit(study.data())


def test_a_measured_outcome_at_every_visit():
    generator, n, rows = np.random.default_rng(0), 1000, []
    x, a = np.zeros(n), np.zeros(n)
    for time in range(2):
        x = 0.5 * x - a + generator.normal(size=n)
        a = 1.0 * (generator.random(n) < expit(x))
        y = 2 * x + a + generator.normal(size=n)
        rows.append(pd.DataFrame({"id": np.arange(n), "time": time, "x": x, "a": a, "y": y}))
    data = jc.Panel(pd.concat(rows), id="id", time="time", treatment="a", outcome="y")
    fit = estimator(competing=None, regime={"never": 0, "early": [1, 0]}).fit(data)
    table = fit.curve().table.query("parameter == 'difference'")
    assert ((table["estimate"] - [1, -2]).abs() < 3 * table["se"]).all()
    assert fit.at(0).params["difference"] == pytest.approx(adjusted_difference(rows[0]))
    means = fit.simulated_paths().groupby("regime")["y_mean"].mean()
    assert means["early"] == pytest.approx(fit.params["mean[early]"])


def adjusted_difference(rows):
    return np.linalg.lstsq(rows[["a", "x"]].assign(one=1), rows["y"], rcond=None)[0][0]


@pytest.mark.slow
def test_the_observed_natural_course_allows_for_clusters():
    """A copy of each subject in their own cluster adds no information."""
    study = jc.simulate.event_study(600)
    once = study.frame.assign(family=study.frame["id"])
    twice = pd.concat([once, once.assign(id=once["id"] + 10_000)])
    estimator = jc.GFormula(covariates={"x": "lag(x) + lag(a)"}, outcome="x + a", regime=0)
    fits = (estimator.fit(jc.Panel(x, **study.roles, cluster="family")) for x in (once, twice))
    single, doubled = (fit.natural_course(propensity="x").table["se"] for fit in fits)
    assert (single > 0).any()
    np.testing.assert_allclose(doubled, single, atol=1e-12)


@pytest.mark.parametrize(("outcome", "solves"), [("x + a", 1), ("x", 2)])
def test_regimes_solve_their_models_once_only_if_they_share_them(monkeypatch, outcome, solves):
    data = jc.simulate.event_study(800, periods=3).data()
    estimator = partial(jc.GFormula, covariates={"x": "lag(x) + lag(a)"}, outcome=outcome)
    alone = estimator(regime=1).fit(data)
    calls, roots = [], Problem.roots
    monkeypatch.setattr(Problem, "roots", lambda *given: calls.append(1) or roots(*given))
    both = estimator(regime={"never": 0, "always": 1}).fit(data)
    assert len(calls) == solves
    assert both.params["risk[always]"] == pytest.approx(alone.params["risk"], rel=1e-12)
    assert both.sandwich().se["risk[always]"] == pytest.approx(
        alone.sandwich().se["risk"], rel=1e-12
    )
