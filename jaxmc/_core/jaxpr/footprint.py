"""How much memory a function needs for each point, to size the chunks that it is mapped over."""

import math
from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core.jaxpr.structure import walk
from jaxmc._core.trees import PyTree

_MARKER = 7919  # a batch size that no other axis is likely to have


def footprint(fn: Callable[[PyTree], PyTree], point: PyTree) -> int:
    """Find the size of the largest array that `fn` makes for one point, or of the point itself."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_MARKER, *x.shape), x.dtype), point)
    equations = walk(jax.make_jaxpr(jax.vmap(fn))(batch))
    shapes = (getattr(v.aval, "shape", ()) for x in equations for v in x.outvars)
    largest = max((math.prod(shape) // _MARKER for shape in shapes if _MARKER in shape), default=1)
    return max(largest, sum(x.size for x in jax.tree.leaves(point)))


def largest_array(jaxpr: Any) -> int:
    """Find the size of the largest array that a jaxpr makes."""
    shapes = (getattr(v.aval, "shape", ()) for x in walk(jaxpr) for v in x.outvars)
    return max([1, *map(math.prod, shapes)])
