"""Quantiles, maps, draws and their distributions, under JAX's strict modes and in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc
from tests.helpers import checking_leaks


def calls(key, a):
    keys = iter(jax.random.split(key, 5))
    marginals = [dist.Truncated(dist.Laplace(a, 1.0), 0.0), dist.InverseGamma(3.0, a)]
    p = dist.GaussianCopula(marginals, np.eye(2))
    others = [dist.Poisson(20.0), dist.Binomial(9, 0.5), dist.VonMises(a, 1.0), dist.Key()]
    options = {"kernel": mcmc.DifferentialEvolution(), "num_warmup": 100, "num_draws": 100}
    chains = mcmc.sample(next(keys), lambda x: -(x**2) / 2, 0.0, **options)
    waves = jaxmc.expectation(next(keys), lambda x: jax.lax.complex(*x), p, num_samples=100)
    risk = jaxmc.quantile(next(keys), jnp.sum, p, [0.5, 0.9], num_samples=100_000)
    draws = jaxmc.sample(next(keys), dist.Product(others), num_samples=8)
    return [risk.map(jnp.diff), waves.map(jnp.abs), chains.quantile(0.5)], draws


@pytest.mark.platform
def test_they_trace_in_strict_modes_with_vmap_and_grad(precision):
    def total(key, a):
        return sum(x.value.sum() for x in calls(key, a)[0][:2])

    keys = jax.random.split(jax.random.key(0), 3)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        with checking_leaks():
            estimates, _ = jax.eval_shape(jax.vmap(calls, (0, None)), keys, 1.0)
        slope = jax.eval_shape(jax.grad(total, 1), keys[0], 1.0)
    assert {x.value.dtype for x in estimates} | {slope.dtype} == {np.dtype(precision)}
