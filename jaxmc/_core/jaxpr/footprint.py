"""How much memory a function needs for each point, to size the chunks that it is mapped over."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params

from jaxmc._core.trees import PyTree

_MARKER = 7919  # a batch size that no other axis is likely to have


def footprint(fn: Callable[[PyTree], PyTree], point: PyTree) -> int:
    """The size of the largest array that `fn` makes for one point, or of the point itself."""
    batch = jax.tree.map(lambda x: jax.ShapeDtypeStruct((_MARKER, *x.shape), x.dtype), point)
    shapes = _shapes(jax.make_jaxpr(jax.vmap(fn))(batch).jaxpr)
    largest = max((math.prod(shape) // _MARKER for shape in shapes if _MARKER in shape), default=1)
    return max(largest, sum(x.size for x in jax.tree.leaves(point)))


def _shapes(jaxpr: Any) -> Iterator[tuple[int, ...]]:
    for equation in jaxpr.eqns:
        yield from (getattr(variable.aval, "shape", ()) for variable in equation.outvars)
        for body in jaxprs_in_params(equation.params):
            yield from _shapes(body)
