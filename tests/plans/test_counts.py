import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

DATA = "[data]\nsimulate = { name = 'exacerbation_trial', n = 100, periods = 3 }\n"
BOTH = "[estimators.ITT]\ncensoring = '1'\n[estimators.NegativeBinomial]\n"


def written(tmp_path, text):
    (tmp_path / "plan.toml").write_text(f"format = 1\n{text}")
    return tmp_path / "plan.toml"


@pytest.mark.slow
def test_counts_and_rates_reach_the_report(tmp_path):
    keys = "censoring = '1'\nat = 2\nrate = true\nrate_ratio = true\n"
    plan = f"parameter = 'ratio'\n{DATA}[estimators.NegativeBinomial]\n[estimators.ITT]\n{keys}"
    results = jc.run_plan(written(tmp_path, plan), out=tmp_path / "out")
    study = jc.simulate.exacerbation_trial(100, periods=3)
    fit = jc.ITT(censoring="1").fit(study.data())
    found = results["over_time"].set_index(["result", "parameter"])["estimate"].sort_index()
    rate = "Rate of events while alive, to time 3"
    assert found["Count through time 2", "difference"] == fit.at(2).params["difference"]
    assert found[rate, "ratio"] == pytest.approx(fit.rate().ratio().params["ratio"])
    assert found.xs("rate_ratio", level=1).item() == fit.rate_ratio().params["rate_ratio"]
    totals = study.frame.groupby(["arm", "id"])["y"].sum()
    subjects = results["subjects"].set_index("arm")
    assert subjects["events"].to_dict() == totals.groupby("arm").sum().to_dict()
    assert subjects["with_events"].to_dict() == (totals > 0).groupby("arm").sum().to_dict()
    assert "The events recur" in (tmp_path / "out" / "report.html").read_text("utf-8")

    rates = results.fits["NegativeBinomial"]
    with pytest.raises(jc.SpecificationError, match="different units"):
        jc.compare([fit, rates])
    assert jc.compare([fit, rates], parameter="ratio").table["estimate"].tolist() == [
        x.ratio().params["ratio"] for x in (fit, rates)
    ]


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ("equivalence.margin = 1\n" + DATA + BOTH, 'different units.*parameter = "ratio"'),
        (
            DATA + "[estimators.ITT]\ncensoring = '1'\nhazard_ratio = true",
            "use rate and rate_ratio",
        ),
        (DATA + "[estimators.NegativeBinomial]\nrate = true", "takes no rate"),
        ("[data]\nsimulate = 'event_study'\n[estimators.ITT]\nrate = 2", "events that recur"),
        ("[data]\ndataset = 'survival::cdg'\n" + BOTH, "Did you mean 'survival::cgd'"),
        ("[data]\ndataset = 'cgd'\n" + BOTH, "as in .survival::cgd"),
    ],
)
def test_mistakes_are_found_before_any_fit(tmp_path, plan, words):
    with pytest.raises(jc.SpecificationError, match=words):
        check_plan(written(tmp_path, plan))
