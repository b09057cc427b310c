"""Posterior draws as ArviZ data: `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x."""

from __future__ import annotations

import dataclasses
import json
import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import has_learner
from jaxcausal.analysis.labels import Label
from jaxcausal.columns import show
from jaxcausal.results.intervals import bootstrap
from jaxcausal.results.intervals.inference import checked_count, checked_draws
from jaxcausal.results.meanings import Meaning, Meanings, from_name
from jaxcausal.results.posteriors.linearised import linearised_draws
from jaxcausal.results.posteriors.priors import Prior
from jaxcausal.results.posteriors.widening import Widening
from jaxcausal.shared_state import own_filters

if TYPE_CHECKING:
    import xarray

AXES = ("arm", "regime", "term")


class Posterior(Protocol):
    """What `fit.posterior` returns, in either version of ArviZ."""

    @property
    def posterior(self) -> xarray.Dataset: ...

    @property
    def prior(self) -> xarray.Dataset: ...

    @property
    def sample_stats(self) -> xarray.Dataset: ...

    def to_netcdf(self, filename: str, /, *, engine: str) -> object: ...


def arviz() -> Any:
    """ArviZ. On import 0.23 announces its successor, and notes the day in its cache folder."""
    with own_filters():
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
    return [at.label for at in prior.coordinates]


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


def by_bootstrap(
    prior: Prior, draws: int, seed: int, progress: bool | None, widening: Widening | None
) -> Posterior:
    """Pair each prior draw with Dirichlet weights, and solve the estimator under both.

    A learner cannot be trained again, so there the weights act through the influence function.
    """
    draws, seed = checked_draws(draws), checked_count("seed", seed, 0)
    analysis, points = prior.analysis, prior.draw(draws, seed)
    chunks = analysis.subjects.sample.bootstrap(draws, seed, bayesian=True)
    if has_learner(analysis.parts):
        method = "influence function"
        values, centres = linearised_draws(analysis, prior.coordinates, points, chunks, progress)
    else:
        method, values = "bootstrap", _paired(prior, chunks, points, progress)
        centres = values if widening is None else _centres(prior, points, seed, progress)
    if widening is not None:
        values = widening.applied(values, centres, seed)
    solved = bootstrap.solved_rows(
        values, "posterior draws", "which cuts the prior down to the values that have one"
    )
    attrs = {"method": method, "seed": seed, "failed": int((~solved).sum())}
    joint = np.column_stack([values, points])[None, solved]
    return package([*analysis.labels, *prior_labels(prior)], joint, prior, points, attrs)


def _paired(
    prior: Prior, chunks: Iterable[np.ndarray], points: np.ndarray, progress: bool | None
) -> np.ndarray:
    """The estimates under each row of weights, at the prior draw in the same row of `points`."""
    assigned = settings.assign(prior.analysis, prior.coordinates, points)
    return bootstrap.resample(
        prior.analysis, chunks, len(points), "Posterior", progress, assigned, paired=True
    )[:, 0]


def _centres(prior: Prior, points: np.ndarray, seed: int, progress: bool | None) -> np.ndarray:
    """The estimates at each prior draw, with no sampling error."""
    if not prior.coordinates:
        return prior.analysis.solved()[0]
    chunks = prior.analysis.subjects.sample.bootstrap(len(points), seed)
    return _paired(prior, map(np.ones_like, chunks), points, progress)


def record_meanings(posterior: Posterior, meanings: Meanings) -> None:
    """Keep what the parameters mean among the attributes, which are saved with the draws."""
    fields = {name: dataclasses.asdict(meaning) for name, meaning in meanings.items()}
    posterior.posterior.attrs.update(meanings=json.dumps(fields))


def recorded_meanings(posterior: Posterior, names: Iterable[str]) -> Meanings:
    """What `record_meanings` kept. Of a posterior without them, what the `names` say."""
    attrs = posterior.posterior.attrs
    if "meanings" not in attrs:
        return {name: from_name(name, None) for name in names}
    assumed = {"better": None} if "better" in attrs else {}  # by a release that did not ask
    return {name: Meaning(**x | assumed) for name, x in json.loads(attrs["meanings"]).items()}
