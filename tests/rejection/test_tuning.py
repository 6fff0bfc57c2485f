import math

import jax
import jax.numpy as jnp
import pytest

from jaxmc import MonteCarloError, rejection
from jaxmc import distributions as dist
from jaxmc._core.trees import Node
from tests.helpers import assert_mean

KEY = jax.random.key(0)
WIDE = dist.Normal(jnp.zeros(300), 1.01)


@pytest.mark.parametrize(
    ("log_density", "proposal", "exact"),
    [
        (dist.Normal(jnp.zeros(300), 1.0).log_prob, WIDE, 300 * math.log(1.01)),
        (lambda x: jnp.where(x > 3, -x * x, -jnp.inf), dist.Normal(0, 1), -4.5 + 0.918939),
        (lambda k: 2.0 * k, dist.Bernoulli(0.25), 2 + math.log(4)),
    ],
    ids=["300 dimensions", "at an edge", "discrete"],
)
def test_the_bound_is_found(log_density, proposal, exact):
    assert exact <= rejection.find_log_bound(KEY, log_density, proposal).log_bound <= exact + 0.01


@pytest.mark.parametrize("target", [dist.Normal(0.0, 1.05), dist.Cauchy(0.0, 1.0)])
def test_tails_that_are_too_light_have_no_bound(target):
    with pytest.raises(MonteCarloError, match="heavier tails"):
        rejection.find_log_bound(KEY, target.log_prob, dist.Normal(0.0, 1.0))


class ShiftedExponential(Node):
    def __init__(self, start, rate):
        self.start, self.rate = start, rate

    def sample(self, key, shape=()):
        return self.start + jax.random.exponential(key, shape) / self.rate

    def log_prob(self, x):
        return jax.scipy.stats.expon.logpdf(x, self.start, 1 / self.rate)


@pytest.mark.slow
def test_fit_finds_the_best_rate_and_leaves_the_support():
    def log_density(x):
        return -x * x / 2

    fit = rejection.fit_proposal(KEY, log_density, ShiftedExponential(2.0, 1.0))
    assert fit.proposal.start == 2
    assert fit.proposal.rate == pytest.approx(1 + math.sqrt(2), rel=0.05)

    def tail(x):
        return jnp.where(x >= 2, log_density(x), -jnp.inf)

    result = rejection.sample(KEY, tail, fit.proposal, fit.log_bound, num_samples=20_000)
    assert result.acceptance_rate > 0.915  # at best 0.9336
    assert_mean(result.draws, 2.373216, 0.003)


def test_fit_recovers_from_a_start_with_no_bound():
    target = dist.Normal(1.0, jnp.arange(1.0, 6))
    fit = rejection.fit_proposal(KEY, target.log_prob, dist.Normal(jnp.zeros(5), 0.5))
    assert 0 < fit.log_bound < 0.06


def test_a_proposal_with_nothing_to_tune_is_refused():
    with pytest.raises(TypeError, match="no parameters"):
        rejection.fit_proposal(KEY, jnp.log, dist.Uniform(0.0, 1.0))
