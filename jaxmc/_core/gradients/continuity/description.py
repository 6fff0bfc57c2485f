"""What a driver needs to know of a function, without its jaxpr."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.runtime.compile import analysis
from jaxmc._core.trees import PyTree, shapes_of


class Description(NamedTuple):
    """The lists have an entry for each leaf of the output, as in `Jumps`."""

    like: PyTree  # the shapes of the output
    jumps: list[bool]
    varies: list[bool]
    plateaus: list[bool]
    has_kink: bool
    is_safe: bool  # whether it may be run far from the draws


@analysis
def describe_function(fn: Callable[[PyTree], PyTree], point: PyTree) -> Description:
    """Analyse `fn` for points of the shapes `point`."""
    found = find_jumps(lambda x: jax.tree.map(jnp.asarray, fn(x)), point)
    like = found.staged.structure.unflatten(shapes_of([v.aval for v in found.staged.jaxpr.outvars]))
    jumps, varies, plateaus = (
        list(map(bool, x)) for x in (found.outputs, found.varies, found.plateaus)
    )
    return Description(like, jumps, varies, plateaus, found.has_kink, found.is_safe)


@analysis
def largest_array(fn: Callable[[PyTree], PyTree], point: PyTree) -> int:
    """Find the `footprint` of `fn`."""
    return int(footprint(fn, point))
