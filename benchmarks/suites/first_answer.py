"""The wait for a first answer in a fresh process, beside that for BlackJAX's NUTS."""

import json
import sys

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import posteriors, samplers
from benchmarks.timing import Spread, in_fresh_process, print_table, timed
from jaxmc import annealing, distributions, importance, mcmc

REPEATS = 3
# Rubin (1981)
SCHOOLS = posteriors.eight_schools(
    {
        "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
        "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
    }
)


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


def sample(key):
    chains = mcmc.sample(key, *SCHOOLS[:2], constraints=SCHOOLS.constraints)
    return chains if isinstance(key, jax.core.Tracer) else str(chains.summary())


def log_normalizer(key, method):
    reference = distributions.Normal(np.zeros(5), 3.0)
    return annealing.log_normalizer(
        key, lambda x: -2 * jnp.sum((x - 1) ** 2), reference, method=method
    )


CALLS = {
    "NUTS, in sequence": lambda key: samplers.blackjax_nuts(SCHOOLS, vectorized=False)(key),
    "NUTS, vmapped": lambda key: samplers.blackjax_nuts(SCHOOLS, vectorized=True)(key),
    "mcmc.sample": sample,
    "mcmc.expectation": lambda key: mcmc.expectation(
        key, SCHOOLS.report, *SCHOOLS[:2], constraints=SCHOOLS.constraints
    ),
    "funnel": lambda key: mcmc.sample(key, funnel, np.zeros(10)),
    "log_normalizer": lambda key: log_normalizer(key, "auto"),
    "log_normalizer, smc": lambda key: log_normalizer(key, "smc"),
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


def wait(name, mode):
    """Seconds to the first result, with no persistent cache, and to the quickest of three more."""
    return in_fresh_process(__name__, name, mode)


def run(options):
    turns = [[wait(name, "bare") for name in CALLS] for _ in range(REPEATS)]
    first, later = ([Spread(x) for x in column] for column in np.transpose(turns))
    rows = [
        [
            name,
            x,
            x.over(first[0]),
            *(["", "", ""] if "NUTS" in name else [float(y), *wait(name, "jit")]),
        ]
        for name, x, y in zip(CALLS, first, later, strict=True)
    ]
    print_table(["call", "first, s", "over NUTS", "later, s", "jit: first, s", "later, s"], rows)


if __name__ == "__main__":
    name, mode = sys.argv[1:]
    if "NUTS" in name:
        import blackjax  # noqa: F401, so that the import is not timed
    key, call = jax.random.key(0), jax.jit(CALLS[name]) if mode == "jit" else CALLS[name]
    seconds = [timed(lambda: call(key))[0] for _ in range(1 if "NUTS" in name else 4)]
    print(json.dumps([seconds[0], min(seconds)]))
