"""The Swendsen-Wang cluster update."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.trees import is_traced
from jaxmc.mcmc._enumerate import choose
from jaxmc.mcmc._kernel import State, Target
from jaxmc.mrf._kernel import FieldKernel, seeds, uniform
from jaxmc.mrf._models import Ising, Potts


class SwendsenWang(FieldKernel):
    """Bond satisfied edges at random, then redraw whole clusters (Swendsen and Wang 1987).

    It stays fast near a critical point, where single-site updates slow down. It takes Ising
    models with couplings of any sign, though frustration spoils its speed, and Potts models with
    couplings >= 0. Fields and clamps are allowed. The log density must be the model's.

    >>> from jaxmc import mcmc, mrf
    >>> model = mrf.Ising(mrf.lattice((8, 8), periodic=True), 1.0, temperature=1 / 0.6)
    >>> order = mcmc.expectation(jax.random.key(0), lambda s: jnp.abs(s.mean()), model.log_density,
    ...                          model.random_state, kernel=SwendsenWang(model))
    >>> f"{order.value:.2f}"
    '0.97'
    """

    model: Ising | Potts

    def __init__(self, model: Ising | Potts) -> None:
        if not isinstance(model, Ising | Potts):
            raise TypeError(f"SwendsenWang needs an Ising or Potts model, got {model!r:.80}")
        known = isinstance(model, Potts) and not is_traced(model.couplings)
        if known and np.any(np.asarray(model.couplings) < 0):
            raise ValueError("SwendsenWang needs Potts couplings >= 0; use BlockGibbs")
        super().__init__(model)

    def init(self, target: Target, state: State) -> Array:
        repels = isinstance(self.model, Potts) & jnp.any(self.model.couplings < 0)
        return super().init(target, state) | repels

    def _sweep(self, key: Array, values: Array, coldness: Array) -> Array:
        model, (num_sites, num_chains) = self.model, values.shape
        bond_key, value_key = jax.random.split(key)
        first, second = model.graph.edges.T
        couplings = coldness * model.couplings[..., None]
        if isinstance(model, Ising):
            gain = 2 * couplings * (values[first] * values[second])
        else:
            gain = couplings * (values[first] == values[second])
        noise = uniform(*seeds(bond_key, first.shape, num_chains), gain.dtype)
        roots = find_clusters(first, second, noise < -jnp.expm1(-gain), num_sites)

        def total(terms: Array) -> Array:
            """The sum of `terms` over each cluster, at its root."""
            chains = jnp.arange(num_chains)
            return jnp.zeros_like(terms, shape=values.shape).at[roots, chains].add(terms)

        bias = coldness * model._bias(jnp.arange(num_sites))[..., None]
        noise = uniform(*seeds(value_key, (num_sites,), num_chains), gain.dtype)
        if isinstance(model, Ising):
            flips = noise < jax.nn.sigmoid(-2 * total(bias * values))
            new = jnp.where(_gather(flips, roots), -values, values)
        else:
            new = _gather(choose(noise, jax.vmap(total)(bias)), roots).astype(values.dtype)
        if model._clamped is None:
            return new
        held = total(model._clamped[:, None].astype(jnp.int32)) > 0
        return jnp.where(_gather(held, roots), values, new)


def find_clusters(first: Array, second: Array, bonds: Array, num_sites: int) -> Array:
    """The lowest site in each site's cluster, [sites, chains], given `bonds` [edges, chains].

    Each round hooks every root under its lowest bonded neighbour and flattens the trees, as in
    Shiloach and Vishkin (1982). Two rounds at least halve the number of trees in a cluster.
    """
    chains = jnp.arange(bonds.shape[1])

    def flatten(parents: Array) -> Array:
        def jump(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            above = _gather(pair[0], pair[0])
            return _gather(above, above), above

        return lax.while_loop(lambda p: jnp.any(p[0] != p[1]), jump, (parents, parents - 1))[0]

    def merge(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        roots = pair[0]
        a, b = roots[first], roots[second]
        lower = jnp.where(bonds, jnp.minimum(a, b), num_sites)
        roots = flatten(roots.at[jnp.maximum(a, b), chains].min(lower, mode="promise_in_bounds"))
        return roots, jnp.any(bonds & (roots[first] != roots[second]))

    sites = lax.broadcasted_iota(jnp.int32, (num_sites, len(chains)), 0)
    return lax.while_loop(lambda pair: pair[1], merge, (sites, jnp.any(bonds)))[0]


def _gather(table: Array, sites: Array) -> Array:
    return jnp.take_along_axis(table, sites, axis=0, mode="promise_in_bounds")
