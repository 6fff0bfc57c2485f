"""Spreading independent draws, chains or particles over the devices of a mesh."""

from typing import Any

import jax
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmc._core.trees import PyTree


def check_mesh(mesh: Any, name: str, count: int) -> None:
    """Raise unless `mesh` is None, or a mesh whose devices can share `count` items equally."""
    if mesh is None:
        return
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh, got {mesh!r:.60}"
        )
    if count % mesh.size:
        raise ValueError(f"{name} ({count}) must be a multiple of the mesh's {mesh.size} devices")


def spread(tree: PyTree, mesh: Mesh | None, axis: int = 0) -> PyTree:
    """Split `axis` of every leaf over all devices of `mesh`. The compiler shards what follows."""
    if mesh is None:
        return tree
    line = Mesh(mesh.devices.ravel(), ("batch",))

    def constrain(leaf: Array) -> Array:
        spec = PartitionSpec(*[None] * (axis % leaf.ndim), "batch")
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(line, spec))

    return jax.tree.map(constrain, tree)
