"""Simulators that hold their state once they are done, and so repeat a comparison."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import poisson

from jaxmc import distributions as dist
from jaxmc import gradient
from jaxmc._core.gradients.boundary.copies import find_links, share_widths
from tests.boundary.test_plain import cases, run
from tests.helpers import assert_estimates


def arrivals(rate, gaps):
    """Count those of a Poisson process before time 3, for each column of `gaps`."""

    def step(time, gap):
        is_on = time < 3
        return jnp.where(is_on, time + gap / rate, time), is_on

    return lax.scan(step, jnp.zeros(gaps.shape[1:]), gaps)[1].sum(0).mean() - 1


def unrolled(rate, gaps):
    """Count those before time 1, but 5 for the last that fits. The end is tested once more."""
    time, count = 0.0, -1.0
    for gap in gaps:
        is_on = time < 1
        time, count = jnp.where(is_on, time + gap / rate, time), count + is_on
    return jnp.where(time >= 1, count, len(gaps) + 4)


def slope_of_unrolled(turns):
    return poisson.cdf(turns - 1, 1) + 4 * poisson.pmf(turns - 1, 1)


def gaps(*shape):
    return dist.Exponential(jnp.ones(shape))


HELD = {
    "a scan": (run(lambda a, k: arrivals(a, jax.random.exponential(k, (24,))), dist.Key()), 3, 0.1),
    "several at once": (run(arrivals, gaps(24, 3)), 3, 0.1),
    "a Python loop": (run(unrolled, gaps(12)), slope_of_unrolled(12), 0.05),
    "few enough for lines": (run(unrolled, gaps(3)), slope_of_unrolled(3), 0.15),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("estimator", "exact", "max_stderr"), cases(HELD, "a scan"))
def test_the_copies_of_a_margin_turn_with_it(estimator, exact, max_stderr):
    assert_estimates(gradient(estimator)(1.0), exact, max_stderr)


def test_copies_share_a_width_but_atoms_do_not():
    x, y, z = np.random.default_rng(0).normal(size=(3, 64)).astype("f")
    clipped = np.maximum(y, 0) - 1, np.maximum(z, 0) - 1
    links = find_links(jnp.array([x, clipped[0], np.where(y > 0, x, z), clipped[1], -x]))
    assert links.tolist() == [0, 0, 2, 0, -2]
    widths = share_widths(links, jnp.array([3.0, 1, 2, 5, 0]), jnp.ones(5, bool))
    assert widths.tolist() == [2, 1, 2, 5, -2]
