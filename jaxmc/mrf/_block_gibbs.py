"""Gibbs sampling of a field, one colour class at a time."""

import functools
import operator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc.mrf._colouring import Blocks
from jaxmc.mrf._kernel import FieldKernel, seeds, uniform


class BlockGibbs(FieldKernel):
    """Draw every site from its conditional, all sites of one colour at once (Besag 1974).

    One step is a sweep over all sites. The log density given to the sampler must be the model's,
    up to a constant; a difference gives the status `WRONG_TARGET`.

    >>> from jaxmc import mcmc, mrf
    >>> model = mrf.Ising(mrf.chain(50), -1.0)
    >>> key, kernel = jax.random.key(0), BlockGibbs(model)
    >>> energy = mcmc.expectation(key, model.energy, model.log_density, model.random_state,
    ...                           kernel=kernel)
    >>> f"{energy.value:.0f}"
    '-37'
    """

    def _sweep(self, key: Array, values: Array, coldness: Array) -> Array:
        groups = self.model.graph._blocks
        for group_key, blocks in zip(jax.random.split(key, len(groups)), groups, strict=True):
            site_words, chain_words = seeds(group_key, blocks.sites.shape, values.shape[-1])
            update = functools.partial(self._update, chain_words, coldness)
            values, _ = lax.scan(update, values, (blocks, site_words))
        return values

    def _update(
        self, chain_words: Array, coldness: Array, values: Array, turn: tuple[Blocks, Array]
    ) -> tuple[Array, None]:
        model, (block, site_words) = self.model, turn
        # Up to eight neighbours are added in one fused loop, which is far faster than a reduction.
        count, rows = min(8, len(block.slots)), len(block.sites)
        slots, neighbours = (x.reshape(count, -1, rows) for x in (block.slots, block.neighbours))
        terms = (
            model._local_field(slots[i], values.at[neighbours[i]].get(mode="promise_in_bounds"))
            for i in range(count)
        )
        local_field = functools.reduce(operator.add, terms).sum(0)
        noise = uniform(site_words, chain_words, local_field.dtype)
        new = model._draw(noise, local_field, block.sites, coldness).astype(values.dtype)
        sites = block.sites
        if model._clamped is not None:
            sites = jnp.where(model._clamped.at[sites].get(mode="clip"), len(values), sites)
        return values.at[sites].set(new, mode="drop"), None
