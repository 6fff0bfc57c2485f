import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import annealing, constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
WALK = mcmc.RandomWalk(2.4)


@pytest.mark.slow
def test_gradient_of_density_function_and_bound_in_both_modes():
    def estimate(p):
        def log_density(x):
            return -((x["free"] - p["mean"]) ** 2 + x["cut"] ** 2) / 2 + 1e4 * p["mean"]

        def f(x):
            return jnp.stack([p["gain"] * x["free"] ** 2 + 1e4, x["free"] > 1, x["cut"]])

        bounds = {"cut": constraints.greater_than(p["bound"])}
        init = {"free": 0.0, "cut": 2.0}
        return mcmc.expectation(KEY, f, log_density, init, constraints=bounds)

    p = {"bound": 1.0, "gain": 2.0, "mean": 0.0}
    exact = {"bound": [0, 0, 0.800902], "gain": [1, 0, 0], "mean": [0, 0.241971, 0]}
    forward = jaxmc.gradient(estimate)(p)
    assert_estimates(forward, exact, max_stderr=0.08)
    reverse = jax.jit(jax.jacrev(lambda p: estimate(p).value))(p)
    for name in p:
        assert np.all(np.abs(reverse[name] - forward.value[name]) <= 4 * forward.stderr[name])


def test_gradient_in_a_bound_of_a_position_that_stays_constrained():
    kernel = mcmc.MetropolisHastings(lambda key, x: x + jax.random.normal(key))

    def mean(low):
        options = {"kernel": kernel, "constraints": constraints.greater_than(low)}
        return mcmc.expectation(KEY, lambda x: x, lambda x: -(x**2) / 2, 2.0, **options)

    assert_estimates(jaxmc.gradient(mean)(1.0), 0.800902, max_stderr=0.02)


@pytest.mark.heavy
def test_hessian_through_a_few_chains():
    def estimate(mean):
        options = {"kernel": WALK, "num_chains": 4, "num_draws": 20_000}
        return mcmc.expectation(KEY, jnp.square, lambda x: -((x - mean) ** 2) / 2, 0.0, **options)

    assert_estimates(jaxmc.gradient(jaxmc.gradient(estimate))(0.5), 2, max_stderr=0.1)


def test_gradient_memory_does_not_grow_with_warm_up_or_leapfrog_steps():
    def tape(warmup, steps):
        def value(mean):
            options = {"kernel": mcmc.HMC(0.1, steps), "num_warmup": warmup}
            return mcmc.expectation(
                KEY, jnp.sin, lambda x: -((x - mean) ** 2), 0.0, **options
            ).value

        residuals = jax.eval_shape(lambda mean: jax.vjp(value, mean)[1], 0.0)
        return sum(x.size for x in jax.tree.leaves(residuals))

    assert tape(10, 2) == tape(10_000, 200)


def test_gradient_through_draws_is_refused():
    def mean_draw(mean):
        return mcmc.sample(KEY, lambda x: -((x - mean) ** 2), 0.0, kernel=WALK).draws.mean()

    with pytest.raises(ValueError, match="carry no gradient"):
        jax.jit(jax.grad(mean_draw)).lower(0.0)


@pytest.mark.parametrize("method", [mcmc, annealing], ids=["mcmc", "annealing"])
@pytest.mark.parametrize(
    ("f", "log_density"),
    [
        (lambda x: jnp.argsort(jnp.array([x, 2]))[0], lambda x: -x),
        (lambda x: x, lambda x: jnp.where(x < 2, jnp.sqrt(2 - x), -jnp.inf)),
    ],
    ids=["step in f", "wall in the density"],
)
def test_a_bound_that_sweeps_draws_over_a_step_that_is_not_followed_is_refused(
    method, f, log_density
):
    def mean(low):
        start = 1.5 if method is mcmc else dist.Normal()
        bound = constraints.greater_than(low)
        return method.expectation(KEY, f, log_density, start, kernel=WALK, constraints=bound).value

    with pytest.raises(ValueError, match="boundary term"):
        jax.eval_shape(jax.grad(mean), 1.0)
