"""The covariance of one subject's outcomes over the visits, from free parameters."""

from __future__ import annotations

import dataclasses
from typing import Literal, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np

from jaxcausal.engine.arrays import Array

StructureName: TypeAlias = Literal[
    "unstructured",
    "heterogeneous_toeplitz",
    "toeplitz",
    "heterogeneous_ar1",
    "ar1",
    "heterogeneous_compound_symmetry",
    "compound_symmetry",
]
STRUCTURES: tuple[StructureName, ...] = get_args(StructureName)


@dataclasses.dataclass(frozen=True)
class Structure:
    """The log standard deviations come first among the parameters. Lags count visits, not time."""

    name: StructureName
    visits: int

    @property
    def _spreads(self) -> int:
        return self.visits if self.name.startswith(("unstructured", "heterogeneous")) else 1

    @property
    def _correlations(self) -> int:
        if self.name == "unstructured":
            return self.visits * (self.visits - 1) // 2
        return self.visits - 1 if self.name.endswith("toeplitz") else min(self.visits - 1, 1)

    def matrix(self, theta: Array) -> Array:
        spread, rest = jnp.exp(theta[: self._spreads]), theta[self._spreads :]
        if self.name == "unstructured":
            factor = jnp.eye(self.visits).at[np.tril_indices(self.visits, -1)].set(rest)
            return (factor * spread[None]) @ (factor * spread[None]).T
        correlation = jnp.tanh(rest)
        if not self.name.endswith("toeplitz"):
            correlation = jnp.repeat(correlation, self.visits - 1)
        if self.name.endswith("ar1"):
            correlation = jnp.cumprod(correlation)
        lags = np.abs(np.subtract.outer(*[np.arange(self.visits)] * 2))
        return jnp.append(jnp.ones(1), correlation)[lags] * jnp.outer(spread, spread)

    def start(self, covariance: np.ndarray) -> np.ndarray:
        """Parameters whose matrix is near a positive definite one."""
        if self.name == "unstructured":
            factor = np.linalg.cholesky(covariance)
            below = (factor / np.diag(factor))[np.tril_indices(self.visits, -1)]
            return np.concatenate([np.log(np.diag(factor)), below])
        spread = np.sqrt(np.diag(covariance))
        typical = np.clip(np.diag(covariance / np.outer(spread, spread), 1), 0.0, 0.9)
        logs = np.log(spread) if self._spreads > 1 else np.log(spread).mean(keepdims=True)
        return np.append(logs, np.full(self._correlations, np.arctanh(typical.sum() / self.visits)))
