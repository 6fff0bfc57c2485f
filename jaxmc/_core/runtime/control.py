"""Control flow in the form that suits the platform, which is chosen when a program is lowered.

A GPU reports to the host at every conditional, and at every turn of a loop whose count it does not
know. So there, work that is not needed is done and dropped. A CPU skips it. The results are equal.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import select

T = TypeVar("T")

_WORTH_SKIPPING = 2**16  # bytes; fewer are copied in about the time that a branch takes


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if `condition` holds."""
    traced = jax.jit(lambda: compute())  # once, for both forms
    return lax.platform_dependent(
        cpu=lambda: lax.cond(condition, traced, lambda: otherwise),
        default=lambda: select(condition, traced(), otherwise),
    )


def repeat(body: Callable[[Array, T, Array], T], carry: T, count: Array | int, at_most: int) -> T:
    """Apply `body(index, carry, is_wanted)` `count` times. Unwanted, it must change nothing."""
    traced = jax.jit(body)

    def exactly(carry: T) -> T:
        return lax.fori_loop(0, count, lambda i, carry: traced(jnp.int32(i), carry, True), carry)

    def padded(carry: T) -> T:
        return lax.fori_loop(0, at_most, lambda i, x: traced(jnp.int32(i), x, i < count), carry)

    if isinstance(count, int):
        return exactly(carry)
    return lax.platform_dependent(carry, cpu=exactly, default=padded)


def bounded_while(
    goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T, at_most: int
) -> T:
    """A `while` with a reverse mode. Its tape and its idle turns grow as the root of `at_most`."""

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
    return lax.while_loop(
        lambda c: c[0], lambda c: (jnp.bool(False), change(c[1])), (condition, value)
    )[1]


def skip_unless(is_needed: Array, write: Callable[[T], T], value: T, num_bytes: int) -> T:
    """`write(value)`, which is harmless if not needed. A CPU then skips it, if it is large."""
    if num_bytes < _WORTH_SKIPPING:
        return write(value)
    return lax.platform_dependent(value, cpu=partial(only_if, is_needed, write), default=write)


@jax.jit
def materialize(tree: T) -> T:
    """`tree`, computed once and stored.

    On a CPU, XLA takes random bits for cheap: it makes them again in every kernel that reads them,
    and inside reductions it does so without vector instructions. It fuses across a bare barrier in
    JAX 0.10, but never across a conditional.
    """

    def fenced(tree: T) -> T:
        always = lax.optimization_barrier(True)
        return lax.cond(always, lambda x: x, lambda x: jax.tree.map(jnp.zeros_like, x), tree)

    return lax.platform_dependent(tree, cpu=fenced, default=lambda tree: tree)
