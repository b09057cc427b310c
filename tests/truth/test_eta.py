"""Every estimator of a regime recovers the truth at the true eta, over one period or several."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.truth.layouts import PANELS
from tests.truth.regimes import ALL, FIXED, RANDOM
from tests.truth.studies import EXACT, assert_true, draw_regimes, exact, labelled, studies
from tests.truth.test_regimes import subgroup
from tests.truth.test_structural import by_period, indicators, predictions, with_events
from tests.truth.world import ARMS, between, expit, static

ETA = [-0.15, 0.25]  # of "1 + x"
slow = pytest.mark.slow


def g(x):
    return ETA[0] + ETA[1] * x


def check(name, pick, study, rules, **keywords):
    """At the estimator's own eta, along its curve over time, or on a grid."""
    world, keywords = study.world, study.follow_up | keywords | {"bias": "1 + x"}
    event = world.has_events
    road = pick("keyword", "grid", *["curve"] * event)
    among, prevented = keywords.get("among"), study.effect == "direct"
    truths = {
        (arm, x): world.confounded_truth(arm, rules[x], g, among, prevented)
        for arm in ARMS[: world.arms]
        for x in rules
    }
    if event and min(truths.values()) < EXACT:
        road = "keyword"  # a risk of 0 has an estimate under eta, but its interval is refused
    if event or world.horizon < world.periods - 1:
        keywords["horizon"] = study.horizon
    fit = getattr(jc, name)(**keywords, eta=0.0 if road == "grid" else ETA).fit(study.data())
    estimates = fit.params
    if road == "grid":
        table = fit.sensitivity(eta=[(0, 0), (0.1, 0), (0, 0.1), ETA]).table
        estimates = table.groupby("parameter")["estimate"].last()
    elif road == "curve":
        table = fit.curve().table
        estimates = table[table["time"] <= study.horizon].groupby("parameter")["estimate"].last()
    error = fit.monte_carlo_error.max() if name == "GFormula" else 0
    assert_true(estimates, labelled(study.quantity, truths), EXACT + 5 * error)


@exact("IPW")
def test_weighting(name, pick, draw):
    study = draw(studies())
    rules, regime = draw_regimes(draw, study, ALL)
    among = subgroup(pick, study)
    check(name, pick, study, rules, regime=regime, propensity=study.past, among=among)


@slow
@exact("IPCW")
def test_staying(name, pick, draw):
    study = draw(studies(levels=[2]))
    rules, regime = draw_regimes(draw, study, FIXED)
    check(name, pick, study, rules, regime=regime, propensity=study.past)


@slow
@exact("IPW", "IPCW")
def test_a_treatment_that_is_chosen_at_entry(name, pick, draw):
    study = draw(studies(["episodes"], outcome=["event"], periods=[1], levels=[2]))
    rules, regime = draw_regimes(draw, study, RANDOM if name == "IPW" else FIXED)
    check(name, pick, study, rules, regime=regime, propensity=study.past)


@slow
@exact("ICE", "DoublyRobust", "TMLE")
def test_iterated_regressions(name, pick, draw):
    study = draw(studies(PANELS))
    borrow = pick(True, False)
    rules, regime = draw_regimes(draw, study, ALL if borrow else FIXED)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if not borrow:
        keywords |= {"outcome": study.past, "borrow": False}
    if "GracePeriod" in repr(regime):
        keywords["outcome"] += " * C(cum(cum(x) > 0)) * C(lag(cum(a)) > 0)"
    if name != "ICE":
        keywords |= {"propensity": study.past, "bound": 0}
        wrong = {"outcome": "x + a" if borrow else "x"}, {"propensity": "lag(a)"}
        keywords |= pick(*wrong, {})  # one model may be wrong
    check(name, pick, study, rules, **keywords)


@slow
@exact("GFormula")
def test_simulation(name, pick, draw):
    study = draw(studies())
    rules, regime = draw_regimes(draw, study, ALL)
    keywords = {"regime": regime, "among": subgroup(pick, study), "outcome": study.present}
    if study.world.periods > 1:
        keywords |= {"covariates": {"x": "C(time) * C(lag(a))"}, "propensity": study.past}
    check(name, pick, study, rules, **keywords)


@slow
@exact("MSM")
def test_marginal_structural_model(name, pick, draw):
    study = with_events(draw(studies(outcome=["event", "measured"])))
    world, keywords = study.world, study.follow_up
    if world.outcome == "event":
        terms = by_period(world, "time", study.times) + ["C(time)"] * (world.periods > 1)
        keywords["horizon"] = study.horizon
    else:
        study = replace(study, world=(world := replace(world, horizon=world.periods - 1)))
        terms = indicators(world, world.periods)
    keywords |= {"propensity": study.past, "bias": "1 + x", "eta": ETA}
    fit = jc.MSM(structural=" + ".join(terms), **keywords).fit(study.data())
    prevented = study.effect == "direct"
    told, truths = predictions(
        study, pick, lambda *x: world.confounded_truth(*x, g, None, prevented)
    )
    assert_true(fit.predict(told).params, truths)


@slow
@exact("SequentialTrials")
def test_a_trial_per_protocol(name, pick, draw):
    allowed = {"outcome": ["event"], "arms": [1], "levels": [2], "phi3": [0], "periods": [2, 3]}
    study = draw(studies(**allowed, times=[(1, 2, 3)]))
    rules = {x: static([a] * study.world.periods) for a, x in enumerate(["untreated", "treated"])}
    keywords = {
        "estimand": "per_protocol",
        "propensity": study.past,
        "among": subgroup(pick, study),
    }
    check(name, pick, study, rules, eligible="time == 1", outcome="a * x * C(followup)", **keywords)


# A world with a real hidden confounder u, which moves both treatments, x and the outcome.

HISTORY = "1 + x + time + time:x + lag(x) + lag(x):x"  # a term for each past, given the treatments


def hidden_world(event):
    """Each (u, x0, a0, x1, a1) with its chance, and the laws from which they come."""

    def chance(name, value, *given):
        one = expit(between(-0.8, 0.8, name, *given[1:]) + 1.2 * (given[0] - 0.5))
        return one if value else 1 - one

    def hazard(u, *past):
        return 0.25 * chance("y", 1, u, *past) if event or len(past) == 4 else 0.0

    def paths(d=None):
        """With `d`, that treatment is given, and a0 and a1 are those that would have been taken."""
        for u, x0, a0, y0, x1, a1, y1 in itertools.product((0, 1), repeat=7):
            first, second = (a0, a1) if d is None else (d, d)
            now, then = hazard(u, x0, first), hazard(u, x0, first, x1, second)
            share = chance("x", x0, u) * chance("a", a0, u, x0) * (now if y0 else 1 - now) / 2
            share *= chance("x", x1, u, x0, first) * chance("a", a1, u, x0, first, x1)
            yield x0, a0, y0, x1, a1, y1, share * (then if y1 else 1 - then)

    columns = ["x0", "a0", "y0", "x1", "a1", "y1", "w"]
    return lambda d=None: pd.DataFrame(paths(d), columns=columns).query("w > 0")


def true_eta(under, d, event):
    """From its definition: the outcome under d, by the treatment that would have been taken."""
    under = under.assign(y=under[["y0", "y1"]].max(axis=1))

    def bias(rows, a):
        mean = [np.average(x["y"], weights=x["w"]) for _, x in rows.groupby(a)]
        return np.log(mean[1] / mean[0]) if event else mean[1] - mean[0]

    later = under[(under["a0"] == d) & (under["y0"] == 0)]
    pasts = [(0, x, 0, bias(rows, "a0")) for x, rows in under.groupby("x0")]
    pasts += [(1, x1, x0, bias(rows, "a1")) for (x0, x1), rows in later.groupby(["x0", "x1"])]
    time, x, lag, values = np.array(pasts).T
    columns = {"Intercept": 1 + 0 * x, "x": x, "time": time, "lag(x)": lag}
    columns |= {"time:x": time * x, "lag(x):x": lag * x}
    eta = np.linalg.solve(np.column_stack(list(columns.values())), values)
    return dict(zip(columns, eta, strict=True)), np.average(under["y"], weights=under["w"])


PAST = "C(time) * x * lag(x) * lag(a)"
ESTIMATORS = {
    "IPW": {"propensity": PAST},
    "IPCW": {"propensity": PAST},
    "ICE": {"outcome": "x * lag(x)"},
    "DoublyRobust": {"propensity": PAST, "outcome": "1"},
    "TMLE": {"propensity": "1", "outcome": "x * lag(x)", "bound": 0},
    "GFormula": {
        "covariates": {"x": "lag(x)"},
        "outcome": "C(time) * x * lag(x)",
        "propensity": PAST,
    },
    "MSM": {"propensity": PAST, "structural": "C(time) + a + time:a + lag(a) + lag(a):a"},
    "SequentialTrials": {
        "eligible": "time == 0",
        "outcome": "a * x * C(followup)",
        "estimand": "per_protocol",
        "propensity": PAST,
    },
}


@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize(
    ("name", "event"),
    [
        pytest.param(name, event, marks=[] if name == "DoublyRobust" and event else [slow])
        for name in ESTIMATORS
        for event in (True, False)
        if event or name != "SequentialTrials"
    ],
)
def test_eta_undoes_a_real_hidden_confounder(name, event):
    world, keywords = hidden_world(event), dict(ESTIMATORS[name])
    wide = world().reset_index(names="id")
    rows = pd.wide_to_long(wide, ["x", "a", "y"], "id", "time").reset_index()
    rows = rows[(rows["time"] == 0) | rows["id"].isin(wide["id"][wide["y0"] == 0])]
    roles = {"event" if event else "outcome": "y"}
    data = jc.Panel(rows, id="id", time="time", treatment="a", weights="w", **roles)
    if not event:
        keywords |= {"MSM": {"structural": "a * lag(a)", "link": "identity"}}.get(name, {})
        keywords |= {"GFormula": {"outcome": "x * lag(x)"}}.get(name, {})
    for d, arm in enumerate(["untreated", "treated"]):
        eta, truth = true_eta(world(d), d, event)
        regime = {} if name in ("MSM", "SequentialTrials") else {"regime": d}
        found = []
        for value in (eta, 0.0):
            fit = getattr(jc, name)(**keywords, **regime, bias=HISTORY, eta=value).fit(data)
            params = (fit.predict(d) if name == "MSM" else fit).params
            found.append(params.get(f"risk[{arm}]", params.iloc[0]))
        error = 5 * fit.monte_carlo_error.max() if name == "GFormula" else 0
        assert abs(found[0] - truth) < EXACT + error < abs(found[1] - truth) / 5
