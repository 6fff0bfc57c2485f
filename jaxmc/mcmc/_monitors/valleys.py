"""A few chains, among many, that a valley of the density cuts off from the rest.

R-hat dilutes them by the number of chains, and a short run cannot tell them from draws in a tail.
But from a tail, the density rises toward the centre.
"""

from collections.abc import Callable

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Status
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree
from jaxmc.constraints._transform import Transform

CUT_OFF = Check(
    "has_cut_off_chains",
    Status.CHAINS_DISAGREE,
    "a few chains stayed in another mode than the rest, behind a valley of the density, and "
    "their number says nothing of its mass: use mcmc.ParallelTempering or annealing; or, if you "
    "know that it has none, start nearer to the main mode",
)

EVALUATIONS_A_CHAIN = 4
_DEPTH = 3.0  # nats
_FEW = 0.05  # of the chains; more show in R-hat, and a ring or a curved ridge puts many there


def count_cut_off(
    target: Callable[[PyTree], Array], transform: Transform, now: PyTree, earlier: PyTree
) -> Array:
    """Count the chains that are behind a valley `now`, and were so at an `earlier` time."""
    paths = jax.tree.map(lambda *x: xp.stack(x), *_to_centre(now, earlier, transform))
    levels = control.map_rows(target, paths)
    is_behind = levels[2:] < levels[:2] - _DEPTH
    stayed, crossed = is_behind.all(0).sum(), xp.sum(is_behind[0] != is_behind[1])
    # Where chains cross the valley freely, far more are behind it once than twice.
    is_cut_off = (stayed > crossed) & (stayed <= _FEW * levels.shape[-1])
    return xp.where(is_cut_off, stayed, 0).astype(xp.int32)


def _to_centre(now: PyTree, earlier: PyTree, transform: Transform) -> list[PyTree]:
    """Return both positions, and then both with the free leaves halfway to the chains' mean."""

    def halfway(x: Array, free: Array | None) -> Array:
        return x if free is None else x + (x.mean(-1, keepdims=True) - x) / 2

    ends = [now, earlier]
    return ends + [jax.tree.map(halfway, x, transform.only_free(x)) for x in ends]
