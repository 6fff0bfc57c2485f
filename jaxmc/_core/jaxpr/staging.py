"""Functions as jaxprs, for rules that JAX traces later, when no tracer may be closed over."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.tree_util import Partial

from jaxmc._core.arrays import on_host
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
    # Newer versions of JAX keep the constants in the jaxpr, where a tracer would outlive its trace.
    jaxpr = ClosedJaxpr(closed.jaxpr, [None] * len(closed.consts)).jaxpr
    structure = jax.tree.structure(shapes)

    def run(tracers: Sequence[Array], *args: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(jaxpr, combine(tracers), *jax.tree.leaves(args))
        return jax.tree.unflatten(structure, outputs)

    return Staged(Partial(run, tracers), jaxpr, structure, list(closed.consts))


def call_as(name: str, fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """Call `fn` as one equation, whose label is `name`."""

    def named(*args: PyTree) -> PyTree:
        return fn(*args)

    named.__name__ = name
    return jax.jit(named)(*args)


def with_raw_keys(fn: Callable[..., PyTree], *example: PyTree) -> Callable[..., PyTree]:
    """Make `fn` close over the words of its keys: JAX takes a key that enters a `cond` as used."""
    if on_host():
        return fn
    tracers, structure = jax.tree.flatten(stage(fn, *example).fn)
    keys, combine = partition(tracers, lambda x: jnp.issubdtype(x.dtype, jax.dtypes.prng_key))
    words = [(jax.random.key_data(key), jax.random.key_impl(key)) for key in keys]

    def run(*args: PyTree) -> PyTree:
        leaves = combine([jax.random.wrap_key_data(x, impl=impl) for x, impl in words])
        return jax.tree.unflatten(structure, leaves)(*args)

    return run


def has_derivative(derivative: Callable[..., PyTree], *example: PyTree) -> bool:
    """Whether JAX has the rules for it, so that a method which could do without need not fail."""
    try:
        jax.eval_shape(derivative, *example)
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True
