"""Studies in which follow-up ends, or nearly always ends, on leaving the protocol."""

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
    with pytest.warns(jc.PositivityWarning, match="2 of the periods, 0 have an outcome"):
        jc.ITT(censoring="x").fit(cut_at_leaving())


def test_phi3_warns_when_one_leaver_stands_for_all():
    data, models = cut_at_leaving(spared=1), {"propensity": "x", "censoring": "x"}
    with pytest.warns(jc.PositivityWarning, match="1 have an outcome"):
        jc.IPCW(**models, phi3=0.0).fit(data)
    fit = jc.IPCW(propensity="x", censoring="1").fit(data)
    with (
        pytest.warns(jc.ModelWarning, match="but the fit gave"),
        pytest.warns(jc.PositivityWarning, match="1 have an outcome"),
    ):
        fit.sensitivity(phi3=[0.0])


def test_outcomes_from_the_last_periods_leavers_are_not_enough():
    frame = STUDY.frame[STUDY.frame.groupby("id")["a"].cumsum() <= 1]
    with pytest.warns(jc.PositivityWarning, match="leave the protocol at time 0, 0 have"):
        jc.ITT(censoring="x").fit(jc.Panel(frame, **STUDY.roles))
