import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests.assertions import assert_biased, assert_recovers, assert_same, stacked_sandwich

PSI = "psi[Intercept]"
MODELS = {"propensity": "x", "censoring": "x"}


@pytest.fixture(scope="module")
def study():
    return jc.simulate.survival_cohort(4000, loss=0.2, confounding=1.5)


@pytest.fixture(scope="module")
def nested(study):
    return jc.SNFTM(**MODELS).fit(study.data())


@pytest.fixture(scope="module")
def marginal(study):
    return jc.CoxMSM(**MODELS).fit(study.data())


def wide(study):
    """Subjects by periods: the rows, the decisions, the rows at risk of loss, and the losses."""
    table = study.frame.pivot(index="id", columns="start")
    x, a, event = (table[name].fillna(0).to_numpy() for name in ("x", "a", "event"))
    present, stop = table["stop"].notna().to_numpy(), table["stop"].to_numpy()
    decides = present & (np.cumsum(a, axis=1) == a)
    exposed = present & (event == 0) & (np.arange(8) < 7)
    lost = exposed & ~np.roll(present, -1, axis=1)
    return x, a, event, np.nan_to_num(stop - np.arange(8)), decides, exposed, lost


def logistic(theta, x, y, rows):
    p = expit(theta[0] + theta[1] * x)
    return p, [((y - p) * rows * z).sum(axis=1) for z in (1, x)]


def onwards(values):
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def test_both_recover_the_truth_and_agree(study, nested, marginal):
    assert_recovers(nested, study.truth)
    assert_recovers(marginal, study.truth)
    assert abs(nested.params[PSI] - marginal.params["beta[a]"]) < 2 * marginal.se["beta[a]"]
    noise = study.frame.assign(x=np.random.default_rng(0).integers(2, size=len(study.frame)))
    for estimator in (nested.estimator, marginal.estimator):
        assert_biased(estimator.fit(jc.Episodes(noise, **study.roles)), study.truth)


def test_snftm_matches_stacked_equations(study, nested):
    x, a, event, length, decides, exposed, lost = wide(study)
    remaining = 8.0 - np.arange(8)

    def equations(theta):
        p, treatment = logistic(theta[:2], x, a, decides)
        stay, loss = logistic(theta[2:4], x, ~lost, exposed)
        w = np.exp(-onwards(np.log(stay) * exposed)) * ~lost.any(axis=1)[:, None] * decides
        time = np.where(event.any(axis=1)[:, None], onwards(length * np.exp(theta[6] * a)), np.inf)
        centred = np.minimum(time, remaining * min(1, np.exp(theta[6]))) - theta[4]
        centred -= theta[5] * remaining
        rest = [(w * centred * z).sum(axis=1) for z in (1, remaining, a - p)]
        return np.column_stack(treatment + loss + rest)

    theta, se = stacked_sandwich(equations, [-2, 1, 4, -1, 0, 0.5, -0.5])
    assert nested.params[PSI] == pytest.approx(theta[6], rel=1e-6)
    assert nested.se[PSI] == pytest.approx(se[6], rel=1e-3)


def test_cox_msm_matches_a_weighted_cox_fit_and_its_own_derivative(study, marginal):
    x, a, event, length, decides, exposed, lost = wide(study)
    who, when = np.nonzero(event)
    at_risk = length[:, when] >= length[who, when]

    def beta(counts):
        def ratio(y, rows):
            cells = [counts[:, None] * rows * (x == level) for level in (0, 1)]
            p = np.choose(x.astype(int), [(c * y).sum() / c.sum() for c in cells])
            top = (sum(cells) * y).sum() / sum(cells).sum()
            return np.where(rows, np.where(y, top / p, (1 - top) / (1 - p)), 1)

        staying = ratio(lost, exposed)
        w = counts[:, None] * np.cumprod(ratio(a, decides) * staying, axis=1) / staying
        on, off = ((at_risk * (w * z)[:, when]).sum(axis=0) for z in (a, 1 - a))
        value = 0.0
        for _ in range(20):
            share = on / (on + off * np.exp(-value))
            value += w[who, when] @ (a[who, when] - share) / (w[who, when] @ (share - share**2))
        return value

    ones, step = np.ones(len(x)), 1e-3 * np.random.default_rng(0).standard_normal(len(x))
    assert marginal.params["beta[a]"] == pytest.approx(beta(ones), rel=1e-7)
    slope = (beta(ones + step) - beta(ones - step)) / 2
    assert marginal.influence["beta[a]"] @ step == pytest.approx(slope, rel=1e-4)
    assert marginal.hazard_ratio().iloc[0, 0] == pytest.approx(np.exp(beta(ones)))
    table = marginal.diagnostics().weights.query("model == 'propensity'")
    np.testing.assert_array_equal(table["at_risk"], decides.sum(axis=0))


def test_curves_and_the_median_ratio(nested):
    for regime, rate in (("never", 1.0), ("always", np.exp(-0.5))):
        curve = nested.survival().set_index("regime").loc[regime]
        np.testing.assert_allclose(
            curve["survival"], np.exp(-rate * curve["time"] / 8.8), atol=0.04
        )
    estimate, lower, upper = nested.median_ratio().loc["median_ratio"]
    assert lower < estimate == pytest.approx(np.exp(-nested.params[PSI])) and estimate < upper


def test_exponential_check(nested):
    assert nested.exponential_test().p_value > 0.001
    ageing = jc.simulate.survival_cohort(3600, loss=0.2, confounding=1.5, shape=1.3)
    assert nested.estimator.fit(ageing.data()).exponential_test().p_value < 1e-4


def test_interaction_and_its_joint_region():
    study = jc.simulate.survival_cohort(4000, interaction=0.4, stopping=True)
    fit = jc.SNFTM(blip="1 + x", propensity="C(start) + x + lag(a)").fit(study.data())
    assert_recovers(fit, study.truth)
    np.testing.assert_allclose(fit.estimating_function(fit.params), 0, atol=1e-5)
    assert fit.score_test([-0.5, 0.4]).p_value > 0.001 > fit.score_test(0).p_value


def test_nhefs(reference):
    frame, entry = reference.frame("nhefs"), reference["nhefs_17_snaft"]
    frame = frame.assign(t0=0, t1=((frame["yrdth"] - 83) * 12 + frame["modth"]).fillna(120))
    squares = " + ".join(f"{x} + I({x}**2)" for x in ("age", "smokeintensity", "smokeyrs", "wt71"))
    formula = f"sex + race + C(education) + C(exercise) + C(active) + {squares}"
    data = jc.Episodes(
        frame, id="seqn", start="t0", stop="t1", treatment="qsmk", event="death", end=120
    )
    fit = jc.SNFTM(propensity=formula, artificial_censoring="indicator").fit(data)
    np.testing.assert_allclose(fit.estimating_function(entry["at"]), entry["U"], atol=1e-5)
    ((low, high),) = entry["sign_change_brackets"]
    assert low < fit.params[PSI] < high
    assert fit.conf_int().loc[PSI, "lower"] < 0 < fit.conf_int().loc[PSI, "upper"]


def any_moment(n, phi3=0.0):
    """Treatment starts, and follow-up is lost, at any moment and sooner for the sick."""
    generator = np.random.default_rng(0)
    untreated = generator.exponential(5, n)
    x = (generator.random(n) < expit(2 - 0.6 * untreated)) * 1
    begins = generator.exponential(12 * np.exp(-1.5 * x))
    death = np.where(begins < untreated, begins + (untreated - begins) * np.exp(0.5), untreated)
    lost = generator.exponential(30 * np.exp(-x + phi3 * np.minimum(death, 6)))
    stop = np.minimum(np.minimum(death, lost), 6)
    on = begins < stop
    rows = pd.DataFrame({"id": np.arange(n), "start": begins * on, "stop": stop, "x": x})
    rows = rows.assign(a=on * 1, event=(stop == death) * 1)
    frame = pd.concat([rows, rows[on].assign(start=0.0, stop=begins[on], a=0, event=0)])
    return jc.Episodes(
        frame, id="id", start="start", stop="stop", treatment="a", event="event", end=6
    )


@pytest.mark.parametrize("kind", [jc.SNFTM, pytest.param(jc.CoxMSM, marks=pytest.mark.slow)])
def test_treatment_and_loss_at_any_moment(kind):
    fit = kind(**MODELS).fit(any_moment(30_000))
    assert "propensity: Cox" in repr(fit) and "censoring: Cox" in repr(fit)
    assert_recovers(fit, {PSI: -0.5, "beta[a]": -0.5})


@pytest.mark.parametrize("kind", [jc.SNFTM, pytest.param(jc.CoxMSM, marks=pytest.mark.slow)])
def test_loss_that_depends_on_survival(kind):
    fit = kind(**MODELS, phi3=-0.3).fit(any_moment(30_000, phi3=-0.3))
    assert_recovers(fit, {PSI: -0.5, "beta[a]": -0.5})


@pytest.mark.slow
def test_competing_events_have_their_own_model(study):
    last = ~study.frame["id"].duplicated(keep="last")
    leaves = last & (study.frame["event"] == 0) & (study.frame["stop"] < 8)
    frame = study.frame.assign(other=(leaves & (study.frame["id"] % 2 == 0)) * 1)
    data = jc.Episodes(frame, **study.roles, competing="other")
    fit = jc.SNFTM(**MODELS, competing="x").fit(data)
    assert_recovers(fit, study.truth)
    assert set(fit.nuisance) == {"propensity", "censoring", "competing"}


@pytest.mark.slow
def test_haartdat(reference):
    roles = {"id": "patient", "start": "tstart", "stop": "fuptime", "treatment": "haartind"}
    data = jc.Episodes(reference.frame("haartdat"), **roles, event="event", lost="dropout")
    formula = "sex + age + `cd4.sqrt`"
    fit = jc.CoxMSM(propensity=f"C(tstart) + {formula}", censoring=formula).fit(data)
    entry = reference["haartdat_cox_weights"]["msm"]
    assert abs(fit.params.iloc[0] - entry["loghr"]) < entry["se"] / 4


def test_an_end_that_nobody_reaches_is_flagged(study):
    with pytest.warns(jc.PositivityWarning, match="Positivity fails|stand for only"):
        jc.SNFTM(**MODELS).fit(study.data(end=20))


@given(unit=st.floats(0.01, 400), origin=st.integers(-100, 100), seed=st.integers(0, 99))
def test_order_and_clock_do_not_matter(study, nested, marginal, unit, origin, seed):
    frame = study.frame.assign(end=8.0).sample(frac=1, random_state=seed)
    frame[["start", "stop", "end"]] = origin + unit * frame[["start", "stop", "end"]]
    data = jc.Episodes(frame, **study.roles | {"end": "end"})
    for fit in (nested, marginal):
        assert_same(fit, fit.estimator.fit(data), rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (jc.SNFTM(propensity="x"), "censoring="),
        (jc.CoxMSM(propensity="x"), "censoring="),
        (jc.SNFTM(propensity="x + a"), "precedes"),
        (jc.SNFTM(propensity="x + stop"), "not known when a row starts"),
        (jc.SNFTM(propensity="x", censoring="event"), "not known when a row starts"),
        (jc.SNFTM(**MODELS, decisions="x"), "wherever treatment changes"),
        (jc.CoxMSM(**MODELS, structural="a + lag(x)"), "changes over time"),
        (jc.CoxMSM(**MODELS, numerator="x"), "changes over time"),
        (jc.SNFTM(**MODELS, blip="1 + x", artificial_censoring="indicator"), "one term"),
    ],
)
def test_refusals(study, estimator, words):
    with pytest.raises(jc.DataError, match=words):
        estimator.fit(study.data())


def test_a_longer_life_counts_as_the_benefit(nested, marginal):
    for fit in (nested, marginal, jc.pool([nested, nested])):
        assert fit.equivalence(0.1, fit.params.index[0]).non_inferior
    assert not nested.equivalence(0.1, better="higher").non_inferior
    assert jc.posterior_probabilities(nested.posterior(draws=10))["benefit"] == 1


def test_staggered_entry_on_a_calendar_clock_changes_nothing(study, nested):
    entry = np.random.default_rng(0).uniform(0, 3, 4000)[study.frame["id"]]
    frame = study.frame.assign(**{x: study.frame[x] + entry for x in ("start", "stop")})
    data = jc.Episodes(frame.assign(end=8 + entry), **{**study.roles, "end": "end"})
    assert_same(jc.SNFTM(**MODELS, timing="rows").fit(data), nested)
