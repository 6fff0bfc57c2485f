"""The draws of a fit's last stages, weighted as one mixture (Cornuet et al. 2012)."""

import math
from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime import control
from jaxmc._core.trees import take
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
        zeros = xp.zeros(_WINDOW * stage_size, blend.weights.dtype)
        z, values = (xp.tile(zeros, (rows, 1)) for rows in (blend.components.loc.shape[1], outputs))
        blends = jax.tree.map(lambda x: xp.stack([x] * _WINDOW), blend)
        return Pool(Sample(z, values, zeros - xp.inf), blends, xp.tile(zeros, (_WINDOW, 1)), zeros)

    @property
    def log_weights(self) -> Array:
        return self.sample.log_target - self.log_sampling

    def add(self, stage: Array, blend: Blend, sample: Sample, at_pool: Array, own: Array) -> "Pool":
        """Replace the oldest draws by `sample`, from `blend`, which has these log ratios."""
        slot = stage % _WINDOW
        blends = jax.tree.map(lambda old, new: old.at[slot].set(new), self.blends, blend)
        others = take(self.blends, (slot + xp.arange(1, _WINDOW)) % _WINDOW)
        at_new = control.vmap(lambda x: x.densities(sample.z, use_axes=False).log_ratio)(others)
        at_new = xp.vstack([own, at_new])[(xp.arange(_WINDOW) - slot) % _WINDOW]
        log_ratios = _put(self.log_ratios.at[slot].set(at_pool), at_new, slot)
        filled = xp.where((xp.arange(_WINDOW) <= stage)[:, None], log_ratios, -xp.inf)
        sample = jax.tree.map(lambda old, new: _put(old, new, slot), self.sample, sample)
        return Pool(sample, blends, log_ratios, log_total(filled) - math.log(_WINDOW))


def _put(old: Array, new: Array, slot: Array) -> Array:
    return xp.dynamic_update_slice_in_dim(old, new, slot * new.shape[-1], axis=-1)
