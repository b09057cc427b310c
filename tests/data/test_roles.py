"""Roles that are given as expressions."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.event_study(400, periods=3, loss=0.15, competing=0.15)
FRAME = STUDY.frame.assign(
    dose=lambda rows: rows["a"] * (1 + rows["id"] % 3),
    status=lambda rows: (2 * rows["y"]).mask(rows["d"] == 1, 1),
)
ROLES = {"id": "id", "time": "time", "event": "status == 2", "competing": "status == 1"}
DATA = jc.Panel(FRAME, **ROLES, treatment="dose > 0")


def test_an_expression_is_the_column_that_it_would_make():
    pd.testing.assert_frame_equal(DATA.flow(), STUDY.data().flow())
    plain = jc.ICE(outcome="x + a + lag(a)", link="logit", regime=1).fit(STUDY.data())
    fit = jc.ICE(outcome="x + I(dose>0) + lag(dose > 0)", link="logit", regime=1).fit(DATA)
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    assert "dose > 0" not in FRAME


def test_a_column_of_that_name_wins():
    data = jc.Panel(FRAME.assign(**{"dose > 0": 0}), **ROLES, treatment="dose > 0")
    assert data.flow()["leave"].sum() == 0


def test_history_runs_within_a_subject_whatever_the_order():
    shuffled = FRAME.sample(frac=1, random_state=0)
    coded = jc.Panel(shuffled, **ROLES, treatment="cum(dose) > 0")._cohort(None).coded
    np.testing.assert_array_equal(coded[~np.isnan(coded)], FRAME.groupby("id")["a"].cummax())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (jc.ICE(outcome="x + dose"), r"write I\(dose > 0\)"),
        (jc.IPW(propensity="x + dose"), "from which the treatment"),
        (jc.ITT(censoring="status"), "known only as the period ends"),
    ],
)
def test_a_model_cannot_read_what_a_role_is_made_from(model, message):
    with pytest.raises(jc.SpecificationError, match=message):
        model.fit(DATA)


def test_a_plan_holds_a_role_to_the_restricted_syntax(tmp_path):
    plan = tmp_path / "plan.toml"
    roles = 'id = "id"\ntime = "time"\nevent = "status.abs() == 2"'
    plan.write_text(f"format = 1\n[data]\n{roles}\n[estimators.ITT]")
    with pytest.raises(jc.SpecificationError, match="not allowed in a plan"):
        jc.run_plan(plan, data=FRAME)
