"""Data that are coded in another way give the right answer, or a warning."""

import numpy as np
import pytest

import jaxcausal as jc

STUDY = jc.simulate.switching_trial(300, progression=True)
TWO_STAGE = jc.TwoStage(progression="progression", covariates="risk + marker")


def episodes(control="control", **changes):
    return jc.Episodes(STUDY.frame.assign(**changes), **STUDY.roles | {"control": control})


@pytest.mark.parametrize("kind", [jc.RPSFTM, pytest.param(jc.IPE, marks=pytest.mark.slow)])
def test_the_drugs_arm_may_be_the_control(kind):
    usual, turned = (kind(effect_ratio=0.8).fit(episodes(x)) for x in ("control", "new"))
    np.testing.assert_allclose(
        *(x.counterfactual("assigned")["time"] for x in (usual, turned)), 1e-6
    )


def test_a_mark_of_switching_is_not_taken_for_the_drug_in_silence():
    data = episodes(a=lambda x: np.where(x["arm"] == "new", 1 - x["a"], x["a"]))
    with pytest.warns(jc.DataWarning, match="If it marks a switch"):
        jc.RPSFTM(effect_ratio=0.8).fit(data)


@pytest.mark.parametrize(
    ("progression", "message"),
    [
        (lambda x: (x["progression"] - 1 / 365).clip(lower=1e-4), "Nothing is adjusted for marker"),
        (lambda x: x["progression"].fillna(0), "progress as they enter"),
    ],
    ids=["before its covariates", "0 for none"],
)
def test_a_doubtful_time_of_progression_warns(progression, message):
    with pytest.warns(jc.JaxCausalWarning, match=message):
        TWO_STAGE.fit(episodes(progression=progression))


def test_an_offset_in_other_units_warns():
    with pytest.warns(jc.DataWarning, match="units"):
        jc.TwoStage(progression="progression", covariates="risk + marker", offset=1).fit(episodes())
