"""What a fit does not find, lines into the tails do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

from calibration.generated.methods import METHODS
from calibration.generated.parts import cast
from calibration.generated.problems import draw_problem
from jaxmc import distributions as dist
from jaxmc import importance
from tests.helpers import keys

SECOND_REGIONS = [("probability", seed) for seed in (2936, 6433)]
SMALL_COMPONENTS = [("probability", seed) for seed in (110348, 112585, 113568, 114873)]
SLIVERS_AT_A_WALL = [("integrate", seed) for seed in (534, 2271, 4785)]
COARSE_WALLS = [("integrate", 121353)]
DIPS = [("importance", 164748)]

pytestmark = pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")


@pytest.mark.parametrize(
    ("method", "seed"), SECOND_REGIONS + SMALL_COMPONENTS + SLIVERS_AT_A_WALL + COARSE_WALLS + DIPS
)
@pytest.mark.slow
def test_the_error_bar_holds_a_region_that_the_fit_lost(method, seed):
    problem, (_, run, answer) = draw_problem(seed), METHODS[method]
    parameters = jax.device_put(cast(problem.parameters, np.float32))
    estimate = run(problem.family, jax.random.key(seed), parameters)
    assert abs(estimate.value - answer(problem, 1e-7).value) < 4 * estimate.stderr


@pytest.mark.parametrize(("weight", "threshold"), [(1e-4, 40.0), (1e-8, 10.0)])
def test_the_error_bar_holds_the_tail_of_a_small_component_of_vectors(weight, threshold):
    def g(threshold, x):
        return jnp.minimum(5.5 - x[0], threshold - x[1].sum())

    parts = [dist.Normal(jnp.zeros(4), scale) for scale in (0.5, 5.0, 0.5)]
    p = dist.Product([dist.Normal(0.0, 1.0), dist.Mixture([0.6, weight, 0.4], parts)])
    exact = stats.norm.sf(5.5) + weight * stats.norm.sf(threshold / 10)
    for key in keys(3):
        estimate = importance.probability(key, Partial(g, threshold), p, num_samples=2**14)
        assert abs(estimate.value - exact) < 4 * estimate.stderr < 16 * exact


def test_the_error_bar_holds_the_rounding_of_a_wall_where_the_terms_cancel():
    def integrand(loc, x):
        return (x - loc - 0.3) * jax.scipy.stats.norm.pdf(x - loc) * (x - loc > -1)

    exact = stats.norm.pdf(1) - 0.3 * stats.norm.cdf(1)
    for loc, max_stderr in (0.0, 1e-3), (3e4, 2e-3), (1e5, 5e-3), (1e6, 0.05):
        f = Partial(integrand, loc)
        estimate = importance.integrate(keys(1)[0], f, loc - 20, loc + 20, num_samples=2**14)
        assert abs(estimate.value - exact) < 4 * estimate.stderr < 4 * max_stderr


def test_the_error_bar_holds_an_event_that_needs_two_rare_faults():
    def g(x):
        return 6 - x["load"].sum() / 2 - 5 * x["fails"] * (1 - x["works"])

    faults = {"fails": dist.Bernoulli(1e-4), "works": dist.Bernoulli(logits=np.log(9999))}
    p = dist.Product(faults | {"load": dist.Normal(jnp.zeros(4), 1.0)})
    exact = stats.norm.sf(6) + 1e-8 * stats.norm.sf(1)
    for key in keys(4):
        estimate = importance.probability(key, g, p, num_samples=2**15)
        assert abs(estimate.value - exact) < 4 * estimate.stderr < 80 * exact


def test_the_error_bar_holds_an_event_within_a_rare_class():
    def g(x):
        return jnp.where(x[0] == 1, 1.0, 4.5) - x[1]

    p = dist.Product([dist.Categorical([0.5, 1e-5, 0.5]), dist.Normal(0.0, 1.0)])
    exact = stats.norm.sf(4.5) + 1e-5 * stats.norm.sf(1)
    for key in keys(3):
        estimate = importance.probability(key, g, p, num_samples=2**14)
        assert abs(estimate.value - exact) < 4 * estimate.stderr < 8 * exact
