"""In continuous time, a whole curve takes a fixed number of backward passes."""

import numpy as np
import pytest

import jaxcausal as jc
from jaxcausal.engine.problem import Problem
from jaxcausal.results.over_time.part_paths import KNOTS
from validation.cases import episode_risks as studies

MODELS = {"propensity": "x", "censoring": "x", "horizon": 2}


def cox_weights(**options):
    return jc.IPCW(**MODELS, timing="continuous", **options).fit(studies.progression(300).data())


def selection():
    return jc.ITT(phi3=-1.0, horizon=2).fit(studies.trial(600, phi3=-1.0).data())


def cox_msm(**options):
    study = studies.cohort(800)
    study.frame["site"] = study.frame["id"] % 3
    return jc.CoxMSM(**MODELS, **options).fit(study.data()).predict({"never": 0, "always": 1})


@pytest.fixture
def passes(monkeypatch):
    asked, path = [], Problem.path

    def counted(self, settings, roots, chosen):
        asked.append(len(chosen))
        return path(self, settings, roots, chosen)

    monkeypatch.setattr(Problem, "path", counted)
    return asked


@pytest.mark.slow
@pytest.mark.parametrize(
    "fitted",
    [
        cox_msm,
        pytest.param(cox_weights, marks=pytest.mark.slow),
        pytest.param(lambda: cox_weights(truncate=0.02), marks=pytest.mark.slow),
        pytest.param(selection, marks=pytest.mark.slow),
        pytest.param(lambda: cox_msm(strata="site"), marks=pytest.mark.slow),
        pytest.param(lambda: cox_msm(structural="cum(a)"), marks=pytest.mark.slow),
    ],
)
def test_every_time_is_given_within_one_percent_of_its_exact_standard_error(fitted, passes):
    fit = fitted()
    curve = fit.curve()
    assert set(passes) == {KNOTS} and any("interpolated" in note for note in curve.notes)
    times = np.unique(curve.table["time"])[1:]
    assert len(times) > 5 * KNOTS
    exact = fit.curve(times=times[np.linspace(0, len(times) - 1, KNOTS).astype(int)].tolist())
    assert not any("interpolated" in note for note in exact.notes)
    both = exact.table.merge(curve.table, on=["time", "parameter"])
    np.testing.assert_allclose(both["estimate_y"], both["estimate_x"], atol=1e-12)
    np.testing.assert_allclose(both["se_y"], both["se_x"], rtol=0.01, atol=1e-12)


@pytest.mark.slow
def test_the_horizon_is_exact():
    fit = cox_weights()
    table = fit.curve().table
    assert table["se"][table["time"] <= 2].iloc[-1] == pytest.approx(fit.se["risk"], 1e-9)


@pytest.mark.slow
def test_an_adjusted_kaplan_meier_curve_takes_no_pass(passes):
    study = studies.trial(400)
    study.frame["age"] = np.random.default_rng(0).normal(size=len(study.frame))
    fit = jc.ITT(horizon=2).fit(study.data()).adjusted("age")
    table = fit.curve().table
    last = table[table["time"] <= 2].groupby("parameter").last().loc[fit.params.index]
    assert not passes
    np.testing.assert_allclose(last[["estimate", "se"]].T, [fit.params, fit.se], 1e-8)
