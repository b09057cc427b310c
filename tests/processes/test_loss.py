"""Studies in which follow-up ends, or nearly always ends, on leaving the protocol."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.assertions import assert_recovers, assert_same

STUDY = jc.simulate.equivalence_trial(6000, stopping=0.5, loss=0.2, periods=2)
GFORMULA = {"covariates": {"x": "lag(x)"}, "outcome": "x + lag(x)", "censoring": "x"}


def cut_at_leaving(spared=0):
    """The study with no later row and no outcome from those who leave, except the first few."""
    frame = STUDY.frame
    kept = frame["id"].isin(frame.loc[(frame["a"] == 1) & frame["y"].notna(), "id"][:spared])
    rows = kept | (frame.groupby("id")["a"].cumsum() <= 1)
    frame = frame.assign(y=frame["y"].where(kept | (frame["a"] == 0)))
    return jc.Panel(frame[rows], **STUDY.roles)


def test_the_g_formula_does_not_take_leaving_for_loss():
    fit = jc.GFormula(**GFORMULA).fit(cut_at_leaving())
    assert_recovers(fit, STUDY.truth)
    assert fit.params["mean"] == pytest.approx(
        jc.GFormula(**GFORMULA).fit(STUDY.data()).params["mean"], abs=0.01
    )
    with pytest.raises(jc.DataError, match="phi3 needs outcomes from those who leave"):
        jc.GFormula(**GFORMULA, phi3=0.1).fit(cut_at_leaving())


def test_a_treatment_term_in_the_model_of_loss_is_harmless():
    models, data = {"propensity": "x", "censoring": "x + a"}, cut_at_leaving()
    assert_same(jc.IPW(**models).fit(data), jc.IPCW(**models).fit(data))


def test_intention_to_treat_needs_outcomes_from_leavers():
    with pytest.raises(jc.IdentificationError, match="2 of the periods, 0 have an outcome"):
        jc.ITT(censoring="x").fit(cut_at_leaving())
    assert_recovers(jc.IPCW(propensity="x", censoring="x").fit(cut_at_leaving()), STUDY.truth)


def test_phi3_is_refused_when_one_leaver_stands_for_all():
    with pytest.raises(jc.IdentificationError, match="1 has an outcome"):
        jc.IPCW(propensity="x", censoring="x", phi3=0.0).fit(cut_at_leaving(spared=1))


def test_outcomes_from_the_last_periods_leavers_are_not_enough():
    frame = STUDY.frame[STUDY.frame.groupby("id")["a"].cumsum() <= 1]
    with pytest.raises(jc.IdentificationError, match="leave the protocol at time 0, 0 have"):
        jc.ITT(censoring="x").fit(jc.Panel(frame, **STUDY.roles))


def sampled_for_an_outcome(stayers, leavers, n=4000):
    """Leaving lowers the outcome by 2, and half leave, so its mean is -1."""
    random = np.random.default_rng(0)
    a = random.integers(2, size=n)
    seen = random.random(n) < np.where(a, leavers, stayers)
    frame = pd.DataFrame({"a": a, "y": np.where(seen, random.normal(-2 * a), np.nan)})
    return jc.Panel(frame, outcome="y", treatment="a")


def test_a_sample_of_the_leavers_may_stand_for_them_if_the_model_knows_it():
    data = sampled_for_an_outcome(stayers=0.9, leavers=0.05)
    with pytest.raises(jc.IdentificationError, match="uses the treatment 'a'"):
        jc.ITT(censoring="1").fit(data)
    assert_recovers(jc.ITT(censoring="a").fit(data), {"mean": -1})


def test_a_small_sample_of_everyone_is_sound():
    data = sampled_for_an_outcome(stayers=0.05, leavers=0.05)
    assert_recovers(jc.ITT(censoring="1").fit(data), {"mean": -1})


def test_a_risk_needs_leavers_who_are_seen_again():
    study = jc.simulate.event_study(1000)
    rows = study.frame[
        study.frame.groupby("id")["a"].cumsum().groupby(study.frame["id"]).cumsum() <= 1
    ]
    with pytest.raises(jc.IdentificationError, match="censored in that same period"):
        jc.ITT().fit(jc.Panel(rows, **study.roles))
