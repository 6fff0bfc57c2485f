"""Plain and quasi-Monte Carlo: speed and accuracy."""

import argparse
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks.timing import compare, print_table
from calibration import options as known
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


def rotation() -> None:
    """The reference is exact, or from a run 64 times as long. Plain draws know their own error."""
    problems = {
        "arithmetic Asian, 128 dates": (known.arithmetic, 128, None),
        "arithmetic Asian, 256 dates": (known.arithmetic, 256, None),
        "geometric Asian, 128 dates": (known.geometric, 128, known.exact(128)[0][0]),
        "geometric Asian, 256 dates": (known.geometric, 256, known.exact(256)[0][0]),
        "basket of 50": (known.basket, 50, None),
        "digital Asian, 128 dates": (known.digital, 128, known.exact(128)[1][0]),
    }

    def row(payoff, size, exact):
        key, keys = jax.random.key(1), jax.random.split(jax.random.key(0), 100)
        exact = exact or float(known.priced(payoff, size, 2**21)(key, known.SPOT).value)
        ours, plain = (known.priced(payoff, size, 2**15, qmc) for qmc in (True, False))
        found = jax.lax.map(lambda key: ours(key, known.SPOT), keys)
        errors = np.asarray(found.value, float) - exact
        rmse, coverage = np.sqrt(np.mean(errors**2)), np.mean(abs(errors) < 1.96 * found.stderr)
        timings = compare(lambda: ours(key, known.SPOT), lambda: plain(key, known.SPOT))
        figures = timings[1].result.stderr / rmse, 100 * coverage
        return *map(float, (rmse, *figures)), timings[0].run.over(timings[1].run)

    print_table(
        ["2^15 draws, 100 seeds", "RMSE", "× below plain", "coverage, %", "time over plain"],
        [[name, *row(*problem)] for name, problem in problems.items()],
    )


def run(options: argparse.Namespace) -> None:
    for case in (speed, accuracy, rotation):
        if options.only in case.__name__:
            case()
