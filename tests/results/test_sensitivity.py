import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc

STUDY = jc.simulate.equivalence_trial(250, loss=0.1)
MODELS = {"propensity": "C(time) + x", "censoring": "x"}
GRID = np.linspace(-0.15, 0.15, 7)


@pytest.fixture(scope="module")
def fit():
    return jc.IPCW(**MODELS).fit(STUDY.data())


@pytest.fixture(scope="module")
def curve(fit):
    return fit.sensitivity(alpha3=GRID)


def refit(alpha3, data=None):
    return jc.IPCW(**MODELS, alpha3=alpha3).fit(data or STUDY.data())


def rows(table, **values):
    chosen = np.isclose(table[list(values)], list(values.values())).all(axis=1)
    return table[chosen].set_index("parameter")


def test_each_point_is_a_fit(curve):
    columns = ["estimate", "se", "lower", "upper"]
    assert list(curve.table) == ["alpha3", "parameter", *columns]
    for value in (0.0, 0.1):
        expected = refit(value).summary()[columns]
        np.testing.assert_allclose(rows(curve.table, alpha3=value)[columns], expected, rtol=1e-7)


def test_slopes_are_exact(fit, curve):
    for value, slopes in (
        (0.05, rows(curve.slopes, alpha3=0.05)["slope"]),
        (0, fit.slopes("alpha3")["alpha3"]),
    ):
        change = refit(value + 1e-5).params - refit(value - 1e-5).params
        np.testing.assert_allclose(slopes, change / 2e-5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cluster", [None, "site"])
def test_each_arm_may_have_its_own_grid(cluster):
    data = jc.Panel(STUDY.frame.assign(site=STUDY.frame["id"] % 50), **STUDY.roles, cluster=cluster)
    found = refit(None, data).sensitivity(alpha3={"new": GRID, "standard": GRID[1:]})
    point = rows(found.table, **{"alpha3[new]": 0.1, "alpha3[standard]": -0.05})
    expected = refit({"new": 0.1, "standard": -0.05}, data)
    np.testing.assert_allclose(
        point[["estimate", "se"]].T, [expected.params, expected.se], rtol=1e-7
    )
    assert found.plot(margin=3).get_ylabel() == "alpha3[standard]"


@pytest.mark.slow
def test_tipping_points_are_roots(fit, curve):
    found = curve.tipping_point()
    assert set(found.table["limit"]) == {"estimate", "lower"}
    plain = fit.sandwich().sensitivity(alpha3=GRID).tipping_point()  # narrower under heavy weights
    assert set(plain.table["limit"]) == {"estimate", "lower", "upper"}
    for _, row in found.table.iterrows():
        assert abs(refit(row["alpha3"]).summary().loc["difference", row["limit"]]) < 1e-6
    assert refit(found.value).summary().loc["difference", "p_value"] == pytest.approx(0.05)
    assert refit(curve.tipping_point(margin=4).value).equivalence(4).p_value == pytest.approx(0.05)
    none = fit.sensitivity(alpha3=[-0.001, 0.001]).tipping_point()
    assert none.value is None
    assert "No tipping point" in str(none)


def test_a_point_with_no_solution_spares_its_neighbours(fit, curve):
    with pytest.warns(jc.ConvergenceWarning, match=r"1 of 3 grid points.*alpha3 = 1e\+06"):
        found = fit.sensitivity(alpha3=[0, 1e6, 0.05])
    assert found.failed["alpha3"].tolist() == [1e6]
    assert rows(found.table, alpha3=1e6)["estimate"].isna().all()
    pd.testing.assert_frame_equal(rows(found.table, alpha3=0.05), rows(curve.table, alpha3=0.05))
    assert "no solution" in found.plot().get_legend_handles_labels()[1]


@pytest.mark.slow
def test_several_parameters_at_once(fit):
    found = fit.sensitivity(alpha3=[0, 0.05], phi3=[-0.05, 0.05])
    expected = jc.IPCW(**MODELS, alpha3=0.05, phi3=-0.05).fit(STUDY.data()).params
    np.testing.assert_allclose(rows(found.table, alpha3=0.05, phi3=-0.05)["estimate"], expected)
    assert len(found.plot().collections) == 2


@pytest.mark.slow
def test_bootstrap_intervals_over_a_vector_eta():
    models = {**MODELS, "outcome": "x", "bias": "1 + x"}
    fit = jc.SNMM(**models).fit(STUDY.data())
    grid = {"Intercept": [-2, 0, 3], "x": [0, 1]}
    found = fit.sensitivity(eta=grid, interval="bootstrap", draws=30, seed=1)
    point = rows(found.table, **{"eta[Intercept]": 3, "eta[x]": 1})
    expected = jc.SNMM(**models, eta=[3, 1]).fit(STUDY.data()).bootstrap(30, seed=1).summary()
    np.testing.assert_allclose(point[expected.columns], expected, rtol=1e-6)


def test_the_guide_finds_the_alpha3_that_stands_in_for_a_covariate(fit):
    guide = fit.sensitivity_guide()
    assert guide.odds_ratio(guide.value(2)) == pytest.approx(2)
    assert guide.spread == pytest.approx(
        np.sqrt(STUDY.frame.groupby("arm")["y"].var(ddof=0).mean())
    )
    values = guide.covariates.set_index("arm")["value"].to_dict()
    without = jc.IPCW(propensity="C(time)", censoring="x", alpha3=values).fit(STUDY.data())
    np.testing.assert_allclose(without.params, refit(0).params, rtol=1e-6)


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ({}, "Give a grid"),
        ({"alpha": [0]}, "Did you mean 'alpha3'"),
        ({"delta": [0]}, "no sensitivity parameter 'delta'"),
        ({"alpha3": [0, np.nan]}, "finite"),
        ({"alpha3": {"New": [0]}}, "Did you mean 'new'"),
    ],
)
def test_bad_grids_are_refused(fit, grids, message):
    with pytest.raises(jc.SpecificationError, match=message):
        fit.sensitivity(**grids)
