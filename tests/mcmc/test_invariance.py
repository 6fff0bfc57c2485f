"""Start from exact draws, step, and the law is unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

from jaxmc import distributions as dist
from jaxmc import mcmc
from jaxmc.mcmc._kernels.hamiltonian import _given_metric
from tests.helpers import assert_mean

CHAINS = 40_000


def log_density(p):
    """exp(a) ~ Gamma(3, 1) and b ~ N(a, 1): skewed and correlated."""
    return 3 * p["a"] - jnp.exp(p["a"]) - (p["b"] - p["a"]) ** 2 / 2


def drift(key, p):
    noise = jax.random.normal(key, (2,))
    return {"a": p["a"] + 0.4 + noise[0], "b": p["b"] / 2 + noise[1]}


def log_drift(to, from_):
    return -((to["a"] - from_["a"] - 0.4) ** 2 + (to["b"] - from_["b"] / 2) ** 2) / 2


def b_given_a(p):
    return dist.Normal(p["a"], 1.0)


MASS = np.array([[0.5, 0.3], [0.3, 1.0]])
KERNELS = {
    "random_walk": mcmc.RandomWalk({"a": 0.8, "b": 1.5}),
    "hastings": mcmc.MetropolisHastings(drift, log_drift),
    "mala": mcmc.MALA(0.8),
    "hmc": mcmc.HMC(0.8, inverse_mass=MASS),
    "nuts": mcmc.NUTS(0.4, max_depth=4),
    "gibbs": mcmc.Gibbs({"a": mcmc.HMC(0.5, 2), "b": b_given_a}),
    "shuffled_gibbs": mcmc.Gibbs(
        {"b": b_given_a, ("a", "b"): mcmc.MetropolisHastings(drift, log_drift)}, order="random"
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel_keeps_the_law(name):
    rng = np.random.default_rng(0)
    a = np.log(rng.gamma(3, size=CHAINS))
    init = mcmc.PerChain({"a": a, "b": a + rng.normal(size=CHAINS)})

    @jax.jit
    def run(init):
        options = {"kernel": KERNELS[name], "num_warmup": 0, "num_draws": 1, "thin": 10}
        return mcmc.sample(jax.random.key(0), log_density, init, **options).draws

    end = {part: np.asarray(x[:, 0], float) for part, x in run(init).items()}
    assert np.mean(np.abs(end["a"] - a) > 1e-5) > 0.9
    u = special.gammainc(3, np.exp(end["a"])) - 0.5
    v = special.ndtr(end["b"] - end["a"]) - 0.5
    moments = np.stack([u, v, u**2, v**2, u * v, u > 0.49, u < -0.49], axis=1)
    assert_mean(moments, [0, 0, 1 / 12, 1 / 12, 0, 0.01, 0.01], max_stderr=2e-3)


def test_momentum_has_the_mass_as_its_covariance():
    factor = _given_metric(jnp.array([[1, 0.9], [0.9, 1]]), 2).color(jnp.eye(2))
    momentum = np.linalg.inv(factor).T  # of each unit of the white momentum
    expected = [[5.26316, -4.73684], [-4.73684, 5.26316]]
    np.testing.assert_allclose(momentum @ momentum.T, expected, rtol=1e-5)


def test_walk_steps_are_normal_with_the_given_scale():
    @jax.jit
    def steps():
        options = {"kernel": mcmc.RandomWalk([1, 2, 3]), "num_warmup": 0, "num_draws": 1}
        init = mcmc.PerChain(jnp.zeros((CHAINS, 3)))
        return mcmc.sample(jax.random.key(0), lambda x: 0 * x.sum(), init, **options).draws[:, 0]

    z = np.asarray(steps()) / [1, 2, 3]
    moments = np.hstack([z, z**2, z**4, z * np.roll(z, 1, axis=1)])
    assert_mean(moments, np.repeat([0, 1, 3, 0], 3), max_stderr=0.06)
