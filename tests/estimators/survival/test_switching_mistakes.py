"""Data that are coded in another way give the right answer, a refusal or a warning."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.unsolved import setups

STUDY = jc.simulate.switching_trial(300, progression=True)
TWO_STAGE = jc.TwoStage(progression="progression", covariates="risk + marker")


def episodes(control="control", **changes):
    return jc.Episodes(STUDY.frame.assign(**changes), **STUDY.roles | {"control": control})


@pytest.mark.parametrize("kind", [jc.RPSFTM, pytest.param(jc.IPE, marks=pytest.mark.slow)])
def test_the_drugs_arm_may_be_the_control(kind):
    usual, turned = (kind(effect_ratio=0.8).fit(episodes(x)) for x in ("control", "new"))
    np.testing.assert_allclose(*(x.counterfactual()["time"] for x in (usual, turned)), 1e-6)


@pytest.mark.parametrize("mark", [0, 1], ids=["switch", "adherence"])
@pytest.mark.parametrize("kind", [jc.RPSFTM, jc.IPE])
def test_a_mark_of_switching_is_not_taken_for_the_drug(kind, mark):
    data = episodes(a=lambda x: ((x["arm"] == "new") != x["a"]) ^ mark)
    with pytest.raises(jc.SpecificationError, match="If it marks a switch or adherence"):
        kind().fit(data)


def test_a_drug_that_starts_late_needs_its_arm_named():
    generator, new = np.random.default_rng(0), np.arange(600) % 2 == 1
    untreated, wait = generator.exponential(2, 600), np.where(new, 0.2, np.inf)
    late = untreated > wait
    first = pd.DataFrame({"id": range(600), "arm": new * 1, "start": 0.0, "a": 0})
    first = first.assign(stop=np.minimum(untreated, wait), event=~late)
    second = first[late].assign(start=0.2, a=1, event=True)
    second["stop"] = 0.2 + (untreated[late] - 0.2) * np.exp(0.7)
    roles = {"id": "id", "start": "start", "stop": "stop", "event": "event", "arm": "arm"}
    data = jc.Episodes(pd.concat([first, second]), treatment="a", **roles)
    with pytest.raises(jc.SpecificationError, match="drug_arm="):
        jc.RPSFTM().fit(data)
    assert jc.RPSFTM(drug_arm=1).fit(data).params.item() == pytest.approx(-0.7, abs=0.25)
    with pytest.raises(jc.SpecificationError, match="does not fit the data"):
        jc.RPSFTM(drug_arm="control").fit(episodes())


@pytest.mark.parametrize("estimator", [jc.RPSFTM(), jc.IPE(), TWO_STAGE], ids=repr)
def test_competing_events_are_not_supposed_prevented_unasked(estimator):
    frame = STUDY.frame.eval("other = event * (id % 9 == 0)").eval("event = event - other")
    data = jc.Episodes(frame, **STUDY.roles, competing="other")
    with pytest.raises(jc.SpecificationError, match="effect='direct'"):
        estimator.fit(data)
    assert setups(dataclasses.replace(estimator, effect="direct"), data)


def test_a_marker_that_is_read_before_its_row_is_refused():
    with pytest.raises(jc.DataError, match="Nothing can be adjusted for marker"):
        TWO_STAGE.fit(episodes(progression=lambda x: (x["progression"] - 1 / 365).clip(lower=1e-4)))


def test_a_covariate_that_one_arm_lacks_confounds_nothing():
    wider = dataclasses.replace(TWO_STAGE, covariates="risk + marker + rare")
    fit = wider.fit(episodes(rare=lambda x: (x["arm"] == "new") * x["site"]))
    assert fit.params.item() == pytest.approx(TWO_STAGE.fit(episodes()).params.item())


def test_a_progression_of_0_for_none_warns():
    with pytest.warns(jc.JaxCausalWarning, match="progress as they enter"):
        TWO_STAGE.fit(episodes(progression=lambda x: x["progression"].fillna(0)))


def test_an_offset_in_other_units_warns():
    with pytest.warns(jc.DataWarning, match="units"):
        jc.TwoStage(progression="progression", covariates="risk + marker", offset=1).fit(episodes())
