"""The trial of Robins's (1998) introduction, from simulated data to a posterior."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxcausal as jc
from jaxcausal.files.writing import replace_file

MARGIN = 2.0


def run(out: Path) -> None:
    """Print every estimator beside the truth, and write the alpha3 plot to the folder `out`."""
    study = jc.simulate.equivalence_trial(4000)
    print(
        "A simulated trial of two equally good drugs, with 4,000 subjects on each. Half of those\n"
        "on the standard drug stop it and a fifth of those on the new one, more often when their\n"
        "marker x is low. Each period off therapy costs 4 points.\n",
        flush=True,
    )
    staying, marker, history = "C(time) + x", {"x": "lag(x)"}, "x + cum(x)"
    simulated = {"x": jc.Regression("lag(x) + lag(cum(x))", per_period=True)}
    estimators: dict[str, Any] = {
        "Intention to treat": jc.ITT(),
        "Per protocol": jc.PerProtocol(),
        "IPCW": jc.IPCW(propensity=staying),
        "Iterated expectations": jc.ICE(outcome=history),
        "G-formula": jc.GFormula(covariates=simulated, outcome=history),
        "Mean model (SNMM)": jc.SNMM(propensity=staying),
        "Distribution model (SNDM)": jc.SNDM(propensity=staying),
        "Likelihood, beta_mar": jc.MarginalLikelihood(covariates=marker),
        "Likelihood, beta*_mar": jc.MarginalLikelihood(covariates=marker, blip="1"),
        "Likelihood (17)": jc.MarginalLikelihood(covariates=marker, blip="1", propensity=staying),
    }
    data, means = study.data(), ["mean[new]", "mean[standard]", "difference"]
    fits = {name: estimator.fit(data) for name, estimator in estimators.items()}
    rows = {"Truth": [*study.truth[means], "", ""]}
    for name, fit in fits.items():
        low, high = fit.conf_int().loc["difference"]
        verdict = "shown" if fit.equivalence(MARGIN).equivalent else "not shown"
        rows[name] = [*fit.params[means], f"({low:5.2f}, {high:5.2f})", verdict]
    columns = [*means, "95% interval", f"equivalent within {MARGIN:g}"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
    print(table.to_string(float_format="{:.2f}".format), flush=True)

    import matplotlib.figure  # these two are slow to load, and the table need not wait for them
    import numpyro.distributions as dist

    print(
        "\nThe corrected estimates assume that x explains who stops. alpha3 is how far that\n"
        "fails: the log odds ratio of staying on therapy, per point of the on-therapy outcome."
    )
    fit = fits["Distribution model (SNDM)"]
    curve = fit.sensitivity(alpha3=np.linspace(-0.1, 0.1, 11))
    print(curve.tipping_point(margin=MARGIN))
    figure = matplotlib.figure.Figure(figsize=(6.4, 4.2), layout="constrained")
    curve.plot(margin=MARGIN, ax=figure.subplots())
    path = out / "alpha3.png"
    replace_file(path, lambda draft: figure.savefig(draft, dpi=150))
    print(f"The curve is in {path}.\n", flush=True)

    posterior = fit.posterior(alpha3=dist.Normal(0, 0.02))
    print("Posterior, with a Normal(0, 0.02) prior on alpha3:")
    summary = jc.posterior_summary(posterior).loc[[*means, "alpha3"]].rename_axis(None)
    print(summary.to_string(float_format="{:.3f}".format))
    chance = jc.posterior_probabilities(posterior, MARGIN)["equivalence"]
    print(f"Posterior probability of equivalence within {MARGIN:g}: {chance:.2f}")
