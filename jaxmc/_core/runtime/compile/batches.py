"""How a method runs under the user's `vmap`: a piece of the batch at a time.

A plain `vmap` takes both sides of each branch, holds every problem in a loop until the slowest is
done, and multiplies the memory by their number. Only the results of these pieces add up.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxmc._core.jaxpr.calls import call_primitive
from jaxmc._core.jaxpr.dependence import dependence
from jaxmc._core.jaxpr.equations import holds_bits
from jaxmc._core.jaxpr.footprint import largest_array
from jaxmc._core.jaxpr.structure import PROBLEM, has_callback, operations
from jaxmc._core.runtime.chunks import map_in_pieces, problems_at_once
from jaxmc._core.runtime.compile.call import current
from jaxmc._core.runtime.memory import check_memory, size_in_bytes
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, take

Flat = Callable[..., list[Array]]

_SMALLER = "map over fewer at a time, or keep less of each"


def as_problem(solve: Callable[[], PyTree]) -> PyTree:
    """Run `solve()`, which returns arrays, as one problem of any batch around it."""
    if jax.debug_key_reuse.value:  # that check cannot see into another's primitive
        return solve()
    closed, shapes = jax.make_jaxpr(solve, return_shape=True)()
    if closed.effects:  # they have an order, or tie the problems together by a named axis
        results = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
    else:
        jaxpr = closed.jaxpr
        body = jaxpr.replace(constvars=[], invars=jaxpr.constvars)
        results = _problem.bind(*closed.consts, call_jaxpr=ClosedJaxpr(body, []))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@lenient()
def _batch(axis: Any, args: Any, dims: Any, *, call_jaxpr: Any) -> tuple[list[Any], list[Any]]:
    def solve(*args: Array) -> list[Array]:
        return jax.core.eval_jaxpr(call_jaxpr.jaxpr, call_jaxpr.consts, *args)

    is_mapped = [dim is not None for dim in dims]
    if not any(is_mapped):
        return _problem.bind(*args, call_jaxpr=call_jaxpr), [None] * len(call_jaxpr.out_avals)
    varies, branches = dependence(call_jaxpr, is_mapped)
    out_dims = [0 if x else None for x in varies]
    options = {"axis_name": axis.name, "spmd_axis_name": axis.spmd_name}
    at_once = functools.partial(jax.vmap(solve, tuple(dims), out_dims, **options), *args)
    if _is_own_vmap() or _is_spread(axis, args, call_jaxpr) or not isinstance(axis.size, int):
        return at_once(), out_dims
    each = size_in_bytes(list(itertools.compress(call_jaxpr.out_avals, varies)))
    check_memory(f"the results of a batch of {axis.size}", axis.size * each, _SMALLER)
    shares_key = any(holds_bits(x) for x, own in zip(args, is_mapped, strict=True) if not own)
    size = problems_at_once(largest_array(call_jaxpr), branches, shares_key)
    in_pieces = functools.partial(_in_pieces, solve, args, dims, varies, size)
    # To another `vmap` around this one, the whole batch is one problem.
    is_whole = size >= max(axis.size, 2) or not axis.size or _calls_host(call_jaxpr)
    return as_problem(at_once if is_whole else in_pieces), out_dims


def _is_own_vmap() -> bool:
    """Tell whether a method maps a user's function that nests another. It sizes its own chunks."""
    call = current.get()
    return call is not None and (call.passed is not None or call.is_value_only)


def _is_spread(axis: Any, args: list[Array], jaxpr: Any) -> bool:
    """Tell whether devices may share the batch. A loop would have each of them run all of it."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in args)]
    sizes = (n for x in meshes for name, n in x.shape.items() if name not in x.manual_axes)
    has_mesh = not operations(jaxpr).isdisjoint({"sharding_constraint", "shard_map"})
    return bool(axis.spmd_name or axis.explicit_mesh_axis) or has_mesh or any(n > 1 for n in sizes)


def _calls_host(jaxpr: Any) -> bool:
    """A black box takes the points of the whole batch in one call."""
    return bool(jaxpr.effects) or has_callback(jaxpr)


def _in_pieces(solve: Flat, args: Any, dims: Any, varies: list[bool], most: int) -> list[Array]:
    """Map `solve` over pieces of at `most` so many problems. Results that vary lead with them."""
    rows = {i: jnp.moveaxis(args[i], dim, 0) for i, dim in enumerate(dims) if dim is not None}

    def pick(wanted: bool, row: dict[int, Array]) -> list[Array]:
        results = solve(*(row.get(i, x) for i, x in enumerate(args)))
        return [x for x, own in zip(results, varies, strict=True) if own == wanted]

    own = map_in_pieces(functools.partial(pick, True), rows, most)
    # What all problems share is computed once. The rest of that call is dead code.
    shared = [] if all(varies) else pick(False, take(rows, 0))
    return [(own if x else shared).pop(0) for x in varies]


_problem = call_primitive(PROBLEM, _batch)
