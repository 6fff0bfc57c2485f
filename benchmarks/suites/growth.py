"""Each method at ten times its usual draws, chains and dimension. Linear growth is a factor 10."""

import argparse
import functools

import jax
import jax.numpy as jnp

import jaxmc
from benchmarks.timing import compare, print_table
from jaxmc import annealing, importance, mcmc, rejection
from jaxmc import distributions as dist


def normal(dimension, excess=0.0):
    """With an `excess`, it is an envelope of the unit normal whose log M is under half of that."""
    return dist.Normal(jnp.zeros(dimension), (1 + excess / dimension) ** 0.5)


def f(x):
    return jnp.cos(x).mean()


def plain(key, draws, _, dimension):
    return jaxmc.expectation(key, f, normal(dimension), num_samples=2**17 * draws)


def qmc(key, draws, _, dimension):
    return jaxmc.expectation(key, f, normal(dimension), num_samples=2**17 * draws, qmc=True)


def by_rejection(key, draws, _, dimension):
    problem = normal(dimension).log_prob, normal(dimension, 2.0), 1.0
    return rejection.expectation(key, f, *problem, num_samples=2**16 * draws)


def probability(key, draws, _, dimension):
    def g(x):
        return 4 - x.sum() / dimension**0.5

    return importance.probability(key, g, normal(dimension), num_samples=100_000 * draws)


def by_chains(kernel):
    def estimate(key, draws, chains, dimension):
        sizes = {"num_chains": 32 * chains, "num_warmup": 400 * draws, "num_draws": 1000 * draws}
        problem = normal(dimension).log_prob, jnp.zeros(dimension)
        return mcmc.expectation(key, f, *problem, kernel=kernel, **sizes)

    return estimate


def smc(key, draws, _, dimension):
    problem = normal(dimension).log_prob, normal(dimension, 4 * dimension**0.5)
    return annealing.log_normalizer(key, *problem, num_particles=4096 * draws, method="smc")


# Each takes a key, multiples of its usual draws and chains, and the dimension.
METHODS = {
    "expectation": plain,
    "qmc": qmc,
    "rejection": by_rejection,
    "probability": probability,
    "mcmc, default": by_chains(None),
    "mcmc, RandomWalk": by_chains(mcmc.RandomWalk()),
    "log_normalizer": smc,
}
SIZES = {"usual": (1, 1, 10), "draws": (10, 1, 10), "chains": (1, 10, 10), "dimension": (1, 1, 100)}


def run(options: argparse.Namespace) -> None:
    key, rows = jax.random.key(0), []
    for name, method in METHODS.items():
        if options.only in name:
            sizes = {k: x for k, x in SIZES.items() if k != "chains" or name.startswith("mcmc")}
            program = jax.jit(method, static_argnums=(1, 2, 3))
            calls = (functools.partial(program, key, *x) for x in sizes.values())
            timings = dict(zip(sizes, compare(*calls, repeats=3), strict=True))
            usual, wide = timings.pop("usual"), timings["dimension"]
            factors = (
                timings[k].run.over(usual.run) if k in timings else "" for k in list(SIZES)[1:]
            )
            evaluations = float(wide.result.num_evaluations / usual.result.num_evaluations)
            rows.append([name, usual.run, *factors, evaluations])
    larger = [f"10 × the {k}" for k in list(SIZES)[1:]]
    print_table(["method", "usual (s)", *larger, "its evaluations"], rows)
