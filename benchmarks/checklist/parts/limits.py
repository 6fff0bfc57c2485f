"""A very long run, calls back to the host, and the refusal of what cannot fit."""

import contextlib
import io
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from benchmarks.checklist.findings import estimates, holds
from jaxmc import distributions as dist
from jaxmc import mcmc


def long_run(draws):
    def f(x):
        return jnp.stack([x, x**2, jnp.cos(x), x > 3])

    estimate = jaxmc.expectation(jax.random.key(0), f, dist.Normal(0.0, 1.0), num_samples=draws)
    return estimates(estimate, [0, 1, np.exp(-0.5), stats.norm.sf(3)], rounding=1e-7)


def black_box():
    box = jaxmc.black_box(np.cos, gradient="finite_difference", vectorized=True)

    def mean(loc):
        return jaxmc.expectation(jax.random.key(0), box, dist.Normal(loc, 1.0), num_samples=10**5)

    value = estimates(mean(1.0), np.exp(-0.5) * np.cos(1))
    return value & estimates(jaxmc.gradient(mean)(1.0), -np.exp(-0.5) * np.sin(1), "slope")


def progress(transform):
    import tqdm  # noqa: F401, so that the row is skipped without it

    def run(key):
        options = {"kernel": mcmc.RandomWalk(2.0), "progress": True}
        return mcmc.expectation(key, jnp.square, lambda x: -(x**2) / 2, 0.0, **options)

    with contextlib.redirect_stderr(io.StringIO()) as shown:
        estimate = jax.block_until_ready(transform(run)(jax.random.key(0)))
        jax.effects_barrier()
    is_full = "sampling: 100%" in shown.getvalue()
    return holds(is_full, "a full bar" if is_full else "no full bar") & estimates(estimate, 1.0)


def refusal():
    def run(key):
        sizes = {"num_chains": 4096, "num_draws": 10**5}
        return mcmc.sample(key, lambda x: -x @ x / 2, np.zeros(10_000), **sizes)

    try:
        jax.eval_shape(run, jax.random.key(0))  # so that nothing runs if it is not refused
    except ValueError as error:
        return holds("would need" in str(error), str(error).partition(":")[0])
    return holds(False, "16 TB of draws were not refused")


def checks(size):
    power = size.pick(9, 8, 7)
    return {
        f"1e{power} draws": partial(long_run, 10**power),
        "black box": black_box,
        "progress": partial(progress, lambda run: run),
        "progress, jit": partial(progress, jax.jit),
        "refusal for memory": refusal,
    }
