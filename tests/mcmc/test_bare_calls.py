"""A bare call compiles only what holds the model, and runs the algorithm of a jitted one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import constraints, mcmc
from jaxmc._core.runtime.compile import phases
from tests.helpers import assert_estimates, compilations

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


def test_bare_and_jitted_chains_take_the_same_steps():
    def run(key):
        options = {"num_warmup": 16, "num_draws": 4, "kernel": mcmc.RandomWalk()}
        return mcmc.sample(key, model(0.0), INIT, constraints=POSITIVE, **options).draws

    with pytest.warns(UserWarning):
        bare = run(KEY)
    np.testing.assert_allclose(bare["x"], jax.jit(run)(KEY)["x"], atol=1e-3)


def test_a_funnel_takes_its_first_steps_only_once():
    def funnel(x):
        return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2

    with compilations() as programs:
        chains = mcmc.sample(KEY, funnel, np.zeros(7))
    assert "reparameterised" in chains.summary().verdict
    assert sum("_evaluate" in name for name in ours(programs)) == 1
    assert sum("take_steps" in name for name in ours(programs)) == 2


def test_on_an_accelerator_large_arrays_are_judged_where_they_are(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(phases, "largest_on_host", lambda: 2000)
    with compilations() as programs:
        assert_estimates(estimate(KEY, np.arange(3.0), num_chains=20), EXACT, max_stderr=0.02)
    assert any("refit" in name for name in ours(programs))
    assert len(programs) - len(ours(programs)) <= 10
