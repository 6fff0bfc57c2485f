"""A bare call compiles only what holds the model, and runs the algorithm of a jitted one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import constraints, mcmc
from jaxmc._core.runtime.compile import phases
from tests.helpers import assert_estimates, assert_mean, compilations

KEY = jax.random.key(0)
INIT, POSITIVE = {"rate": 1.0, "x": np.zeros(3)}, {"rate": constraints.positive}
EXACT = {"rate": 3.0, "x": np.arange(3.0)}


def model(mean):
    return lambda p: 2 * jnp.log(p["rate"]) - p["rate"] - jnp.sum((p["x"] - mean) ** 2) / 2


def estimate(key, mean, **options):
    return mcmc.expectation(key, lambda p: p, model(mean), INIT, constraints=POSITIVE, **options)


def ours(programs):
    return [x["fun_name"] for x in programs if "jaxmc." in x["fun_name"]]


def test_only_phases_are_compiled_and_only_once():
    mean = np.arange(3.0)
    with compilations() as programs:
        assert_estimates(estimate(KEY, mean, num_chains=24), EXACT, max_stderr=0.02)
    assert sum("take_steps" in name for name in ours(programs)) == 1
    assert len(programs) - len(ours(programs)) <= 2  # JAX's own, to convert the arguments
    with compilations() as programs:
        estimate(KEY, mean + 1, num_chains=24)
    assert not programs


def test_an_eager_derivative_reweights_the_bare_run():
    def run(mean):
        return estimate(KEY, mean, num_chains=24)

    mean = jnp.arange(3.0)
    bare = run(mean)
    with compilations() as programs:
        value, slopes = jax.value_and_grad(lambda mean: run(mean).value["x"].sum())(mean)
    assert all("differentiated" in name for name in ours(programs))
    np.testing.assert_allclose(value, bare.value["x"].sum(), rtol=1e-5)
    found = jaxmc.gradient(run)(mean)
    assert_estimates(found, {"rate": np.zeros(3), "x": np.eye(3)}, max_stderr=0.03)
    np.testing.assert_allclose(slopes, found.value["x"].sum(0), atol=1e-4)


def test_a_parameter_within_a_users_jit_takes_the_whole_program():
    def run(mean):
        log_density = jax.jit(lambda x: -((x - mean) ** 2) / 2)
        return mcmc.expectation(KEY, lambda x: x, log_density, 0.0, kernel=mcmc.RandomWalk(2.0))

    assert_estimates(jaxmc.gradient(run)(1.0), 1.0, max_stderr=0.03)


@pytest.mark.slow
def test_an_eager_derivative_calls_a_black_box_once_for_each_draw():
    seen = []
    box = jaxmc.black_box(lambda x: seen.append(np.size(x)) or x, vectorized=True)

    def run(mean):
        return mcmc.expectation(
            KEY, box, lambda x: -((x - mean) ** 2) / 2, 0.0, kernel=mcmc.RandomWalk(2.0)
        )

    assert_estimates(jaxmc.gradient(run)(1.0), 1.0, max_stderr=0.03)
    assert 32_000 <= sum(seen) < 1.5 * 32_000


def test_many_leaves_of_several_shapes_keep_their_places():
    means = [np.full((2,) * (i % 3), float(i)) for i in range(34)]

    def log_density(p):
        return -sum(jnp.sum((x - mean) ** 2) for x, mean in zip(p, means, strict=True)) / 2

    chains = mcmc.sample(KEY, log_density, means, num_draws=200)
    for draws, mean in zip(chains.draws, means, strict=True):
        assert_mean(np.mean(draws, 1), mean, max_stderr=0.05)


def test_bare_and_jitted_chains_take_the_same_steps():
    def run(key):
        options = {"num_warmup": 16, "num_draws": 4, "kernel": mcmc.RandomWalk()}
        return mcmc.sample(key, model(0.0), INIT, constraints=POSITIVE, **options).draws

    with pytest.warns(UserWarning):
        bare = run(KEY)
    np.testing.assert_allclose(bare["x"], jax.jit(run)(KEY)["x"], atol=1e-3)


def test_a_funnel_takes_its_first_steps_only_once():
    class Mine(mcmc.HMC):
        pass

    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    with compilations() as programs:
        chains = mcmc.sample(KEY, funnel, np.zeros(7), kernel=Mine())
    assert "reparameterised" in chains.summary().verdict
    assert sum("_evaluate" in name for name in ours(programs)) == 1
    assert sum("take_steps" in name for name in ours(programs)) == 2


@pytest.mark.heavy
def test_on_an_accelerator_large_arrays_are_judged_where_they_are(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(phases, "largest_on_host", lambda: 2000)
    with compilations() as programs:
        assert_estimates(estimate(KEY, np.arange(3.0), num_chains=20), EXACT, max_stderr=0.02)
    assert any("refit" in name for name in ours(programs))
    assert len(programs) - len(ours(programs)) <= 10
