import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import annealing, constraints, mcmc, mrf

KEY = jax.random.key(0)


def ground_energy(edges, couplings, field):
    """The lowest of all 2²⁰ energies, from those of two halves of ten spins."""
    half = 2.0 * (np.arange(1024)[:, None] >> np.arange(10) & 1) - 1
    matrix = np.zeros((20, 20))
    matrix[*edges.T] = couplings
    first, second = (
        np.sum(half @ matrix[part, part] * half, axis=1) + half @ field[part]
        for part in (slice(10), slice(10, 20))
    )
    return -np.max(first[:, None] + second + half @ matrix[:10, 10:] @ half.T)


@pytest.mark.parametrize("seed", range(8))
def test_spin_glasses_reach_their_ground_states(seed):
    rng, edges = np.random.default_rng(seed), np.transpose(np.triu_indices(20, 1))
    unit = 100.0 ** (seed % 3 - 1)
    couplings, field = unit * rng.normal(size=190), unit * rng.normal(size=20) * (seed % 2)
    model = mrf.Ising(edges, couplings, field, temperature=1.0 + seed)
    best = annealing.minimize(KEY, model.energy, model.random_state, kernel=mrf.BlockGibbs(model))
    assert best.energy == pytest.approx(ground_energy(edges, couplings, field), rel=1e-5)
    assert best.energy == pytest.approx(model.energy(best.position))


def test_a_tour_is_untangled_from_one_start():
    angles = np.random.default_rng(0).permutation(12) * np.pi / 6
    towns = 1e3 * jnp.stack([np.cos(angles), np.sin(angles)], axis=1)

    def length(tour):
        return jnp.linalg.norm(towns[tour] - towns[jnp.roll(tour, 1)], axis=1).sum()

    def reverse_a_stretch(key, tour):
        (i, j), index = jnp.sort(jax.random.randint(key, (2,), 0, 12)), jnp.arange(12)
        return tour[jnp.where((i <= index) & (index <= j), i + j - index, index)]

    kernel = mcmc.MetropolisHastings(reverse_a_stretch)
    best = annealing.minimize(KEY, length, jnp.arange(12), kernel=kernel)
    assert best.energy == pytest.approx(24e3 * np.sin(np.pi / 12))


def test_rastrigin_at_any_scale_with_the_gradient_of_its_minimum():
    @jax.jit
    def search(unit, floor):
        def energy(x):
            return unit * (jnp.sum(x**2 + 10 - 10 * jnp.cos(2 * np.pi * x)) + floor)

        box = constraints.interval(-5.0, 5.0)
        best = annealing.minimize(KEY, energy, jnp.full(3, 4.0), constraints=box)
        return best.energy, best

    for unit in (1e-6, 1e6):
        slope, best = jax.grad(search, argnums=1, has_aux=True)(unit, 0.0)
        assert best.ok and slope == pytest.approx(unit)
        np.testing.assert_allclose(best.position, 0, atol=1e-3)


def test_the_minimum_follows_a_bound_that_it_rests_on():
    def lowest(lows):
        bounds = constraints.interval(lows, 5.0)
        return annealing.minimize(KEY, lambda x: x @ x, jnp.full(2, 3.0), constraints=bounds).energy

    np.testing.assert_allclose(jax.grad(lowest)(jnp.array([1.0, -1.0])), [2, 0], atol=0.02)


def test_a_search_that_is_cut_short_or_cannot_start_says_so():
    def search(init):
        options = {"kernel": mcmc.RandomWalk(0.1), "num_steps": 20, "temperatures": (1e-6, 1e-6)}
        return annealing.minimize(KEY, jnp.sqrt, init, **options)

    with pytest.warns(jaxmc.MonteCarloWarning, match="NOT_CONVERGED"):
        search(100)
    with pytest.raises(jaxmc.MonteCarloError, match="INVALID_START"):
        search(-100)


@pytest.mark.parametrize(
    ("energy", "init", "options", "error", "message"),
    [
        (jnp.sum, jnp.arange(3), {}, TypeError, "pass a kernel"),
        (jnp.square, jnp.ones(3), {}, ValueError, "energy must return a scalar"),
        (jnp.square, 1.0, {"temperatures": (0.1, 1.0)}, ValueError, "hot >= cold"),
        (jnp.square, 1.0, {"temperatures": 1.0}, ValueError, r"\(hot, cold\)"),
    ],
)
def test_misuse_names_its_cause(energy, init, options, error, message):
    with pytest.raises(error, match=message):
        annealing.minimize(KEY, energy, init, **options)


def test_one_chain_cannot_confirm_its_minimum():
    with pytest.warns(UserWarning, match="NOT_CONVERGED"):
        found = annealing.minimize(jax.random.key(0), jnp.square, 3.0, num_chains=1, num_steps=1)
    assert not found.ok
