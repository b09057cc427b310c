"""Sharing a batch's groups among devices. Each simulates its own, and waits for no other."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from jaxcausal.engine.arrays import Array


def on_each_device(function: Callable[..., Any], mesh: Mesh | None, common: Any, *own: Any) -> Any:
    """`function(common, *own)`. On a mesh, `own` and the results have a first axis of devices."""
    if mesh is None:
        return function(common, *own)

    def one(common: Any, own: tuple[Any, ...]) -> Any:
        found = function(common, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: lax.expand_dims(x, [0]), found)

    split = PartitionSpec(*mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    return jax.shard_map(one, mesh=mesh, check_vma=False, **specs)(common, own)


def over_devices(mesh: Mesh | None, *tables: Array) -> list[Array]:
    """The totals of tables that have the same rows, in one exchange."""
    if mesh is None:
        return list(tables)
    whole = lax.psum(lax.concatenate(tables, 1), mesh.axis_names)
    return list(lax.split(whole, [np.shape(x)[1] for x in tables], axis=1))
