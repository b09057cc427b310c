import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.dropout_trial(300, strategy="jump_to_reference", retrieved=0.5)
RETRIEVED = jc.ReferenceBased(covariates="base", strategy="retrieved_dropout")
# R's mmrm 0.3.18 with a factor for the shifts; then conditional means and lm(), at visits 1 to 4.
FROM_R = [0.759804483, 1.612906184, 2.074297702, 2.443988439]


def panel(frame, **roles):
    return jc.Panel(frame, **STUDY.roles | roles)


def keeping(count, arm="placebo", visit=4):
    """The study with so many of one arm's retrieved dropouts left at a visit."""
    frame = STUDY.frame
    own = frame.query("arm == @arm and off == 1 and visit == @visit")
    return frame.assign(y=frame["y"].mask(frame.index.isin(own.index[count:])))


@pytest.fixture(scope="module")
def fit():
    return RETRIEVED.fit(STUDY.data())


def test_matches_imputation_from_r_s_mmrm(fit):
    found = fit.curve().table.query("parameter == 'difference'")["estimate"]
    np.testing.assert_allclose(found, FROM_R, atol=1e-6)
    assert fit.average().params["difference"] == pytest.approx(np.mean(FROM_R), abs=1e-6)
    assert "39 in arm drug, 31 in arm placebo" in repr(fit)


def test_it_needs_no_control(fit):
    unnamed = RETRIEVED.fit(STUDY.data(control=None))
    assert unnamed.params["mean[drug]"] == pytest.approx(fit.params["mean[drug]"])


def test_delta_moves_only_those_who_left(fit):
    last = STUDY.frame.groupby("id").last()
    drug = last["arm"] == "drug"
    terms = np.column_stack([drug, np.ones(len(last)), last["base"]])
    expected = np.linalg.lstsq(terms, -2.0 * (drug & (last["visit"] < 4)))[0][0]
    moved = jc.ReferenceBased(strategy="retrieved_dropout", covariates="base", delta={"drug": -2})
    change = moved.fit(STUDY.data()).params - fit.params
    assert change["difference"] == pytest.approx(expected)


def test_a_missed_outcome_on_treatment_is_not_imputed_as_after_stopping():
    frame = STUDY.frame
    missed = frame.eval("arm == 'drug' and visit == 4 and off == 0 and id % 2 == 0")
    blank, gone = (
        RETRIEVED.fit(panel(x)) for x in (frame.assign(y=frame["y"].mask(missed)), frame[~missed])
    )
    lost_effect = 3 * missed.sum() / 300
    assert blank.params["difference"] == pytest.approx(FROM_R[-1], abs=lost_effect / 4)
    assert gone.params["difference"] < FROM_R[-1] - lost_effect / 2


def test_too_few_are_refused_and_the_ways_forward_work():
    frame = keeping(2)
    with pytest.raises(jc.DataError, match="'placebo' has too few retrieved dropouts at visit 4"):
        RETRIEVED.fit(panel(frame))
    frame["how"] = np.where(frame["arm"] == "drug", "retrieved_dropout", "missing_at_random")
    mixed = jc.ReferenceBased(covariates="base", strategy="how").fit(panel(frame))
    assert abs(mixed.params - STUDY.truth)["difference"] < 2 * mixed.se["difference"]
    with pytest.raises(jc.SpecificationError, match="adherence="):
        RETRIEVED.fit(STUDY.data(treatment=None))


def test_a_visit_with_too_few_stops_only_what_needs_it():
    fit = RETRIEVED.fit(panel(keeping(1, visit=2)))
    with pytest.raises(jc.DataError, match=r"at visit 2.*average\(visits=\)"):
        fit.average()
    expected = (fit.params + fit.at(3).params) / 2
    pd.testing.assert_series_equal(fit.average([3, 4]).params, expected)


def test_those_with_nothing_to_impute_may_have_no_strategy(fit):
    leaves = STUDY.frame.groupby("id")["visit"].transform("max") < 4
    frame = STUDY.frame.assign(how=np.where(leaves, "retrieved_dropout", None))
    found = jc.ReferenceBased(covariates="base", strategy="how").fit(panel(frame))
    pd.testing.assert_frame_equal(found.summary(), fit.summary())


@pytest.mark.slow
def test_recovers_the_effect_of_assignment_where_the_other_strategies_miss_it():
    study = jc.simulate.dropout_trial(5000, strategy="jump_to_reference", retrieved=0.4)
    whole = jc.simulate.dropout_trial(400_000, strategy="jump_to_reference", retrieved=1).frame

    def rebound(frame):  # stopping the drug does a harm that grows with time
        return 1.5 * frame.groupby("id")["off"].cumsum() * (frame["arm"] == "drug")

    truth = study.truth["difference"] - rebound(whole)[whole.eval("visit == 4")].sum() / 400_000
    data = panel(study.frame.assign(y=study.frame["y"] - rebound(study.frame)))
    errors = {}
    for strategy in ("retrieved_dropout", "missing_at_random", "jump_to_reference"):
        fit = jc.ReferenceBased(covariates="base", strategy=strategy).fit(data)
        errors[strategy] = abs(fit.params["difference"] - truth) / fit.se["difference"]
    assert errors.pop("retrieved_dropout") < 3
    assert min(errors.values()) > 4


@pytest.mark.slow
def test_the_tipping_point_of_delta(fit):
    tipping = fit.sensitivity(delta={"drug": [-30, 0]}).tipping_point().table.set_index("limit")
    delta = {"drug": tipping["delta[drug]"]["lower"]}
    at_tip = jc.ReferenceBased(covariates="base", strategy="retrieved_dropout", delta=delta)
    assert at_tip.fit(STUDY.data()).conf_int()["lower"]["difference"] == pytest.approx(0, abs=1e-6)
