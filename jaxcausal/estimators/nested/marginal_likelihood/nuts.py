"""The No-U-Turn sampler on the full likelihood of all arms, with their joint prior."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro import diagnostics, handlers
from numpyro.distributions import biject_to
from numpyro.infer.hmc import hmc
from numpyro.infer.util import constrain_fn, potential_energy

from jaxcausal import limits
from jaxcausal.analysis.labels import Label
from jaxcausal.engine.arrays import Array
from jaxcausal.engine.compilation import compiled
from jaxcausal.engine.progress import progress_bar
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import (
    ConvergenceWarning,
    IdentificationWarning,
    JaxCausalWarning,
    SpecificationError,
    checked_keywords,
    warn,
)
from jaxcausal.estimators.nested.marginal_likelihood.arm_posterior import (
    ArmPosterior,
    LogPosterior,
    Priors,
    location_and_spread,
)
from jaxcausal.results.intervals.inference import checked_count, checked_draws
from jaxcausal.results.posteriors.posterior import package, prior_labels
from jaxcausal.results.posteriors.priors import Prior
from jaxcausal.sensitivity_parameters import ALPHA3
from jaxcausal.wording import counted

FEW_EFFECTIVE = 400
LARGEST_R_HAT = 1.01
DENSE_UP_TO = 50  # parameters; a short warm-up cannot estimate a larger mass matrix
DENSE_WARMUP = 10  # draws for each parameter. From fewer, that matrix is close to singular.
PRIOR_DRAWS = 4000
MOST_CHAINS = 100


@dataclasses.dataclass(frozen=True)
class _SensitivityPrior:
    """The prior's sites as one vector on the whole line, centred and scaled by the prior."""

    prior: Prior
    unravel: Callable[[Array], dict[str, Array]]
    centre: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, prior: Prior, information: np.ndarray) -> _SensitivityPrior:
        """`information` is the likelihood's, which narrows the scale of a wide prior."""

        def draw(key: Array) -> dict[str, Array]:
            trace = handlers.trace(handlers.seed(prior.sample, key)).get_trace()
            sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
            if any(site["fn"].support.is_discrete for site in sites.values()):
                raise SpecificationError("method='nuts' needs continuous priors. Use the default.")
            return {k: biject_to(x["fn"].support).inv(x["value"]) for k, x in sites.items()}

        keys = jax.random.split(jax.random.PRNGKey(0), 1000)
        shapes = jax.eval_shape(draw, keys[0])
        _, unravel = ravel_pytree({name: np.zeros(x.shape) for name, x in shapes.items()})
        draws = jax.jit(jax.vmap(lambda key: ravel_pytree(draw(key))[0]))(keys)
        centre, spread = location_and_spread(np.asarray(draws, float))
        if not (spread > 0).all():
            raise SpecificationError(
                "method='nuts' cannot sample a prior with no spread. Fix that value in the "
                "estimator instead."
            )
        if not centre.size:
            return cls(prior, unravel, centre, np.zeros((0, 0)))
        sensitivity = cls(prior, unravel, centre, np.diag(spread))
        slopes = np.asarray(jax.jit(jax.jacfwd(lambda x: sensitivity(x)[0]))(0 * centre))
        values, vectors = np.linalg.eigh(slopes.T @ information @ slopes)
        return cls(
            prior, unravel, centre, sensitivity.factor @ vectors / np.sqrt(1 + np.abs(values))
        )

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The sensitivity parameters, and the log prior density of `x`."""
        model, sites = self.prior.sample, self.unravel(self.centre + self.factor @ x)
        point = handlers.substitute(model, constrain_fn(model, (), {}, sites))()
        return point, -potential_energy(model, (), {}, sites)


def _sampler(
    sensitivity: _SensitivityPrior,
    arms: Sequence[ArmPosterior],
    warmup: int,
    draws: int,
    accept: float,
) -> Any:
    """A compiled function from a key and the arms' data to one chain."""
    sizes = [sensitivity.centre.size, *(len(arm.density.centre) for arm in arms)]

    def chain(key: Array, densities: list[LogPosterior]) -> dict[str, Any]:
        def placed(x: Array) -> tuple[Array, Array, list[tuple[Array, Array]]]:
            own, *rest = jnp.split(x, np.cumsum(sizes)[:-1])
            point, log_prior = sensitivity(own)
            return (
                point,
                log_prior,
                [d.place(z, point) for d, z in zip(densities, rest, strict=True)],
            )

        def potential(x: Array) -> Array:
            _, total, places = placed(x)
            for arm, density, place in zip(arms, densities, places, strict=True):
                total += density.log_density(*place) + arm.log_prior(*place)
            return -total

        def record(x: Array, key: Array) -> dict[str, Any]:
            point, _, places = placed(x)
            keys = jax.random.split(key, len(places))
            targets = [d.targets(*at, k) for d, at, k in zip(densities, places, keys, strict=True)]
            return {"point": point, "places": places, "targets": jnp.concatenate(targets)}

        def step(state: Any, _: None) -> tuple[Any, tuple[Array, dict[str, Array]]]:
            state = advance(state)
            return state, (state.z, _statistics(state))

        first, second, third = jax.random.split(key, 3)
        begin, advance = hmc(potential, algo="NUTS")
        state = begin(
            jax.random.uniform(first, (sum(sizes),), minval=-1, maxval=1),
            warmup,
            step_size=0.3,
            max_tree_depth=(6, 9),  # in the warm-up, and after it
            dense_mass=sum(sizes) <= min(DENSE_UP_TO, warmup / DENSE_WARMUP),
            target_accept_prob=accept,
            rng_key=second,
        )
        _, path = jax.lax.scan(step, state, length=warmup + draws)
        kept, statistics = jax.tree.map(lambda x: x[warmup:], path)
        records = jax.lax.map(lambda pair: record(*pair), (kept, jax.random.split(third, draws)))
        return {**records, "statistics": statistics}

    return compiled(chain, False)


def _statistics(state: Any) -> dict[str, Array]:
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "lp": -state.potential_energy,
        "n_steps": state.num_steps,
        "acceptance_rate": state.accept_prob,
        "step_size": state.adapt_state.step_size,
    }


def _chain_warnings(
    labels: Sequence[Label], draws: np.ndarray, diverging: np.ndarray
) -> Iterator[JaxCausalWarning]:
    if diverging.any():
        yield ConvergenceWarning(
            f"{diverging.sum()} of {diverging.size} NUTS transitions diverged, so the draws may "
            "miss part of the posterior. Raise target_accept= towards 1, or narrow the priors."
        )
    with np.errstate(all="ignore"):
        draws = (draws - draws.mean(axis=(0, 1))) / draws.std(axis=(0, 1))
        r_hat = np.nan_to_num(diagnostics.split_gelman_rubin(draws), nan=np.inf)
        effective = np.nan_to_num(diagnostics.effective_sample_size(draws))
    effective[effective < 0] = draws[..., 0].size  # the estimate for antithetic chains
    if r_hat.max() > LARGEST_R_HAT:
        yield ConvergenceWarning(
            f"The chains disagree: R-hat is {r_hat.max():.3f} for {labels[r_hat.argmax()]}, above "
            f"{LARGEST_R_HAT}. Raise draws= and warmup=."
        )
    if effective.min() < FEW_EFFECTIVE:
        yield ConvergenceWarning(
            f"{labels[effective.argmin()]} has only "
            f"{counted(np.rint(effective.min()), 'effective draw')}, fewer than {FEW_EFFECTIVE}. "
            "Raise draws=."
        )


def _update_warnings(
    prior: Prior, before: np.ndarray, after: np.ndarray
) -> Iterator[JaxCausalWarning]:
    moments = (*location_and_spread(before), *location_and_spread(np.concatenate(after)))
    for at, centre, spread, moved, left in zip(prior.coordinates, *moments, strict=True):
        if abs(moved - centre) > spread or left < spread / 2:
            yield IdentificationWarning(
                f"The posterior of {at} ({moved:.3g}, spread {left:.2g}) is far from its prior "
                f"({centre:.3g}, spread {spread:.2g}). Only the assumed parametric forms can have "
                "moved it (Robins 1998, 9.2). The default method keeps the prior."
            )


@checked_keywords
def posterior(
    prior: Prior,
    *,
    draws: int,
    seed: int,
    progress: bool | None,
    chains: int = 4,
    warmup: int = 500,
    target_accept: float = 0.85,
    priors: Priors | None = None,
    nuisance: bool = False,
) -> Any:
    """ArviZ data with `draws` from each chain. With `nuisance`, every parameter is a variable."""
    draws, seed = checked_draws(draws, 4), checked_count("seed", seed, 0)
    chains, warmup = checked_count("chains", chains, 1), checked_count("warmup", warmup, 1)
    limits.require_at_most(chains, MOST_CHAINS, "chains", "Give fewer in chains=.")
    remedy = "They count draws= and warmup=, in every chain."
    limits.require_at_most(chains * (draws + warmup), limits.DRAWS, "draws", remedy)
    if not (isinstance(target_accept, float) and 0 < target_accept < 1):
        raise SpecificationError(f"target_accept={target_accept!r} must lie between 0 and 1.")
    analysis, before = prior.analysis, prior.draw(PRIOR_DRAWS, seed)
    middle, get = np.median(before, axis=0), analysis.parts[0].problem.devices.get
    with computing(), progress_bar(chains, "NUTS chains", progress) as bar:
        given, names = {} if priors is None else priors, analysis.subjects.arms
        arms = [
            ArmPosterior.of(part, prior.coordinates, middle, given, names)
            for part in analysis.parts
        ]
        sensitivity = _SensitivityPrior.of(prior, np.sum([arm.information for arm in arms], axis=0))
        sample, runs = _sampler(sensitivity, arms, warmup, draws, target_accept), []
        for key in jax.random.split(jax.random.PRNGKey(seed), chains):
            runs.append(jax.tree.map(get, sample(key, [arm.density for arm in arms])))
            bar.update()
    result = jax.tree.map(lambda *values: np.stack(values), *runs)
    statistics = result["statistics"]
    if not np.isfinite(statistics["lp"]).all():
        raise SpecificationError(
            "The posterior density is zero where a chain began, near the maximum of the "
            "likelihood. Give priors whose support holds the estimates."
        )
    labels = [*analysis.labels, *prior_labels(prior)]
    assert analysis.matrix is not None
    values, shown = [result["targets"] @ analysis.matrix.T, result["point"]], len(labels)
    for arm, (theta, s) in zip(arms, result["places"], strict=True):
        rows = [i for i, x in enumerate(arm.labels) if x.term and x.name not in ("psi", ALPHA3)]
        reported = arm.reported(theta, s, rows)
        values.append(np.exp(reported, out=reported, where=arm.logged[rows]))
        labels += [arm.labels[i] for i in rows]
    joint = np.concatenate(values, axis=2)
    for warning in (
        *_chain_warnings(labels, joint, statistics["diverging"]),
        *_update_warnings(prior, before, result["point"]),
    ):
        warn(warning)
    shown = len(labels) if nuisance else shown
    attrs = {"method": "nuts", "seed": seed, "warmup": warmup}
    return package(labels[:shown], joint[..., :shown], prior, before, attrs, statistics)
