"""A few chains, among many, that a valley of the density cuts off from the rest.

R-hat dilutes them by the number of chains, and a short run cannot tell them from draws in a tail.
But from a tail, the density rises toward the centre.
"""

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.results.status import Check, Findings, Status
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree
from jaxmc.constraints._transform import Transform
from jaxmc.mcmc._kernel import Info, count_chains
from jaxmc.mcmc._mixing import MANY_CHAINS
from jaxmc.mcmc._monitors.monitor import Monitor, renew_if_due
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

_CUT_OFF = Check(
    "has_cut_off_chains",
    Status.CHAINS_DISAGREE,
    "a few chains stayed in another mode than the rest, behind a valley of the density, and "
    "their number says nothing of its mass: use mcmc.ParallelTempering or annealing; or, if you "
    "know that it has none, start nearer to the main mode",
)

_STEPS_TO_CROSS = 16  # over fewer, a sound chain may well stay behind a valley
_DEPTH = 3.0  # nats
_FEW = 0.05  # of the chains; more show in R-hat, and a ring or a curved ridge puts many there


def _init(model: Model, state: ChainState, info: Info) -> Array | None:
    applies = count_chains(state.midway) >= MANY_CHAINS and any(state.transform.free)
    return xp.int32(0) if applies else None


def _audit(count: Array, model: Model, state: ChainState) -> tuple[Array, Findings, Array]:
    return renew_if_due(count, state, lambda: _count_cut_off(model, state))


def _count_cut_off(model: Model, state: ChainState) -> tuple[Array, Array]:
    """Count the chains that are behind a valley and were so midway, and the evaluations."""
    ends = _to_centre(state.current.position, state.midway, state.transform)
    levels = control.map_rows(model.levels, jax.tree.map(lambda *x: xp.stack(x), *ends))
    is_behind = levels[2:] < levels[:2] - _DEPTH
    stayed, crossed = is_behind.all(0).sum(), xp.sum(is_behind[0] != is_behind[1])
    # Where chains cross the valley freely, far more are behind it once than twice.
    is_cut_off = (stayed > crossed) & (stayed <= _FEW * levels.shape[-1])
    is_cut_off &= state.step - state.num_warmup // 2 >= _STEPS_TO_CROSS
    is_cut_off &= ~xp.asarray(state.past.has_moved)
    return xp.where(is_cut_off, stayed, 0).astype(xp.int32), xp.int32(levels.size)


def _to_centre(now: PyTree, earlier: PyTree, transform: Transform) -> list[PyTree]:
    """Return both positions, and then both with the free leaves halfway to the chains' mean."""

    def halfway(x: Array, free: Array | None) -> Array:
        return x if free is None else x + (x.mean(-1, keepdims=True) - x) / 2

    ends = [now, earlier]
    return ends + [jax.tree.map(halfway, x, transform.only_free(x)) for x in ends]


MONITOR = Monitor(lambda n, _: {"cut_off_chains": n, _CUT_OFF: n > 0}, _init, audit=_audit)
