"""Grace periods: clone, censor and weight, without the clones."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_biased, assert_recovers, assert_same
from tests.engine.test_runtime import counting_traces_and_compilations
from tests.estimators.regimes.test_risks_against_peers import assert_curves
from tests.unsolved import setups
from validation.cases.target_trials import WEIGHTS

STRATEGIES = {
    "never": 0,
    "grace": jc.GracePeriod(3),
    "uniform": jc.GracePeriod(3, uniform=True),
    400: jc.GracePeriod(3, when="cd4 < 400"),
    "natural": jc.ModifiedRegime("a"),
}


@pytest.fixture(scope="module")
def study():
    return jc.simulate.threshold_cohort(1500, periods=5, loss=0.15, seed=1)


def weighted(data, regime, **options):
    return jc.IPW(**WEIGHTS, regime=regime, **options).fit(data)


TRANSPLANTS = {  # risks and errors, by cloning and stacked equations with the glm of R 4.2.2
    "never": [
        [0.27701667, 0.47851235, 0.5592892, 0.59716126, 0.64063277, 0.8757371],
        [0.0566044, 0.072802, 0.0758201, 0.0777064, 0.0807816, 0.0830211],
    ],
    "natural": [
        [0.2254902, 0.30170251, 0.40424013, 0.4546999, 0.49953147, 0.63530648],
        [0.0413787, 0.0514396, 0.0568298, 0.0611481, 0.0637208, 0.0691135],
    ],
    "natural minus never": [
        [-0.051526479, -0.17680985, -0.15504907, -0.14246136, -0.1411013, -0.24043062],
        [0.032672, 0.0720126, 0.0806199, 0.0875544, 0.0935027, 0.107241],
    ],
    "uniform": [
        [0.2181655, 0.29994045, 0.40694001, 0.44984565, 0.49623225, 0.60608408],
        [0.0413028, 0.0500849, 0.0549618, 0.0581839, 0.0603995, 0.0645862],
    ],
    "uniform minus never": [
        [-0.058851179, -0.1785719, -0.15234919, -0.14731561, -0.14440051, -0.26965303],
        [0.0406324, 0.073505, 0.0803454, 0.0861096, 0.0916935, 0.102476],
    ],
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxcausal.PositivityWarning")
@pytest.mark.parametrize("name", ["natural", "uniform"])
def test_transplant_within_two_periods_matches_r(name):
    data = jc.Panel(datasets.heart_by_month(), id="id", time="k", treatment="A", event="Y")
    regimes = {"never": 0, name: jc.GracePeriod(2, uniform=name == "uniform")}
    model = jc.IPW(propensity="k + age + surgery + year", regime=regimes, censoring="1")
    peer = {f"risk[{x}]": TRANSPLANTS[x] for x in regimes}
    peer["difference"] = TRANSPLANTS[f"{name} minus never"]
    assert_curves(model.fit(data).sandwich().curve(), peer, [0, 1, 2, 3, 6, 11])


@pytest.mark.slow
def test_the_truth_is_recovered_where_naive_comparisons_are_biased():
    study = jc.simulate.threshold_cohort(20_000, loss=0.15, seed=2)
    data, frame = study.data(), study.frame
    assert_recovers(weighted(data, STRATEGIES), study.truth)
    robust = jc.DoublyRobust(**WEIGHTS, outcome="cd4 + a", link="logit", regime=STRATEGIES)
    assert_recovers(robust.fit(data), study.truth)
    started = (frame["a"] * (frame["time"] < 3)).groupby(frame["id"]).transform("max")
    groups = frame.assign(group=np.where(started, "grace", "never"))
    naive = jc.ITT().fit(jc.Panel(groups, **study.roles, arm="group"))
    assert_biased(naive, study.truth[["risk[grace]"]])
    unweighted = jc.IPW(
        propensity="1", regime={"never": 0, "grace": STRATEGIES["grace"]}, censoring="1"
    )
    assert_biased(unweighted.fit(data), study.truth[["risk[never]"]])


@pytest.mark.slow
def test_weights_after_a_threshold_are_those_of_clones_made_by_hand(study):
    import statsmodels.formula.api as smf

    frame = study.frame.copy()
    by_id = frame.groupby("id")
    waiting = by_id["a"].shift(fill_value=0) == 0
    p = smf.logit("a ~ cd4", frame[waiting]).fit(disp=0).predict(frame)
    stays = smf.logit("seen ~ cd4 + a", frame.assign(seen=frame["y"].notna() * 1)).fit(disp=0)
    since = (frame["cd4"] < 450).groupby(frame["id"]).cummax().groupby(frame["id"]).cumsum()
    a = frame["a"]
    factor = np.select([~waiting, since == 0, since < 3], [1, (1 - a) / (1 - p), 1], a / p)
    weight = (factor * frame["y"].notna() / stays.predict(frame)).groupby(frame["id"]).cumprod()
    hazard = (weight * frame["y"]).groupby(frame["time"]).sum() / weight.groupby(
        frame["time"]
    ).sum()
    model = jc.IPW(
        propensity="cd4", censoring="cd4 + a", regime=jc.GracePeriod(3, when="cd4 < 450")
    )
    assert model.fit(study.data()).params["risk"] == pytest.approx(1 - (1 - hazard).prod(), 1e-7)


@pytest.mark.slow
def test_thirty_thresholds_compile_once_and_make_one_plot(study):
    data = study.data()
    first = weighted(data, jc.GracePeriod(3, when=lambda rows: rows["cd4"] < 400))
    regimes = {x: jc.GracePeriod(3, when=f"cd4 < {x}") for x in range(590, 290, -10)}
    with counting_traces_and_compilations() as events:
        fit = weighted(data, {"natural": jc.ModifiedRegime("a"), **regimes})
    assert not events
    assert fit.params["risk[400]"] == pytest.approx(first.params["risk"])
    assert_recovers(fit, study.truth)
    ax = fit.plot_regimes(xlabel="CD4")
    risks, natural = ax.lines
    assert list(risks.get_xdata()) == sorted(regimes)
    assert list(risks.get_ydata()) == [fit.params[f"risk[{x}]"] for x in sorted(regimes)]
    assert natural.get_ydata()[0] == fit.params["risk[natural]"]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("CD4", "risk through time 4")
    with pytest.raises(jc.SpecificationError, match="several named regimes"):
        first.plot_regimes()


@pytest.mark.slow
def test_one_period_of_grace_is_a_plain_rule(study):
    def rule(rows):
        return (rows["cd4"] < 500).groupby(rows["id"]).cummax()

    data = study.data()
    for uniform in (False, True):
        assert_same(weighted(data, jc.GracePeriod(1, uniform)), weighted(data, 1))
    assert_same(weighted(data, jc.GracePeriod(1, when="cd4 < 500")), weighted(data, rule))


@pytest.mark.slow
def test_after_the_start_treatment_continues_or_is_left_to_usual_care():
    data = jc.simulate.event_study(1500, periods=4).data()
    regimes = {
        "stay": jc.GracePeriod(2),
        "as stay": jc.ModifiedRegime("where(time == 0, a, 1)"),
        "free": jc.GracePeriod(2, stay=False),
        "as free": jc.ModifiedRegime("where((time == 1) & (lag(a) == 0), 1, a)"),
    }
    risks = jc.IPW(propensity="x + lag(a)", regime=regimes).fit(data).params
    assert risks["risk[stay]"] == pytest.approx(risks["risk[as stay]"])
    assert risks["risk[free]"] == pytest.approx(risks["risk[as free]"])
    assert risks["risk[free]"] != pytest.approx(risks["risk[stay]"])


def built(estimator, data):
    """The warnings that precede the fit."""
    return [str(x) for setup in setups(estimator, data) for x in setup.account.warnings]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.GracePeriod(0), "1 means at once"),
        (lambda: jc.GracePeriod(2.5), "whole number"),
        (lambda: jc.GracePeriod(when=350), "when= must be"),
        (lambda: jc.GracePeriod(when="fill(y, 0) == 1"), "known only as the period ends"),
        (lambda: jc.GracePeriod(when="cd4"), "true or false"),
        (lambda: jc.GracePeriod(when="a == 1"), "current value of 'a'"),
        (lambda: jc.GracePeriod(when=lambda rows: rows["a"] == 1), "current value of 'a'"),
        (lambda: jc.MixedRegime(jc.GracePeriod(), observed="1", h=0.5), "not a GracePeriod"),
    ],
)
def test_a_grace_period_that_makes_no_sense_is_refused(study, make, message):
    with pytest.raises(jc.SpecificationError, match=message):
        weighted(study.data(), make())


def test_data_and_estimators_that_cannot_take_one_are_refused(study):
    grace, frame = jc.GracePeriod(3), study.frame
    with pytest.raises(jc.DataError, match="coded 0 or 1"):
        weighted(jc.Panel(frame.assign(a=2 * frame["a"]), **study.roles), grace)
    with pytest.raises(jc.SpecificationError, match=r"Use jc\.IPW"):
        jc.IPCW(propensity="cd4", regime=grace).fit(study.data())
    with pytest.raises(jc.SpecificationError, match="to_panel"):
        jc.IPW(propensity="x", regime=grace).fit(jc.simulate.survival_cohort(100).data())
    with pytest.raises(jc.SpecificationError, match="must use 'a'"):
        jc.ICE(outcome="cd4", regime=grace).fit(study.data())


def test_a_condition_may_be_missing_only_once_it_has_held(study):
    frame = study.frame
    held = (frame["cd4"] < 450).groupby(frame["id"]).cummax().groupby(frame["id"]).cumsum() > 1
    frame = frame.assign(early=frame["cd4"].mask(held), late=frame["cd4"].mask(frame["time"] == 1))
    data = jc.Panel(frame, **study.roles)
    early, whole = (weighted(data, jc.GracePeriod(when=f"{x} < 450")) for x in ("early", "cd4"))
    assert_same(early, whole)
    with pytest.raises(jc.DataError, match=r"Under regime 'late': .* gives no treatment level"):
        weighted(data, {"never": 0, "late": jc.GracePeriod(when="late < 450")})


def test_a_grace_period_that_never_ends_or_never_begins_is_warned_of(study):
    for regime, message in [
        (jc.GracePeriod(90), "counts rows"),
        (jc.GracePeriod(when="cd4 < 0.35"), "same as never treating"),
    ]:
        (warning,) = built(jc.IPW(**WEIGHTS, regime=regime), study.data())
        assert message in warning


def test_positivity_checks_name_the_regime(study):
    frame = study.frame
    late = pd.Series(frame["time"] >= 3)
    data = jc.Panel(frame.assign(a=frame["a"] * late), **study.roles)
    regimes = {"slow": jc.GracePeriod(4), "fast": jc.GracePeriod(2)}
    with pytest.raises(jc.IdentificationError, match="under regime 'fast'"):
        weighted(data, regimes, horizon=4)
    with pytest.raises(jc.IdentificationError, match="Under regime 'at once': Nobody"):
        weighted(data, {"slow": regimes["slow"], "at once": jc.GracePeriod(1)})
    found = built(
        jc.ICE(outcome="cd4 + cum(a)", borrow=True, regime={"never": 0, "stop": [0, 0, 0, 1, 0]}),
        data,
    )
    assert found
    assert all(text.startswith("Under regime 'stop': ") for text in found)


def test_thresholds_that_a_loop_has_made_alike_are_refused(study):
    def rule(x):
        return lambda rows: rows["cd4"] < x

    late = {x: jc.GracePeriod(when=lambda rows: rows["cd4"] < x) for x in (400, 500)}  # noqa: B023
    with pytest.raises(jc.SpecificationError, match="400 and 500 are the same"):
        weighted(study.data(), late)
    weighted(study.data(), {x: jc.GracePeriod(when=rule(x)) for x in (400, 500)})
    weighted(study.data(), {m: jc.GracePeriod(m, when=lambda r: r["cd4"] < 500) for m in (2, 3)})
