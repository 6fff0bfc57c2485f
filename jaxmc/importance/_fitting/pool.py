"""The draws of a fit's last stages, weighted as one mixture (Cornuet et al. 2012)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.importance._proposal.mixture import Blend
from jaxmc.importance._proposal.reductions import log_total

_WINDOW = 4  # stages; older ones come from blends too far behind to add much


class Sample(NamedTuple):
    z: Array  # [dimension, n]
    values: Array  # [outputs, n]
    log_target: Array  # [n], like all densities here over that of the unit normal


class Pool(NamedTuple):
    sample: Sample
    blends: Blend  # stacked
    log_ratios: Array  # [blends, n]
    log_sampling: Array  # [n], the blends' mean

    @staticmethod
    def empty(blend: Blend, outputs: int, stage_size: int) -> "Pool":
        zeros = jnp.zeros(_WINDOW * stage_size, blend.weights.dtype)
        z, values = (
            jnp.tile(zeros, (rows, 1)) for rows in (blend.components.loc.shape[1], outputs)
        )
        blends = jax.tree.map(lambda x: jnp.stack([x] * _WINDOW), blend)
        return Pool(
            Sample(z, values, zeros - jnp.inf), blends, jnp.tile(zeros, (_WINDOW, 1)), zeros
        )

    @property
    def log_weights(self) -> Array:
        return self.sample.log_target - self.log_sampling

    def add(self, stage: Array, blend: Blend, sample: Sample, log_ratio: Array) -> "Pool":
        """Replace the oldest draws by `sample`, from `blend`, which has `log_ratio` at the pool."""
        slot = stage % _WINDOW
        blends = jax.tree.map(lambda old, new: old.at[slot].set(new), self.blends, blend)
        at_new = jax.vmap(lambda blend: blend.log_ratio(sample.z, use_axes=False)[0])(blends)
        log_ratios = _put(self.log_ratios.at[slot].set(log_ratio), at_new, slot)
        filled = jnp.where((jnp.arange(_WINDOW) <= stage)[:, None], log_ratios, -jnp.inf)
        sample = jax.tree.map(lambda old, new: _put(old, new, slot), self.sample, sample)
        return Pool(sample, blends, log_ratios, log_total(filled) - math.log(_WINDOW))


def _put(old: Array, new: Array, slot: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(old, new, slot * new.shape[-1], axis=-1)
