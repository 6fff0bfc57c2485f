"""The default method: a fitted proposal, a search for peaks, and a bridge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxmc
from benchmarks import evidence
from examples import planets
from jaxmc import annealing, constraints
from jaxmc import distributions as dist
from tests.boundary.test_plain import cases
from tests.helpers import assert_estimates, assert_mean, keys

KEY, WIDE = jax.random.key(0), dist.Normal(0.0, 5.0)
LOG_ROOT = np.log(2 * np.pi) / 2
slow = pytest.mark.slow


def two_modes(x, odds=0.5):
    return jnp.logaddexp(-((x - 3) ** 2) / 2, jnp.log(2 * odds) - 2 * (x + 3) ** 2)


@pytest.mark.parametrize("make", cases({k: [v] for k, v in evidence.TABLE.items()}, "spike"))
def test_the_problems_of_nested_samplers(make):
    problem = make()
    found = annealing.log_normalizer(KEY, problem.log_density, problem.prior)
    assert_estimates(found, problem.log_z, 0.05)


@slow
@pytest.mark.parametrize("seed", range(4))
def test_generated_mixtures_with_spikes(seed):
    problem = evidence.mixture(seed, dimension=8)
    found = annealing.log_normalizer(KEY, problem.log_density, problem.prior)
    assert_estimates(found, problem.log_z, 0.02)


@slow
def test_a_draw_that_overflows_in_an_axis_tail_has_no_weight():
    problem = evidence.mixture(1401)
    found = annealing.log_normalizer(jax.random.key(1401), problem.log_density, problem.prior)
    assert_estimates(found, problem.log_z, 0.02)


@slow
def test_a_batch_is_covered_and_has_its_gradients(precision):
    def run(key):
        def log_z(odds):
            return annealing.log_normalizer(key, lambda x: two_modes(x, odds), WIDE)

        return log_z(0.5), jax.grad(lambda x: log_z(x).value)(0.5)

    found, slopes = jax.jit(jax.vmap(run))(keys(300))
    assert found.ok.all()
    assert_mean(found.value, LOG_ROOT + np.log(1.5), 5e-4)
    assert 0.91 < np.mean(abs(found.value - LOG_ROOT - np.log(1.5)) < 1.96 * found.stderr) < 0.99
    assert_mean(slopes, 1 / 1.5, 2e-3)


@slow
def test_bent_ridges_get_a_flow_in_a_batch_with_gradients():
    problem = evidence.TABLE["Rosenbrock pairs"]()

    def run(key):
        def log_z(shift):
            found = annealing.log_normalizer(
                key, lambda x: problem.log_density(x) + shift, problem.prior
            )
            return found.value, found

        return jax.grad(log_z, has_aux=True)(0.0)

    slopes, found = jax.jit(jax.vmap(run))(keys(2))
    np.testing.assert_allclose(slopes, 1, rtol=1e-4)
    for index in range(2):
        assert_estimates(jax.tree.map(lambda x, i=index: x[i], found), problem.log_z, 0.02)


def test_it_runs_to_a_target_and_shows_its_progress(capsys):
    found = annealing.log_normalizer(KEY, two_modes, WIDE, target_stderr=1e-3, progress=True)
    assert_estimates(found, LOG_ROOT + np.log(1.5), 1e-3)
    assert "sampling" in capsys.readouterr().err


@slow
def test_draws_and_means_give_each_mode_its_share():
    runs = [annealing.sample(key, two_modes, WIDE, num_particles=1000) for key in keys(16)]
    assert runs[0].draws.shape == (1000,) and all(x.ok for x in runs)
    log_z = [special.logsumexp(x.log_weights) - np.log(1000) for x in runs]
    assert_mean(log_z, LOG_ROOT + np.log(1.5), 0.005)
    assert_mean([special.softmax(x.log_weights) @ (x.draws**2) for x in runs], 9.75, 0.1)
    found = annealing.expectation(KEY, lambda x: x, two_modes, WIDE, target_stderr=0.01)
    assert_estimates(found, 1, 0.01)


@slow
@pytest.mark.parametrize("num_particles", [32, 400_000])
def test_any_number_of_particles(num_particles):
    weighted = annealing.sample(KEY, two_modes, WIDE, num_particles=num_particles)
    assert weighted.ok and weighted.draws.shape == (num_particles,)
    assert abs(special.softmax(weighted.log_weights) @ weighted.draws - 1) < 12 / num_particles**0.5


@slow
def test_a_black_box_is_called_sparingly():
    box = jaxmc.black_box(lambda x: -np.sum((x - 1) ** 2) / 0.02)
    found = annealing.log_normalizer(KEY, box, dist.Normal(np.zeros(3), 3.0))
    assert_estimates(found, 3 * (LOG_ROOT + np.log(0.1)), 0.02)
    assert found.num_evaluations < 1.5e5


@slow
def test_an_angle_whose_mass_lies_across_its_cut():
    def log_density(x):
        return 200 * (jnp.cos(x[0] + x[1] - 0.1) + jnp.cos(x[0]) - 2)

    prior, options = dist.Uniform(np.zeros(2), 2 * np.pi), {"constraints": constraints.circular}
    found = annealing.log_normalizer(KEY, log_density, prior, **options)
    assert_estimates(found, 2 * np.log(2 * np.pi * special.i0e(200)), 0.02)


@slow
def test_mass_outside_the_reference_is_flagged():
    with pytest.warns(jaxmc.MonteCarloWarning, match="NARROW_REFERENCE"):
        annealing.log_normalizer(KEY, dist.Normal().log_prob, dist.Uniform(-10.0, 0.5))


@slow
@pytest.mark.parametrize(("low", "outside"), [(0, np.nan), (0, np.inf), (100, -np.inf)])
def test_a_broken_density_is_refused(low, outside):
    with pytest.raises(jaxmc.MonteCarloError, match="INVALID_WEIGHTS"):
        annealing.log_normalizer(KEY, lambda x: jnp.where(x > low, -x, outside), WIDE)


@slow
@pytest.mark.parametrize("seed", [3, 7, 8, 9])
def test_two_planets_keep_both_orders_of_their_labels_and_both_ends_of_an_angle(seed):
    problem = evidence.planets()
    found = annealing.log_normalizer(jax.random.key(seed), problem.log_density, problem.prior)
    assert_estimates(found, problem.log_z, 0.03)


@slow
@pytest.mark.usefixtures("leaves_a_picture")
def test_the_example_counts_two_planets():
    evidences, modes = planets.main(small=True)
    assert_estimates(evidences[1], planets.exact_for_one(), 0.02)
    assert evidences[2].ok and evidences[2].value > evidences[1].value + 10
    np.testing.assert_allclose(np.sort(np.exp(modes.position["log_period"][0])), [11.7, 42.3], 0.03)
