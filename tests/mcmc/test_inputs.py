import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, compilations

KEY = jax.random.key(0)
WALK = mcmc.RandomWalk(2.0)


def normal(x):
    return -jnp.sum((x - 0.5) ** 2) / 2


@pytest.mark.parametrize("init", [0, [0], np.zeros(1), jnp.zeros(1, int), lambda key: 0])
def test_any_spelling_of_a_start_is_float(init):
    draws = jax.eval_shape(lambda: mcmc.sample(KEY, normal, init).draws)
    assert draws.dtype == np.float32 and draws.shape[:2] == (32, 1000)


def test_integers_with_a_dtype_survive_and_plain_ones_move():
    def run():
        init = {"n": jnp.int32(16777217), "x": 2.0, "y": 0}
        return mcmc.sample(KEY, lambda p: normal(p["x"]) + normal(p["y"]), init, kernel=WALK).draws

    with pytest.warns(UserWarning, match="holds the integers"):
        draws = jax.device_get(jax.jit(run)())
    assert np.all(draws["n"] == 16777217)
    assert_mean(draws["y"].mean(1), 0.5, max_stderr=0.03)


def test_discrete_values_and_mixed_blocks():
    def log_density(p):
        allowed = (p["k"] == 1) | (p["k"] == 2)
        return jnp.where(allowed, jnp.log(p["rate"]) - p["rate"], -jnp.inf) + normal(
            p["x"] - p["rate"]
        )

    blocks = {
        "k": mcmc.MetropolisHastings(lambda key, k: k + jax.random.randint(key, (), -1, 2)),
        "rate": mcmc.RandomWalk(0.7),
        "x": lambda p: dist.Normal(p["rate"] + 0.5, 1.0),
    }
    options = {"kernel": mcmc.Gibbs(blocks), "constraints": {"rate": constraints.positive}}
    chains = mcmc.sample(KEY, log_density, {"k": 1, "rate": 1, "x": 0}, thin=3, **options)
    draws = jax.device_get(chains.draws)
    assert set(np.unique(draws["k"])) == {1, 2} and draws["rate"].min() > 0
    assert_mean(np.stack([x.mean(1) for x in draws.values()], 1), [1.5, 2, 2.5], max_stderr=0.04)
    chex.assert_shape(chains.info["rate.acceptance"], (32, 1000))


def test_new_data_does_not_compile_again():
    def log_density(data, x):
        return normal(x - data.mean())

    def run(mean):
        model = Partial(log_density, np.full(5, mean))
        return mcmc.expectation(KEY, jnp.negative, model, mean, kernel=WALK)

    run(0.0)
    with compilations() as programs:
        for mean in (1, 10, 99):
            estimate = run(float(mean))
    assert not programs
    assert_estimates(estimate, -99.5, max_stderr=0.02)


def test_streaming_needs_the_memory_of_the_state_and_storing_is_refused():
    options = {"kernel": WALK, "num_chains": 1024}

    def means(key):
        return mcmc.expectation(key, jnp.sin, normal, np.zeros(1000), num_draws=10**4, **options)

    memory = jax.jit(lambda key: means(key).value).lower(KEY).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 100 * 1024 * 1000 * 4
    with pytest.raises(ValueError, match="GB.*mcmc.expectation"):
        mcmc.sample(KEY, normal, np.zeros(1000), num_draws=10**8, **options)
    kept = jax.eval_shape(
        lambda: mcmc.sample(KEY, normal, np.zeros(1000), store=jnp.sum, store_info=False)
    )
    assert (kept.draws.shape, kept.info) == ((32, 1000), {})


def named(p):
    return normal(p["a"]) + normal(p["b"])


def gibbs(blocks):
    return mcmc.sample(KEY, named, {"a": 0.0, "b": 0.0}, kernel=mcmc.Gibbs(blocks))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mcmc.sample(0, normal, 0.0), TypeError, "jax.random.key"),
        (lambda: mcmc.sample(KEY, 0.0, normal), TypeError, "order of the arguments"),
        (lambda: mcmc.sample(KEY, lambda x: -(x**2), np.zeros(2)), ValueError, "sum them"),
        (lambda: mcmc.sample(KEY, lambda x: np.exp(x), 0.0), TypeError, "jax.numpy"),
        (lambda: mcmc.sample(KEY, lambda x: x if x < 0 else -x, 0.0), TypeError, "jnp.where"),
        (lambda: mcmc.sample(KEY, normal, "0"), TypeError, "init must be"),
        (lambda: mcmc.sample(KEY, normal, 0.0, num_draws=0), ValueError, "num_draws"),
        (lambda: mcmc.sample(KEY, normal, 0.0, num_draws=1e9, thin=9), ValueError, "can take"),
        (lambda: mcmc.sample(KEY, normal, 0.0, max_draws=5000), ValueError, "target_ess"),
        (lambda: mcmc.sample(KEY, normal, 0.0, kernel=mcmc.HMC), TypeError, "parentheses"),
        (lambda: mcmc.sample(KEY, normal, mcmc.PerChain([1.0]), num_chains=2), ValueError, "1 ch"),
        (lambda: mcmc.sample(KEY, normal, 0.0, kernel=mcmc.RandomWalk([1, 2])), ValueError, "fit"),
        (lambda: mcmc.RandomWalk(-1.0), ValueError, "positive"),
        (lambda: mcmc.HMC(inverse_mass=[[1, 2], [2, 1]]), ValueError, "positive definite"),
        (lambda: mcmc.NUTS(target_acceptance=80), ValueError, "between 0 and 1"),
        (lambda: gibbs({"a": WALK, "c": WALK}), ValueError, r"'c'.*\['a', 'b'\]"),
        (lambda: gibbs({"a": WALK}), ValueError, "no block of Gibbs updates 'b'"),
        (lambda: gibbs({"a": WALK, "b": lambda p: 1.0}), TypeError, "must be a distribution"),
        (lambda: gibbs({"a": WALK, "b": lambda p: dist.Normal([0, 0], 1)}), ValueError, "shapes"),
    ],
)
def test_misuse_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
