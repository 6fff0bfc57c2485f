"""The Swendsen-Wang cluster update."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.trees import is_traced
from jaxmc.mcmc._kernel import State, Target, over_chains
from jaxmc.mcmc._kernels.enumerate import choose
from jaxmc.mrf._graph import Graph
from jaxmc.mrf._kernel import FieldKernel, seeds, uniform
from jaxmc.mrf._models import Ising, Potts

_JUMPS = 3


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
        a, b = (values.at[end].get(mode="promise_in_bounds") for end in (first, second))
        couplings = coldness * model.couplings[..., None]
        if isinstance(model, Ising):
            gain, satisfied = 2 * jnp.abs(couplings), (a == b) == (couplings > 0)
        else:
            gain, satisfied = couplings, a == b
        noise = uniform(*seeds(bond_key, first.shape, num_chains), gain.dtype)
        roots = find_clusters(model.graph, satisfied & (noise < -jnp.expm1(-gain)))

        def total(terms: Array) -> Array:
            """Return the sum of `terms` over each cluster, at its root."""
            add = over_chains(lambda x, roots: jnp.zeros_like(x).at[roots].add(x, mode="drop"))
            # On a GPU the sites of a cluster queue at its root, so zeros are left out.
            return add(
                jnp.broadcast_to(terms, values.shape), jnp.where(terms == 0, num_sites, roots)
            )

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


def find_clusters(graph: Graph, bonds: Array) -> Array:
    """Label each site [sites, chains] by the lowest in its cluster, given `bonds` [edges, chains].

    Each round hooks every label under the lowest one next to it, and shortens the paths to the
    roots, as in Shiloach and Vishkin (1982). Labels only fall, and about log(sites) rounds do.
    """
    chains = bonds.shape[1]
    by_slot = jnp.concatenate([bonds, bonds, jnp.zeros((1, chains), bool)])
    bonded = [by_slot[group.slots] for group in graph._blocks]

    def merge(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, unsettled = carry[0], jnp.zeros(())
        for group, is_bond in zip(graph._blocks, bonded, strict=True):
            own = labels.at[group.sites].get(mode="clip")
            lowest = own
            # As in BlockGibbs, up to eight neighbours are taken in one fused loop.
            for turn in np.split(np.arange(is_bond.shape[1]), min(8, is_bond.shape[1])):
                part = np.s_[:, turn[0] : turn[-1] + 1]
                near = labels.at[group.neighbours[part]].get(mode="promise_in_bounds")
                lowest = jnp.minimum(lowest, jnp.where(is_bond[part], near, graph.num_sites).min(1))
            labels = _hook(labels, own, lowest)
            unsettled += jnp.sum((own - lowest).astype(unsettled.dtype))
        return lax.fori_loop(0, _JUMPS, lambda _, x: _gather(x, x), labels), unsettled > 0

    sites = lax.broadcasted_iota(jnp.int32, (graph.num_sites, chains), 0)
    return lax.while_loop(lambda carry: carry[1], merge, (sites, jnp.asarray(True)))[0]


def _hook(labels: Array, own: Array, lowest: Array) -> Array:
    """Lower `labels` [sites, chains] at `own` [blocks, rows, chains] to `lowest`.

    Indexing by the chain would gather across devices, and `vmap` would transpose the arrays.
    """
    axes = lax.ScatterDimensionNumbers(
        (), (0,), (0,), operand_batching_dims=(1,), scatter_indices_batching_dims=(2,)
    )
    return lax.scatter_min(labels, own[..., None], lowest, axes, mode="promise_in_bounds")


def _gather(table: Array, sites: Array) -> Array:
    return jnp.take_along_axis(table, sites, axis=0, mode="promise_in_bounds")
