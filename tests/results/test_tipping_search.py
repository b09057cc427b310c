import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc


@pytest.fixture(scope="module")
def fit():
    """Outcomes of different shapes, so that the difference turns back as alpha3 falls."""
    random, new = np.random.default_rng(0), np.arange(4000) < 2000
    spread, poles = random.uniform(-1, 1, 4000), np.where(random.random(4000) < 0.5, -3, 3)
    y = np.where(new, spread + 0.27, poles + 0.1 * random.normal(size=4000))
    a = random.binomial(1, np.where(new, 0.7, 0.1))
    frame = pd.DataFrame({"arm": np.where(new, "new", "old"), "y": y, "a": a})
    data = jc.Panel(frame, outcome="y", treatment="a", arm="arm", control="old")
    return jc.IPCW(propensity="1", regime=0).fit(data)


@pytest.mark.parametrize("grid", [[-3, -2, -1, 0], [-3, 0], [-25, 0]])
def test_two_crossings_within_one_step_are_found(fit, grid):
    table = fit.sensitivity(alpha3=np.linspace(-3, 0, 61)).table.query("parameter == 'difference'")
    changes = table["alpha3"][(table["lower"] > 0).astype(int).diff().abs() == 1]
    found = fit.sensitivity(alpha3=grid).tipping_point().table.query("limit == 'lower'")
    assert len(changes) == 2
    np.testing.assert_allclose(found["alpha3"], changes - 0.025, atol=0.025)


@pytest.mark.slow
def test_a_change_between_the_lines_of_a_map_is_found():
    fit = jc.IPCW(propensity="x").fit(jc.simulate.equivalence_trial(250).data())
    grids = {"new": [0, 1e-5], "standard": [-0.3, 0.3]}
    curve = fit.sensitivity(alpha3=grids)
    margin = 3 * fit.se["difference"] + abs(fit.params["difference"])
    corners = curve.table.query("parameter == 'difference'")
    assert (corners["estimate"].abs() > margin).all() and fit.equivalence(margin).equivalent
    assert curve.tipping_point(margin=margin).differs


def test_it_says_what_was_searched(fit):
    found = fit.sensitivity(alpha3=[0, 0.01]).tipping_point()
    assert "same at all 17 points tried, with alpha3 from 0 to 0.01" in repr(found)
