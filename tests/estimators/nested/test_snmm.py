import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests import datasets, seeded
from tests.assertions import (
    assert_biased,
    assert_covers,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)

trial = jc.simulate.equivalence_trial
MODELS = {"propensity": "C(time) + x", "censoring": "x"}
SNMM = jc.SNMM(**MODELS)
SMALL = trial(200, loss=0.1)
ONE_ARM = {"outcome": "y", "treatment": "a", "id": "id", "time": "time"}


@pytest.mark.slow
def test_nhefs():
    """delicatessen 4.3. The inverted test is that of geepack 1.3.9."""
    frame, confounders = datasets.nhefs(), datasets.NHEFS_CONFOUNDERS
    roles = {"outcome": "wt82_71", "treatment": "qsmk"}
    fit = jc.SNMM(propensity=confounders).fit(jc.Panel(frame.dropna(subset="wt82_71"), **roles))
    assert_matches(fit, ["psi[Intercept]"], {"estimate": [3.461149], "se": [0.4675004]})
    models = {"propensity": confounders, "censoring": f"qsmk + {confounders}"}
    fit = jc.SNMM(**models).fit(jc.Panel(frame, **roles))
    assert_matches(fit, ["psi[Intercept]"], {"estimate": [3.445899], "se": [0.4687846]})
    found, theirs = fit.confidence_set(), [[2.541061, 4.405868]]
    np.testing.assert_allclose(found.roots, [3.445899], rtol=1e-6)
    np.testing.assert_allclose(found.intervals, theirs, atol=0.1)  # theirs fixes the weights
    fit = jc.SNMM(blip="1 + smokeintensity", **models).fit(jc.Panel(frame, **roles))
    labels = ["psi[Intercept]", "psi[smokeintensity]"]
    assert_matches(fit, labels, {"estimate": [2.85947, 0.03004128], "se": [0.9338454, 0.04569498]})


def test_two_stages():
    """Stacked equations in delicatessen 4.3."""
    frame = seeded.two_stages()
    data = jc.Panel.from_wide(frame, varying=["X", "A"], outcome="Y", treatment="A")
    fit = jc.SNMM(
        blip="0 + C(time) + C(time):X",
        propensity="C(time) + I((time == 1) * X)",
        outcome="C(time) * X",
    ).fit(data)
    labels = [f"psi[C(time)[{stage}]{term}]" for stage in (1, 2) for term in ("", ":X")]
    peer = {
        "estimate": [0.858302828, 1.9984391, 1.05475818, 1.81286994],
        "se": [0.12235994, 0.092725269, 0.188277476, 0.1810329],
    }
    assert_matches(fit, labels, peer)
    assert "Risk set: all" in str(fit)


@pytest.mark.filterwarnings(
    "ignore:Treatment continues"
)  # the equations hold for a wrong model too
@pytest.mark.parametrize("propensity_on", ["completers", "all"])
def test_matches_the_stacked_equations(propensity_on):
    study = trial(400, stopping=0.5, loss=0.2, resuming=0.3)
    wide = study.frame.pivot(index="id", columns="time")
    x, a, y = wide["x"].fillna(0).values, wide["a"].fillna(0).values, wide["y"][3].values
    present, seen, y = wide["x"].notna().values, ~np.isnan(y), np.nan_to_num(y)
    kept = np.column_stack([present[:, 1:], seen])

    def equations(theta):
        followed = expit(theta[0] + theta[1] * x)
        w = seen[:, None] / followed[:, ::-1].cumprod(1)[:, ::-1]
        residual = a - expit(theta[2] + theta[3] * x)
        h = y[:, None] - (a * (theta[6] + theta[7] * x))[:, ::-1].cumsum(1)[:, ::-1]
        error = h - a * (1.5 - 0.5 * x) - theta[4] - theta[5] * x
        fitted_on = w if propensity_on == "completers" else present
        terms = (present * (kept - followed), fitted_on * residual, w * error, w * residual * error)
        sums = [(r * column).sum(1) for r in terms for column in (1, x)]
        return np.column_stack([*sums, w[:, 0] * (h[:, 0] - theta[8])])

    theta, se = stacked_sandwich(equations, [3, 0, -1, 0, 50, 0, -4, 0, 50])
    formulas = dict.fromkeys(("blip", "propensity", "censoring", "outcome", "bias"), "x")
    fit = jc.SNMM(**formulas, eta=[1.5, -0.5], propensity_on=propensity_on).fit(study.data())
    labels = ["psi[Intercept]", "psi[x]", "mean"]
    assert_matches(fit, labels, {"estimate": theta[6:], "se": se[6:]})
    np.testing.assert_allclose(fit.nuisance["outcome"].T, [theta[4:6], se[4:6]], rtol=1e-6)
    np.testing.assert_allclose(fit.nuisance["propensity"].T, [theta[2:4], se[2:4]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("hidden", [{}, {"alpha3": 0.05}, {"phi3": 0.1}], ids=str)
def test_recovers_the_truth(hidden):
    study = trial(8000, loss=0.25, **hidden)
    assert_recovers(jc.SNMM(**MODELS, **hidden).fit(study.data()), study.truth)
    naive = SNMM if hidden else jc.SNMM(propensity="C(time)", censoring="x")
    assert_biased(naive.fit(study.data()), study.truth)


@pytest.mark.slow
def test_intervals_cover():
    assert_covers(lambda seed: SNMM.fit(trial(250, loss=0.1, seed=seed).data()), "difference", 0)


def test_risk_sets_and_latent_periods():
    study = trial(4000, stopping=0.5, resuming=0.4)
    frame = study.frame.assign(y=study.frame["y"] + 4 * study.frame["a"])  # the last has no effect
    data, errors = jc.Panel(frame, **study.roles), {}
    for risk_set, used in (("auto", "all"), ("until_departure", "until_departure")):
        fit = jc.SNMM(
            propensity="C(time) + x * lag(a) + lag(x) + lag(cum(x))", latent=1, risk_set=risk_set
        ).fit(data)
        assert f"Risk set: {used}" in str(fit)
        errors[used] = fit.se["psi[Intercept]"]
        assert_recovers(fit, study.truth)
    assert errors["all"] < errors["until_departure"]


def test_a_treatment_that_never_stops_leaves_the_propensity_model():
    assert_same(jc.SNMM(**MODELS, risk_set="all").fit(SMALL.data()), SNMM.fit(SMALL.data()))


def test_a_coarse_blip_is_evaluated_once():
    coarse = jc.SNMM(blip="0 + I(4 - time)", coarse=True, propensity="C(time) + x")
    study = trial(4000, stopping=0.5)
    after = study.frame.groupby("id")["a"].cumsum() > 1
    frame = study.frame.assign(x=study.frame["x"].mask(after), a=study.frame["a"].mask(after))
    assert_recovers(coarse.fit(jc.Panel(frame, **ONE_ARM)), {"psi[I(4 - time)]": -4, "mean": 50})


def doses(n, effect, seed=0):
    """Two periods of a continuous dose that follows a marker of the untreated outcome."""
    generator = np.random.default_rng(seed)
    u = generator.normal(size=(n, 1))
    x = u + generator.normal(size=(n, 2))
    a = 1 + 0.5 * x + generator.normal(size=(n, 2))
    y = effect(u[:, 0], a, x, generator)
    columns = {"id": np.repeat(np.arange(n), 2), "time": np.tile([0, 1], n), "y": np.repeat(y, 2)}
    return jc.Panel(pd.DataFrame({**columns, "x": x.ravel(), "a": a.ravel()}), **ONE_ARM)


@pytest.mark.slow
def test_doses_with_multiplicative_and_user_written_blips():
    options = {"risk_set": "all", "propensity": "x"}
    data = doses(4000, lambda u, a, x, g: g.poisson(np.exp(1 + 0.5 * u - 0.2 * a.sum(1))))
    truth = {"psi[Intercept]": -0.2, "mean": np.exp(1.125)}
    assert_recovers(jc.SNMM(link="log", outcome="x", **options).fit(data), truth)
    assert_biased(jc.SNMM(link="log", outcome="1", risk_set="all", propensity="1").fit(data), truth)

    def blip(psi, a, row):
        return psi["size"] * a * jnp.exp(psi["rate"] * row["x"])

    data = doses(4000, lambda u, a, x, g: 3 * u + (2 * a * np.exp(0.3 * x)).sum(1))
    fit = jc.SNMM(blip=blip, start={"size": 1}, **options).fit(data)
    assert_recovers(fit, {"psi[size]": 2, "psi[rate]": 0.3, "mean": 0})


@pytest.mark.slow
def test_a_function_and_a_formula_for_the_same_blip_agree():
    def blip(psi, a, row):
        return a * (psi["Intercept"] + psi["lag(x)"] * row["lag(x)"])

    data = SMALL.data()
    assert_same(jc.SNMM(blip=blip, **MODELS).fit(data), jc.SNMM(blip="lag(x)", **MODELS).fit(data))


@pytest.mark.slow
def test_the_optimal_q_is_more_precise():
    study = jc.simulate.initiation_cohort(4000, periods=8)
    models = {"blip": "0 + left + left:month", "coarse": True, "propensity": "month + cd4"}
    models |= {"censoring": "cd4", "outcome": "month * cd4"}
    plain = jc.SNMM(**models).fit(study.data())
    optimal = jc.SNMM(**models, q="optimal", variance="month").fit(study.data())
    assert_recovers(optimal, study.truth)
    assert (optimal.se < plain.se).all()


@pytest.fixture(scope="module")
def markov():
    """Six periods, a binary Markov covariate, psi = (2, -0.2) and eta = 4."""
    generator, n, frames = np.random.default_rng(0), 50_000, []
    x, on, y = generator.random(n) < 0.5, np.zeros(n, bool), generator.normal(size=n)
    for m in range(6):
        chance = expit(-2.5 + 2 * x)
        starts = ~on & (generator.random(n) < chance)
        y += x + ~on * (starts - chance) * 4 + starts * (2 - 0.2 * m) * (6 - m)
        on = on | starts
        frames.append(pd.DataFrame({"id": np.arange(n), "time": m, "x": x, "a": on, "left": 6 - m}))
        x = generator.random(n) < 0.2 + 0.6 * x
    frames[-1]["y"] = y
    return jc.Panel(pd.concat(frames), **ONE_ARM)


@pytest.mark.parametrize("adjustment", ["current", "cumulative"])
@pytest.mark.parametrize("propensity", ["x", "time"])
@pytest.mark.slow
def test_only_the_default_adjustment_survives_a_wrong_propensity(markov, propensity, adjustment):
    models = {"blip": "0 + left + left:time", "coarse": True, "outcome": "C(time) * x"}
    estimator = jc.SNMM(**models, propensity=propensity, adjustment=adjustment, eta=4)
    fit, truth = estimator.fit(markov), {"psi[left]": 2, "psi[left:time]": -0.2}
    survives = propensity == "x" or adjustment == "current"
    (assert_recovers if survives else assert_biased)(fit, truth)
    assert abs(fit.slopes("eta").loc["psi[left]", "eta"]) * 4 > 10 * fit.se["psi[left]"]


@given(st.integers(0, 2**31), st.floats(1e-6, 1e6), st.floats(-1e4, 1e4), st.floats(0.01, 100))
@pytest.mark.slow
def test_row_order_names_and_units_do_not_matter(seed, unit, origin, dose):
    frame = SMALL.frame.sample(frac=1, random_state=seed).rename(columns={"x": "lag"})
    frame = frame.assign(y=unit * (frame["y"] + origin), a=frame["a"] * dose, id=-frame["id"])
    moved = jc.SNMM(propensity="C(time) + lag", censoring="lag").fit(jc.Panel(frame, **SMALL.roles))
    fit = SNMM.fit(SMALL.data())
    for label, factor in (("difference", unit), ("psi[new, Intercept]", unit / dose)):
        np.testing.assert_allclose(moved.params[label] / factor, fit.params[label], rtol=1e-6)
        np.testing.assert_allclose(moved.se[label] / factor, fit.se[label], rtol=1e-6)


def test_a_term_of_one_subject_is_refused_and_the_outcome_as_a_covariate_warns():
    frame = trial(200, stopping=0.4, periods=1).frame
    frame["rare"] = frame.index.isin([frame["a"].idxmax(), *frame.query("a == 0").index[:5]])
    with pytest.raises(jc.IdentificationError, match=r"one treated subject \(subject \d+"):
        jc.SNMM(blip="rare", propensity="rare").fit(jc.Panel(frame, **ONE_ARM))
    with pytest.warns(jc.DataWarning, match="the outcome itself"):
        jc.SNMM(outcome="y", propensity="x").fit(jc.Panel(frame, **ONE_ARM))


@pytest.mark.slow
def test_an_equation_that_vanishes_only_at_infinity_has_no_root():
    frame = trial(200, stopping=0.4, periods=1).frame
    data = jc.Panel(frame.assign(y=frame["y"] * frame["a"]), **ONE_ARM)
    with pytest.raises(jc.ConvergenceError, match="no root"):
        jc.SNMM(propensity="x", link="log").fit(data)


@pytest.mark.parametrize(
    ("options", "change", "error", "message"),
    [
        ({"blip": "x + I(2 * x)"}, {}, jc.IdentificationError, r"I\(2 \* x\) is not identified"),
        ({"blip": "1 + lag(a)"}, {}, jc.IdentificationError, r"blip.*not identified"),
        ({}, {"a": 0}, jc.IdentificationError, r"not identified.*'a'"),
        ({}, {"x": lambda df: df["a"]}, jc.IdentificationError, r"not identified.*'a'"),
        ({}, {"a": lambda df: df["a"] + 1}, jc.DataError, r"no reference level"),
        ({"link": "log"}, {"y": -1.0}, jc.DataError, r"'y' is negative for subject \d+"),
        ({"eta": [1, 2]}, {}, jc.SpecificationError, r"eta has 1 term"),
        ({"risk_set": "any"}, {}, jc.SpecificationError, r"until_departure"),
        ({"blip": lambda psi, a: a}, {}, jc.SpecificationError, r"\(psi, a, row\)"),
    ],
)
def test_bad_models_are_refused(options, change, error, message):
    with pytest.raises(error, match=message):
        jc.SNMM(**MODELS, **options).fit(jc.Panel(SMALL.frame.assign(**change), **SMALL.roles))


def test_a_known_probability_of_the_wrong_level_is_refused():
    data = jc.simulate.equivalence_trial(300, stopping=0.2, periods=1).data()
    with pytest.raises(jc.DataError, match=r"averages 0\.80"):
        jc.SNMM(propensity=jc.Known(0.8)).fit(data)


@pytest.mark.parametrize("kind", [jc.SNMM, lambda **x: jc.MSM(structural="cum(a)", **x)])
@pytest.mark.slow
def test_one_return_to_the_protocol_makes_past_treatment_matter(kind):
    study = jc.simulate.equivalence_trial(300, stopping=0.5)
    frame = study.frame
    frame.loc[frame.index[frame.groupby("id")["a"].cumsum() == 3][0], "a"] = 0
    with pytest.raises(jc.SpecificationError, match=r"Add lag\(a\)"):
        kind(propensity="C(time) + x").fit(study.data())


def test_a_latent_period_leaves_psi_free_of_the_outcomes_origin():
    study = jc.simulate.equivalence_trial(250, periods=3, stopping=0.4)
    shifted = (study.frame.assign(y=study.frame["y"] + c) for c in (0, 450))
    near, far = (jc.SNMM(propensity="x", latent=1).fit(jc.Panel(f, **study.roles)) for f in shifted)
    psi = [name for name in near.params.index if name.startswith("psi")]
    np.testing.assert_allclose(far.summary().loc[psi], near.summary().loc[psi], rtol=1e-6)
