"""Reading, summarising and saving what `fit.posterior` returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxcausal.errors import SpecificationError
from jaxcausal.files.writing import replace_file
from jaxcausal.keywords import Better, Margin
from jaxcausal.results.equivalence import Criteria
from jaxcausal.results.intervals.inference import checked_level
from jaxcausal.results.meanings import (
    Meaning,
    benefit,
    controls,
    known_parameter,
    main_parameter,
)
from jaxcausal.results.posteriors.posterior import Posterior, recorded_meanings

if TYPE_CHECKING:
    import xarray


def posterior_draws(posterior: Posterior) -> pd.DataFrame:
    """The draws of all chains, with a column for each of the fit's labels."""
    if not hasattr(getattr(posterior, "posterior", None), "data_vars"):
        raise SpecificationError("Give the result of fit.posterior(...).")
    return _by_label(posterior.posterior)


def prior_draws(posterior: Posterior) -> pd.DataFrame:
    """Those of the sensitivity parameters' prior. It has no columns if none was given."""
    return _by_label(posterior.prior) if hasattr(posterior, "prior") else pd.DataFrame()


def _by_label(group: xarray.Dataset) -> pd.DataFrame:
    columns = {}
    for name, variable in group.data_vars.items():
        dimensions, values = variable.dims[2:], variable.to_numpy()
        for position in np.ndindex(values.shape[2:]):
            key = (str(variable[d].values[i]) for d, i in zip(dimensions, position, strict=True))
            inside = ", ".join(part for part in key if part != "all")
            columns[f"{name}[{inside}]" if inside else name] = values[:, :, *position].ravel()
    return pd.DataFrame(columns).dropna(axis=1, how="all")


def posterior_summary(posterior: Posterior, level: float = 0.95) -> pd.DataFrame:
    """Posterior means, standard deviations and equal-tailed intervals, under the fit's labels.

    Example:
        >>> import numpyro.distributions as dist
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> posterior = fit.posterior(alpha3=dist.Normal(0, 0.02), draws=200)
        >>> jc.posterior_summary(posterior).index.tolist()
        ['mean[new]', 'mean[standard]', 'difference', 'alpha3']
    """
    draws, tail = posterior_draws(posterior), (1 - checked_level(level)) / 2
    limits = {"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **limits}).rename_axis(
        "parameter"
    )


def posterior_probabilities(
    posterior: Posterior,
    margin: Margin | None = None,
    parameter: str | None = None,
    *,
    non_inferiority: float | None = None,
    better: Better | None = None,
) -> pd.Series:
    """The posterior probability of benefit and, given a margin, of equivalence and non-inferiority.

    They concern `difference` unless another parameter is named. As in `Fit.equivalence`, benefit
    and non-inferiority need the data's control, and `better` here or on the data. Without those a
    symmetric margin still gives equivalence, and the others are blank. `non_inferiority` in place
    of `margin`, or a margin with one limit, leaves equivalence blank. The heading of the index says
    what is compared, and what is lacking.

    Example:
        >>> import numpyro.distributions as dist
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> posterior = fit.posterior(alpha3=dist.Normal(0, 0.02), draws=200)
        >>> jc.posterior_probabilities(posterior, margin=2).index.tolist()
        ['benefit', 'equivalence', 'non_inferiority']
    """
    draws = posterior_draws(posterior)
    meanings = recorded_meanings(posterior, draws)
    name = main_parameter(meanings) if parameter is None else known_parameter(draws, parameter)
    meaning, values = meanings.get(name, Meaning("other", None)), draws[name]
    rule = Criteria(margin, non_inferiority, better=better).rule(name, meaning)
    better = benefit(name, meaning, better) if rule is None else rule.better

    def beyond(low: float, high: float) -> float:
        if better is None or np.isnan(low):
            return np.nan
        return (values > low if better == "higher" else values < high).mean()

    result, heading = {"benefit": beyond(meaning.null, meaning.null)}, controls(meanings, [name])
    if rule is not None:
        inside = values.between(*rule.margin, inclusive="neither").mean()
        result["equivalence"] = inside if rule.two_sided else np.nan
        result["non_inferiority"] = beyond(*rule.margin)
        heading += filter(None, [rule.lacking])
    return pd.Series(result, name=name).rename_axis(" ".join(heading) or None)


def save_posterior(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write NetCDF that `arviz.from_netcdf` reads. The file appears whole or not at all.

    Example:
        >>> import numpyro.distributions as dist
        >>> data = jc.simulate.equivalence_trial(500).data()  # the true difference is 0
        >>> fit = jc.IPCW(propensity="C(time) + x").fit(data)
        >>> posterior = fit.posterior(alpha3=dist.Normal(0, 0.02), draws=200)
        >>> jc.save_posterior(posterior, "posterior.nc")
    """
    posterior_draws(posterior)  # refuses anything but a posterior
    file = Path(path).expanduser()
    replace_file(file, lambda draft: posterior.to_netcdf(str(draft), engine="h5netcdf"))
