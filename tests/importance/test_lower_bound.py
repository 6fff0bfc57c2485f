import importlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

from jaxmc import MonteCarloError, gradient, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)


def slopes(problem, at, n, count=40_000):
    """Values and gradients over many keys. `problem(parameters)` gives a density and a proposal."""

    def bound(parameters, key):
        return importance.lower_bound(key, *problem(parameters), num_samples=n).value

    both = jax.vmap(jax.value_and_grad(bound), (None, 0))
    return np.column_stack(jax.jit(both)(jnp.array(at), keys(count)))


def by_differences(exact, at):
    steps = 1e-5 * np.eye(len(at))
    return [exact(np.array(at)), *((exact(at + x) - exact(at - x)) / 2e-5 for x in steps)]


def expected_bound(log_weights, probabilities, n):
    """Summed over all n-tuples of a few outcomes."""
    tuples = np.array(list(itertools.product(range(len(log_weights)), repeat=n)))
    return probabilities[tuples].prod(1) @ (logsumexp(log_weights[tuples], 1) - np.log(n))


def gaussian(family=dist.Normal):
    return lambda t: (lambda x: -((x - t[0]) ** 2) / 2, family(t[1], t[2]))


def exact_gaussian(n):
    z, weights = np.polynomial.hermite_e.hermegauss(24)

    def exact(t):
        x = t[1] + t[2] * z
        return expected_bound(
            -((x - t[0]) ** 2) / 2 - norm.logpdf(x, *t[1:]), weights / weights.sum(), n
        )

    return by_differences(exact, [1.0, 0.3, 0.8])


@pytest.mark.parametrize("n", [1, 3])
def test_the_bound_and_its_gradients_are_unbiased(n):
    assert_mean(slopes(gaussian(), [1.0, 0.3, 0.8], n), exact_gaussian(n), 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("library", ["numpyro.distributions", "distrax"])
def test_another_librarys_proposal_is_doubly_reparameterised(library):
    problem = gaussian(importlib.import_module(library).Normal)
    assert_mean(slopes(problem, [1.0, 0.3, 0.8], 3), exact_gaussian(3), 0.005)
    assert np.abs(slopes(problem, [1.0, 1.0, 1.0], 3, 100)[:, 2:]).max() < 1e-5


@pytest.mark.parametrize("n", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_a_discrete_proposal(n):
    def exact(t):
        q = np.exp(np.array([0, *t[1:]]) - logsumexp([0, *t[1:]]))
        return expected_bound(t[0] * np.arange(3) - np.log(q), q, n)

    def problem(t):
        return lambda k: t[0] * k, dist.Categorical(logits=jnp.hstack([0, t[1:]]))

    at = [0.7, 0.5, -0.5]
    assert_mean(slopes(problem, at, n), by_differences(exact, at), 0.006)


@pytest.mark.slow
def test_a_support_that_moves_and_a_step_in_the_density():
    def uniform(t):
        return lambda x: -x, dist.Uniform(0.0, t[0])

    def stepped(t):
        return lambda x: -(x**2) / 2 + (x > 0), dist.Normal(t[0], 1.0)

    assert_mean(slopes(uniform, [3.0], 1), [np.log(3) - 1.5, 1 / 3 - 0.5], 0.005)
    value = np.log(2 * np.pi) / 2 - 0.125 + norm.cdf(0.5)
    assert_mean(slopes(stepped, [0.5], 1), [value, norm.pdf(0.5) - 0.5], 0.01)


def test_many_draws_give_log_z_with_error_bars():
    def run(scale):
        def log_density(x):
            return -((x / scale) ** 2) / 2

        return importance.lower_bound(KEY, log_density, dist.Normal(0.0, 2.0), num_samples=20_000)

    assert_estimates(run(1.0), np.log(2 * np.pi) / 2, 0.006)
    assert_estimates(gradient(run)(1.0), 1, 0.012)


def test_misuse_and_faults_are_named():
    q = dist.Normal(0.0, 1.0)
    assert importance.lower_bound(KEY, q, q, num_samples=1).stderr == np.inf
    with pytest.raises(MonteCarloError, match="INVALID_WEIGHTS"):
        importance.lower_bound(KEY, lambda x: -jnp.inf, q, num_samples=1)
    with pytest.raises(ValueError, match="scalar"):
        importance.lower_bound(KEY, lambda x: jnp.ones(2), q, num_samples=1)
    with pytest.raises(TypeError, match="fit_proposal"):
        importance.lower_bound(KEY, q, importance.Adaptive(q), num_samples=1)

    def bound(loc):
        return importance.lower_bound(KEY, q, dist.Normal(loc, 1.0), num_samples=4).value

    with pytest.raises(ValueError, match="only first derivatives"):
        jax.eval_shape(jax.hessian(bound), 0.0)
