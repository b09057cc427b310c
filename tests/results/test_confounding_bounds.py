"""Bounds under the marginal sensitivity model, and E-values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxcausal as jc
from tests.truth.test_eta import PAST, hidden_world

BOTH = {"never": 0, "always": 1}
SHARE, TREATED = np.array([0.6, 0.4]), np.array([0.3, 0.6])  # by x
pytestmark = pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")


def population(values, chances, **roles):
    """`chances` of the values are by x and treatment. Each kind of subject has ten rows."""
    rows = [
        (x, a, y, SHARE[x] * (TREATED[x] if a else 1 - TREATED[x]) * chance)
        for x, a in np.ndindex(2, 2)
        for y, chance in zip(values, chances[x][a], strict=True)
    ]
    frame = pd.DataFrame(rows * 10, columns=["x", "a", "y", "w"])
    return jc.Panel(frame, treatment="a", weights="w", **roles)


def greatest(values, chances, a, gamma):
    """By linear programming over the likelihood ratios of those with the other treatment."""
    total = 0
    for x in (0, 1):
        own, law = TREATED[x] if a else 1 - TREATED[x], np.array(chances[x][a])
        worst = optimize.linprog(-law * values, A_eq=[law], b_eq=[1], bounds=(1 / gamma, gamma))
        total += SHARE[x] * (own * law @ values - (1 - own) * worst.fun)
    return total


RISKS = [[(0.8, 0.2), (0.9, 0.1)], [(0.3, 0.7), (0.55, 0.45)]]
LAWS = [
    [(0.1, 0.5, 0.3, 0.1), (0.3, 0.2, 0.4, 0.1)],
    [(0.2, 0.2, 0.2, 0.4), (0.05, 0.6, 0.1, 0.25)],
]
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("estimator", "role"),
    [
        (jc.IPW(regime=BOTH, propensity="x"), "outcome"),
        (jc.IPW(regime=BOTH, propensity="x"), "event"),
        pytest.param(jc.IPCW(regime=BOTH, propensity="x"), "outcome", marks=slow),
        pytest.param(jc.IPCW(regime=BOTH, propensity="x"), "event", marks=slow),
        pytest.param(jc.TMLE(regime=BOTH, propensity="x", outcome="1"), "outcome", marks=slow),
        pytest.param(
            jc.DoublyRobust(regime=BOTH, propensity="x", outcome="x"), "event", marks=slow
        ),
    ],
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_one_decision_gives_the_sharp_bounds(estimator, role):
    values, chances = ([0, 1], RISKS) if role == "event" else ([-1, 0.5, 2, 6], LAWS)
    fit, values = estimator.fit(population(values, chances, **{role: "y"})), np.array(values)
    table = fit.confounding_bounds([1, 2.5])
    assert list(table) == ["gamma", "parameter", "least", "greatest", "lower", "upper"]
    assert table.attrs["sharp"] and "sharp" in str(table)
    none, some = (x.set_index("parameter") for _, x in table.groupby("gamma"))
    np.testing.assert_allclose(none[["least", "greatest"]].T, [fit.params] * 2, atol=1e-12)
    upper, lower = (
        [side * greatest(side * values, chances, a, 2.5) for a in (0, 1)] for side in (1, -1)
    )
    np.testing.assert_allclose(some["greatest"], [*upper, upper[1] - lower[0]], atol=1e-6)
    np.testing.assert_allclose(some["least"], [*lower, lower[1] - upper[0]], atol=1e-6)


@pytest.fixture(scope="module")
def normal():
    generator, n = np.random.default_rng(0), 20_000
    x = generator.normal(size=n)
    a = generator.random(n) < 1 / (1 + np.exp(-0.5 * x))
    frame = pd.DataFrame({"x": x, "a": a * 1, "y": 2 * x + a + 1.5 * generator.normal(size=n)})
    return jc.IPW(regime=BOTH, propensity="x").fit(jc.Panel(frame, outcome="y", treatment="a"))


@slow
def test_a_normal_outcome_has_dorn_and_guo_s_closed_form(normal):
    table = normal.confounding_bounds(2).set_index("parameter")
    reach = 1.5 * (2 - 1 / 2) * stats.norm.pdf(stats.norm.ppf(2 / 3))
    found = table.loc["difference", ["least", "greatest"]] - normal.params["difference"]
    np.testing.assert_allclose(found.astype(float), [-reach, reach], rtol=0.02)
    tipping = table.attrs["tipping_gamma"]["difference"]
    first, last = normal.confounding_bounds().query("parameter == 'difference'").to_dict("records")
    assert (first["lower"], first["upper"]) == pytest.approx(normal.conf_int().loc["difference"])
    assert last["gamma"] == tipping and last["lower"] == pytest.approx(0, abs=1e-3)


@slow
@pytest.mark.parametrize("role", ["event", "outcome"])
def test_over_two_periods_they_hold_the_truth_at_the_true_gamma(role):
    world = hidden_world(role == "event")
    wide = pd.concat([world()] * 10, ignore_index=True).reset_index(names="id")
    rows = pd.wide_to_long(wide, ["x", "a", "y"], "id", "time").reset_index()
    rows = rows[(rows["time"] == 0) | rows["id"].isin(wide["id"][wide["y0"] == 0])]
    data = jc.Panel(rows, id="id", time="time", treatment="a", weights="w", **{role: "y"})
    for d in (0, 1):
        under, ratios = world(d).assign(y=lambda x: x["y0"] | x["y1"]), []
        later = under[(under["a0"] == d) & (under["y0"] == 0)]
        for own, past, a in ((under, ["x0"], "a0"), (later, ["x0", "x1"], "a1")):
            for (_, cell), y in itertools.product(own.groupby(past), (0, 1)):
                odds = [np.divide(*x.groupby(a)["w"].sum()) for x in (cell, cell[cell["y"] == y])]
                ratios += [odds[0] / odds[1], odds[1] / odds[0]]
        fit, truth = jc.IPW(regime=d, propensity=PAST).fit(data), under["y"] @ under["w"]
        table = fit.confounding_bounds([max(ratios) ** 0.2, max(ratios)])
        assert not table.attrs["sharp"] and "conservative" in str(table)
        assert list((table["least"] <= truth) & (truth <= table["greatest"])) == [False, True]


@slow
def test_episodes_give_what_one_period_gives():
    frame = jc.simulate.event_study(1500, periods=1).frame.assign(stop=lambda x: 2 - x["y"])
    estimator = jc.IPW(regime=BOTH, propensity="x")
    panel = estimator.fit(jc.Panel(frame, event="y", treatment="a"))
    episodes = estimator.fit(jc.Episodes(frame, stop="stop", event="y", treatment="a")).at(1.5)
    tables = [x.ratio().confounding_bounds(1.5).iloc[:, 2:] for x in (panel, episodes)]
    np.testing.assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    ("estimator", "gamma", "words"),
    [
        (jc.IPW(regime=BOTH, propensity="x"), 0.5, "runs from 1"),
        (jc.IPW(regime=BOTH, propensity="x", eta=1), 2, "without eta"),
        (jc.ICE(regime=BOTH, outcome="x"), 2, "IPW, IPCW, DoublyRobust or TMLE"),
    ],
    ids=["gamma", "eta", "ICE"],
)
def test_refusals(estimator, gamma, words):
    fit = estimator.fit(population([-1, 0.5, 2, 6], LAWS, outcome="y"))
    with pytest.raises(jc.SpecificationError, match=words):
        fit.confounding_bounds(gamma)


def by_hand(ratio):
    ratio = max(ratio, 1 / ratio)
    return ratio + np.sqrt(ratio * (ratio - 1))


def trial(events, size, **roles):
    y = np.concatenate([np.arange(size) < count for count in events]) * 1
    frame = pd.DataFrame({"arm": np.repeat(["old", "new"], size), "y": y})
    return jc.ITT().fit(jc.Panel(frame, arm="arm", control="old", **roles))


def test_the_e_value_of_a_ratio_of_risks():
    fit = trial((100, 390), 1000, event="y")
    found = fit.e_value()
    assert found["estimate"] == pytest.approx(7.26, abs=0.005)  # VanderWeele and Ding, for 3.9
    assert found["limit"] == pytest.approx(by_hand(fit.ratio().conf_int().iloc[0, 0]))
    pd.testing.assert_series_equal(found, fit.ratio().e_value())
    assert trial((390, 100), 1000, outcome="y").e_value()["estimate"] == pytest.approx(
        found.iloc[0]
    )
    assert trial((100, 105), 1000, event="y").e_value()["limit"] == 1


def test_the_hazard_ratio_of_a_common_event_is_converted():
    fit = trial((300, 500), 1000, event="y").hazard_ratio()
    (ratio,) = fit.params
    converted = (1 - 0.5 ** np.sqrt(ratio)) / (1 - 0.5 ** np.sqrt(1 / ratio))
    assert fit.e_value()["estimate"] == pytest.approx(by_hand(converted))
    assert fit.e_value(rare=True)["estimate"] == pytest.approx(by_hand(ratio))


def test_the_e_value_of_a_standardised_difference():
    frame = pd.DataFrame({"arm": np.repeat([0, 1], 1000), "y": np.tile([-2, 2, -2, 2], 500)})
    frame["y"] += frame["arm"]
    fit = jc.ITT().fit(jc.Panel(frame, outcome="y", arm="arm", control=0))
    expected = [by_hand(np.exp(0.91 * x / 2)) for x in (1, fit.conf_int().iloc[-1, 0])]
    np.testing.assert_allclose(fit.e_value(), expected, rtol=1e-3)
    with pytest.raises(jc.SpecificationError, match="ratio of risks or hazards"):
        fit.e_value("mean[0]")


def rare(events):
    """The treated have just so many events."""
    generator, n = np.random.default_rng(4), 500
    x = generator.normal(size=n)
    a = generator.random(n) < 1 / (1 + np.exp(0.5 - x))
    y = np.where(a, np.cumsum(a) <= events, generator.random(n) < 0.1)
    data = jc.Panel(pd.DataFrame({"x": x, "a": a * 1, "y": y * 1}), event="y", treatment="a")
    return jc.IPW(regime=BOTH, propensity="x").fit(data)


def test_with_few_events_the_limits_contain_those_of_the_fit():
    fit = rare(4)
    for _, table in fit.confounding_bounds(gamma=[1.5, 2, 5]).groupby("gamma"):
        wider = table[["lower", "upper"]].to_numpy() - fit.conf_int().to_numpy()
        assert (wider * [-1, 1] > -1e-9).all()


def test_what_multiplies_a_risk_is_refused_with_no_events():
    fit = rare(0)
    for asked in (fit.confounding_bounds, fit.e_value, lambda: fit.sensitivity(eta=[0, 1])):
        with pytest.raises(jc.IdentificationError, match="regimes that have some events"):
            asked()
    assert "assessed. The risk under regime 'always' is 0" in fit.robustness().table.statement[0]
