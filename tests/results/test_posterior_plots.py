"""What `plot_posterior` draws."""

import numpy as np
import numpyro.distributions as dist
import pytest
import xarray

import jaxcausal as jc
from jaxcausal.results.posteriors.posterior import arviz

pytestmark = pytest.mark.slow

ARMS = {"standard": 0.5, "low": 0.3, "high": 0.2}


@pytest.fixture(scope="module")
def fit():
    data = jc.simulate.equivalence_trial(300, stopping=ARMS).data()
    return jc.IPCW(propensity="C(time) + x").fit(data)


@pytest.fixture(scope="module")
def posterior(fit):
    priors = {"low": dist.Uniform(0, 0.03), "high": dist.Delta(0.01)}
    return fit.posterior(alpha3=priors, draws=200)


def panels(figure):
    figure.canvas.draw()
    return {
        ax.get_xlabel(): dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
        for ax in figure.axes
    }


def test_it_shows_each_comparison_and_each_prior_after_a_reload(posterior, tmp_path):
    jc.save_posterior(posterior, tmp_path / "draws.nc")
    found = panels(jc.plot_posterior(arviz().from_netcdf(tmp_path / "draws.nc"), 2, level=0.9))
    assert list(found) == ["difference[high]", "difference[low]", "alpha3[low]", "alpha3[high]"]
    low, summary = found["difference[low]"], jc.posterior_summary(posterior, 0.9)
    limits = summary.loc["difference[low]", ["lower", "upper"]].astype(float)
    np.testing.assert_allclose(low["90% interval"].get_xdata(), limits)
    assert low["no effect"].get_xdata()[0] == 0
    assert (low["margin"].get_x(), low["margin"].get_width()) == (-2, 4)
    heights, edges, _ = found["alpha3[low]"]["prior"].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1) and 0 <= edges[0] < edges[-1] <= 0.03
    assert found["alpha3[high]"]["posterior"].get_xdata()[0] == pytest.approx(0.01)


def test_it_reads_the_tree_of_arviz_1(posterior):
    tree = xarray.DataTree.from_dict({x: getattr(posterior, x) for x in ("posterior", "prior")})
    assert list(panels(jc.plot_posterior(tree))) == list(panels(jc.plot_posterior(posterior)))
    alone = xarray.DataTree.from_dict({"posterior": posterior.posterior})
    assert list(panels(jc.plot_posterior(alone))) == ["difference[high]", "difference[low]"]


def test_another_parameter_may_be_named(posterior):
    found = panels(jc.plot_posterior(posterior, parameter="mean[low]"))
    assert set(found["mean[low]"]) == {"posterior", "95% interval"}
    with pytest.raises(jc.SpecificationError, match="no parameter 'diference'"):
        jc.plot_posterior(posterior, parameter="diference")


def test_a_ratio_with_no_prior_has_one_panel_on_a_log_axis():
    frame = jc.simulate.equivalence_trial(300, periods=1).frame.eval("y = 1.0 * (y > 50)")
    fit = jc.ITT().fit(jc.Panel(frame, outcome="y", arm="arm", control="standard")).ratio()
    figure = jc.plot_posterior(fit.posterior(draws=100), 1.25)
    (drawn,) = panels(figure).values()
    assert figure.axes[0].get_xscale() == "log" and drawn["no effect"].get_xdata()[0] == 1
    assert drawn["margin"].get_x() == pytest.approx(0.8)


def test_a_fit_is_not_a_posterior(fit):
    with pytest.raises(jc.SpecificationError, match=r"result of fit\.posterior"):
        jc.plot_posterior(fit)
