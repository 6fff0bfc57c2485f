"""φ⁴ and XY on 32 × 32 sites beside a plain HMC, in 1 / (squared error × time) under `jit`.

The peer gets the best of a grid of step sizes and lengths, and its search is not timed. Both sides
have 8 chains, whose warm-up is timed.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import large_models
from benchmarks.posteriors import chosen
from benchmarks.timing import print_table, timed
from jaxmc import constraints, diagnostics, mcmc

SHAPE, CHAINS, DRAWS = (32, 32), 8, 4000
PEER_WARMUP, PEER_DRAWS = 200, 1000  # its time is scaled to `DRAWS`
GRID = list(itertools.product((0.08, 0.12, 0.16), (20, 50, 100)))


def of_field(x):
    return jnp.stack([large_models.phi4(x), jnp.mean(x) ** 2])


def of_angles(x):
    return jnp.stack([large_models.xy(x), jnp.mean(jnp.cos(x)) ** 2 + jnp.mean(jnp.sin(x)) ** 2])


# The log density, a function for its action and its susceptibility, and the constraints.
FIELDS = {
    "phi4": (large_models.phi4, of_field, None),
    "xy": (large_models.xy, of_angles, constraints.circular),
}


def plain_hmc(log_density, f, key, size, length):
    gradient = jax.grad(log_density)

    def step(x, key):
        keys = jax.random.split(key, 3)
        start, h = (
            jax.random.normal(keys[0], SHAPE),
            size * jax.random.uniform(keys[1], (), minval=0.8, maxval=1.2),
        )

        def leapfrog(_, point):
            p = point[1] + h * gradient(point[0])
            return point[0] + h * p, p

        y, p = jax.lax.fori_loop(0, length, leapfrog, (x + h / 2 * start, start))
        y -= h / 2 * p
        gain = log_density(y) - log_density(x) + jnp.sum(start**2 - p**2) / 2
        x = jnp.where(jnp.log(jax.random.uniform(keys[2])) < gain, y, x)
        return x, f(x)

    def chain(keys):
        return jax.lax.scan(step, 0.5 * jax.random.normal(keys[0], SHAPE), keys[1:])[1]

    return jax.vmap(chain)(jax.random.split(key, (CHAINS, 1 + PEER_WARMUP + PEER_DRAWS)))[
        :, PEER_WARMUP:
    ]


def compare(log_density, f, constraint):
    key, options = jax.random.key(0), {"num_chains": CHAINS, "num_draws": DRAWS}
    peer = jax.jit(functools.partial(plain_hmc, log_density, f)).lower(key, 0.1, 1).compile()

    def cost(setting, key):
        seconds, draws = timed(lambda: peer(key, *setting))
        seconds *= (PEER_WARMUP + DRAWS) / (PEER_WARMUP + PEER_DRAWS)
        return seconds * np.square(diagnostics.mcse(draws)) * PEER_DRAWS / DRAWS

    costs = np.nan_to_num([cost(x, key) for x in GRID], nan=np.inf)
    settings = [GRID[i] for i in costs.argmin(0)]
    # Anew, since the least of several noisy figures is too low.
    best = [cost(x, jax.random.key(1))[i] for i, x in enumerate(settings)]

    def estimate(key):
        start = jnp.zeros(SHAPE)
        return mcmc.expectation(key, f, log_density, start, constraints=constraint, **options)

    program = jax.jit(estimate).lower(key).compile()
    seconds, result = timed(lambda: program(key))
    ratios = best / (seconds * np.square(result.stderr))
    return [bool(result.ok), seconds, *map(float, ratios), *settings]


def run(options):
    rows = [[name, *compare(*FIELDS[name])] for name in chosen(FIELDS, options)]
    header = ["field", "ok", "seconds", "× HMC, action", "× HMC, susceptibility"]
    print_table([*header, "its step and length for the action", "for the susceptibility"], rows)
