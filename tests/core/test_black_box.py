"""NumPy functions under each method, and the kernel that samples them."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import annealing, checkpoint, constraints, importance, mcmc
from jaxmc import distributions as dist
from jaxmc._core.runtime.callback_errors import Retrace, explaining_solvers
from tests.helpers import assert_estimates, assert_mean, compilations, keys

KEY = jax.random.key(0)


def mean(f, scale=1.0, key=KEY):
    return jaxmc.expectation(key, f, dist.Normal(jnp.zeros(2), scale), num_samples=10_000)


def length(x):
    assert type(x) is np.ndarray and x.dtype == np.float64
    return math.hypot(*x)


def test_one_point_at_a_time_or_many_and_one_program_for_a_new_box():
    single = mean(jaxmc.black_box(length))
    assert_estimates(single, (np.pi / 2) ** 0.5, max_stderr=0.01)
    with compilations() as seen:
        mean(jaxmc.black_box(length))
    assert not seen
    many = mean(jaxmc.black_box(lambda x: np.hypot(*x.T), vectorized=True))
    np.testing.assert_allclose(many.value, single.value, rtol=1e-6)


def test_an_exception_arrives_as_itself_and_quietly(caplog):
    error = KeyError("no such mesh")

    def solver(x):
        raise error

    with pytest.raises(KeyError) as caught:
        mean(jaxmc.black_box(solver))
    assert caught.value is error and not caplog.records


POINTS = np.float32([2, -1, 3, 0.5])
POWERS = np.stack([POINTS, POINTS**2], 1)


def filling(out):
    def powers(x):
        out[0], out[1] = x, x * x
        return out

    return powers


def into_a_scalar(out):
    return lambda x: float(x) if x == POINTS[0] else np.positive(x, out=out)


REUSING = {
    "array": (filling(np.empty(2)), POWERS),
    "list": (filling([0, 0]), POWERS),
    "dict": (filling({}), dict(enumerate(POWERS.T))),
    "in a tree": (lambda x: {"a": (REUSING["array"][0](x), x)}, {"a": (POWERS, POINTS)}),
    "after a float": (into_a_scalar(np.empty(())), POINTS),
}


def at_points(fn, **options):
    return jax.jit(jax.vmap(jaxmc.black_box(fn, **options)))(POINTS)


@pytest.mark.parametrize("name", REUSING)
def test_a_function_may_reuse_its_output(name):
    fn, expected = REUSING[name]
    like = jax.tree.map(lambda x: x[0], expected)
    chex.assert_trees_all_equal(jax.device_get(at_points(fn, like=like)), expected)


def test_the_mean_of_a_reused_output():
    f, p = jaxmc.black_box(filling(np.empty(2))), dist.Normal(0.0, 1.0)
    assert_estimates(jaxmc.expectation(KEY, f, p, num_samples=10_000), np.array([0, 1]), 0.02)


def test_every_call_of_a_program_with_a_wrong_guess_asks_to_retrace():
    box = jaxmc.black_box(filling(np.empty(2)))
    stale = jax.jit(box).lower(1.0).compile()
    for _ in range(2):
        with pytest.raises(Retrace), explaining_solvers():
            jax.block_until_ready(stale(1.0))


def from_threads(box, inputs):
    """As from the devices of a mesh. On one device JAX runs one program at a time."""
    equation = jax.make_jaxpr(jax.vmap(box))(inputs[0]).eqns[-1]
    with ThreadPoolExecutor(len(inputs)) as pool:
        return np.concatenate(list(pool.map(equation.params["callback"], inputs)))


def test_threads_do_not_share_an_output():
    out = np.empty(len(POINTS))

    def slow(x):
        out[:] = x
        time.sleep(0.05)
        return out

    inputs = POINTS + np.float32([[0], [1], [2]])
    np.testing.assert_array_equal(
        from_threads(jaxmc.black_box(slow, vectorized=True), inputs), inputs
    )


def test_a_thread_safe_function_runs_in_several_threads_at_once():
    both = threading.Barrier(2, timeout=10)
    box = jaxmc.black_box(lambda x: both.wait(), thread_safe=True)
    assert sorted(from_threads(box, np.zeros((2, 1), np.float32))) == [0, 1]


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_may_change_its_argument(vectorized):
    box = jaxmc.black_box(lambda x: np.negative(x, out=x).sum(-1), vectorized=vectorized)
    found = jax.jit(jax.vmap(lambda x: box(x) + 2 * box(x) + 3 * x.sum()))(POWERS)
    np.testing.assert_array_equal(found, 0)


MASKING = {
    "constant": (np.ma.sqrt, {}),
    "vectorized": (np.ma.sqrt, {"vectorized": True}),
    "integers": (lambda x: np.ma.masked_array(x.astype(int), x < 0), {"vectorized": True}),
    "in a list": (lambda x: [np.ma.sqrt(np.full(2, x))], {"like": np.zeros((1, 2))}),
    "in a tuple": (lambda x: (np.ma.masked_less(x, 0),), {"like": (0.0,)}),
}


@pytest.mark.parametrize("name", MASKING)
def test_a_masked_entry_is_nan(name):
    fn, options = MASKING[name]
    (found,) = jax.tree.leaves(at_points(fn, **options))
    assert ((POINTS < 0) == np.isnan(found).T).all()


def test_the_mean_of_a_masked_output_is_refused():
    f = jaxmc.black_box(np.ma.log, vectorized=True)
    with pytest.raises(jaxmc.MonteCarloError, match="NaN"):
        jaxmc.expectation(KEY, f, dist.Normal(1.0, 1.0), num_samples=10_000)


@pytest.mark.slow
def test_shapes_are_learned_or_given():
    def both(x):
        return {"squares": x**2, "wave": np.exp(1j * x[0])}

    found = mean(jaxmc.black_box(both))
    assert_estimates(
        found.map(lambda y: (y["squares"], y["wave"].real)), [1, 1, np.exp(-0.5)], 0.02
    )
    given = jaxmc.black_box(both, like=both(np.ones(2)))
    batch = jax.jit(jax.vmap(lambda key: mean(given, key=key).value["squares"]))(keys(8))
    assert_mean(batch, 1.0, max_stderr=0.01, sigmas=5)
    with pytest.raises(ValueError, match="the same shapes at every point"):
        mean(jaxmc.black_box(both, like=0.0))
    with pytest.raises(TypeError, match="must return numbers"):
        mean(jaxmc.black_box(lambda x: None))


@pytest.mark.slow
def test_parameters_outside_the_box_have_gradients():
    slope = jaxmc.gradient(mean, 1)(jaxmc.black_box(length), 1.0)
    assert_estimates(slope, (np.pi / 2) ** 0.5, max_stderr=0.05)


@pytest.mark.slow
def test_a_rare_event():
    g, p = jaxmc.black_box(lambda x: 6 - length(x)), dist.Normal(jnp.zeros(2), 1.0)
    assert_estimates(importance.probability(KEY, g, p, num_samples=20_000), np.exp(-18), 3e-10)


def ridge(p):
    """Far from the start, and a thousand times as long as it is wide."""
    along, across = (p["x"][0] + p["x"][1] - 200) / 10, (p["x"][0] - p["x"][1]) / 0.01
    return -(along**2 + across**2) / 2 + np.log(p["rate"]) - p["rate"]


RIDGE = {"x": np.zeros(2), "rate": 1.0}
POSITIVE = {"rate": constraints.positive}


@pytest.mark.slow
@pytest.mark.parametrize("is_inside", [False, True])
def test_chains_default_to_a_kernel_that_is_blind_to_correlations(is_inside):
    box = jaxmc.black_box(ridge)
    log_density = (lambda p: box(p) + 1) if is_inside else box
    chains = mcmc.sample(KEY, log_density, RIDGE, constraints=POSITIVE)
    assert chains.ok and chains.summary().ess_bulk.min() > 1500
    assert_mean(chains.draws["x"].mean(1), 100, max_stderr=0.2)
    more = mcmc.resume(chains.state, log_density, f=lambda p: (p["rate"], (p["x"] - 100) ** 2))
    assert_estimates(more, [2, 25, 25], max_stderr=1.0)


@pytest.mark.slow
def test_an_exception_in_a_density_arrives_as_itself():
    with pytest.raises(ValueError, match="math domain error|expected a positive"):
        mcmc.sample(KEY, jaxmc.black_box(lambda x: math.log(x) - x), 1.0)


@pytest.mark.slow
def test_annealing_and_checkpoints_take_one(tmp_path):
    box = jaxmc.black_box(lambda x: stats.norm.logpdf(x, 2, 0.3), vectorized=True)
    assert_estimates(annealing.log_normalizer(KEY, box, dist.Normal(0.0, 3.0)), 0, max_stderr=0.05)
    estimate = checkpoint.expectation(KEY, jnp.sum, box, 0.0, directory=tmp_path)
    assert_estimates(estimate, 2, 0.01)
    assert estimate.state.num_warmup == 1000  # as without checkpoints


@pytest.mark.parametrize("num_chains", [pytest.param(2, marks=pytest.mark.slow), 32])
def test_differential_evolution_fills_every_direction_from_equal_starts(num_chains):
    init, kernel = mcmc.PerChain(np.zeros((num_chains, 6))), mcmc.DifferentialEvolution()
    found = mcmc.expectation(
        KEY,
        lambda x: x**2,
        lambda x: -x @ x / 2,
        init,
        kernel=kernel,
        num_draws=64_000 // num_chains,
    )
    assert_estimates(found, 1, max_stderr=0.04)


@pytest.mark.slow
def test_differential_evolution_moves_a_chain_out_of_a_trap_with_no_mass():
    def log_density(x):
        return jnp.logaddexp(-x @ x / 2, -jnp.sum((x - 1e4) ** 2) / 2 - 300)

    init = mcmc.PerChain(np.zeros((32, 10)) + 1e4 * (np.arange(32) == 0)[:, None])
    kernel = mcmc.DifferentialEvolution()
    found = mcmc.expectation(KEY, jnp.mean, log_density, init, kernel=kernel, thin=4)
    assert_estimates(found, 0, max_stderr=0.01)
