"""Sobol points that are turned toward the directions that matter."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from calibration import options as known
from jaxmc import distributions as dist
from tests.core.test_tails import assert_covers
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


@pytest.mark.heavy
def test_an_asian_call_gains_a_hundredfold_within_its_budget():
    estimate = known.priced(known.geometric, 128, 2**15)(KEY, known.SPOT)
    assert_estimates(estimate, known.exact(128)[0][0], max_stderr=4e-4)  # plain draws leave 0.043
    assert estimate.details["rotated"]
    assert estimate.num_evaluations == 2**15


@pytest.mark.heavy
def test_a_step_in_the_tail_is_integrated_across_within_the_budget():
    level, probability, _ = known.beyond(2.4)
    estimate = known.priced(known.far_out, 10)(KEY, level)
    assert estimate.details["split"]
    assert estimate.num_evaluations == 2**13
    assert_estimates(estimate, probability, max_stderr=1e-5)  # plain draws leave 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"antithetic": True}, {"target_stderr": 5e-6}])
def test_a_split_combines_with_other_options(options):
    (level, probability, _), p = known.beyond(2.4), dist.Normal(jnp.zeros(10), 1.0)
    f = functools.partial(known.far_out, level)
    estimate = jaxmc.expectation(KEY, f, p, num_samples=2**17, qmc=True, **options)
    assert estimate.details["split"]
    assert (estimate.num_evaluations < 2**17) == ("target_stderr" in options)
    assert_estimates(estimate, probability, max_stderr=5e-6)


@pytest.mark.slow
def test_a_step_that_lines_cross_twice_is_not_split():
    p = dist.Normal(jnp.zeros(8), 1.0)
    estimate = jaxmc.expectation(KEY, lambda z: z.sum() ** 2 < 8, p, num_samples=2**16, qmc=True)
    assert not estimate.details["split"]
    assert_estimates(estimate, stats.chi2(1).cdf(1), max_stderr=2e-4)


@pytest.mark.slow
def test_a_step_is_found_by_what_it_compares_and_has_its_delta():
    run, (price, delta) = known.priced(known.digital, 64, 2**15), known.exact(64)[1]
    assert_estimates(run(KEY, known.SPOT), price, max_stderr=4e-5)
    assert_estimates(jaxmc.gradient(run, 1)(KEY, known.SPOT), delta, max_stderr=3e-4)


@pytest.mark.slow
def test_a_sum_along_the_axes_is_left_unturned():
    estimate = known.priced(known.along_axes, 6, 2**15)(KEY, 1.0)
    assert not estimate.details["rotated"]
    assert_estimates(estimate, known.WAVES, max_stderr=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("antithetic", [False, True])
def test_many_outputs_of_a_product_with_a_constant_among_them(antithetic):
    def f(x):
        total = (x["a"].sum() + jnp.log(x["b"]).sum()) / 40**0.5
        return jnp.stack([jnp.cos(total), total**2]), 1.0

    p = dist.Product(
        {"a": dist.Normal(jnp.zeros(30), 1.0), "b": dist.LogNormal(jnp.zeros(10), 1.0)}
    )
    estimate = jaxmc.expectation(KEY, f, p, num_samples=50_000, qmc=True, antithetic=antithetic)
    assert_estimates(estimate, np.array([np.exp(-0.5), 1, 1]), max_stderr=1e-4)


def by_callback(x):
    return jax.pure_callback(np.square, x[0], x[0], vmap_method="expand_dims")


def by_betainc(x):
    """2^-(x² + 1), scaled to a mean of 1. JAX has no derivative in the first argument."""
    return 2 * np.sqrt(1 + 2 * np.log(2)) * jax.scipy.special.betainc(x[0] ** 2 + 1, 1.0, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("f", [by_callback, by_betainc])
def test_a_function_without_a_gradient_keeps_all_its_scrambles(f):
    p = dist.Normal(jnp.zeros(4), 1.0)
    estimate = jaxmc.expectation(KEY, f, p, num_samples=2**13, qmc=True)
    assert "rotated" not in estimate.details
    assert_estimates(estimate, 1, max_stderr=3e-3)


@pytest.mark.slow
def test_a_rare_event_in_two_regions_is_flagged_and_not_split_at_one():
    with pytest.warns(jaxmc.MonteCarloWarning):
        found = jaxmc.expectation(
            KEY, lambda x: (x - 0.01) ** 2 > 16, dist.Normal(), num_samples=2**13, qmc=True
        )
    assert not found.details["split"]


@pytest.mark.slow
def test_a_small_second_region_of_an_event_is_covered():
    """Across a split at the first region, a third of these runs are ok and five errors off."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 2)))[0].T

    def run(key):
        def f(x):
            return jnp.max(axes @ x - np.array([2, 3.8])) > 0

        return jaxmc.expectation(key, f, dist.Normal(jnp.zeros(8), 1), num_samples=2**14, qmc=True)

    assert_covers(run, 1 - stats.norm.cdf(2) * stats.norm.cdf(3.8), 300, 2e-4)
