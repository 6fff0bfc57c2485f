"""Ends the warm-up of 1024 or more chains once positions 8 steps apart are uncorrelated.

As in MEADS (Hoffman and Sountsov 2022) and in LAPS of Robnik and Seljak, so many chains are
a sample by themselves, so two snapshots of them tell what few chains need a long history to tell.
"""

from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import BLOCK, Clock
from jaxmc.mcmc._mixing import has_forgotten, watched
from jaxmc.mcmc._warmup.schedule import may_stop_early


@statistics
def stop_if_settled(position: PyTree, before: PyTree, clock: Clock) -> tuple[Array, PyTree]:
    """Return the warm-up's new length, and the snapshot to take the place of `before`.

    Once the chains have forgotten the last block, this is the middle of the warm-up. The second
    half fixes the shared step size, and wears off the bias of the chains' own ones.
    """
    is_open = may_stop_early(clock)
    is_settled = control.cond(
        is_open & (clock.step > BLOCK),  # the first block has no fitted metric
        lambda: has_forgotten(watched(position), watched(before)),
        lambda: False,
    )
    num_warmup = xp.where(is_settled, 2 * clock.step, clock.num_warmup)
    return num_warmup, select(is_open, position, before)
