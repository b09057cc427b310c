import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.plans.check_plan import check_plan

ESTIMAND = {
    "treatment": "Drug <b>against</b> placebo.",
    "population": "Everyone.",
    "variable": "The last score.",
    "intercurrent_events": "Dropout: hypothetical.",
    "summary": "A difference in means.",
}
DATA = "format = 1\n[data]\nsimulate = { name = 'dropout_trial', n = 90 }\n"


def written(tmp_path, body, **estimand):
    stated = "".join(f"{key} = {text!r}\n" for key, text in estimand.items())
    (tmp_path / "plan.toml").write_text(DATA + ("[estimand]\n" + stated) * bool(stated) + body)
    return tmp_path / "plan.toml"


@pytest.mark.slow
def test_an_adjusted_fit_with_its_estimand_and_a_tipping_point_in_outcome_units(tmp_path):
    fit = jc.ITT(censoring="y", phi3=0.0).fit(jc.simulate.dropout_trial(90).data()).adjusted("base")
    null = fit.sensitivity(phi3={"drug": [0.1]}).table["estimate"].iloc[-1]
    body = "[estimators.ITT]\ncensoring = 'y'\nphi3 = 0.0\nadjusted = 'base'\n"
    body += f"sensitivity = {{ phi3.drug = [0, 0.2], outcome_units = true, null = {null} }}"
    results = jc.run_plan(written(tmp_path, body, **ESTIMAND), out=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert page.index("Drug &lt;b&gt;against") < page.index('id="subjects"')
    assert jc.load_results(tmp_path / "out").estimand == results.estimand == ESTIMAND

    pd.testing.assert_frame_equal(results.fits["ITT"].summary(), fit.summary())
    tipping = results["tipping_points"]
    implied = fit.sensitivity(phi3={"drug": [0, 0.2]}).outcome_units(tipping["value"])
    assert list(tipping["in_outcome_units"]) == pytest.approx(list(implied["difference"]))
    assert "leavers less stayers" in page


@pytest.mark.parametrize(
    ("body", "estimand", "words"),
    [
        ("", {"population": "Everyone."}, "lacks treatment, variable"),
        ("", ESTIMAND | {"endpoint": "y"}, "'endpoint' is not an attribute"),
        ("", ESTIMAND | {"summary": 3}, "summary must be text"),
        ("adjusted = 'y'", {}, "not known at baseline"),
        ("adjusted = true", {}, "a formula in quotes"),
        ("adjusted = 'I(base.sum())'", {}, "adjusted"),
    ],
)
def test_mistakes_are_found_before_any_fit(tmp_path, body, estimand, words):
    with pytest.raises(jc.SpecificationError, match=words):
        check_plan(written(tmp_path, f"[estimators.ITT]\ncensoring = 'y'\n{body}", **estimand))
