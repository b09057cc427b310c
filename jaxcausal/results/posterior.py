"""Posterior draws as ArviZ data: `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x."""

from __future__ import annotations

import os
import tempfile
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcausal.columns import show
from jaxcausal.errors import SpecificationError, one_of
from jaxcausal.files.writing import replace_file
from jaxcausal.results import bootstrap, settings
from jaxcausal.results.estimates import main_parameter
from jaxcausal.results.inference import checked_count, checked_level, margins
from jaxcausal.results.labels import Label
from jaxcausal.results.priors import Prior

AXES = ("arm", "regime", "term")


def arviz() -> Any:
    """ArviZ. On import 0.23 announces its successor, and notes the day in its cache folder."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        try:
            import arviz
        except (OSError, RuntimeError):  # no folder can be written, or there is no home
            from unittest import mock

            with (
                tempfile.TemporaryDirectory() as folder,
                mock.patch("platformdirs.user_cache_dir", return_value=folder),
            ):
                import arviz

    return arviz


def prior_labels(prior: Prior) -> list[Label]:
    return [Label(at.name, at.term, at.arm) for at in prior.coordinates]


def _dataset(
    labels: Sequence[Label], draws: np.ndarray, axes: dict[str, list[str]], attrs: Mapping[str, Any]
) -> Any:
    """One variable per name. `axes` remembers each dimension's values across groups."""
    import xarray

    variables = {}
    for name in dict.fromkeys(label.name for label in labels):
        own = {i: label for i, label in enumerate(labels) if label.name == name}
        used = [axis for axis in AXES if any(getattr(x, axis) is not None for x in own.values())]
        keys = {
            i: [show(getattr(x, a)) if getattr(x, a) is not None else "all" for a in used]
            for i, x in own.items()
        }
        coords = {}
        for j, axis in enumerate(used):
            values = list(dict.fromkeys(key[j] for key in keys.values()))
            dimension = axis if axes.setdefault(axis, values) == values else f"{name}_{axis}"
            coords[dimension] = values
        array = np.full((*draws.shape[:2], *map(len, coords.values())), np.nan)
        for i, key in keys.items():
            position: Any = (
                values.index(k) for k, values in zip(key, coords.values(), strict=True)
            )
            array[:, :, *position] = draws[..., i]
        variables[name] = xarray.DataArray(array, coords, ("chain", "draw", *coords))
    index = {"chain": np.arange(draws.shape[0]), "draw": np.arange(draws.shape[1])}
    return xarray.Dataset(variables, index, dict(attrs))


def package(
    labels: Sequence[Label],
    draws: np.ndarray,
    prior: Prior,
    prior_draws: np.ndarray,
    attrs: Mapping[str, Any],
    sample_stats: Mapping[str, np.ndarray] | None = None,
) -> Any:
    """ArviZ data. `draws` are chains by draws by labels; `prior_draws`, draws by coordinates."""
    import xarray

    axes: dict[str, list[str]] = {}
    attrs = {"inference_library": "jaxcausal", **attrs}
    groups = {"posterior": _dataset(labels, draws, axes, attrs)}
    if prior.coordinates:
        groups["prior"] = _dataset(prior_labels(prior), prior_draws[None], axes, attrs)
    if sample_stats:
        stats = {name: (("chain", "draw"), np.asarray(x)) for name, x in sample_stats.items()}
        index = {name: groups["posterior"][name] for name in ("chain", "draw")}
        groups["sample_stats"] = xarray.Dataset(stats, index)
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def by_bootstrap(prior: Prior, draws: int, seed: int, progress: bool | None, better: str) -> Any:
    """Pair each prior draw with Dirichlet weights, and solve the estimator under both."""
    draws, seed = checked_count("draws", draws, 2), checked_count("seed", seed, 0)
    analysis, points = prior.analysis, prior.draw(draws, seed)
    chunks = analysis.subjects.sample.bootstrap(draws, seed, bayesian=True)
    assigned = settings.assign(analysis, prior.coordinates, points)
    values = bootstrap.resample(
        analysis, chunks, draws, "Posterior", progress, assigned, paired=True
    )[:, 0]
    solved = bootstrap.solved_rows(
        values, "posterior draws", "which cuts the prior down to the values that have one"
    )
    attrs = {"method": "bootstrap", "seed": seed, "failed": int((~solved).sum()), "better": better}
    joint = np.column_stack([values, points])[None, solved]
    return package([*analysis.labels, *prior_labels(prior)], joint, prior, points, attrs)


def posterior_draws(posterior: Any) -> pd.DataFrame:
    """The draws of all chains, with a column for each of the fit's labels."""
    if not hasattr(posterior, "posterior"):
        raise SpecificationError("Give the result of fit.posterior(...).")
    columns = {}
    for name, variable in posterior.posterior.data_vars.items():
        dimensions, values = variable.dims[2:], variable.to_numpy()
        for position in np.ndindex(values.shape[2:]):
            key = (str(variable[d].values[i]) for d, i in zip(dimensions, position, strict=True))
            inside = ", ".join(part for part in key if part != "all")
            columns[f"{name}[{inside}]" if inside else name] = values[:, :, *position].ravel()
    return pd.DataFrame(columns).dropna(axis=1, how="all")


def posterior_summary(posterior: Any, level: float = 0.95) -> pd.DataFrame:
    """Posterior means, standard deviations and equal-tailed intervals, under the fit's labels."""
    draws, tail = posterior_draws(posterior), (1 - checked_level(level)) / 2
    limits = {"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)}
    return pd.DataFrame({"mean": draws.mean(), "sd": draws.std(), **limits}).rename_axis(
        "parameter"
    )


def posterior_probabilities(
    posterior: Any, margin: Any = None, parameter: str | None = None, *, better: str | None = None
) -> pd.Series:
    """The posterior probability of benefit and, given a margin, of equivalence and non-inferiority.

    They concern `difference` unless another parameter is named. `better` says which direction of it
    is a benefit, by default as in `Fit.equivalence`.
    """
    draws = posterior_draws(posterior)
    name = main_parameter(list(draws), parameter)
    better = better or posterior.posterior.attrs.get("better", "higher")
    values, higher = draws[name], one_of("better", better, ("higher", "lower")) == "higher"
    result = {"benefit": (values > 0 if higher else values < 0).mean()}
    if margin is not None:
        low, high = margins(margin)
        result["equivalence"] = ((low < values) & (values < high)).mean()
        result["non_inferiority"] = (values > low if higher else values < high).mean()
    return pd.Series(result, name=name)


def save_posterior(posterior: Any, path: str | os.PathLike) -> None:
    """Write NetCDF that `arviz.from_netcdf` reads. The file appears whole or not at all."""
    posterior_draws(posterior)  # refuses anything but a posterior
    file = Path(path).expanduser()
    replace_file(file, lambda draft: posterior.to_netcdf(str(draft), engine="h5netcdf"))
