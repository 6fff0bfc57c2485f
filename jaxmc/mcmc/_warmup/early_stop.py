"""Ends the warm-up of a crowd of chains as soon as the crowd shows that it has settled.

As in MEADS (Hoffman and Sountsov 2022) and in LAPS of Robnik and Seljak, the chains of a crowd are
a sample by themselves, so two snapshots of it tell what few chains need a long history to tell.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import PyTree, select
from jaxmc.mcmc._kernel import BLOCK, Clock
from jaxmc.mcmc._verdict.mixing import has_forgotten, watched


def settle(position: PyTree, before: PyTree, clock: Clock) -> tuple[Array, PyTree]:
    """After a block: the warm-up's new length, and the snapshot to take the place of `before`.

    Once the chains have forgotten the last block, this is the middle of the warm-up. The second
    half fixes the shared step size, and wears off the bias of the chains' own ones.
    """
    is_open = (clock.step % BLOCK == 0) & (clock.step < clock.num_warmup // 2)
    is_settled = lax.cond(
        is_open & (clock.step > BLOCK),  # the first block has no fitted metric
        lambda: has_forgotten(watched(position), watched(before)),
        lambda: False,
    )
    num_warmup = jnp.where(is_settled, 2 * clock.step, clock.num_warmup)
    return num_warmup, select(is_open, position, before)
