"""Functions as jaxprs, for rules that JAX traces later, when no tracer may be closed over."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, partition


class Staged(NamedTuple):
    fn: Partial  # its leaves are all the tracers that the function closed over
    jaxpr: Any
    structure: Any  # of the output
    constants: list[Any]  # of the jaxpr


def stage(fn: Callable[..., PyTree], *example: PyTree) -> Staged:
    """Trace `fn` for arguments like `example`."""
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    tracers, combine = partition(list(closed.consts), lambda x: isinstance(x, jax.core.Tracer))
    jaxpr, structure = closed.jaxpr, jax.tree.structure(shapes)

    def run(tracers: Sequence[Array], *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, combine(tracers), *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Staged(Partial(run, tracers), jaxpr, structure, list(closed.consts))


def if_differentiated(test: Callable[..., Array], *args: PyTree) -> Array:
    """`test(*args)` if a derivative is taken in `args`. Else False, and `test` is never traced."""

    @jax.custom_jvp
    def outcome(*args: PyTree) -> Array:
        return jnp.zeros(())

    @outcome.defjvp
    @lenient()
    def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        return jnp.where(test(*lax.stop_gradient(primals)), jnp.ones(()), 0), jnp.zeros(())

    return lax.stop_gradient(outcome(*args)) > 0
