"""Spreading independent draws, chains or particles over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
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

    def constrain(leaf: Array) -> Array:
        spec = PartitionSpec(*[None] * (axis % leaf.ndim), "batch")
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(_line(mesh), spec))

    return jax.tree.map(constrain, tree)


def replicated(x: Array, mesh: Mesh | None) -> Array:
    """Give every device of `mesh` all of a small array, so that work on it exchanges nothing."""
    if mesh is None:
        return x
    return jax.lax.with_sharding_constraint(x, NamedSharding(_line(mesh), PartitionSpec()))


def on_each_device(fn: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """`fn`, run by each device on its share of the leading axis of all arguments and results."""
    if mesh is None:
        return fn
    spec = PartitionSpec("batch")
    return jax.shard_map(fn, mesh=_line(mesh), in_specs=spec, out_specs=spec, check_vma=False)


def can_call_back() -> bool:
    """Tell whether a program can call the host. JAX puts a callback's arguments on its CPU."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return not platforms or "cpu" in platforms.split(",")


def check_callbacks(what: str) -> None:
    """Raise now, where JAX would fail in the midst of a run."""
    if not can_call_back():
        platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
        raise RuntimeError(
            f"{what} calls back to the host, for which JAX needs the CPU among its platforms: set "
            f"JAX_PLATFORMS={platforms},cpu. The work stays on the first of them"
        )


def call_on_each_device(callback: Callable[[], None], mesh: Mesh | None) -> None:
    """From a compiled program, call back to the host once for every device of `mesh`."""

    def call(share: Array) -> None:
        jax.debug.callback(lambda _: callback(), share)  # XLA cannot place one with no operand

    if mesh is None:
        return jax.debug.callback(callback)
    each = jax.shard_map(call, mesh=_line(mesh), in_specs=PartitionSpec("batch"), out_specs=None)
    return each(jnp.zeros(mesh.size))


def to_host(tree: PyTree) -> PyTree:
    """`tree` with NumPy arrays. If it is spread over processes, all of them must call this."""

    def fetch(leaf: Any) -> Any:
        if isinstance(leaf, Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            return np.asarray(multihost_utils.process_allgather(leaf, tiled=True))
        return jax.device_get(leaf)

    return jax.tree.map(fetch, tree)


def _line(mesh: Mesh) -> Mesh:
    return Mesh(mesh.devices.ravel(), ("batch",))
