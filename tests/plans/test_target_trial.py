"""The regimes of a target trial, written in a plan."""

import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

START = """
format = 1
[data]
simulate = { name = "threshold_cohort", n = 1500, periods = 5, loss = 0.15, seed = 1 }
[estimators.IPW]
propensity = "cd4"
censoring = "cd4"
"""


def written(tmp_path, lines):
    (tmp_path / "plan.toml").write_text(START + lines)
    return tmp_path / "plan.toml"


def test_each_value_names_a_regime(tmp_path):
    lines = """
    regime.usual.ModifiedRegime = "a"
    regime.Each = { m = [2, 3], regime.GracePeriod = { periods = "{m}", when = "cd4 < {m} * 200" } }
    regime.soon.GracePeriod = 2
    """
    assert check_plan(written(tmp_path, lines)).estimators["IPW"].regime == {
        "usual": jc.ModifiedRegime("a"),
        "2": jc.GracePeriod(2, when="cd4 < 2 * 200"),
        "3": jc.GracePeriod(3, when="cd4 < 3 * 200"),
        "soon": jc.GracePeriod(2),
    }


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("regime.Each = { x = [1, 2] }", "Each needs"),
        ("regime.Each = { x = [1, 2], regime.GracePeriod.when = 'cd4 < x' }", "never uses"),
        ("regime.Each = { x = [1, 1], regime.GracePeriod.when = 'cd4 < {x}' }", "same name"),
        ("regime.GracePeriod.when = 'cd4.to_numpy() < 3'", "not allowed in a plan"),
        ("regime.ModifiedRegime = 'a.clip(0, 1)'", "not allowed in a plan"),
        ("regime.GracePeriod.when = 'cd8 < 3'", "Did you mean 'cd4'"),
    ],
)
def test_mistakes_are_found_before_anything_is_fitted(tmp_path, lines, message):
    with pytest.raises(jc.DataError, match=message):
        check_plan(written(tmp_path, lines))


@pytest.mark.slow
def test_the_report_plots_many_regimes_in_place_of_their_curves(tmp_path):
    lines = "regime.Each = { x.linspace = [400, 540, 8], regime.GracePeriod.when = 'cd4 < {x}' }"
    results = jc.run_plan(written(tmp_path, lines), out=tmp_path / "out")
    assert "curves" not in results.tables
    assert "Estimates by regime" in (tmp_path / "out" / "report.html").read_text()
