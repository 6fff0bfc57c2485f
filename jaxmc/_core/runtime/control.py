"""Control flow: Python's in a bare driver, and else the form of `lax` that suits the platform.

A GPU reports to the host at every conditional, and at every turn of a loop whose count it does not
know. So there, work that is not needed is done and dropped. A CPU skips it. The results are equal.
"""

import contextvars
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.jaxpr.products import with_small_products_inline
from jaxmc._core.trees import PyTree, select, take

T = TypeVar("T")

_MOST_THREADS = 8  # more would wait for Python's lock
_WORTH_SKIPPING = 2**16  # bytes; fewer are copied in about the time that a branch takes


def cond(condition: Array | bool, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if on_host():
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    if not on_host():
        return lax.while_loop(goes_on, body, carry)
    while goes_on(carry):
        carry = body(carry)
    return carry


def fori_loop(low: Array | int, high: Array | int, body: Callable[[Array, T], T], carry: T) -> T:
    if not on_host():
        return lax.fori_loop(low, high, body, carry)
    for index in range(low, high):
        carry = body(xp.asarray(index), carry)
    return carry


def scan(
    step: Callable[[T, PyTree], tuple[T, PyTree]],
    carry: T,
    rows: PyTree = None,
    length: int | None = None,
    *,
    remat: bool = False,
) -> tuple[T, PyTree]:
    """Run `lax.scan`, for one step or more. With `remat`, a backward pass recomputes each step."""
    if not on_host():
        step = jax.checkpoint(step, prevent_cse=False) if remat else step
        return lax.scan(step, carry, rows, length)
    outputs, rows = [], jax.tree.map(xp.asarray, rows)
    for index in range(length or len(jax.tree.leaves(rows)[0])):
        carry, output = step(carry, take(rows, index))
        outputs.append(output)
    return carry, jax.tree.map(lambda *x: xp.stack(x), *outputs)


def remat(compute: Callable[[], T]) -> Callable[[], T]:
    """Have a backward pass repeat `compute`, and store nothing of it."""
    return compute if on_host() else jax.checkpoint(compute, prevent_cse=False)


def map_rows(fn: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
    """Run `lax.map`."""
    return scan(lambda _, row: (None, fn(row)), None, rows)[1]


def in_blocks(program: Callable[[Array], PyTree], columns: Array, size: int) -> PyTree:
    """Run a phase on `columns` [rows, n]. The host pads them to blocks, for one program."""
    if not on_host():
        return program(columns)
    count = columns.shape[1]
    padded = columns[:, xp.arange(-(-count // size) * size) % count]
    results = map_rows(program, xp.moveaxis(padded.reshape(len(columns), -1, size), 1, 0))
    return jax.tree.map(
        lambda x: xp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1)[..., :count], results
    )


def map_in_parallel(fn: Callable[[Array], PyTree], rows: Any) -> PyTree:
    """Like `map_rows`, with threads on the host. `fn` may use `xp`, but no phase."""
    if not on_host() or len(rows) == 1:
        return map_rows(fn, rows)
    context, has_x64 = contextvars.copy_context(), jax.enable_x64.value

    def run(row: Array) -> PyTree:
        with jax.enable_x64(has_x64):
            return context.copy().run(fn, row)

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return jax.tree.map(lambda *x: xp.stack(x), *pool.map(run, xp.asarray(rows)))


def vmap(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map over the leading axis of all arguments. The host loops, so that axis has to be short."""

    def mapped(*rows: Any) -> PyTree:
        return map_rows(lambda row: fn(*row), rows) if on_host() else jax.vmap(fn)(*rows)

    return mapped


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds."""
    if on_host():
        return compute() if condition else otherwise
    traced = jax.jit(lambda: compute())  # once, for both forms
    return lax.platform_dependent(
        cpu=lambda: lax.cond(condition, traced, lambda: otherwise),
        default=lambda: select(condition, traced(), otherwise),
    )


def when_any(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """As `when`, for costly work. Any platform skips it, and so does a batch that needs none."""
    if on_host():
        return compute() if condition else otherwise
    return select(condition, lax.cond(_in_any(condition), compute, lambda: otherwise), otherwise)


@jax.custom_batching.custom_vmap
def _in_any(condition: Array) -> Array:
    return condition


_in_any.def_vmap(lambda size, is_batched, condition: (_in_any(condition.any()), False))


def repeat(body: Callable[[Array, T, Array], T], carry: T, count: Array | int, at_most: int) -> T:
    """Apply `body(index, carry, is_wanted)` `count` times. Unwanted, it must change nothing."""
    traced = jax.jit(body)

    def turn(index: Array, carry: T) -> T:
        return traced(jnp.int32(index), carry, True)

    def exactly(carry: T) -> T:
        return lax.fori_loop(0, count, turn, carry)

    def fused(carry: T) -> T:
        return lax.fori_loop(0, count, with_small_products_inline(turn), carry)

    def padded(carry: T) -> T:
        return lax.fori_loop(0, at_most, lambda i, x: traced(jnp.int32(i), x, i < count), carry)

    return lax.platform_dependent(
        carry, cpu=fused, default=exactly if isinstance(count, int) else padded
    )


def bounded_while(
    goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T, at_most: int
) -> T:
    """A `while` with a reverse mode. Its tape and its idle turns grow as the root of `at_most`."""
    if on_host():
        return while_loop(goes_on, body, carry)

    def turns(body: Callable[[T], T]) -> Callable[[T], T]:
        def turn(carry: T, _: None) -> tuple[T, None]:
            return lax.cond(goes_on(carry), body, lambda x: x, carry), None

        length = math.isqrt(at_most - 1) + 1
        return lambda carry: lax.scan(
            jax.checkpoint(turn, prevent_cse=False), carry, length=length
        )[0]

    return turns(turns(body))(carry)


def only_if(condition: Array, change: Callable[[T], T], value: T) -> T:
    """`change(value)` if `condition` holds, for work too costly to do and drop on any platform.

    Unlike a `cond`, a loop of at most one turn works in place, and under `vmap` it is still skipped
    if no member of the batch needs it.
    """
    return while_loop(lambda c: c[0], lambda c: (xp.bool(False), change(c[1])), (condition, value))[
        1
    ]


def skip_unless(is_needed: Array, write: Callable[[T], T], value: T, num_bytes: int) -> T:
    """`write(value)`, which is harmless if not needed. A CPU then skips it, if it is large."""
    if num_bytes < _WORTH_SKIPPING:
        return write(value)
    return lax.platform_dependent(value, cpu=partial(only_if, is_needed, write), default=write)


def materialize(tree: T) -> T:
    """`tree`, computed once and stored.

    On a CPU, XLA takes random bits for cheap: it makes them again in every kernel that reads them,
    and inside reductions it does so without vector instructions. It fuses across a bare barrier in
    JAX 0.10, but never across a conditional.
    """
    return tree if on_host() else _materialize(tree)


@jax.jit
def _materialize(tree: T) -> T:
    def fenced(tree: T) -> T:
        always = lax.optimization_barrier(True)
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return lax.platform_dependent(tree, cpu=fenced, default=lambda tree: tree)
