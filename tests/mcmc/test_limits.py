"""Runs at the edge of what works: each works, or says what to do."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import MonteCarloError, annealing, constraints, mcmc
from jaxmc import distributions as dist
from jaxmc._core.jaxpr.footprint import largest_array
from jaxmc.mcmc._pieces import in_pieces
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
slow = pytest.mark.slow


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize("chains", [50_000, pytest.param(2**18, marks=slow)])
def test_many_chains(chains):
    options = {"num_chains": chains, "num_warmup": 60, "num_draws": 4}
    assert_estimates(mcmc.expectation(KEY, jnp.square, normal, 0.0, **options), 1, 0.005)


def by_a_loop(x):
    def improve(root):
        return (root + (1 + x**2) / root) / 2

    root = jax.lax.while_loop(lambda r: r * r > 1.0001 * (1 + x**2), improve, 1 + x**2)
    return -(root**2) / 2


def by_a_callback(x):
    return jax.pure_callback(lambda x: -(x**2) / 2, x, x, vmap_method="expand_dims")


@pytest.mark.parametrize("log_density", [by_a_loop, pytest.param(by_a_callback, marks=slow)])
def test_a_density_without_a_gradient_is_pointed_to_a_kernel_that_works(log_density):
    with pytest.raises(ValueError, match=r"kernel=mcmc.RandomWalk\(\)"):
        mcmc.sample(KEY, log_density, 0.0)
    estimate = mcmc.expectation(KEY, jnp.square, log_density, 0.0, kernel=mcmc.RandomWalk())
    assert_estimates(estimate, 1, max_stderr=0.03)


@slow
def test_a_solver_that_runs_out_of_steps_is_pointed_to_a_form_that_works():
    import diffrax

    def log_density(k, throw):
        term = diffrax.ODETerm(lambda t, y, _: -jnp.exp(3 * k) * y)
        options = {"stepsize_controller": diffrax.PIDController(1e-4, 1e-5), "max_steps": 32}
        solved = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, 1.0, throw=throw, **options)
        misfit = normal((jnp.log(-jnp.log(solved.ys[0])) - 0.3) / 0.3)
        return jnp.where(solved.result == diffrax.RESULTS.successful, misfit, -jnp.inf)

    with pytest.raises(MonteCarloError, match="throw=False"):
        mcmc.sample(KEY, lambda k: log_density(k, True), 0.0, num_draws=100)
    estimate = mcmc.expectation(
        KEY, lambda k: k, lambda k: log_density(k, False), 0.0, num_draws=200
    )
    assert_estimates(estimate, 0.1, max_stderr=0.003)


def test_too_many_chains_or_particles_are_refused():
    with pytest.raises(ValueError, match="GB.*use fewer"):
        mcmc.expectation(KEY, jnp.sin, normal, np.zeros(1000), num_chains=10**9)
    with pytest.raises(ValueError, match="GB.*use fewer"):
        annealing.sample(KEY, normal, dist.Normal(np.zeros(1000), 1.0), num_particles=10**9)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems ignore the limit")
def test_the_limit_of_the_address_space_is_heeded():
    program = """
import resource, jax, psutil
from jaxmc import mcmc
key = jax.random.key(0)
limit = psutil.Process().memory_info().vms + 2**31
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
mcmc.sample(key, lambda x: -x**2, 0.0, kernel=mcmc.RandomWalk(1.0), num_draws=4e6)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "ValueError: the draws" in done.stderr


class TwoTries(mcmc.Kernel):
    """Evaluates again in a branch, as no rule for a known kernel could count."""

    def step(self, key, target, state, tuning, clock):
        state, _, info = mcmc.RandomWalk(2.0).step(key, target, state, None, clock)
        level = state.log_density
        again = jax.lax.cond(clock.step % 3 == 0, lambda: target(state.position), lambda: level)
        return state, tuning, info | {"again": again}


def counting(log_density, counts):
    def counted(x):
        jax.debug.callback(lambda _: counts.append(1), x)
        return log_density(x)

    return counted


KERNELS = {
    "Slice": mcmc.Slice(),
    "HMC": mcmc.HMC(),
    "NUTS": mcmc.NUTS(),
    "MALA": mcmc.MALA(),
    "RandomWalk": mcmc.RandomWalk(),
    "Enumerate": mcmc.Enumerate([-1.0, 0.0, 1.0]),
    "Gibbs": mcmc.Gibbs({"a": mcmc.Slice(), "b": lambda _: dist.Normal(0.0, 1.0)}, order="random"),
    "tempering": mcmc.ParallelTempering(mcmc.Slice(), num_temperatures=2, max_temperature=2.0),
    "own": TwoTries(),
}


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
@pytest.mark.parametrize(
    "name", [x if x == "Slice" else pytest.param(x, marks=slow) for x in KERNELS]
)
def test_evaluations_are_counted(name):
    counts, kernel = [], KERNELS[name]
    log_density = counting(lambda p: normal(p["a"]) + normal(p["b"]), counts)
    options = {"kernel": kernel, "num_draws": 5}
    init, f = {"a": 0.0, "b": 0.0}, lambda p: p["a"]
    estimate = mcmc.expectation(KEY, f, log_density, init, num_chains=2, num_warmup=10, **options)
    jax.effects_barrier()
    assert estimate.num_evaluations == len(counts)
    if name == "own":
        estimate = mcmc.resume(estimate.state, log_density, f=f, **options)
        jax.effects_barrier()
        assert estimate.num_evaluations == len(counts)


@slow
@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")
def test_annealing_counts_its_evaluations():
    counts, options = [], {"num_particles": 32, "kernel": mcmc.RandomWalk()}
    reference = dist.Normal(0.0, 1.1)
    estimate = annealing.log_normalizer(KEY, counting(normal, counts), reference, **options)
    jax.effects_barrier()
    assert estimate.num_evaluations == len(counts)


@slow
def test_a_step_past_the_largest_float_is_no_nan():
    options = {"kernel": mcmc.Slice(), "constraints": constraints.positive}
    estimate = mcmc.expectation(KEY, lambda x: x, lambda x: jnp.log(x) - x, 1.0, **options)
    assert_estimates(estimate, 2, max_stderr=0.01)


def test_a_heavy_density_is_evaluated_in_pieces():
    rows = jnp.linspace(-1, 1, 2**16)

    def log_density(x):
        return -jnp.mean((x - rows) ** 2) / 2

    def run(key):
        return mcmc.sample(key, log_density, 0.0, num_chains=4096, num_draws=1).draws

    assert largest_array(jax.make_jaxpr(run)(KEY)) <= 2**24
    x = jnp.linspace(-2, 2, 300)
    values, pull_back = jax.vjp(lambda x: in_pieces(log_density, x), x)
    np.testing.assert_allclose(values, -(x**2 + jnp.mean(rows**2)) / 2, rtol=1e-3)
    np.testing.assert_allclose(pull_back(jnp.ones(300))[0], -x, atol=1e-3)
