"""Chains and annealing in the user's own units, and where floats or stand-ins get in the way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.tree_util import Partial

import jaxmc
from jaxmc import MonteCarloError, MonteCarloWarning, Status, annealing, constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
UNITS = [1e-30, 1e-12, 1e9, 1e30]
STAND_INS = [-1e18, -1e30, float(np.finfo(np.float32).min)]
slow = pytest.mark.slow


def normal(loc, scale, x):
    return -jnp.sum(((x - loc) / scale) ** 2) / 2


def moments(loc, scale, x):
    return jnp.stack([(x - loc) / scale, ((x - loc) / scale) ** 2])


def standard_moments(loc, scale, init, **options):
    loc, scale, init = np.array([loc, scale, init], np.float32)
    functions = Partial(moments, loc, scale), Partial(normal, loc, scale)
    return mcmc.expectation(KEY, *functions, init, **options)


@pytest.mark.parametrize(
    "kernel",
    [
        mcmc.HMC(),
        mcmc.RandomWalk(),
        *(pytest.param(x, marks=slow) for x in (mcmc.Slice(), mcmc.NUTS(), mcmc.MALA())),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_kernels_are_free_of_the_units(kernel):
    for unit in UNITS:
        for case in [
            ([3 * unit, 1], [unit / 10, 1], [2 * unit, 0]),
            ([3 * unit, 1], [unit / 10, 1], [0, 0]),
            ([0, 0], [unit, 1 / unit], [0, 0]),
        ]:
            assert_estimates(standard_moments(*case, kernel=kernel), [[0, 0], [1, 1]], 0.03)


def test_a_start_of_one_is_no_harm_to_a_tiny_quantity():
    assert_estimates(standard_moments([3e-12, 1], [1e-13, 1], [1, 0]), [[0, 0], [1, 1]], 0.02)


@slow
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_draws_blocks_and_their_summary_are_free_of_the_units(unit):
    def log_density(unit, p):
        return normal(3 * unit, unit, p["a"]) + normal(0.0, 1.0, p["b"])

    kernel = mcmc.Gibbs({"a": mcmc.HMC(), "b": mcmc.RandomWalk()})
    init = mcmc.PerChain({"a": np.zeros(32), "b": np.zeros(32)})
    table = mcmc.sample(KEY, Partial(log_density, unit), init, kernel=kernel).summary()
    assert abs(table.mean[0] - 3 * unit) < 4 * table.mcse[0] < 0.04 * unit
    assert table.rhat[0] < 1.01 and table.ess_bulk[0] > 10_000


@slow
@pytest.mark.parametrize("unit", UNITS)
def test_annealing_is_free_of_the_units(unit):
    density, reference = Partial(normal, 3 * unit, unit / 10), dist.Normal(0.0, 3 * unit)
    exact = np.log(unit / 10 * np.sqrt(2 * np.pi))
    assert_estimates(annealing.log_normalizer(KEY, density, reference), exact, 0.05)

    def energy(unit, x):
        return 1e-20 * ((x / unit - 3) ** 2 - 5 * jnp.cos(6 * (x / unit - 3)))

    assert abs(annealing.minimize(KEY, Partial(energy, unit), 0.0).position / unit - 3) < 1e-3


@pytest.mark.parametrize(("loc", "scale"), [(2459000, 0.01), (2459000, 0.5), (1.7e9, 1), (1, 1e-8)])
def test_a_spread_near_the_spacing_of_floats_is_named(loc, scale):
    with pytest.warns(MonteCarloWarning, match="^LOW_PRECISION.*float32.*float64"):
        standard_moments([loc, 0], [scale, 1], [loc, 0])
    with pytest.warns(MonteCarloWarning, match="^LOW_PRECISION"):
        p = dist.Normal(float(loc), float(scale))
        jaxmc.expectation(KEY, Partial(moments, p.loc, p.scale), p, num_samples=1e5)


def test_a_spread_that_floats_resolve_passes():
    assert_estimates(standard_moments([2459000, 0], [20, 1], [2459000, 0]), [[0, 0], [1, 1]], 0.02)
    fixed = dist.MultivariateNormal([0.0, 3.0], np.diag([1.0, 0.0]))
    assert_estimates(jaxmc.expectation(KEY, jnp.sum, fixed, num_samples=1e4), 3, 0.011)
    with jax.enable_x64():
        p = dist.Normal(2459000.0, 0.05)
        estimate = jaxmc.expectation(KEY, lambda t: (t - 2459000) ** 2, p, num_samples=1e5)
        assert_estimates(estimate, 0.0025, 2e-5)


@slow
def test_bounds_do_not_hide_a_coarse_value():
    bounds, density = constraints.greater_than(2458999.0), Partial(normal, 2459000.0, 0.2)
    with pytest.warns(MonteCarloWarning, match="^LOW_PRECISION"):
        mcmc.sample(KEY, density, 2459000.0, constraints=bounds, kernel=mcmc.RandomWalk())


def test_a_density_that_rounding_makes_noisy_is_named():
    def log_density(rate, counts, u):
        return stats.poisson.logpmf(counts, rate * u).sum()

    def run(rate):
        counts = np.random.default_rng(0).poisson(rate, 20).astype("f")
        model = Partial(log_density, rate, counts)
        estimate = mcmc.expectation(KEY, lambda u: u, model, 1.0, kernel=mcmc.RandomWalk())
        return estimate, (counts.sum(dtype=float) + 1) / (20 * rate)

    assert_estimates(*run(1e3), max_stderr=2e-4)
    with pytest.warns(MonteCarloWarning, match="^LOW_PRECISION"):
        run(1e7)


def test_complex_positions_are_refused():
    with pytest.raises(TypeError, match="real and imaginary parts"):
        mcmc.sample(KEY, lambda p: -(jnp.abs(p["z"]) ** 2) - p["x"] ** 2, {"z": 1j, "x": 0.0})


def window(outside, x):
    return jnp.where((x > 0) & (x < 0.4), normal(0.2, 0.1, x), outside)


@pytest.mark.parametrize("kernel", [mcmc.HMC(), pytest.param(mcmc.NUTS(), marks=slow)])
def test_chains_take_stand_ins_for_minus_infinity(kernel):
    def run(outside, init):
        return mcmc.expectation(KEY, lambda x: x, Partial(window, outside), init, kernel=kernel)

    for outside in [-np.inf, *STAND_INS]:
        assert_estimates(run(outside, 0.2), 0.2, max_stderr=0.002)
        with pytest.raises(MonteCarloError, match="INVALID_START"):
            run(outside, 1.0)


@pytest.mark.heavy
def test_annealing_takes_stand_ins_for_minus_infinity():
    def run(outside, reference):
        options = {"kernel": mcmc.RandomWalk(0.1)}
        return annealing.log_normalizer(KEY, Partial(window, outside), reference, **options)

    exact = np.log(0.1 * np.sqrt(2 * np.pi) * 0.954500)
    for outside in [-np.inf, *STAND_INS]:
        assert_estimates(run(outside, dist.Uniform(-1.0, 1.0)), exact, max_stderr=0.05)
        with pytest.raises(MonteCarloError, match=Status.INVALID_WEIGHTS.name):
            run(outside, dist.Uniform(1.0, 2.0))


@slow
def test_evidence_from_one_lucky_draw_is_refused():
    prior = dist.Uniform(0.0, 1.0)

    def run(key):
        options = {"kernel": mcmc.RandomWalk(1e-4), "num_particles": 256}
        return annealing.log_normalizer(
            key, lambda x: jnp.where(x < 2e-3, 0, -1e30), prior, **options
        )

    runs = jax.vmap(run)(jax.random.split(KEY, 64))
    is_kept = np.isfinite(runs.value)
    assert is_kept.any() and np.all(runs.value[is_kept] > np.log(1.9 / 256))
