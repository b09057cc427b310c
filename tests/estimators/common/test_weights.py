"""Every fit gives its Table 1, and with a model of the treatment its weights and plots."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxcausal as jc
from tests.estimators.common.fits import for_each_example, has_layout, on_panel, usual

WEIGHTED = (jc.IPW, jc.IPCW, jc.DoublyRobust, jc.TMLE, jc.MSM, jc.CoxMSM, jc.SequentialTrials)


def has_treatment_model(example):
    return has_layout(example) and getattr(example.estimator, "propensity", None) is not None


def is_a_weighted_mean(example):
    plain = isinstance(example.estimator, jc.IPW | jc.IPCW) and not getattr(
        example.estimator, "structural", None
    )
    return plain and has_treatment_model(example) and "outcome" in example.study.roles


@for_each_example("baseline table", compiles=True, where=has_layout)
def test_the_baseline_table_counts_subjects_and_has_each_groups_mean(example):
    fit, frame, name = usual(example), example.study.frame, example.covariates[0]
    assert fit.baseline_table().attrs["about"]
    row = fit.baseline_table([name]).iloc[0]
    sizes, means = (row.filter(regex=rf"^{x}\[") for x in ("n", "mean"))
    assert (sizes > 0).all() and means.between(frame[name].min(), frame[name].max()).all()
    weighted = row.filter(regex=r"^weighted_mean\[")
    assert weighted.between(frame[name].min(), frame[name].max()).all()
    if has_treatment_model(example) and not isinstance(example.estimator, jc.SequentialTrials):
        assert weighted.empty != isinstance(example.estimator, WEIGHTED)


@for_each_example("table of weights", compiles=True, where=has_treatment_model)
def test_weights_name_the_users_rows_and_both_plots_are_drawn(example):
    fit, frame, roles = usual(example), example.study.frame, example.study.roles
    table = fit.weights()
    assert {"id", "time", "regime", "propensity", "weight"} <= set(table)
    assert set(table["id"]) <= set(frame[roles["id"]])
    assert np.isfinite(table["weight"]).all() and (table["weight"] > 0).any()
    assert table.filter(["propensity", "relative_hazard"]).notna().any(axis=None)
    if on_panel(example) and "time" in roles:
        assert set(table["time"]) <= set(frame[roles["time"]])
    if isinstance(example.estimator, WEIGHTED):
        assert table.loc[table["weight"] > 0, "weight"].nunique() > 1
        assert fit.plot_balance().collections
    assert fit.plot_overlap().patches
    plt.close("all")


@for_each_example("weighted mean", compiles=True, where=is_a_weighted_mean)
def test_the_weights_give_the_estimate_by_hand(example):
    fit, frame, roles = usual(example), example.study.frame, example.study.roles
    last = fit.weights().fillna({"regime": ""})
    keys = [key for key in ("arm", "regime") if key in last]
    last = last.groupby([*keys, "id"]).tail(1).query("weight != 0")
    last["y"] = last["id"].map(frame.groupby(roles["id"])[roles["outcome"]].last())
    means = [np.average(x["y"], weights=x["weight"]) for _, x in last.groupby(keys)]
    assert sorted(means) == pytest.approx(sorted(fit.params.filter(regex="^mean")))
