import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.estimators.survival import trials
from tests.estimators.survival.trials import TRIAL, with_frame
from validation.cases import switching

PSI = "psi[control, Intercept]"
SIMPLE = switching.simple
FRAME = TRIAL.frame
SWITCHERS = FRAME.query("arm == 'control' and a == 1")["id"].to_numpy()
STAYERS = FRAME.query("arm == 'control' and a == 0 and start > 0")["id"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return SIMPLE.fit(TRIAL.data())


@pytest.mark.slow
@pytest.mark.parametrize("distribution", ["exponential", "lognormal", "loglogistic"])
def test_other_families_match_a_direct_fit(distribution):
    after = FRAME.query("arm == 'control' and start > 0")
    columns, time = after[["a", "risk", "marker"]], after["stop"] - after["start"]
    slope = trials.failure_time_slope(distribution, columns, time, after["event"])
    fit = dataclasses.replace(SIMPLE, distribution=distribution).fit(TRIAL.data())
    assert fit.params[PSI] == pytest.approx(-slope, abs=1e-5)


@pytest.mark.slow
def test_recovers_the_effect_in_both_arms():
    study = switching.at_progression(5000, stopping=0.3)
    fit = SIMPLE.fit(study.data())
    naive = dataclasses.replace(SIMPLE, covariates="1").fit(study.data())
    truth = study.truth[fit.params.index]
    assert ((fit.params - truth).abs() < 3 * fit.se).all()
    assert ((naive.params - truth).abs() > 4 * naive.se).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "covariates", "kind"),
    [(switching.at_progression, "marker", "logistic"), (switching.after_a_wait, "frail", "Cox")],
)
def test_g_estimation_recovers_the_effect(study, covariates, kind):
    data = study(2000).data()
    fit, naive = (
        dataclasses.replace(switching.g_estimation, covariates=x).fit(data)
        for x in (covariates, "1")
    )
    right, wrong = (abs(x._test.z(PSI, np.array([-0.5])).item()) for x in (fit, naive))
    assert right < 3 and wrong > 4
    assert fit._parts[0].setup.account.models["switching [control]"].startswith(kind)


def test_eta_shifts_psi_and_the_times(fit):
    shifted = dataclasses.replace(SIMPLE, eta=0.3).fit(TRIAL.data())
    assert shifted.params[PSI] == pytest.approx(fit.params[PSI] + 0.3)
    pd.testing.assert_frame_equal(shifted.counterfactual(), fit.counterfactual(psi=shifted.params))


def test_an_arm_without_switchers_keeps_its_times(fit):
    assert list(fit.params.index) == [PSI] and "nobody in it switches" in repr(fit)
    observed = FRAME.query("arm == 'new'").groupby("id").last()
    kept = fit.counterfactual().query("arm == 'new'")
    np.testing.assert_allclose(kept[["time", "event"]], observed[["stop", "event"]])
    with pytest.raises(jc.IdentificationError, match="nothing to adjust"):
        dataclasses.replace(SIMPLE, arms="new").fit(TRIAL.data())


def test_a_switch_without_progression_is_taken_for_one(fit):
    unrecorded = FRAME["progression"].mask(FRAME["id"].isin(SWITCHERS[:20]))
    with pytest.warns(jc.DataWarning, match="20 came before progression or without it"):
        other = SIMPLE.fit(with_frame(FRAME.assign(progression=unrecorded)))
    assert other.params[PSI] == pytest.approx(fit.params[PSI])


def test_a_progression_free_time_is_not_taken_for_progression(fit):
    last = FRAME.groupby("id")["stop"].transform("max")
    data = with_frame(FRAME.assign(progression=FRAME["progression"].fillna(last)))
    assert SIMPLE.fit(data).params[PSI] == pytest.approx(fit.params[PSI])
    with pytest.warns(jc.DataWarning, match="did not progress"):
        dataclasses.replace(SIMPLE, offset=0.01).fit(data)


def test_dates_count_in_days():
    days = FRAME.assign(**{x: FRAME[x] * 365 for x in ("start", "stop", "end", "progression")})
    entry = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME["id"], "D")
    times = ("start", "stop", "end", "progression")
    dated = days.assign(**{x: entry + pd.to_timedelta(days[x], "D") for x in times})
    found, expected = (SIMPLE.fit(with_frame(x)).counterfactual() for x in (dated, days))
    pd.testing.assert_frame_equal(found, expected)


@pytest.mark.parametrize(
    ("frame", "error", "message"),
    [
        (FRAME[~FRAME["id"].isin(STAYERS)], jc.IdentificationError, "nobody stands for them"),
        (FRAME[~FRAME["id"].isin([*STAYERS[2:], *SWITCHERS[2:]])], jc.IdentificationError, "only"),
        (FRAME.assign(progression=np.nan), jc.IdentificationError, "a time of progression"),
        (FRAME.assign(progression=FRAME["progression"].notna()), jc.DataError, "as a flag does"),
        (FRAME.assign(progression=FRAME["progression"] + 9), jc.DataError, "outside the follow-up"),
        (FRAME.assign(progression=FRAME["stop"]), jc.DataError, "several values"),
        (FRAME.assign(marker=FRAME["a"]), jc.IdentificationError, "determine who switches"),
    ],
)
def test_data_that_cannot_be_adjusted_are_refused(frame, error, message):
    with pytest.raises(error, match=message):
        SIMPLE.fit(with_frame(frame))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"covariates": "a + risk"}, "adds the switch"),
        ({"arms": "placebo"}, "not an arm"),
        ({"offset": -1}, "from 0 up"),
        ({"search": (-1, 1)}, "only to method='g'"),
    ],
)
def test_wrong_keywords_are_refused(keywords, message):
    with pytest.raises(jc.SpecificationError, match=message):
        dataclasses.replace(SIMPLE, **keywords).fit(TRIAL.data())
