"""Non-response imputation."""

import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from tests.assertions import assert_same

ROLES = {"id": "id", "time": "time", "arm": "arm", "control": "standard", "treatment": "a"}
IMPUTING = jc.ITT(missing="non_response")


@pytest.fixture(scope="module")
def rows():
    """Some drop out after each visit, and some attend the last but are not assessed."""
    frame = jc.simulate.equivalence_trial(500).frame
    frame["r"] = (frame["y"] > 50).mask(frame["id"] % 11 == 0).astype(float)
    return frame[frame["time"] <= np.minimum(frame["id"] % 13, 3)].assign(old=frame["id"] % 2)


def final(rows):
    """One row for each subject, with the outcome of the last visit or a blank."""
    last = rows.groupby("id").tail(1)
    return last.assign(r=last["r"].where(last["time"] == 3), time=0)


def panel(rows, better="higher", outcome="r"):
    return jc.Panel(rows, outcome=outcome, better=better, **ROLES)


@pytest.mark.parametrize(("better", "worse"), [("higher", 0), ("lower", 1)])
def test_a_missing_outcome_is_the_worse_one(rows, better, worse):
    fit = IMPUTING.fit(panel(rows, better))
    assert_same(fit, jc.ITT().fit(panel(final(rows).fillna({"r": worse}))))
    count = final(rows).query("arm == 'new'")["r"].isna().sum()
    assert f"counted as {worse}: {count}" in repr(fit)
    assert "composite" in fit.estimand


@pytest.mark.slow
def test_it_serves_a_regression_on_covariates(rows):
    fit = jc.ITT(covariates="old", missing="non_response").fit(panel(rows))
    assert_same(fit, jc.ITT(covariates="old").fit(panel(final(rows).fillna({"r": 0}))))


def test_those_who_drop_out_on_protocol_keep_the_weight_that_they_had(rows):
    own = rows[(rows["arm"] == "new") & (rows.groupby("id")["a"].cumsum() - rows["a"] == 0)]
    staying = 1 - own.groupby(["time", "old"])["a"].transform("mean")
    weights = ((1 - own["a"]) / staying).groupby(own["id"]).prod()
    response = final(own).set_index("id")["r"].fillna(0)
    fit = jc.IPCW(propensity="C(time) * old", missing="non_response").fit(panel(rows))
    assert fit.params["mean[new]"] == pytest.approx(np.average(response, weights=weights))
    plain = jc.PerProtocol(missing="non_response").fit(panel(rows)).mantel_haenszel().table
    assert plain.loc["new", "share"] == pytest.approx(response[weights > 0].mean())


def test_nothing_is_guessed(rows):
    with pytest.raises(jc.SpecificationError, match="better='higher' if it is 1"):
        IMPUTING.fit(panel(rows, None))
    with pytest.raises(jc.DataError, match="0s and 1s"):
        IMPUTING.fit(panel(rows, outcome="y"))
    with pytest.raises(jc.SpecificationError, match="one of the two"):
        jc.ITT(missing="non_response", censoring="x")
    with pytest.raises(jc.SpecificationError, match="leaves none"):
        IMPUTING.fit(panel(rows)).sensitivity(phi3=[0, 1])
    with pytest.raises(jc.SpecificationError, match="at a visit"):
        IMPUTING.fit(jc.simulate.switching_trial(50).data())
    with pytest.raises(jc.DataError, match=r"Give censoring=.*missing='non_response'"):
        jc.ITT().fit(panel(rows))


def test_an_unscheduled_last_visit_does_not_become_the_endpoint(rows):
    rows = rows.assign(r=(rows["x"] > 0) * 1.0)
    stray = rows[rows["time"] == 3].groupby("arm").head(1).assign(time=4, r=1.0)
    data = panel(pd.concat([rows, stray]))
    with pytest.raises(jc.SpecificationError, match=r"Only 1 of .* at time 4.* as horizon="):
        IMPUTING.fit(data)
    stated = jc.ITT(missing="non_response", horizon=3).fit(data)
    assert_same(stated, IMPUTING.fit(panel(rows)))
    assert "with no outcome at time 3" in repr(stated)
