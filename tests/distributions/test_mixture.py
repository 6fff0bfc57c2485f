import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxmc import distributions as dist
from tests.helpers import assert_mean

KEY = jax.random.key(0)


@pytest.mark.parametrize("count", [3, 60])
def test_moments_and_density_in_three_dimensions(count):
    rng = np.random.default_rng(0)
    weights, means = rng.dirichlet(np.ones(count)), rng.normal(0, 3, (count, 3))
    covs = stats.wishart(4, np.eye(3) / 4).rvs(count, rng)
    p = dist.Mixture(weights, list(map(dist.MultivariateNormal, means, covs)))
    x = np.asarray(p.sample(KEY, (50_000,)), float)
    assert_mean(x, weights @ means, 0.02)
    second = np.tensordot(weights, covs + means[:, :, None] * means[:, None], 1)
    assert_mean(x[:, :, None] * x[:, None], second, 0.1)
    terms = [
        stats.multivariate_normal(*pair).logpdf(x[:20]) for pair in zip(means, covs, strict=True)
    ]
    exact = special.logsumexp(terms, 0, weights[:, None])
    np.testing.assert_allclose(p.log_prob(x[:20]), exact, rtol=1e-4)


def test_cdf_and_quantile(precision):
    p = dist.Mixture([1, 0, 3], [dist.Uniform(-2, -1), dist.Uniform(-9, 9), dist.Exponential(2)])
    u = np.array([0.0, 0.125, 0.25, 0.625, 1.0])
    x = np.array([-2, -1.5, -1, np.log(2) / 2, np.inf])
    np.testing.assert_allclose(p.quantile(u), x, rtol=1e-6)
    np.testing.assert_allclose(p.cdf(x), u, rtol=1e-6)


def test_a_component_without_mass_at_x_spoils_no_gradient():
    def log_prob(theta):
        parts = [dist.LogNormal(theta[0]), dist.Uniform(0.0, theta[1]), dist.Normal(theta[2])]
        return dist.Mixture([1, 1, 1], parts).log_prob(-1.0)

    np.testing.assert_allclose(jax.jit(jax.grad(log_prob))(jnp.ones(3)), [0, 0, -2], atol=1e-6)


def test_draws_warn_of_a_gradient_in_the_weights_alone():
    def mean(weight, loc):
        p = dist.Mixture([weight, 1 - weight], [dist.Normal(loc, 1.0), dist.Normal(loc + 9, 1.0)])
        return p.sample(KEY, (100,)).mean()

    np.testing.assert_allclose(jax.grad(mean, 1)(0.3, 0.0), 1, rtol=1e-5)
    with pytest.raises(ValueError, match="no gradient in its weights"):
        jax.eval_shape(jax.grad(mean), 0.3, 0.0)
