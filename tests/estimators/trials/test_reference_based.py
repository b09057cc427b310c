import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.dropout_trial(90)
AT_RANDOM = {"strategy": "missing_at_random"}


@pytest.mark.slow
def test_recovers_the_effect_when_dropouts_lose_it():
    study = jc.simulate.dropout_trial(5000, strategy="jump_to_reference")
    fit = jc.ReferenceBased(covariates="base").fit(study.data())
    assert ((fit.params - study.truth) / fit.se).abs().max() < 3
    naive = jc.ReferenceBased(covariates="base", **AT_RANDOM).fit(study.data())
    assert (naive.params - study.truth)["difference"] > 5 * naive.se["difference"]


def plain_jump(frame, covariances, coefficients, jumps):
    """The difference after imputing subject by subject, from a given imputation model."""
    completed = []
    for id, rows in frame.groupby("id"):
        y, drug, base = (
            rows["y"].to_numpy(),
            int(rows["arm"].iloc[0] == "drug"),
            rows["base"].iloc[0],
        )
        own, control = (np.array([1, base, arm]) @ coefficients for arm in (drug, 0))
        k, after = len(y), int(drug and id not in jumps)
        s = covariances[after]
        imputed = (own if after else control)[3] + s[3, :k] @ np.linalg.solve(
            s[:k, :k], y - own[:k]
        )
        completed.append((1, base, drug, y[3] if k == 4 else imputed))
    table = np.array(completed)
    return np.linalg.lstsq(table[:, :3], table[:, 3])[0][2]


@pytest.mark.slow
def test_a_strategy_for_each_subject_and_a_covariance_for_each_arm():
    frame = STUDY.frame
    jumps = set(frame["id"][frame["id"] % 2 == 0])
    frame = frame.assign(
        why=np.where(frame["id"].isin(jumps), "jump_to_reference", "missing_at_random")
    )
    data, options = (
        jc.Panel(frame, **STUDY.roles),
        {"covariates": "base", "covariance_by_arm": True},
    )
    by_arm = jc.MMRM(**options).fit(data).outcome_covariance
    covariances, gram, score = [by_arm.loc[arm].to_numpy() for arm in ("placebo", "drug")], 0, 0
    for _, rows in frame.groupby("id"):
        drug, k = int(rows["arm"].iloc[0] == "drug"), len(rows)
        x = np.kron(np.eye(4)[:k], [1, rows["base"].iloc[0], drug])
        weighted = x.T @ np.linalg.inv(covariances[drug][:k, :k])
        gram, score = gram + weighted @ x, score + weighted @ rows["y"].to_numpy()
    expected = plain_jump(frame, covariances, np.linalg.solve(gram, score).reshape(4, 3).T, jumps)
    fit = jc.ReferenceBased(**options, strategy="why").fit(data)
    assert fit.params["difference"] == pytest.approx(expected, rel=1e-7)


def test_outcomes_after_an_intercurrent_event_are_analysed_but_not_modelled():
    frame = STUDY.frame.assign(off=lambda x: (x["id"] % 9 == 0) & (x["visit"] >= 3))
    moved = frame["off"] & (frame["visit"] == 4) & (frame["arm"] == "drug")
    fits = [
        jc.ReferenceBased().fit(jc.Panel(x, **STUDY.roles, treatment="off"))
        for x in (frame, frame.assign(y=frame["y"] + 10 * moved))
    ]
    assert (fits[1].params - fits[0].params)["difference"] == pytest.approx(10 * moved.sum() / 90)
    assert "not in the imputation model" in fits[0]._sections()["Notes"][0]


@pytest.mark.slow
def test_delta_gives_a_map_a_tipping_point_and_a_posterior():
    model = jc.ReferenceBased(covariates="base")
    fit = model.fit(STUDY.data())
    grid = fit.sensitivity(delta={"drug": [-9, -3, 0], "placebo": [0, 2, 4]})
    row = grid.table.set_index(["delta[drug]", "delta[placebo]", "parameter"]).loc[-3, 4]
    shifted = jc.ReferenceBased(covariates="base", delta={"drug": -3, "placebo": 4}).fit(
        STUDY.data()
    )
    pd.testing.assert_frame_equal(row, shifted.summary().drop(columns="p_value"), rtol=1e-7)
    assert "delta[placebo] = 4" in repr(shifted)

    tipping = fit.sensitivity(delta={"drug": [-9, 0]}).tipping_point().table.set_index("limit")
    at_tip = jc.ReferenceBased(covariates="base", delta={"drug": tipping["delta[drug]"]["lower"]})
    assert at_tip.fit(STUDY.data()).conf_int()["lower"]["difference"] == pytest.approx(0, abs=1e-6)
    posterior = fit.posterior(delta={"drug": dist.Normal(-3, 0.01)}, draws=300)
    expected = grid.table.query("parameter == 'difference'").iloc[3]
    found = jc.posterior_summary(posterior).loc["difference"]
    assert abs(found["mean"] - expected["estimate"]) < 0.2 * expected["se"]


@pytest.mark.parametrize(
    ("options", "roles", "message"),
    [
        ({"strategy": "jump"}, {}, "neither one of"),
        ({"strategy": "arm"}, {}, "just one of"),
        ({"strategy": "blank"}, {}, "Give each a strategy"),
        ({}, {"treatment": "arm == 'drug'"}, "marks intercurrent events"),
        ({"delta": {"active": 1}}, {}, "neither an arm"),
    ],
)
def test_refusals(options, roles, message):
    data = jc.Panel(STUDY.frame.assign(blank=None), **STUDY.roles | roles)
    with pytest.raises(jc.JaxCausalError, match=message):
        jc.ReferenceBased(**options).fit(data)


def test_the_reference_arm_is_asked_for_where_it_matters():
    data = jc.Panel(STUDY.frame, **STUDY.roles | {"control": None})
    with pytest.raises(jc.SpecificationError, match="control="):
        jc.ReferenceBased(covariates="base").fit(data)
    model = jc.ReferenceBased(covariates="base", **AT_RANDOM)
    stated = model.fit(STUDY.data()).params
    assert model.fit(data).params["mean[drug]"] == pytest.approx(stated["mean[drug]"])


def stopping_trial(n=3000):
    """Half of the drug arm stop at visit 2 and lose the effect. Half of all miss visit 3."""
    rng = np.random.default_rng(3)
    arm = np.arange(n) % 2
    off = np.outer((arm == 1) & (rng.random(n) < 0.5), [0, 1, 1])
    y = rng.normal(size=(n, 1)) + rng.normal(0, 0.5, (n, 3)) + 2 * arm[:, None] * (1 - off)
    whole = y[arm == 1, 2].mean() - y[arm == 0, 2].mean()
    y[rng.random(n) < 0.5, 2] = np.nan
    frame = pd.DataFrame({"id": np.arange(n).repeat(3), "visit": np.tile([1, 2, 3], n)})
    return frame.assign(arm=arm.repeat(3), y=y.ravel(), off=off.ravel()), whole


STOPPING = {"id": "id", "time": "visit", "outcome": "y", "arm": "arm", "control": 0}


@pytest.mark.slow
def test_missing_at_random_learns_from_outcomes_after_the_event():
    frame, whole = stopping_trial()
    needs = frame["y"].isna().groupby(frame["id"]).transform("any")
    frame["why"] = np.where(needs, "missing_at_random", None)
    data = jc.Panel(frame, **STOPPING, treatment="off")
    for strategy in ("missing_at_random", "why"):
        found = jc.ReferenceBased(strategy=strategy).fit(data).params["difference"]
        assert found == pytest.approx(whole, abs=0.05)
    frame.loc[needs & (frame["id"] % 3 == 0), "why"] = "jump_to_reference"
    with pytest.raises(jc.DataError, match="give each a strategy"):
        jc.ReferenceBased(strategy="why").fit(jc.Panel(frame, **STOPPING, treatment="off"))


@pytest.mark.slow
def test_a_column_of_who_takes_the_drug_is_refused_though_some_never_took_it():
    frame = stopping_trial(400)[0].eval("on_drug = arm * (id % 5 > 0)")
    with pytest.raises(jc.DataError, match="80% of arm '1' are off protocol"):
        jc.ReferenceBased().fit(jc.Panel(frame, **STOPPING, treatment="on_drug"))
    fit = jc.ReferenceBased().fit(jc.Panel(frame, **STOPPING, adherence="1 - on_drug"))
    assert fit.se["difference"] > 0
