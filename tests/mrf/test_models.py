import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import mrf
from tests.invariance import assert_counts
from tests.mrf.exact import HUB, MODELS, energies, frequencies

LINE = mrf.Ising(mrf.chain(3), 1.0)


@pytest.mark.parametrize("name", MODELS)
def test_energies_match_the_enumeration(name):
    model = MODELS[name]
    states, exact = energies(model)
    both = jax.jit(jax.vmap(lambda m, s: (m.energy(s), m.log_density(s)), (None, 0)))
    energy, log_density = both(model, states.reshape(-1, *model.graph.shape))
    np.testing.assert_allclose(energy, exact, atol=1e-5)
    np.testing.assert_allclose(log_density, -exact / float(model.temperature), atol=1e-5)


def test_a_value_that_no_site_can_take_has_no_density():
    assert LINE.log_density(jnp.array([1, 0, 1])) == -jnp.inf
    assert mrf.Potts(mrf.chain(2), 1.0, num_states=3).log_density(jnp.array([0, 3])) == -jnp.inf


def test_the_uniform_law_covers_the_allowed_states():
    model = MODELS["potts"]
    allowed = np.isfinite(energies(model)[1])
    draws = model.uniform.sample(jax.random.key(0), (5000,))
    assert_counts(frequencies(model, draws), allowed / allowed.sum())
    np.testing.assert_allclose(model.uniform.log_prob(draws), -np.log(allowed.sum()), rtol=1e-6)


def test_clamps_add_up_and_may_be_traced():
    @jax.jit
    def start(mask, values):
        return LINE.clamp([0, 1], -1).clamp(mask, values).random_state(jax.random.key(0))

    assert start(jnp.array([False, True, True]), jnp.array([0, 1, 1])).tolist() == [-1, 1, 1]
    out_of_range = jax.jit(lambda site: LINE.clamp(site, 1).log_density(jnp.ones(3)))
    assert out_of_range(2) == 2 and out_of_range(3) == -jnp.inf


def test_lattices_have_the_nearest_neighbour_edges():
    assert mrf.lattice((2, 2)).edges.tolist() == [[0, 2], [1, 3], [0, 1], [2, 3]]
    assert mrf.chain(3, periodic=True).edges.tolist() == [[0, 1], [1, 2], [2, 0]]
    assert mrf.lattice((1, 4, 5), periodic=True).num_edges == 40
    assert mrf.Ising(mrf.chain(1), 1.0, 0.5).energy(jnp.ones(1)) == -0.5


def star(n):
    return np.stack([np.zeros(n - 1, int), np.arange(1, n)], 1)


GRAPHS = {
    "hub": HUB,
    "star": star(20_000),
    "complete": np.transpose(np.triu_indices(60, 1)),
    "odd torus": mrf.lattice((7, 9), periodic=True).edges,
    "clique and star": np.concatenate([np.transpose(np.triu_indices(40, 1)), star(5000) + 39]),
    "random": np.random.default_rng(0).permutation(6000).reshape(-1, 2) % 1000,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_blocks_are_independent_sets_in_linear_memory(name):
    edges = GRAPHS[name]
    graph = mrf.Graph(edges[edges[:, 0] != edges[:, 1]])
    blocks = [row[row < graph.num_sites] for group in graph._blocks for row in group.sites]
    np.testing.assert_array_equal(np.sort(np.concatenate(blocks)), np.arange(graph.num_sites))
    block_of = np.empty(graph.num_sites, int)
    for index, sites in enumerate(blocks):
        block_of[sites] = index
    assert np.all(np.diff(block_of[graph.edges]) != 0)
    assert sum(group.slots.size for group in graph._blocks) <= 6 * graph.num_edges


def test_a_bipartite_graph_gets_two_blocks_however_it_is_numbered():
    edges = np.random.default_rng(0).permutation(400)[mrf.lattice((20, 20)).edges]
    assert [group.sites.shape for group in mrf.Graph(edges)._blocks] == [(2, 200)]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mrf.Ising([[0, 3]], 1.0, np.zeros(3)), ValueError, r"\[0, 3\], is out of range"),
        (lambda: mrf.Ising([[0, 1], [-1, 0]], 1.0), ValueError, "edge 1.*out of range"),
        (lambda: mrf.Ising([[1, 1]], 1.0), ValueError, "self loop"),
        (lambda: mrf.Ising([[0, 1, 2], [1, 2, 3]], 1.0), ValueError, r"\[E, 2\]"),
        (lambda: mrf.Ising([[0.0, 1.0]], 1.0), TypeError, "integers"),
        (lambda: mrf.Ising([], 1.0), ValueError, "no edges"),
        (lambda: jax.jit(mrf.Graph)(HUB), TypeError, "cannot be traced"),
        (
            lambda: mrf.Ising(HUB, np.ones(3)),
            ValueError,
            r"couplings must have shape \[\] or \[16\]",
        ),
        (lambda: mrf.Ising(HUB, np.nan), ValueError, "couplings must be finite"),
        (lambda: mrf.Ising(mrf.chain(3), 1.0, np.ones(4)), ValueError, "field must have shape"),
        (lambda: mrf.Ising(HUB, 1.0, 0.0, 0.0), ValueError, "temperature must be positive"),
        (lambda: mrf.Potts(HUB, 1.0), TypeError, "num_states"),
        (lambda: mrf.Pairwise(HUB, np.ones((2, 3))), ValueError, "couplings must have shape"),
        (lambda: mrf.lattice((0, 3)), ValueError, "between 1"),
        (lambda: LINE.energy(np.ones(4)), ValueError, r"shape \[3\]"),
        (lambda: LINE.clamp([0], 0), ValueError, "one value out of"),
        (lambda: LINE.clamp([3], 1), ValueError, "sites below 3"),
        (lambda: LINE.clamp([0, 0], [1, -1]), ValueError, "one value"),
        (lambda: LINE.clamp([True], 1), ValueError, "boolean mask"),
    ],
)
def test_misuse_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
