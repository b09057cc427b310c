import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcausal as jc
from tests import datasets
from tests.assertions import (
    assert_biased,
    assert_covers,
    assert_matches,
    assert_recovers,
    assert_same,
    stacked_sandwich,
)
from tests.engine.test_runtime import counting_traces_and_compilations
from validation.cases.regimes import CASES, GROUPS, during_flare, home_visits

pytestmark = pytest.mark.slow

PROPENSITY, OUTCOME = "z + x + lag(a)", "z + cum(x) + a + cum(a)"


@pytest.fixture(scope="module")
def cohort():
    frame = (study := jc.simulate.sequential_study(20_000, regime=(0, 0), seed=3)).frame
    noise = np.random.default_rng(0).normal(size=len(frame))
    return dataclasses.replace(study, frame=frame.assign(noise=noise))


@pytest.fixture(scope="module")
def small():
    return jc.simulate.sequential_study(500, seed=4)


@pytest.fixture(scope="module")
def weighted(small):
    return jc.IPW(regime=during_flare, propensity=PROPENSITY).fit(small.data())


@pytest.fixture(scope="module")
def fast_track():
    return jc.simulate.fast_track(seed=5)


def murphy(h):
    mixed = jc.MixedRegime(home_visits, observed=jc.Regression(GROUPS, family="ordinal"), h=h)
    return jc.DoublyRobust(
        regime={"control": 0, "intervention": mixed},
        propensity=jc.Regression(f"{GROUPS} + stress", family="ordinal"),
        outcome=jc.Regression("problems + cum(stress) + visits", per_period=False),
        structural="problems + arm",
    )


def test_matches_augmented_weighting_on_nhefs():
    """delicatessen 4.3."""
    frame, confounders = datasets.nhefs().dropna(subset="wt82_71"), datasets.NHEFS_CONFOUNDERS
    fit = jc.DoublyRobust(
        regime={"smoke": 0, "quit": 1},
        propensity=confounders,
        outcome=f"qsmk + qsmk:smokeintensity + {confounders}",
    ).fit(jc.Panel(frame, outcome="wt82_71", treatment="qsmk"))
    peer = {"estimate": [3.457284, 5.22452, 1.767236], "se": [0.4840171, 0.4420874, 0.2188623]}
    assert_matches(fit, ["difference", "mean[quit]", "mean[smoke]"], peer)


@pytest.mark.parametrize("propensity_right", [True, False])
@pytest.mark.parametrize("outcome_right", [True, False])
def test_one_right_model_is_enough(cohort, propensity_right, outcome_right):
    fit = jc.DoublyRobust(
        propensity=PROPENSITY if propensity_right else PROPENSITY.replace("x", "noise"),
        outcome=OUTCOME if outcome_right else OUTCOME.replace("x", "noise"),
    ).fit(cohort.data())
    check = assert_recovers if propensity_right or outcome_right else assert_biased
    check(fit, cohort.truth)


def test_the_papers_analysis_matches_stacked_equations(fast_track):
    """(5.5), (5.6) and (5.7) with an estimated regime, written out as printed."""
    frame, h = fast_track.frame, 0.6
    score, stress, visits, z, y, arm = (
        frame[name].to_numpy().reshape(-1, 4)
        for name in ("score", "stress", "visits", "problems", "y", "arm")
    )
    y, treated, one = y[:, -1], arm[:, 0] == "intervention", np.ones(score.shape)
    levels = np.array([4, 8, 16])
    taken = np.where(treated[:, None], visits, 4)[:, :, None] == levels
    rule = home_visits(frame).reshape(-1, 4, 1) == levels
    covariates = np.stack([one, score <= 8, score >= 17, stress], 2)

    def chances(theta):
        linear = covariates[:, :, : len(theta) - 1] @ theta[:-1]
        above = 1 / (1 + np.exp(np.array([0, theta[-1]]) - linear[:, :, None]))
        return -np.diff(above, prepend=1, append=0)

    def scores(theta):
        steps = 1e-20j * np.eye(len(theta))
        logs = [np.log(chances(theta + step)[taken]).reshape(-1, 4).sum(1) for step in steps]
        return np.imag(logs).T * 1e20

    def equations(theta):
        alpha, gamma, slopes, beta = np.split(theta, [5, 9, 13])
        pi, p = chances(alpha), h * rule + (1 - h) * chances(gamma)
        columns = np.stack([one, z, stress.cumsum(axis=1), visits], 2)
        g = columns @ slopes
        each = (columns[:, :, :3] @ slopes[:3])[:, :, None] + slopes[3] * levels
        later = np.column_stack([(p * each).sum(axis=2)[:, 1:], y])
        w = ((p / pi)[taken].reshape(-1, 4)).cumprod(axis=1)
        before = np.column_stack([one[:, 0], w[:, :-1]])
        design = np.column_stack([one[:, 0], z[:, 0], treated])
        mu = (design @ beta)[:, None]
        third = (before * (p * (each - mu[:, :, None])).sum(axis=2)).sum(axis=1)
        total = w[:, -1] * (y - mu[:, 0]) - (w * (g - mu)).sum(axis=1) + third
        nuisance = [scores(alpha), scores(gamma), ((later - g)[:, :, None] * columns).sum(axis=1)]
        main = design * np.where(treated, total, y - mu[:, 0])[:, None]
        return np.column_stack([np.column_stack(nuisance) * treated[:, None], main])

    start = [2, 3, -3, 0.5, 4, 2, 3, -3, 4, *np.zeros(7)]
    theta, se = stacked_sandwich(equations, start)
    fit = murphy(h).fit(fast_track.data())
    labels = ["beta[Intercept]", "beta[problems]", "beta[arm[T.intervention]]"]
    assert_matches(fit, labels, {"estimate": theta[-3:], "se": se[-3:]})
    weights = fit.diagnostics().weights.set_index("model")
    assert (weights.loc["propensity [control]", "max_weight"] == 1).all()


def test_changing_h_compiles_nothing(fast_track):
    first = murphy(0.6).fit(fast_track.data())
    with counting_traces_and_compilations() as events:
        others = [murphy(h).fit(fast_track.data()) for h in (0, 1)]
    assert not events
    assert len({fit.params.iloc[-1] for fit in [first, *others]}) == 3


@pytest.mark.parametrize("family", ["ordinal", None])
def test_treatment_models_match_statsmodels(fast_track, family):
    from statsmodels.discrete.discrete_model import MNLogit
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    frame = fast_track.frame.query("arm == 'intervention'")
    frame = frame.assign(planned=np.log2(home_visits(frame)))
    model = jc.Regression("planned + stress", family=family)
    data = jc.Panel(frame, **fast_track.roles | {"control": None})
    fit = jc.IPW(regime=home_visits, propensity=model).fit(data)
    ours, columns = fit.nuisance["propensity"]["estimate"], frame[["planned", "stress"]]
    if family == "ordinal":
        peer = OrderedModel(frame["visits"], columns, distr="logit").fit(method="newton", disp=0)
        *slopes, cut, gap = peer.params
        expected = [-cut, *slopes, np.exp(gap)]
        assert "proportional odds" in str(fit)
    else:
        columns = np.column_stack([np.ones(len(frame)), columns])
        expected = MNLogit(frame["visits"].to_numpy(), columns).fit(disp=0).params.T.ravel()
    np.testing.assert_allclose(ours, expected, rtol=1e-5)


def test_weighting_is_ipcw_when_treatment_never_stops():
    study = jc.simulate.equivalence_trial(500, stopping=0.4, loss=0.1)
    frame = study.frame
    frame = frame.assign(x=frame["x"].mask(frame.groupby("id")["a"].cumsum() > 1))
    data, models = jc.Panel(frame, **study.roles), {"propensity": "C(time) + x", "censoring": "x"}
    fit = jc.IPW(**models).fit(data)
    assert_same(fit, jc.IPCW(**models).fit(data))
    late = jc.IPW(regime=[0, 0, 1, 1], **models).fit(study.data())
    assert_recovers(late, {"mean": 50 - 2 * 4})
    with pytest.raises(jc.IdentificationError, match="nobody ever changes"):
        jc.IPW(regime=jc.RandomRegime({0: 0.5, 1: 0.5}), **models).fit(data)


def test_known_probabilities_and_named_regimes(small):
    frame = small.frame.assign(p=0.35 + 0.3 * small.frame["x"])
    regimes = {"half": jc.RandomRegime({0: 0.5, 1: 0.5}), "flare": during_flare}
    fit = jc.IPW(regime=regimes, propensity=jc.Known("p")).fit(jc.Panel(frame, **small.roles))
    own = np.where(frame["a"] == 1, frame["p"], 1 - frame["p"])
    ratios = np.stack([0.5 / own, (frame["a"] == frame["x"]) / own], axis=1)
    w, y = ratios.reshape(-1, 3, 2).prod(axis=1), frame["y"].dropna().to_numpy()

    def equations(theta):
        means = theta[0] + np.array([0, theta[1]])
        return w * (y[:, None] - means)

    theta, se = stacked_sandwich(equations, [0, 0])
    assert_matches(fit, ["mean[half]", "difference"], {"estimate": theta, "se": se})


@pytest.mark.parametrize(
    "probabilities",
    [
        {0: "1 - x", 1: "x"},
        {0: lambda d: d["x"] == 0, 1: lambda d: d["x"].sample(frac=1, random_state=0)},
        lambda d: pd.DataFrame({1: d["x"], 0: 1 - d["x"]}),
    ],
)
def test_a_certain_random_regime_is_its_rule(small, weighted, probabilities):
    fit = jc.IPW(regime=jc.RandomRegime(probabilities), propensity=PROPENSITY).fit(small.data())
    assert_same(fit, weighted)


def test_a_rule_may_read_past_treatment(small):
    by_function = jc.IPW(
        regime=lambda d: 1 - d.groupby("id")["a"].shift(fill_value=0), propensity=PROPENSITY
    )
    alternating = jc.IPW(regime=[1, 0, 1], propensity=PROPENSITY)
    assert_same(by_function.fit(small.data()), alternating.fit(small.data()))


@given(scale=st.floats(1e-3, 1e4), seed=st.integers(0, 99))
def test_row_order_labels_and_units_do_not_matter(small, weighted, scale, seed):
    frame = small.frame.assign(before=small.frame.groupby("id")["a"].shift(fill_value=0))
    names = {0: "wait", 1: "act"}
    frame = frame.assign(a=frame["a"].map(names), z=frame["z"] * scale, y=frame["y"] * scale)
    data = jc.Panel(frame.sample(frac=1, random_state=seed), **small.roles)
    fit = jc.IPW(regime=lambda d: d["x"].map(names), propensity="z + x + before").fit(data)
    np.testing.assert_allclose(fit.params / scale, weighted.params, rtol=1e-7)
    np.testing.assert_allclose(fit.se / scale, weighted.se, rtol=1e-6)


def test_positivity_by_period(small, weighted):
    follows = (small.frame["a"] == small.frame["x"]).to_numpy().reshape(-1, 3).cumprod(axis=1)
    table = weighted.diagnostics().weights
    np.testing.assert_array_equal(table["weighted"], follows.sum(axis=0))
    np.testing.assert_allclose(table["mean_weight"], 1, atol=0.1)
    assert (table["effective_size"] < table["weighted"]).all()


def test_thin_support_warns(small):
    frame = small.frame
    always = frame["id"][frame.groupby("id")["a"].cumsum() == 3]
    data = jc.Panel(frame[~frame["id"].isin(always[4:])], **small.roles)
    with pytest.warns(jc.JaxCausalWarning) as caught:
        jc.IPW(regime=1, propensity=PROPENSITY).fit(data)
    assert {w.category for w in caught} == {jc.PositivityWarning, jc.ModelWarning, jc.DataWarning}
    with pytest.raises(jc.IdentificationError, match="Nobody follows the regime to the end"):
        jc.IPW(regime=1, propensity="x").fit(
            jc.Panel(frame[~frame["id"].isin(always)], **small.roles)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regime": 2}, "never observed"),
        ({"regime": jc.RandomRegime({0: 0.5, 2: 0.5})}, "never observed"),
        ({"regime": jc.RandomRegime({0: 0.5, 1: 0.6})}, "sum to 1"),
        ({"regime": jc.RandomRegime({0: 1.5, 1: -0.5})}, "between 0 and 1"),
        ({"regime": jc.RandomRegime({0: "1 - a", 1: "a"})}, "current value of 'a'"),
        ({"regime": lambda d: d["a"]}, "current value of 'a'"),
        ({"regime": lambda d: d["x"].where(d["id"] != 7)}, "no treatment level for subject 7"),
        ({"regime": lambda d: d.groupby("id")["a"].transform("first")}, "current value of 'a'"),
        ({"regime": [0, 1]}, "3 periods"),
        ({"regime": {"coin": {0: 0.5, 1: 0.5}}}, "RandomRegime"),
        ({"propensity": None}, "needs propensity="),
        ({"propensity": "x + a"}, "lag"),
        ({"propensity": jc.Known(1.0)}, "probability 0"),
        ({"propensity": jc.Known({0: 0.5, 1: 0.4})}, "sum to 1"),
        ({"propensity": jc.Regression("x", family="normal")}, "cannot be normal"),
        ({"structural_link": "log"}, "needs structural="),
    ],
)
def test_bad_input(small, options, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.IPW(**{"propensity": "x", **options}).fit(small.data())


def test_bad_regimes():
    with pytest.raises(jc.SpecificationError, match="from 0 to 1"):
        jc.MixedRegime(0, observed="x", h=1.2)
    with pytest.raises(jc.SpecificationError, match="dict from each level"):
        jc.RandomRegime(0.5)


def test_a_control_arm_needs_its_own_regime(fast_track):
    with pytest.raises(jc.IdentificationError, match=r"regime=\{'control': 0, 'intervention'"):
        jc.IPW(regime=home_visits, propensity="score").fit(fast_track.data())


def test_loss_needs_a_model():
    data = jc.simulate.sequential_study(200, loss=0.2).data()
    for estimator in (jc.IPW(propensity="x"), jc.DoublyRobust(propensity="x", outcome="x")):
        with pytest.raises(jc.DataError, match="Give censoring="):
            estimator.fit(data)


def test_loss_that_depends_on_the_outcome():
    study = jc.simulate.sequential_study(20_000, loss=0.25, phi3=0.3, seed=6)
    models = {"propensity": PROPENSITY, "outcome": OUTCOME, "censoring": "x + a"}
    assert_recovers(
        jc.DoublyRobust(regime=during_flare, phi3=0.3, **models).fit(study.data()), study.truth
    )
    assert_biased(
        jc.DoublyRobust(regime=during_flare, phi3=0, **models).fit(study.data()), study.truth
    )


@pytest.mark.parametrize("h", [0, 0.6, 1])
def test_recovers_the_mixed_regime(h):
    study = jc.simulate.fast_track(20_000, h=h)
    mixed = jc.MixedRegime(home_visits, observed=jc.Regression(GROUPS, per_period=True), h=h)
    estimator = jc.IPW(
        regime={"control": 0, "intervention": mixed},
        propensity=f"{GROUPS} + C(lag(visits, fill=8)) + C(site) + stress",
    )
    assert_recovers(estimator.fit(study.data()), study.truth)


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_intervals_cover(case):
    def one_study(seed):
        return case.estimator.fit(case.study(case.n, seed=seed).data())

    assert_covers(one_study, case.label, case.study(case.n).truth[case.label])


def test_a_rule_that_reads_a_missing_value_is_refused(small, weighted):
    gap = (small.frame["id"] == 7) & (small.frame["time"] == 0)
    frame = small.frame.assign(flare=small.frame["x"].mask(gap), unread=small.frame["z"].mask(gap))
    estimator = jc.IPW(regime=lambda d: 1 * (d["flare"] > 0), propensity=PROPENSITY)
    with pytest.raises(jc.DataError, match=r"reads 'flare'.*subject 7, time 0"):
        estimator.fit(jc.Panel(frame, **small.roles))
    assert_same(weighted.estimator.fit(jc.Panel(frame, **small.roles)), weighted)


def test_a_rule_may_group_its_rows_in_any_way(small, weighted):
    def by_period(rows):
        return rows.groupby("time", group_keys=True)["x"].apply(lambda x: x)

    def by_keys(rows):
        return rows.sort_values("z").set_index(["time", "id"])["x"]

    for rule in (by_period, by_keys):
        assert_same(jc.IPW(regime=rule, propensity=PROPENSITY).fit(small.data()), weighted)


def test_ipcw_refuses_a_rule_that_stops_what_never_stops():
    data = jc.simulate.equivalence_trial(300, stopping=0.5).data()
    with pytest.raises(jc.IdentificationError, match="nobody ever changes"):
        jc.IPCW(regime=lambda rows: 1 * (rows["x"] < -1), propensity="x").fit(data)


def test_a_period_without_treatment_is_taken_as_certain(small):
    frame = small.frame.assign(a=small.frame["a"] * (small.frame["time"] > 0))
    fit = jc.IPW(propensity=PROPENSITY).fit(jc.Panel(frame, **small.roles))
    assert fit.diagnostics().weights.query("model == 'propensity'")["max_weight"].iloc[0] == 1
