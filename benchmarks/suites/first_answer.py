"""The wait for a first answer in a fresh process, beside that for BlackJAX's NUTS."""

import os
import subprocess
import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import posteriors, samplers
from benchmarks.timing import Spread, print_table, timed
from jaxmc import distributions, importance, mcmc

REPEATS = 3
# Rubin (1981)
SCHOOLS = posteriors.eight_schools(
    {
        "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    }
)


def means(key, controls):
    options = {"constraints": SCHOOLS.constraints, "control_variates": controls}
    return mcmc.expectation(key, SCHOOLS.report, *SCHOOLS[:2], **options)


CALLS = {
    "NUTS, vmapped": lambda key: samplers.blackjax_nuts(SCHOOLS, vectorized=True)(key),
    "NUTS, in sequence": lambda key: samplers.blackjax_nuts(SCHOOLS, vectorized=False)(key),
    "mcmc.sample": lambda key: mcmc.sample(key, *SCHOOLS[:2], constraints=SCHOOLS.constraints),
    "mcmc.expectation": lambda key: means(key, "auto"),
    "the same, without controls": lambda key: means(key, None),
    "integrate": lambda key: importance.integrate(
        key,
        lambda x: jnp.exp(-100 * jnp.sum((x - 0.5) ** 2)),
        np.zeros(4),
        1.0,
        num_samples=100_000,
    ),
    "probability": lambda key: importance.probability(
        key, lambda x: 3 - x[0] * x[1], distributions.Normal(np.zeros(2), 1.0), num_samples=100_000
    ),
}


def environment(cache=None):
    """This process's, with that persistent cache or with none."""
    env = {name: x for name, x in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    if cache:
        env |= {
            "JAX_COMPILATION_CACHE_DIR": cache,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
    return env


def wait(name, cache=None):
    """Seconds from the call to its result. Imports are left out."""
    command, env = [sys.executable, "-m", __name__, name], environment(cache)
    return float(subprocess.run(command, env=env, check=True, capture_output=True).stdout)


def run(options):
    turns = [[wait(name) for name in CALLS] for _ in range(REPEATS)]
    cold = [Spread(x) for x in np.transpose(turns)]
    with tempfile.TemporaryDirectory() as cache:
        cached = [[wait(name, cache) for _ in range(2)][1] for name in CALLS]
    rows = [[name, x, x.over(cold[0]), y] for name, x, y in zip(CALLS, cold, cached, strict=True)]
    print_table(
        ["call", "seconds", "over vmapped NUTS", "with the persistent cache, seconds"], rows
    )


if __name__ == "__main__":
    key = jax.random.key(0)
    print(timed(lambda: CALLS[sys.argv[1]](key))[0])
