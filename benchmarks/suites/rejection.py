"""Rejection sampling against a vmapped loop, and against the bare cost of its proposals."""

import argparse
import math

import jax
import jax.numpy as jnp
from jax import lax
from scipy.stats import norm

from benchmarks.timing import compare, print_table
from jaxmc import distributions as dist
from jaxmc import rejection
from jaxmc._core.runtime.control import materialize

BATCH = 2**16


def cases():
    """Name: log density, proposal, log M, acceptance rate and draws."""

    def tail(rate):
        edge = norm.isf(rate)
        return lambda x: jnp.where(x > edge, -x * x / 2, -jnp.inf)

    unit, log_root = dist.Normal(0.0, 1.0), math.log(2 * math.pi) / 2
    target, wide = (dist.Normal(jnp.zeros(10), scale) for scale in (1.0, 100**0.1))
    return {
        "1%, normal tail": (tail(0.01), unit, log_root, 0.01, 50_000),
        "1%, 10 dimensions": (target.log_prob, wide, math.log(100), 0.01, 5000),
        "50%, normal tail": (tail(0.5), unit, log_root, 0.5, 500_000),
    }


def contestants(log_density, proposal, log_bound, rate, n):
    def log_ratio(x):
        return log_density(x) - proposal.log_prob(x)

    def ours(key):
        return rejection.sample(key, log_density, proposal, log_bound, num_samples=n).draws

    def one_by_loop(key):
        def trial(state):
            key, draw_key, accept_key = jax.random.split(state[0], 3)
            x = proposal.sample(draw_key)
            return key, x, jnp.log(jax.random.uniform(accept_key)) < log_ratio(x) - log_bound

        return lax.while_loop(lambda state: ~state[2], trial, trial((key,)))[1]

    def loop(key):
        return jax.vmap(one_by_loop)(jax.random.split(key, n))

    def bare(key):
        """As many proposals and densities, with no uniform, no check and nothing kept."""
        size = BATCH // jax.eval_shape(proposal.sample, key).size

        def batch(key):
            draws = proposal.sample(key, (size,))
            # Without the fence, XLA would make vector draws again for each density.
            return jax.vmap(log_ratio)(materialize(draws) if draws.ndim > 1 else draws).max()

        return lax.map(batch, jax.random.split(key, round(n / rate / size)))

    return ours, loop, bare


def run(options: argparse.Namespace) -> None:
    key, rows = jax.random.key(0, impl="philox4x32"), []  # the fastest kind, for all three
    for name, case in cases().items():
        if options.only in name:
            calls = [lambda f=f: f(key) for f in map(jax.jit, contestants(*case))]
            ours, loop, bare = compare(*calls, repeats=3)
            ratios = loop.run.over(ours.run), ours.run.over(bare.run)
            rows.append([name, case[-1] / ours.run, *ratios, ours.compile, loop.compile])
    header = ["acceptance", "draws/s", "× vmapped while_loop", "time / bare cost"]
    print_table([*header, "compile (s)", "loop's compile (s)"], rows)
