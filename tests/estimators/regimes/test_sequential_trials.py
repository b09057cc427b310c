"""Sequential trials: against other software, the expansion written out, and a known truth."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

import jaxcausal as jc
from tests import seeded
from tests.unsolved import setups

ELIGIBLE = "(diagnosed == 1) & (lag(cum(a)) == 0)"
ITT = jc.SequentialTrials(eligible=ELIGIBLE, outcome="a + followup + time + x")
# On SMALL, this shares a compiled program with the common checks.
PER_PROTOCOL = dataclasses.replace(ITT, estimand="per_protocol", propensity="x + lag(a)")
SMALL = jc.simulate.registry_cohort(900, periods=3)


def fitted(frame=SMALL.frame, base=PER_PROTOCOL, roles=None, **changes):
    data = jc.Panel(frame, **SMALL.roles | (roles or {}))
    return dataclasses.replace(base, **changes).fit(data)


def cautions(frame=SMALL.frame, **changes):
    """The warnings that precede the fit."""
    data, estimator = jc.Panel(frame, **SMALL.roles), dataclasses.replace(PER_PROTOCOL, **changes)
    setup = setups(estimator, data)[0]
    return " ".join(map(str, setup.account.warnings))


# Other software


PYSEQTARGET = {  # the risks of release 0.14.3, whose weights were divided by each trial's first
    "intention_to_treat": [
        [0.13049841, 0.23052491, 0.30850479, 0.37020203, 0.41964979],
        [0.079594326, 0.15237168, 0.21896114, 0.27992929, 0.33578686],
    ],
    "per_protocol": [
        [0.1348285, 0.25121468, 0.35174472, 0.43862962, 0.51376178],
        [0.078289793, 0.14297025, 0.19688469, 0.24218175, 0.28050726],
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("estimand", PYSEQTARGET)
def test_matches_pyseqtarget(estimand):
    model = jc.SequentialTrials(eligible="eligible", outcome="a * followup + time + x + z")
    if estimand == "per_protocol":
        past = "(lag(a) + I(time == 0))"  # the peer leaves the first period out of its models
        weights = {"propensity": f"{past} * (x + z)", "numerator": f"{past} * z"}
        model = dataclasses.replace(model, estimand=estimand, **weights)
    table = model.fit(jc.Panel(seeded.cohort(), **seeded.COHORT_ROLES)).curve().table
    risks = table.pivot(index="parameter", columns="time", values="estimate")
    found = risks.loc[["risk[untreated]", "risk[treated]"]]
    np.testing.assert_allclose(found, PYSEQTARGET[estimand], atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
def test_censoring_on_the_same_row_matches_r():
    """The glm of R 4.5.3 on the expanded trials, by the conventions of TrialEmulation."""
    fit = jc.SequentialTrials(
        eligible="eligible",
        outcome="a + followup + x + z",
        censoring="lag(a) * (x + z)",
        censoring_numerator="z",
        same_row_censoring="censored",
    ).fit(jc.Panel(seeded.cohort(censored=True), **seeded.COHORT_ROLES))
    assert any("only to reproduce" in str(warning) for warning in fit.warnings)
    np.testing.assert_allclose(fit.params[:2], [0.419186262, 0.32445088], atol=1e-7)
    weights = fit.diagnostics().weights
    counts = [fit.trials["eligible"].sum(), *weights[["at_risk", "events"]].sum()]
    assert counts == [4031, 12014, 1194]
    assert weights["max_weight"].max() == pytest.approx(1.3021382, rel=1e-6)


# The expansion, written out


def logistic(formula, rows, response, weights):
    """The fitted chance, as a function of a frame."""
    matrix = model_matrix(formula, rows)
    x, y, w = (np.asarray(v, float) for v in (matrix, response, weights))
    beta = np.zeros(x.shape[1])
    for _ in range(25):
        p = expit(x @ beta)
        beta += np.linalg.solve(x.T * (w * p * (1 - p)) @ x, x.T @ (w * (y - p)))
    return lambda frame: expit(np.asarray(matrix.model_spec.get_model_matrix(frame)) @ beta)


def expanded(frame, per_protocol, longest):
    """A row for each entry and time. `row` is the label of the cohort's row at that time."""
    rows = []
    for _, own in frame.groupby("id"):
        a = own["a"].to_numpy()
        for m in np.flatnonzero(own["eligible"]):
            for k in range(min(longest, len(own) - m)):
                deviates = per_protocol and a[m + k] != a[m]
                rows.append((own.index[m], own.index[m + k], k, deviates))
                if deviates:
                    break
    return pd.DataFrame(rows, columns=["entry", "row", "followup", "deviates"])


def by_hand(frame, long, options):
    """Both arms' risks at every time. `frame.w` holds the subjects' weights."""
    reached, long = frame.loc[long["row"].unique()], long[~long["deviates"]]
    followed, first = frame.loc[long["row"].unique()], long["followup"].to_numpy() == 0
    now, before = frame.loc[long["row"]], frame.loc[long["row"] - ~first]
    factor, direct = np.ones(len(long)), options.get("effect") == "direct"
    if "propensity" in options:
        for formula, power in (("x + last", -1), ("last", 1)):
            chance = logistic(formula, reached, reached["a"], reached["w"])(now)
            factor *= np.where(first, 1, np.where(now["a"] == 1, chance, 1 - chance)) ** power
    seen, alive = followed[~followed["lost"]], followed[followed["y"] == 0]
    alive = alive[alive["time"] < frame["time"].max()]
    for formula, power in (("x + a", -1), (options["censoring_numerator"], 1)):
        factor *= logistic(formula, followed, ~followed["lost"], followed["w"])(now) ** power
        staying = logistic(formula, alive, ~alive["final"], alive["w"])(before)
        factor *= np.where(first, 1, staying) ** power
        if direct:
            factor *= logistic(formula, seen, 1 - seen["d"], seen["w"])(now) ** power
    weight = pd.Series(factor).groupby(long["entry"].to_numpy()).cumprod().to_numpy()
    rows = frame.loc[long["entry"]].assign(
        followup=long["followup"].to_numpy(),
        w=np.minimum(weight, options.get("max_weight", np.inf)) * now["w"].to_numpy(),
        **{name: now[name].to_numpy() for name in ("y", "d", "lost")},
    )
    rows = rows[~rows["lost"]].reset_index(drop=True)
    spared, formula = rows[rows["d"] == 0], options["outcome"]
    event = logistic(formula, spared, spared["y"], spared["w"])
    other = (lambda _: 0) if direct else logistic(formula, rows, rows["d"], rows["w"])
    population = frame[frame["eligible"]].query(options.get("among", "eligible"))
    risks = np.zeros((2, long["followup"].max() + 1))
    for arm, k in np.ndindex(risks.shape):
        at, alive = population.assign(a=arm, followup=k), 1.0 if k == 0 else alive
        alive = alive * (1 - other(at))
        risks[arm, k:] += np.average(alive * event(at), weights=population["w"])
        alive = alive * (1 - event(at))
    return risks


def cohort_with_every_ending():
    """With late entry, loss within and between periods, and a competing event."""
    frame = jc.simulate.event_study(900, periods=5, loss=0.2, competing=0.2).frame
    generator = np.random.default_rng(0)
    leaves = pd.Series(generator.random(len(frame)) < 0.03 + 0.06 * frame["x"])
    frame = frame[leaves.groupby(frame["id"]).cumsum() == leaves]
    frame = frame.assign(time=frame["time"] + (frame["id"] % 4 == 0), z=frame["id"] % 7 / 7, w=1.0)
    frame = frame[frame["time"] < 5].reset_index(drop=True)
    last = frame.groupby("id")["a"].shift(fill_value=0)
    return frame.assign(
        last=last,
        eligible=(last == 0) & (generator.random(len(frame)) < 0.7),
        lost=frame["y"].isna() & (frame["d"] == 0),
        final=~frame["id"].duplicated(keep="last"),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "a * C(followup) + x + C(time)", "among": "a == 1", "censoring_numerator": "1"},
        {
            "outcome": "a * (followup + I(followup**2)) + C(x):z + x:followup + I(time * followup)",
            "estimand": "per_protocol",
            "propensity": "x + lag(a)",
            "censoring_numerator": "a",
            "effect": "direct",
            "max_weight": 1.3,
            "max_followup": 3,
        },
    ],
    ids=["intention to treat", "per protocol"],
)
def test_curves_and_influence_match_the_expansion_written_out(options):
    frame = cohort_with_every_ending()
    data = jc.Panel(frame, **SMALL.roles, competing="d")
    fit = (
        jc.SequentialTrials(eligible="eligible", censoring="x + a", **options).fit(data).sandwich()
    )
    long = expanded(frame, "propensity" in options, options.get("max_followup", 4) + 1)
    risks, table = by_hand(frame, long, options), fit.curve().table
    for label, risk in zip(fit.params.index, risks, strict=False):
        np.testing.assert_allclose(table[table.parameter == label].estimate, risk, atol=1e-8)
    np.testing.assert_allclose(fit.at(1).params[:2], risks[:, 1], atol=1e-8)
    np.testing.assert_allclose(fit.at(1).se, table[table.time == 1].se, rtol=1e-6)
    np.testing.assert_allclose(fit.rmst(3).params[:2], 3 - risks[:, :3].sum(axis=1), atol=1e-8)
    np.testing.assert_allclose(fit.ratio().params, risks[1, -1] / risks[0, -1], atol=1e-7)
    direction = np.random.default_rng(1).normal(size=900)
    up, down = (
        by_hand(frame.assign(w=1 + step * direction[frame["id"]]), long, options)[:, -1]
        for step in (1e-5, -1e-5)
    )
    np.testing.assert_allclose(direction @ fit.influence.values[:, :2], (up - down) / 2e-5, 1e-5)


# A known truth

SATURATED = {"outcome": "a * x * C(followup)", "censoring": "x"}


@pytest.mark.slow
@pytest.mark.parametrize("base", [ITT, PER_PROTOCOL], ids=lambda x: x.estimand)
def test_recovers_the_truth_where_ignoring_the_marker_does_not(base):
    study = jc.simulate.registry_cohort(60_000, periods=4, estimand=base.estimand, loss=0.3)
    table = fitted(study.frame, base, **SATURATED).curve().table
    truth = [study.curves.loc[row.time, row.parameter] for row in table.itertuples()]
    assert (abs(table["estimate"] - truth) < 3.5 * table["se"]).all()
    crude = {
        "outcome": "a * C(followup)",
        "propensity": base.propensity and "lag(a)",
        "censoring": "1",
    }
    naive = fitted(study.frame, base, **crude)
    assert naive.params["difference"] - study.truth["difference"] > 3.5 * naive.se["difference"]


@pytest.mark.slow
def test_finds_no_effect_where_immortal_time_shows_one():
    study = jc.simulate.registry_cohort(40_000, periods=12, benefit=0, late=0)
    assert study.truth["difference"] == pytest.approx(0)
    rows = study.frame[study.frame["diagnosed"] == 1]
    ever = rows.groupby("id")[["a", "y"]].max().groupby("a")["y"].mean()
    assert ever[1] - ever[0] < -0.04  # though the sicker are treated
    fit = fitted(study.frame, ITT, outcome=SATURATED["outcome"], horizon=8)
    assert abs(fit.params["difference"]) < 3 * fit.se["difference"] < 0.04


@pytest.mark.slow
def test_a_long_curve_takes_few_passes_and_agrees_with_each_time():
    frame = jc.simulate.registry_cohort(3000, periods=20).frame
    fit = fitted(frame, outcome="a + bs(followup, df=3) + x").sandwich()
    assert fit._parts[0].model.design.size < 20  # so there is a pass for each coefficient
    table = fit.curve().table
    found = table[table.time == 7][["estimate", "se"]]
    np.testing.assert_allclose(found, fit.at(7).summary()[["estimate", "se"]], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.JaxCausalWarning")
@pytest.mark.parametrize(
    "changes", [{"max_weight": 1.5, "among": "x == 1"}, {"eta": 0.1}], ids=["cut weights", "eta"]
)
def test_tiles_give_what_whole_trials_do(changes):
    """A lone CPU has two blocks here, whose 11 times are two tiles that overlap."""
    data = jc.simulate.event_study(3000, periods=11, loss=0.2, competing=0.15).data()
    estimator = dataclasses.replace(
        PER_PROTOCOL, eligible="lag(a) == 0", outcome="a + time + x", censoring="x", **changes
    )
    found = []
    for devices in (None, 1):
        fit = estimator.fit(data, devices=devices).sandwich()
        results = [fit.curve().table[["estimate", "se"]], fit.influence, fit.bootstrap(3).se]
        found.append(np.concatenate([np.ravel(x) for x in results]))
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-9)


# How the data are laid out


@pytest.mark.slow
@given(st.integers(0, 1000))
def test_rows_before_eligibility_enter_no_model(seed):
    generator, frame = np.random.default_rng(seed), SMALL.frame
    early = (frame["diagnosed"] == 0) & (frame["y"] == 0)
    changed = frame.assign(x=frame["x"].mask(early, generator.choice([np.nan, 50], len(frame))))
    later = early & frame["id"].duplicated(keep="last")
    kept_from = generator.integers(0, 3, 900)[frame["id"]]
    found = fitted(changed[~(later & (frame["time"] < kept_from))])
    pd.testing.assert_frame_equal(found.summary(), fitted().summary(), rtol=1e-7)


def test_followup_is_in_the_units_of_the_time_and_counts_dates():
    days = fitted(SMALL.frame.assign(time=30 * SMALL.frame["time"] + 7), horizon=30)
    months = pd.date_range("2020-01-01", periods=3, freq="MS")[SMALL.frame["time"]]
    dated = fitted(SMALL.frame.assign(time=months), horizon=1)
    np.testing.assert_allclose(days.params, fitted(horizon=1).params, rtol=1e-7)
    np.testing.assert_allclose(dated.params, days.params, rtol=0.01)  # `time` is a little uneven
    assert "through followup 30" in str(days) and list(days.trials.index) == [7, 37, 67]


def test_delayed_entry_is_asked_for_and_only_these_trials_take_it():
    frame, roles = SMALL.frame, SMALL.roles
    with pytest.raises(jc.DataError, match="delayed_entry=True"):
        SMALL.data(delayed_entry=False)
    for other in (jc.ITT(), jc.IPW(propensity="x"), jc.MSM(), jc.GFormula(outcome="a")):
        with pytest.raises(jc.DataError, match="have delayed entry"):
            other.fit(SMALL.data())
    assert SMALL.data().flow()["followed"].tolist() == frame.groupby("time").size().tolist()
    assert SMALL.data().flow()["events"].tolist() == frame.groupby("time")["y"].sum().tolist()
    gap = pd.DataFrame({"id": [0, 0, 0, 0, 1, 1], "time": [0, 1, 2, 3, 1, 3], "a": 0, "y": 0})
    with pytest.raises(jc.DataError, match="Subject 1 has a gap: no row at time 2"):
        jc.Panel(gap, **roles)
    assert jc.Panel(gap, **roles, gaps="carry").flow()["followed"].tolist() == [1, 2, 2, 2]
    assert jc.Panel(gap, **roles, gaps="censor").flow()["followed"].tolist() == [1, 2, 1, 1]


# Refusals and warnings


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eligible": "a == 0"}, "reads 'a' in the period itself"),
        ({"eligible": "y == 0"}, "reads 'y' in the period itself"),
        ({"eligible": "time"}, "must be 0 or 1"),
        ({"eligible": "x > 5"}, "Nobody is ever eligible"),
        ({"eligible": "diagnosed == 0"}, "Nobody is treated in a period in which"),
        ({"outcome": "followup + x"}, "must use the treatment"),
        ({"outcome": "cum(a) + x"}, "would not grow"),
        ({"outcome": "a + I(a * followup)"}, "mixes followup"),
        ({"outcome": "a + followup + y"}, "known only as the period ends"),
        ({"propensity": None}, "needs propensity="),
        ({"propensity": "x + a"}, "current value of 'a'"),
        ({"estimand": "intention_to_treat"}, "which intention to treat ignores"),
        ({"censoring_numerator": "1"}, "needs censoring="),
        ({"among": "x > 5"}, "holds on no eligible row"),
        ({"horizon": 2, "max_followup": 1}, "not one of the periods of 'followup'"),
        ({"max_weight": 0.99}, "must be a weight above 1"),
        ({"outcome": "a + followup"}, "Add 'x' to outcome="),
        ({"among": "id > 400"}, "given everyone's hazards"),
        ({"numerator": "x"}, "changes during a trial"),
        ({"numerator": "baseline(x)"}, "Put it in both"),
        ({"phi3": 0.5}, "has no phi3"),
        ({"censoring": "x", "same_row_censoring": "x"}, "who has later rows"),
        ({"roles": {"treatment": "a + x"}}, "treatment must be 0 or 1"),
        ({"roles": {"arm": "id > 400"}}, "makes its own arms"),
        ({"frame": SMALL.frame.assign(followup=1)}, "Rename the column"),
        (
            {"frame": SMALL.frame.eval("a = a * x"), "outcome": "a * x"},
            "no risk for the treated, as the data say nothing about the outcome model's term a:x",
        ),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(jc.JaxCausalError, match=message):
        fitted(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eligible": "diagnosed"}, "mix starting with continuing"),
        ({"outcome": "a * time + x"}, "the hazard is constant within a trial"),
        (
            {"frame": SMALL.frame.eval("b = a * x"), "outcome": "a + followup + x + b"},
            "'b', which varies only among the treated",
        ),
        ({"frame": SMALL.frame.eval("time = time ** 2")}, "not evenly spaced"),
        (
            {"frame": SMALL.frame.eval("y = y * (1 - a)"), "censoring": "1"},
            "no event among the treated",
        ),
        ({"frame": SMALL.frame.eval("a = a * (time > 0)")}, "After followup 1, nobody is still"),
    ],
)
def test_warnings(changes, message):
    assert message in cautions(**changes)
    assert not cautions()


@pytest.mark.parametrize("keyword", ["eligible", "among"])
def test_a_mark_of_the_ever_treated_is_refused(keyword):
    study = jc.simulate.registry_cohort(400, periods=4)
    frame = study.frame.assign(ever=study.frame.groupby("id")["a"].transform("max"))
    given = {"eligible": "lag(cum(a)) == 0", keyword: "(lag(cum(a)) == 0) & (ever == 1)"}
    with pytest.raises(jc.SpecificationError, match="ever treated"):
        jc.SequentialTrials(outcome="a + x", **given).fit(jc.Panel(frame, **study.roles))


def test_treatment_in_the_numerator_of_intention_to_treat_is_refused():
    data = jc.simulate.registry_cohort(800, periods=4, loss=0.3).data()
    loss = {"censoring": "a", "censoring_numerator": "a"}
    with pytest.raises(jc.SpecificationError, match="changes during a trial"):
        jc.SequentialTrials(eligible="lag(cum(a)) == 0", outcome="a + x", **loss).fit(data)


@pytest.mark.parametrize(
    "changes",
    [
        {"propensity": "x + lag(a) + C(period)", "numerator": "period", "among": "period == 0"},
        {"propensity": "marker + lag(a)"},  # which is x by another name
        {"among": "diagnosed == 1"},
        {"outcome": "a + followup + x + age", "numerator": "age"},
        {"eligible": "time == 0", "numerator": "baseline(x)"},
    ],
)
def test_what_the_outcome_model_already_covers_is_not_refused(changes):
    frame = SMALL.frame.eval("period = time").eval("marker = 2 * x").eval("age = id % 7 + time")
    assert "model does not" not in cautions(frame, **changes)


@pytest.mark.parametrize(("n", "doubted"), [(4000, False), (100, True)])
def test_a_randomised_start_needs_no_covariates(n, doubted):
    generator = np.random.default_rng(0)
    frame = pd.DataFrame({"id": np.arange(2 * n) // 2, "time": np.arange(2 * n) % 2})
    frame["x"], frame["y"] = generator.normal(size=2 * n), frame["time"] * (frame["id"] % 5 == 0)
    frame["a"] = (generator.random(2 * n) < expit(2 * frame["x"] * frame["time"])) * 1
    found = cautions(frame, eligible="time == 0", outcome="a * followup")
    assert ("cannot show that the arms are alike" in found) == doubted
