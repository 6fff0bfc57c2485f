"""Markov chains: each kernel on three targets, runs of every shape, and runs built to fail."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from calibration.harness import Broken, Sound
from jaxmc import constraints, mcmc
from jaxmc import distributions as dist

RHO = 0.8

# Each has the parts "a" and "b": log density, conditional of a, constraints, f, and E f with its
# derivative at the parameter 1.
TARGETS = {
    "correlated normal": (
        lambda t, p: -((p["b"] - t) ** 2) / 2 - (p["a"] - RHO * p["b"]) ** 2 / (2 * (1 - RHO**2)),
        lambda t, p: dist.Normal(RHO * p["b"], (1 - RHO**2) ** 0.5),
        None,
        lambda p: p["a"] * p["b"],
        (2 * RHO, 2 * RHO),
    ),
    "gamma mean": (
        lambda t, p: 3 * jnp.log(p["b"]) - t * p["b"] - (p["a"] - p["b"]) ** 2 / 8,
        lambda t, p: dist.Normal(p["b"], 2.0),
        {"b": constraints.positive},
        lambda p: p["a"],
        (4.0, -4.0),
    ),
    "beta event": (
        lambda t, p: t * jnp.log(p["b"]) - p["a"] ** 2 / 2,
        lambda t, p: dist.Normal(0.0, 1.0),
        {"b": constraints.interval(0.0, 1.0)},
        lambda p: p["b"] < 0.5,
        (0.25, 0.25 * np.log(0.5)),
    ),
}


def jump(key, p):
    a, b = jax.random.normal(key, (2,))
    return {"a": p["a"] + 1.5 * a, "b": p["b"] + (0.2 + jnp.abs(p["b"]) / 2) * b}


def log_jump(to, from_):
    return jax.scipy.stats.norm.logpdf(to["b"], from_["b"], 0.2 + jnp.abs(from_["b"]) / 2)


KERNELS = {
    "HMC": lambda _: mcmc.HMC(),
    "NUTS": lambda _: mcmc.NUTS(),
    "MALA": lambda _: mcmc.MALA(),
    "RandomWalk": lambda _: mcmc.RandomWalk(),
    "MetropolisHastings": lambda _: mcmc.MetropolisHastings(jump, log_jump),
    "Gibbs": lambda given: mcmc.Gibbs({"a": given, "b": mcmc.RandomWalk()}),
}


def row(kernel, target, label="", **options):
    log_density, conditional, bounds, f, exact = TARGETS[target]

    def run(key, t):
        step = KERNELS[kernel](functools.partial(conditional, t))
        model, init = functools.partial(log_density, t), {"a": 0.0, "b": 0.5}
        return mcmc.expectation(key, f, model, init, kernel=step, constraints=bounds, **options)

    return Sound(f"mcmc {kernel}", label or target, run, 1.0, *exact)


DRAWS = {"HMC": 200, "NUTS": 200, "MALA": 400, "MetropolisHastings": 2000}
SOUND = [row(k, target, num_draws=DRAWS.get(k, 1000)) for k in KERNELS for target in TARGETS]


def walk(label, scale, **options):
    def run(key, mean):
        kernel = mcmc.RandomWalk(scale)
        return mcmc.expectation(
            key, jnp.square, lambda x: -((x - mean) ** 2) / 2, 0.0, kernel=kernel, **options
        )

    return Sound("mcmc RandomWalk", label, run, 1.0, 2.0, 2.0)


SOUND += [
    walk("one long chain", 2.4, num_chains=1, num_draws=10_000),
    walk("four chains", 2.4, num_chains=4, num_draws=2500),
    walk("1024 one-draw chains", 2.4, num_chains=1024, num_warmup=50, num_draws=1),
    walk("slow mixing", 0.25, num_chains=8, num_warmup=1000, num_draws=10_000),
]


def broken(problem, log_density, init, **options):
    def run(key):
        return mcmc.expectation(key, lambda x: x[0], log_density, init, num_draws=300, **options)

    return Broken("mcmc", problem, run)


def two_modes(x):
    return jnp.logaddexp(-jnp.sum((x - 8) ** 2) / 2, 1 - jnp.sum((x + 8) ** 2) / 2)


def funnel(x):
    return -(x[0] ** 2) / 18 - jnp.sum(x[1:] ** 2 * jnp.exp(-x[0]) + x[0]) / 2


BROKEN = [
    broken("two far modes", two_modes, np.zeros(2)),
    broken("steps far too small", lambda x: -x @ x / 2, np.ones(2), kernel=mcmc.RandomWalk(0.01)),
    broken(
        "no warm-up from afar",
        lambda x: -x @ x / 2,
        np.full(2, 30.0),
        kernel=mcmc.RandomWalk(1.0),
        num_warmup=0,
    ),
    broken("Neal's funnel", funnel, np.zeros(10)),  # the slowest row by far
]
