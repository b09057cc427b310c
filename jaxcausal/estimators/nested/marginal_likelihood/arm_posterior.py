"""One arm's posterior: its priors, and coordinates in which it is close to a standard normal."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from jaxcausal.analysis.analysis import Part, require_solved
from jaxcausal.analysis.labels import Label
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.columns import show
from jaxcausal.engine.arrays import Array, Arrays, static
from jaxcausal.engine.compilation import compiled
from jaxcausal.errors import SpecificationError, nearest
from jaxcausal.estimators.nested.marginal_likelihood.model import (
    LikelihoodModel,
    LikelihoodParameters,
)
from jaxcausal.estimators.nested.marginal_likelihood.nested_fits import parameter_names

# By model or by arm: one prior for all its terms, or a dict of them.
Priors: TypeAlias = Mapping[Any, "Distribution | Priors"]

WIDTH = 10.0  # of the default priors, on the scale on which each parameter is of order 1
LOG_DF = (np.log(10.0), 1.0)  # the mean and standard deviation of a t law's default prior
SensitivitySizes = tuple[
    tuple[str, int], ...
]  # the names and lengths of the sensitivity parameters


class LogPosterior(Arrays):
    """The log posterior in z, where theta = centre + drift (s - anchor) + factor z.

    The vector s holds the sensitivity parameters, and the drift is how the maximum moves with them.
    """

    model: LikelihoodModel
    real: Array
    sizes: SensitivitySizes = static()
    source: Array  # the prior's coordinate for each element of s, or -1 if it is fixed
    anchor: Array
    centre: Array
    drift: Array
    factor: Array
    prior_mean: Array
    prior_root: Array  # the default prior is a standard normal in prior_root (theta - prior_mean)

    def place(self, z: Array, point: Array) -> tuple[Array, Array]:
        """theta and s."""
        s = jnp.where(self.source < 0, self.anchor, jnp.append(point, 0.0)[self.source])
        return self.centre + self.drift @ (s - self.anchor) + self.factor @ z, s

    def log_density(self, theta: Array, s: Array) -> Array:
        subjects = self.model.contributions(_unpack(self.model, self.sizes, theta, s))
        standard = self.prior_root @ (theta - self.prior_mean)
        return self.real @ subjects.log_likelihood - standard @ standard / 2

    def targets(self, theta: Array, s: Array, key: Array) -> Array:
        """The baseline covariates, which have no law, get Bayesian-bootstrap weights."""
        weights = self.real
        if self.model.outcome.design.size > 1:
            weights *= jax.random.exponential(key, weights.shape)
        parameters = _unpack(self.model, self.sizes, theta, s)
        return self.model.targets(parameters, weights / weights.sum())


def _unpack(
    model: LikelihoodModel, sizes: SensitivitySizes, theta: Array, s: Array
) -> LikelihoodParameters:
    ends = np.cumsum([size for _, size in sizes], dtype=int)
    values = {name: s[end - size : end] for (name, size), end in zip(sizes, ends, strict=True)}
    return model.unpack(theta, values)


class _ExpansionPoint(Arrays):
    model: LikelihoodModel
    real: Array
    sizes: SensitivitySizes = static()
    theta: Array
    s: Array


def _linearised(about: _ExpansionPoint) -> tuple[Any, ...]:
    """The prepared model, the scores' slopes in s, and the user's parameters with their slopes."""
    uniform, sizes = about.real / about.real.sum(), about.sizes
    model = about.model.prepared(uniform, uniform)

    def total(theta: Array, s: Array) -> Array:
        return about.real @ model.contributions(_unpack(model, sizes, theta, s)).log_likelihood

    def reported(theta: Array, s: Array) -> Array:
        parameters = _unpack(model, sizes, theta, s)
        others = [values for values, _ in model.reported(parameters).values()]
        return jnp.concatenate([model.targets(parameters, uniform)[1:], *others])

    at = (about.theta, about.s)
    return (
        model,
        jax.jacfwd(jax.grad(total, (0, 1)), 1)(*at),
        reported(*at),
        jax.jacfwd(reported, (0, 1))(*at),
    )


def _default_prior(model: LikelihoodModel, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations. Those of linear coefficients grow with their estimates."""
    normal = [factor.normal for factor in model.factors] * 2
    linear = np.repeat([*normal, model.outcome.atoms is None, True, False], model.sizes)
    mean, sd = np.zeros(theta.size), WIDTH * np.where(linear, np.maximum(np.abs(theta), 1), 1)
    if model.outcome.family == "t":
        last = sum(model.sizes[:-2]) - 1
        mean[last], sd[last] = LOG_DF
    return mean, sd


def _labels(part: Part) -> tuple[list[Label], np.ndarray]:
    """Those of the user's parameters, and which of them are held as logs."""
    labels = [label._replace(arm=part.arm) for label in part.labels[1:]]
    logged, models = [False] * len(labels), (part.model.outcome, *part.model.factors)
    for model, (name, terms) in zip(models, parameter_names(part).items(), strict=True):
        labels += [Label(name, term, part.arm) for term in terms]
        logged += [i >= len(terms) - model.logged for i in range(len(terms))]
    return labels, np.array(logged)


def _chosen(part: Part, labels: list[Label], priors: Priors, arms: Sequence[Any]) -> dict[int, Any]:
    """The user's priors for this arm, by position among the labels."""
    if not isinstance(priors, Mapping):
        raise SpecificationError("priors must be a dict, such as {'psi': dist.Normal(0, 5)}.")
    chosen: dict[int, Any] = {}
    for name, given in priors.items():
        if show(name) in (show(arm) for arm in arms if arm is not None):
            chosen |= _chosen(part, labels, given, ()) if show(name) == show(part.arm) else {}
            continue
        if name == "mean":
            outcome = part.model.outcome
            if outcome.design.size > 1 or outcome.family not in ("normal", "t"):
                raise SpecificationError(
                    "Here `mean` is a function of several parameters. Give priors for those of "
                    "the outcome model instead; fit.nuisance['outcome'] lists them."
                )
            name, given = "outcome", {"Intercept": given}
        terms = {x.term: i for i, x in enumerate(labels) if x.name == name and x.term != ""}
        if not terms:
            known = ["mean", *(label.name for label in labels)]
            raise SpecificationError(
                f"priors names {name!r}, which is no model. {nearest(name, known)}"
            )
        for term, law in (
            given if isinstance(given, Mapping) else dict.fromkeys(terms, given)
        ).items():
            if term not in terms:
                raise SpecificationError(f"{name} has no term {term!r}. {nearest(term, terms)}")
            if not isinstance(law, Distribution) or law.shape() or law.support.is_discrete:
                raise SpecificationError(
                    f"The prior for {labels[terms[term]]} must be a continuous NumPyro "
                    f"distribution of one number, not {law!r}."
                )
            chosen[terms[term]] = law
    return chosen


def location_and_spread(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A normal law's mean and standard deviation, from quantiles, which every law has."""
    low, middle, high = np.quantile(draws, [0.1587, 0.5, 0.8413], axis=0)
    return middle, (high - low) / 2


@dataclasses.dataclass(frozen=True)
class ArmPosterior:
    """A `LogPosterior`, and the user's parameters as an affine function of theta and s."""

    density: LogPosterior
    labels: list[Label]
    logged: np.ndarray
    offset: np.ndarray
    slopes: tuple[np.ndarray, np.ndarray]
    priors: dict[int, Any]
    information: np.ndarray  # that the likelihood has about the prior's coordinates

    def reported(self, theta: Array, s: Array, rows: Any = slice(None)) -> Array:
        return self.offset[rows] + theta @ self.slopes[0][rows].T + s @ self.slopes[1][rows].T

    def log_prior(self, theta: Array, s: Array) -> Array:
        """Of the parameters whose priors the user gave."""
        total = jnp.zeros(())
        for i, law in self.priors.items():
            value = self.reported(theta, s, [i])[0]
            value, log_slope = (jnp.exp(value), value) if self.logged[i] else (value, 0.0)
            total += jnp.where(law.support(value), law.log_prob(value) + log_slope, -jnp.inf)
        return total

    @classmethod
    def of(
        cls,
        part: Part,
        coordinates: Sequence[Coordinate],
        point: np.ndarray,
        priors: Priors,
        arms: Sequence[Any],
    ) -> ArmPosterior:
        """Expanded about the maximum of the likelihood at `point`, the middle of the prior."""
        labels, logged = _labels(part)
        chosen = _chosen(part, labels, priors, arms)
        sources = {name: np.full(len(value), -1) for name, value in part.settings.items()}
        for i, coordinate in enumerate(coordinates):
            for position in coordinate.positions(part):
                sources[coordinate.name][position] = i
        padded = np.append(point, 0.0)
        values = {k: np.where(v < 0, part.settings[k], padded[v]) for k, v in sources.items()}
        solution = part.problem.solve(values)
        require_solved(solution, part.setup, f"{part.place} at the middle of the prior")
        root, sizes = solution.roots["likelihood"], tuple((k, len(v)) for k, v in values.items())
        theta, s = root.value, np.concatenate([np.zeros(0), *values.values()])
        real = 1.0 * (part.problem.sampling > 0)
        about = _ExpansionPoint(model=part.model, real=real, sizes=sizes, theta=theta, s=s)
        model, *rest = compiled(_linearised, True)(about)
        (cross, curvature), reported, slopes = jax.tree.map(part.problem.devices.get, rest)

        mean, sd = _default_prior(part.model, theta)
        rows = slopes[0][list(chosen)]
        # A prior that the user gives replaces the default's marginal law of that parameter.
        basis = np.linalg.qr((rows * sd).T)[0]
        prior_root = (np.eye(theta.size) - basis @ basis.T) / sd
        precision = prior_root.T @ prior_root
        gradient = precision @ (mean - theta)
        for row, (i, law) in zip(rows, chosen.items(), strict=True):
            draws = np.asarray(law.sample(jax.random.PRNGKey(0), (1000,)), float)
            middle, spread = location_and_spread(np.log(draws[draws > 0]) if logged[i] else draws)
            precision += np.outer(row, row) / spread**2
            gradient += row * (middle - reported[i]) / spread**2
        information = -len(part.members) * np.linalg.inv(root.inverse)
        covariance = np.linalg.inv((information + information.T) / 2 + precision)
        density = LogPosterior(
            model=model,
            real=real,
            sizes=sizes,
            source=np.concatenate([np.zeros(0, int), *sources.values()]),
            anchor=s,
            centre=theta + covariance @ gradient,
            drift=covariance @ cross,
            factor=np.linalg.cholesky((covariance + covariance.T) / 2),
            prior_mean=mean,
            prior_root=prior_root,
        )
        offset = reported - slopes[0] @ theta - slopes[1] @ s
        picks = 1.0 * (density.source[:, None] == np.arange(len(point)))
        about_s = -(curvature + cross.T @ density.drift)
        return cls(density, labels, logged, offset, slopes, chosen, picks.T @ about_s @ picks)
