import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, stats

from jaxmc import mrf
from jaxmc.mrf._kernel import seeds, uniform
from jaxmc.mrf._swendsen_wang import find_clusters
from tests.invariance import advance, assert_counts, assert_law
from tests.mrf.exact import MODELS, frequencies, law

CASES = [(mrf.BlockGibbs, name) for name in MODELS] + [
    (mrf.SwendsenWang, name) for name in ("frustrated", "lattice", "clamped", "potts")
]


@pytest.mark.parametrize(("kernel", "name"), CASES)
def test_a_kernel_keeps_and_reaches_the_enumerated_law(kernel, name):
    model, count = MODELS[name], 20_000
    for power, is_exact_start in [(1.0, True), (0.4, True), (0.4, False)]:
        states, probabilities, _ = law(model, power)
        chosen = np.random.default_rng(0).choice(len(states), count, p=probabilities)
        start = states[chosen if is_exact_start else np.full(count, chosen[0])]
        start = start.T.reshape(*model.graph.shape, count)
        end, info = advance(kernel(model), model.log_density, start, 20, power)
        assert not info["wrong_target"].any()
        assert_counts(frequencies(model, np.moveaxis(end, -1, 0)), probabilities)


@pytest.mark.parametrize("num_sites", [2, 1000])
def test_chains_get_independent_uniforms(num_sites):
    words = seeds(jax.random.key(0), (num_sites,), 200_000 // num_sites)
    noise = np.asarray(uniform(*words, jnp.float32))
    assert_law(noise.ravel(), stats.uniform.cdf)
    cells = (noise * 8).astype(int)
    square = cells[0::2, 0::2], cells[0::2, 1::2], cells[1::2, 0::2], cells[1::2, 1::2]
    counts = np.bincount(np.ravel_multi_index(square, (8,) * 4).ravel(), minlength=8**4)
    assert_counts(counts, np.full(8**4, 8.0**-4))


def test_clusters_are_the_connected_components():
    rng = np.random.default_rng(0)
    path = rng.permutation(500)
    spokes = np.stack([np.zeros(40, int), rng.integers(1, 500, size=40)], 1)
    edges = np.concatenate([np.stack([path[:-1], path[1:]], 1), spokes])
    bonds = rng.uniform(size=(len(edges), 5)) < [0.0, 0.3, 0.7, 0.95, 1.0]
    roots = jax.jit(find_clusters)(mrf.Graph(edges), bonds)
    for found, present in zip(np.asarray(roots).T, bonds.T, strict=True):
        graph = sparse.coo_array((np.ones(present.sum()), edges[present].T), shape=(500, 500))
        labels = sparse.csgraph.connected_components(graph, directed=False)[1]
        np.testing.assert_array_equal(found, np.unique(labels, return_index=True)[1][labels])


def test_kernels_refuse_models_they_cannot_sample():
    with pytest.raises(TypeError, match="Ising, Potts or Pairwise"):
        mrf.BlockGibbs(MODELS["hub"].log_density)
    with pytest.raises(TypeError, match="Ising or Potts"):
        mrf.SwendsenWang(MODELS["pairwise"])
    with pytest.raises(ValueError, match=">= 0"):
        mrf.SwendsenWang(mrf.Potts(mrf.chain(3), -1.0, num_states=3))
