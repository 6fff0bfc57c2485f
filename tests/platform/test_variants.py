"""A call gives one answer bare or under `jit`, with its arguments on the host or on a device."""

import chex
import jax
from jax.tree_util import Partial

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc
from tests.helpers import assert_estimates

KEY = jax.random.key(0)


def plain(loc):
    return jaxmc.expectation(KEY, abs, dist.Uniform(loc, loc + 2), num_samples=10_000)


def normal(loc, x):
    return -((x - loc - 1) ** 2) / 2


def walked(loc):
    return mcmc.expectation(KEY, abs, Partial(normal, loc), 9.0, kernel=mcmc.RandomWalk())


class TestVariants(chex.TestCase):
    def check(self, method):
        chex.clear_trace_counter()
        run = self.variant(chex.assert_max_traces(method, n=1))
        for loc in (8.0, 9.0):
            estimate = run(loc)
            assert_estimates(estimate, loc + 1, max_stderr=0.02)
            chex.assert_trees_all_close(estimate.value, method(loc).value, rtol=1e-5)

    @chex.all_variants(with_pmap=False)
    def test_plain_draws(self):
        self.check(plain)

    @chex.all_variants(with_pmap=False)
    def test_chains(self):
        self.check(walked)
