"""NumPyro priors on the sensitivity parameters."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxcausal.analysis import settings
from jaxcausal.analysis.analysis import Analysis
from jaxcausal.analysis.settings import Coordinate
from jaxcausal.analysis.specification import Specification
from jaxcausal.engine.runtime import computing
from jaxcausal.errors import JaxCausalError, SpecificationError
from jaxcausal.results.sensitivity import grids
from jaxcausal.sensitivity_parameters import PARAMETERS

if TYPE_CHECKING:
    from numpyro.distributions import Distribution

# A distribution, or a dict of them by arm, regime or term. NUTS also has numbers as options.
PriorOrOption: TypeAlias = "Distribution | Mapping[Any, PriorOrOption] | float"


@dataclasses.dataclass(frozen=True)
class Prior:
    """A joint prior. Calling `sample` inside a NumPyro model gives one value per coordinate."""

    analysis: Analysis  # with the parameters free to vary
    coordinates: list[Coordinate]
    sample: Callable[[], Any]

    @classmethod
    def of(
        cls,
        estimator: Specification,
        analysis: Analysis,
        priors: Mapping[str, PriorOrOption],
        model: Callable[[], object] | None,
    ) -> Prior:
        """From a distribution (or a dict of them) per parameter, and a model."""
        import numpyro

        shapes = {} if model is None else _sites(model)
        if both := shapes.keys() & priors.keys():
            raise SpecificationError(f"{both.pop()} has a prior both as a keyword and in model=.")
        analysis = settings.prepared(estimator, analysis, [*priors, *shapes])
        coordinates, direct = [], []
        for name, given in priors.items():
            for at, law in grids.unfolded(analysis, name, given):
                if not isinstance(law, numpyro.distributions.Distribution):
                    raise SpecificationError(
                        f"The prior for {at} must be a NumPyro distribution, such as "
                        f"numpyro.distributions.Normal(0, 0.2), not {law!r}."
                    )
                coordinates += _laid_out(analysis, at, law.shape())
                direct.append((f"{at} prior", law))
        for name, shape in shapes.items():
            coordinates += _laid_out(analysis, Coordinate(name), shape)

        def sample() -> Any:
            values = [numpyro.sample(site, law) for site, law in direct]
            if model is not None:
                sites = numpyro.handlers.trace(model).get_trace()
                values += [sites[name]["value"] for name in shapes]
            return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(value) for value in values)])

        return cls(analysis, coordinates, sample)

    def draw(self, count: int, seed: int) -> np.ndarray:
        """Draws by coordinates."""
        import numpyro

        with computing():
            keys = jax.random.split(jax.random.PRNGKey(seed), count)
            draws = jax.jit(jax.vmap(lambda key: numpyro.handlers.seed(self.sample, key)()))(keys)
        if not np.isfinite(draws := np.asarray(draws, float)).all():
            raise SpecificationError("The prior gives values that are not finite.")
        return draws


def _sites(model: Callable[[], Any]) -> dict[str, tuple[int, ...]]:
    """The shapes of the model's sites that are named as sensitivity parameters."""
    import numpyro

    try:
        with computing():
            sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    except JaxCausalError:
        raise
    except Exception as error:
        raise SpecificationError(
            f"model= must be a NumPyro model with no arguments. Calling it gave: {error}"
        ) from error
    if any(site.get("is_observed") and site["type"] == "sample" for site in sites.values()):
        raise SpecificationError("model= is a prior, so it must observe no data and add no factor.")
    shapes = {x: jnp.shape(sites[x]["value"]) for x in PARAMETERS if x in sites}
    if not shapes:
        *others, last = PARAMETERS
        raise SpecificationError(
            f"model= must have a sample or deterministic site named {', '.join(others)} or {last}."
        )
    return shapes


def _laid_out(analysis: Analysis, at: Coordinate, shape: tuple[int, ...]) -> list[Coordinate]:
    """The coordinates of a draw: by arm, by regime and by term, in that order where it has them."""
    terms = grids.by_term(analysis, at)
    arms = [x for x in grids.arms_of(analysis) if x is not None and at.arm is None]
    regimes = [x for x in grids.regimes_of(analysis) if x is not None and at.regime is None]
    layouts: dict[tuple[int, ...], tuple[str, list[Coordinate]]] = {}
    by_arm = [("", [at.arm]), (" for the arms in sorted order", arms)]
    by_regime = [("", [at.regime]), (" for the regimes in their order", regimes)]
    for (last, own_regimes), (first, own_arms) in itertools.product(by_regime, by_arm):
        axes = (own_arms, own_regimes, terms)
        found = [x._replace(arm=arm, regime=regime) for arm, regime, x in itertools.product(*axes)]
        if found:
            words = " and then".join(filter(None, [first, last]))
            layouts.setdefault(tuple(len(x) for x in axes if len(x) != 1), (words, found))
    shape = tuple(size for size in shape if size != 1)
    if shape not in layouts:
        allowed = ", or ".join(f"{key}{words}" for key, (words, _) in layouts.items())
        raise SpecificationError(f"The prior for {at} has shape {shape}. It must be {allowed}.")
    for each in layouts[shape][1]:
        settings.require_unopposed(analysis.parts, each, ("one prior", "another"))
    return layouts[shape][1]
