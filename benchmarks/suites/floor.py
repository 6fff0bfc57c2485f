"""The share of a whole call that its random numbers and the user's function would take alone."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmc
from benchmarks.timing import compare, print_table
from jaxmc import distributions as dist
from jaxmc import mcmc
from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.control import materialize
from jaxmc.mcmc._noise import numbered_key, step_noise, walk_noise

DESIGN = np.random.default_rng(0).normal(size=(1000, 25)).astype(np.float32) / 5


def normal(x):
    return -jnp.sum(x**2) / 2


def logistic(w):
    return jax.nn.log_sigmoid(DESIGN @ w).sum() + normal(w)


def alone(f, p, draws, chunk):
    """Draw from `p` and sum `f`, and nothing else."""

    def floor(key):
        def add(totals, key):
            return totals + jax.vmap(f)(materialize(p.sample(key, (chunk,)))), None

        return lax.scan(add, jnp.zeros(chunk), jax.random.split(fast_key(key), draws // chunk))[0]

    return floor


def plain(f, dimension, draws, chunk):
    p = dist.Normal(jnp.zeros(dimension), 1.0)
    # The whole estimate: given its value alone, XLA may drop the work behind the error bar.
    return lambda key: jaxmc.expectation(key, f, p, num_samples=draws), alone(f, p, draws, chunk)


def chains(log_density, dimension, count, steps, leaps=0):
    """A random walk, or HMC with a fixed number of `leaps`."""
    kernel = mcmc.HMC(None, leaps) if leaps else mcmc.RandomWalk(dimension**-0.5)
    sizes = {"num_chains": count, "num_warmup": steps * 2 // 7, "num_draws": steps - steps * 2 // 7}
    like, density = jnp.zeros((dimension, count)), jax.vmap(log_density, -1)

    def ours(key):
        return mcmc.expectation(
            key, lambda x: x[0], log_density, like[:, 0], kernel=kernel, **sizes
        )

    def leap(_, carry):
        values, pullback = jax.vjp(density, carry[0])
        return 1e-3 * pullback(jnp.ones(count))[0], carry[1] + values

    def floor(key):
        def step(index, total):
            step_key = numbered_key(jax.random.key_data(key), index)
            if not leaps:
                x, uniform = walk_noise(step_key, like)
                return total + uniform + density(materialize(x))
            x, uniforms = step_noise(step_key, like, 1)
            return lax.fori_loop(0, leaps, leap, (x, total + uniforms[0]))[1]

        return lax.fori_loop(0, steps, step, jnp.zeros(count))

    return ours, floor


CASES = {
    "expectation, x² in 1 dimension": lambda: plain(normal, 1, 2**23, 2**16),
    "expectation, Π cos x in 10": lambda: plain(lambda x: jnp.cos(x).prod(), 10, 2**21, 2**12),
    "random walk, normal, 1024 × 10": lambda: chains(normal, 10, 1024, 1400),
    "random walk, logistic, 32 × 25": lambda: chains(logistic, 25, 32, 1400),
    "HMC, normal, 32 × 100": lambda: chains(normal, 100, 32, 1400, leaps=4),
    "HMC, logistic, 32 × 25": lambda: chains(logistic, 25, 32, 1400, leaps=4),
}


def run(options: argparse.Namespace) -> None:
    key, rows = jax.random.key(0), []
    for name, case in CASES.items():
        if options.only in name:
            whole, floor = compare(*(lambda f=f: f(key) for f in map(jax.jit, case())))
            rows.append([name, whole.run, floor.run.over(whole.run)])
    print_table(["case", "whole call (s)", "share of the floor"], rows)
