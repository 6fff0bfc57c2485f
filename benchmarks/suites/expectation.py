"""Plain and quasi-Monte Carlo: speed and accuracy."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks.timing import compare, print_table
from jaxmc import distributions as dist


def speed() -> None:
    n, p, key = 10**7, dist.Normal(0.0, 1.0), jax.random.key(0)
    by_hand = jax.jit(lambda key: jnp.mean(jax.random.normal(key, (n,)) ** 2))
    calls = {
        "expectation": lambda: jaxmc.expectation(key, jnp.square, p, num_samples=n),
        "expectation, qmc": lambda: jaxmc.expectation(key, jnp.square, p, num_samples=n, qmc=True),
        "mean of jax.random.normal, no error bar": lambda: by_hand(key),
        "scipy.stats.qmc": lambda: np.mean(stats.qmc.MultivariateNormalQMC([0]).random(2**23) ** 2),
    }
    timings = compare(*calls.values(), repeats=3)
    counts = n, int(timings[1].result.num_evaluations), n, 2**23
    rows = zip(calls, timings, counts, strict=True)
    print_table(
        ["E[x²] of a normal", "ns a draw", "compile (s)"],
        [[name, 1e9 * t.run / count, t.compile] for name, t, count in rows],
    )


def accuracy() -> None:
    cube, normal = dist.Uniform(jnp.zeros(5), 1.0), dist.Normal(jnp.zeros(5), 1.0)
    problems = {
        "cos(Σx), uniform": (
            lambda x: jnp.cos(x.sum()),
            cube,
            math.cos(2.5) * (2 * math.sin(0.5)) ** 5,
        ),
        "exp(mean x), normal": (lambda x: jnp.exp(x.mean()), normal, math.exp(0.1)),
        "|x|², normal": (lambda x: x @ x, normal, 5.0),
        "cos(Σx / √5), normal": (lambda x: jnp.cos(x.sum() / 5**0.5), normal, math.exp(-0.5)),
    }

    def rmse(f, p, exact, qmc):
        def value(key):
            return jaxmc.expectation(key, f, p, num_samples=2**16, qmc=qmc).value

        values = jax.lax.map(value, jax.random.split(jax.random.key(0), 200))
        return float(np.sqrt(np.mean((np.asarray(values, float) - exact) ** 2)))

    errors = {name: [rmse(*x, qmc) for qmc in (False, True)] for name, x in problems.items()}
    print_table(
        ["5 dimensions, 2^16 points, 200 seeds", "plain RMSE", "qmc RMSE", "ratio"],
        [[name, plain, quasi, plain / quasi] for name, (plain, quasi) in errors.items()],
    )


def run(options: argparse.Namespace) -> None:
    for case in (speed, accuracy):
        if options.only in case.__name__:
            case()
