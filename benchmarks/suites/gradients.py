"""What a gradient in ten parameters costs, over the cost of its value."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc
from benchmarks.timing import compare, print_table
from jaxmc import annealing, importance, mcmc, mrf, rejection
from jaxmc import distributions as dist

DESIGN = np.random.default_rng(0).normal(size=(500, 10)).astype(np.float32)
ORIGIN = np.zeros(10, np.float32)


def f(x):
    return jnp.tanh(x @ x / 10)


def normal(loc):
    return dist.Normal(loc, 1.0)


def logistic(loc):
    return lambda w: jax.nn.log_sigmoid(DESIGN @ w).sum() + normal(loc).log_prob(w)


def spins(key, field):
    model = mrf.Ising(mrf.lattice((10, 10)), 0.2, jnp.tile(field, (10, 1)))
    kernel = mrf.BlockGibbs(model)
    return mcmc.expectation(key, jnp.mean, model.log_density, model.random_state, kernel=kernel)


def plain(**options):
    return lambda key, loc: jaxmc.expectation(key, f, normal(loc), num_samples=2**19, **options)


WIDE = dist.Normal(ORIGIN, 1.1)
ESTIMATORS = {
    "default sampler, normal": lambda key, loc: mcmc.expectation(
        key, f, normal(loc).log_prob, ORIGIN
    ),
    "default sampler, logistic": lambda key, loc: mcmc.expectation(key, f, logistic(loc), ORIGIN),
    "pathwise": plain(),
    "score": plain(gradient="score"),
    "qmc": plain(qmc=True),
    "rejection": lambda key, loc: rejection.expectation(
        key, f, normal(loc).log_prob, WIDE, 1.0, num_samples=2**17
    ),
    "importance": lambda key, loc: importance.expectation(
        key, f, normal(loc), WIDE, num_samples=2**19
    ),
    "probability": lambda key, loc: importance.probability(
        key, lambda x: 12 - x.sum(), normal(loc), num_samples=100_000
    ),
    "BlockGibbs": spins,
    "log_normalizer": lambda key, loc: annealing.log_normalizer(
        key, normal(loc).log_prob, WIDE, method="smc"
    ),
}


def run(options: argparse.Namespace) -> None:
    key, rows = jax.random.key(0), []
    for name, estimator in ESTIMATORS.items():
        if options.only in name:

            def value(key, loc, estimator=estimator):
                return estimator(key, loc).value

            programs = map(jax.jit, (value, jax.value_and_grad(value, 1)))
            alone, both = compare(*(lambda run=run: run(key, ORIGIN) for run in programs))
            rows.append([name, alone.run, both.run.over(alone.run)])
    print_table(["method", "value (s)", "value and gradient / value"], rows)
