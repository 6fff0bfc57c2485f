"""The proposal that a result keeps, and the events that are drawn from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from examples import resonances, sensitivity
from jaxmc import MonteCarloWarning, checkpoint, importance
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean

KEY, OTHER = jax.random.split(jax.random.key(0))
LOW, HIGH = np.array([-np.inf, 1, -1, -1e5]), np.array([np.inf, np.inf, 2, 1e5])
LAW = stats.truncnorm(LOW, HIGH)
slow = pytest.mark.slow


def bell(x):
    return jnp.exp(jax.scipy.stats.norm.logpdf(x).sum())


@pytest.fixture(scope="module")
def integral():
    return importance.integrate(KEY, bell, LOW, HIGH, num_samples=20_000)


def test_events_follow_the_integrand_on_every_kind_of_axis(integral):
    found = importance.events(OTHER, bell, integral.proposal, num_samples=50_000)
    assert found.ok and found.efficiency > 0.2 and np.mean(found.weights > 1) < 0.01
    assert_mean((found.draws - LAW.mean()) * found.weights[:, None], np.zeros(4), 0.01)


def test_a_further_integral_spends_nothing_on_a_fit(integral):
    options = {"num_samples": 4096, "proposal": integral.proposal}
    found = importance.integrate(OTHER, lambda x: x[1] * bell(x), LOW, HIGH, **options)
    assert_estimates(
        found, LAW.mean()[1] * np.prod(np.diff(stats.norm.cdf([LOW, HIGH]), axis=0)), 3e-3
    )
    with pytest.raises(ValueError, match="proposal of an integral"):
        importance.integrate(OTHER, bell, LOW[:2], HIGH[:2], **options)


@slow
def test_the_density_of_the_proposal_is_that_of_its_draws(integral):
    x = integral.proposal.sample(OTHER, 100_000)
    exact = np.prod(np.diff(stats.norm.cdf([LOW, HIGH]), axis=0))
    assert_mean(np.exp(stats.norm.logpdf(x).sum(1) - integral.proposal.log_prob(x)), exact, 1e-3)


@slow
def test_events_of_a_rare_failure():
    p = dist.Normal(jnp.zeros(2), 1.0)
    proposal = importance.probability(KEY, lambda x: 4 - x[0], p, num_samples=20_000).proposal
    found = importance.events(
        OTHER, lambda x: x[0] > 4, proposal, target=p, num_samples=50_000, quantile=1
    )
    assert np.all(found.weights == 1)
    assert_mean(found.draws, [stats.truncnorm.mean(4, np.inf), 0], 0.03)


@slow
@pytest.mark.parametrize(
    "p",
    [
        dist.Mixture([0.99, 0.01], [dist.Normal(0.0, 1.0), dist.Normal(3.0, 0.5)]),
        dist.FromDensity(lambda x: -(x**4), -3.0, 3.0),
        dist.FromQuantile(lambda u: u**2),
    ],
)
def test_it_leaves_a_jit_and_is_saved_with_its_result(p, tmp_path):
    found = jax.jit(lambda key: importance.expectation(key, jnp.cos, p, num_samples=4096))(KEY)
    checkpoint.save(tmp_path, found)
    loaded = checkpoint.load(tmp_path, like=found)
    np.testing.assert_array_equal(*(x.proposal.sample(KEY, 5) for x in (found, loaded)))


@slow
def test_an_integral_is_saved_with_its_proposal(integral, tmp_path):
    checkpoint.save(tmp_path, integral)
    both = integral, checkpoint.load(tmp_path)
    np.testing.assert_array_equal(*(x.proposal.sample(KEY, 5) for x in both))


@slow
@pytest.mark.usefixtures("leaves_a_picture")
def test_the_example_of_resonances():
    known, histogram, events = resonances.main(small=True)
    assert_estimates(known, resonances.exact_histogram().sum(), 0.02)
    assert_estimates(histogram, resonances.exact_histogram(), 0.02)
    assert events.efficiency > 0.1


@slow
@pytest.mark.usefixtures("leaves_a_picture")
def test_the_example_of_sensitivity_indices():
    assert_estimates(sensitivity.main(small=True), sensitivity.exact_indices(), 0.03)


@slow
def test_a_fit_whose_weight_rests_on_a_few_draws_is_flagged():
    def resonances(x):
        def peak(s):
            return 1 / ((s - 0.3) ** 2 + 1e-4)

        return peak(x[::2] * x[1::2]).prod() + peak(x[:4] * x[4:]).prod()

    with pytest.warns(MonteCarloWarning, match="carry all the weight|before the fit reached"):
        importance.fit_proposal(KEY, resonances, dist.Uniform(jnp.zeros(8), 1.0))
