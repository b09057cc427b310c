"""The regimes of a target trial, written in a plan."""

import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan
from validation.cases.target_trials import pair_study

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


@pytest.mark.slow
def test_two_treatments_run_from_a_file_into_the_report(tmp_path):
    study = pair_study(800, seed=1)
    frame = study.frame.assign(b=study.frame["b"].map({0: "none", 1: "some"}))
    frame.to_csv(tmp_path / "pair.csv", index=False)
    (tmp_path / "plan.toml").write_text("""
    format = 1
    data = { file = "pair.csv", id = "id", time = "time", treatment = ["a", "b"], outcome = "y" }
    [estimators.IPW]
    propensity = { a = "x", b = "x + a" }
    regime.both = { a = 1, b = "some" }
    regime.flare = { a.Rule = "cum(x) > 0", b.ModifiedRegime = "b" }
    """)
    results = jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out")
    direct = jc.IPW(propensity="x", regime=(1, 1)).fit(study.data())
    assert results.fits["IPW"].params["mean[both]"] == pytest.approx(direct.params["mean"])
    assert "propensity of b" in (tmp_path / "out" / "report.html").read_text()
