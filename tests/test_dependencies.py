"""One use of each library that jaxcausal needs, beyond those that tests/files covers.

`make test-lowest` runs these on the installed wheel, so they import no development tool but pytest.
"""

import docx
import numpy as np
import pandas as pd
import pytest

import jaxcausal as jc
from jaxcausal.results.posteriors.posterior import arviz

STUDY = jc.simulate.equivalence_trial(200, periods=2, seed=1)
PLAN = """format = 1
[data]
simulate = { name = "equivalence_trial", n = 200, periods = 2, seed = 1 }
[equivalence]
margin = 3
[estimators.IPCW]
propensity = "x"
sensitivity.alpha3 = [-0.02, 0, 0.02]
posterior = { draws = 20, alpha3.Normal = { loc = 0, scale = 0.01 } }
"""


def test_every_public_name_imports():
    assert all(getattr(jc, name) is not None for name in jc.__all__)


def test_a_factor_of_computed_labels():
    """formulaic 1.1 joins the labels of neighbouring rows, and so makes other levels."""
    frame = STUDY.frame.assign(high=STUDY.frame.x > 0)
    data = jc.Panel(frame, **STUDY.roles)
    computed = jc.IPCW(propensity="C(np.where(x > 0, 'a', 'b'))").fit(data)
    pd.testing.assert_series_equal(computed.params, jc.IPCW(propensity="high").fit(data).params)


def test_a_plan_runs_to_a_report_that_can_be_opened(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN)
    results = jc.run_plan(tmp_path / "plan.toml", out=tmp_path / "out")
    assert results.complete
    assert "image/svg" in (tmp_path / "out" / "report.html").read_text("utf-8")
    document = docx.Document(tmp_path / "out" / "report.docx")
    assert document.tables
    assert document.inline_shapes
    saved = jc.load_results(tmp_path / "out")
    np.testing.assert_array_equal(saved["estimates"]["se"], results["estimates"]["se"])
    assert r"IPCW & difference & " in jc.to_latex(saved["estimates"])
    draws = arviz().from_netcdf(tmp_path / "out" / "posterior-ipcw.nc")
    assert jc.posterior_summary(draws).equals(jc.posterior_summary(results.posteriors["IPCW"]))


@pytest.mark.filterwarnings("ignore::jaxcausal.ConvergenceWarning")  # the chain is short
def test_nuts_agrees_with_the_likelihood():
    fit = jc.MarginalLikelihood(covariates={"x": "lag(x)"}).fit(STUDY.data())
    draws = fit.posterior(method="nuts", chains=1, warmup=100, draws=100, progress=True)
    mean = jc.posterior_summary(draws).loc["difference", "mean"]
    assert abs(mean - fit.params["difference"]) < fit.se["difference"]
