"""Start-stop data that mean something other than what their roles say."""

import pytest

import jaxcausal as jc
from tests import datasets
from tests.assertions import assert_recovers
from tests.estimators.survival.cohorts import MODELS, crossover_trial, episodes

COHORT = jc.simulate.survival_cohort(1000).frame
LAST = ~COHORT["id"].duplicated(keep="last")
KINDS = [jc.CoxMSM, jc.SNFTM]


@pytest.mark.parametrize("end", [8, None])
def test_events_piled_at_the_end_are_a_censoring_flag(end):
    flipped = COHORT.assign(event=LAST * (1 - COHORT["event"]))
    with pytest.raises(jc.DataError, match="seems to be 1 for the censored"):
        jc.CoxMSM(propensity="x", censoring="1").fit(episodes(flipped, end=end))


@pytest.mark.parametrize("name", ["CNSR", "censored", "os_cens", "isCensored"])
def test_a_censoring_flag_is_known_by_its_name(name):
    frame = COHORT[COHORT["start"] <= COHORT["id"] % 8]  # ends are staggered, so none piles up
    last = ~frame["id"].duplicated(keep="last")
    stop = frame["stop"] - last * (frame["stop"] - frame["start"]) * frame["id"] / 2000
    frame = frame.assign(stop=stop, event=last * (1 - frame["event"]))
    with pytest.raises(jc.DataError, match="has the name of a censoring flag"):
        jc.CoxMSM(propensity="x").fit(episodes(frame.rename(columns={"event": name}), event=name))


def test_the_data_overrule_the_name():
    data = episodes(COHORT.rename(columns={"event": "cens"}), event="cens", end=8)
    assert not jc.CoxMSM(propensity="x").fit(data).warnings


@pytest.mark.slow
def test_an_end_filled_in_from_the_exits(study):
    frame = study.frame.assign(exit=study.frame.groupby("id")["stop"].transform("max"))
    with pytest.raises(jc.DataError, match="events fall exactly at the end"):
        jc.SNFTM(**MODELS).fit(episodes(frame, end="exit"))
    with pytest.raises(jc.DataError, match="censoring= has no effect"):
        jc.CoxMSM(**MODELS).fit(episodes(frame, end="exit"))
    dies = frame.groupby("id")["event"].transform("max") == 1
    frame["left"] = ~dies & (frame["stop"] == frame["exit"]) & (frame["exit"] < 8)
    frame["end"] = frame["exit"].mask(dies, 8)
    with pytest.raises(jc.DataError, match="marks as leaving early"):
        jc.SNFTM(**MODELS).fit(episodes(frame, end="end", lost="left"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_late_entrants_must_be_untreated_before_entry(kind):
    entry = COHORT["id"] % 4
    late = COHORT[COHORT["start"] >= entry]
    for formula in ("x", "I(start == baseline(start)) * x"):
        with pytest.raises(jc.DataError, match="began before entry"):
            kind(propensity=formula).fit(episodes(late, end=8))
    earlier = COHORT.loc[(COHORT["start"] < entry) & (COHORT["a"] == 1), "id"]
    fit = kind(propensity="x").fit(episodes(late[~late["id"].isin(earlier)], end=8))
    assert_recovers(fit, {"beta[a]": -0.5, "psi[Intercept]": -0.5})


@pytest.mark.slow
def test_a_randomised_first_row_gets_terms_of_its_own():
    fit = jc.CoxMSM(propensity="x").fit(episodes(crossover_trial(6000), end=10))
    assert_recovers(fit, {"beta[a]": -0.5})
    assert "first row:x" in fit.nuisance["propensity"].index


@pytest.mark.slow
def test_a_randomised_start_is_not_a_change_in_continuous_time():
    frame = jc.simulate.switching_trial(1500).frame
    fit = jc.SNFTM(propensity="risk").fit(episodes(frame, end="end"))
    assert set(fit.nuisance) == {"propensity", "propensity at entry"}


@pytest.mark.slow
def test_wald_against_score_on_the_stanford_data():
    data = episodes(datasets.heart(), treatment="transplant", end="end")
    fit = jc.SNFTM(propensity="age + year + surgery", censoring="1").fit(data)
    assert fit.sandwich().score_test().p_value == pytest.approx(0.11, abs=0.005)
    assert fit.sandwich().summary()["p_value"].item() < 0.01 < 0.1 < fit.summary()["p_value"].item()
