"""Markov chains: each kernel on three targets, runs of every shape, and runs built to fail."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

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


def shifted_funnel(key, t):
    return mcmc.expectation(
        key, lambda x: x[0], lambda x: funnel(x - t), np.zeros(4), num_draws=200
    )


def angle(key, t):
    def von_mises(x):
        return 20 * jnp.cos(x - t)

    options = {"constraints": constraints.circular, "reparameterize": False, "num_draws": 200}
    return mcmc.expectation(key, jnp.sin, von_mises, 0.0, **options)


def crowd(key, rate):
    options = {"constraints": constraints.positive, "num_chains": 1024, "num_draws": 4}
    return mcmc.expectation(key, lambda x: x, lambda x: 2 * jnp.log(x) - rate * x, 1.0, **options)


def persistent(key, a, last=1.06):
    """An oscillator's energy for the trial state exp(-a x²), after 20 steps of an optimiser."""

    def advance(state, a):
        def energy(x):
            return a + x**2 * (0.5 - 2 * a**2)

        found = mcmc.resume(state, lambda x: -2 * a * x**2, f=energy, num_draws=4, restart=True)
        return found.state, found

    earlier = jax.lax.stop_gradient(a) * last * 1.06 ** jnp.arange(20.0)[::-1]
    options = {
        "kernel": mcmc.RandomWalk(1.5),
        "num_chains": 1024,
        "num_warmup": 100,
        "num_draws": 1,
    }
    state = mcmc.sample(key, lambda x: -2 * earlier[0] * x**2, 0.0, **options).state
    state = jax.lax.scan(advance, advance(state, earlier[0])[0], earlier)[0]
    return advance(state, a)[1]


RESULTANT = special.i1e(20) / special.i0e(20)
SOUND += [
    Sound("mcmc HMC", "Neal's funnel", shifted_funnel, 1.0, 1.0),
    Sound(
        "mcmc HMC",
        "an angle at the cut",
        angle,
        3.1,
        *RESULTANT * np.array([np.sin(3.1), np.cos(3.1)]),
    ),
    Sound("mcmc HMC", "a crowd", crowd, 1.0, 3.0, -3.0),
    Sound("mcmc RandomWalk", "persistent chains", persistent, 1.0, 0.625, 0.375),
]

BROKEN = [
    Broken("mcmc", "persistent chains after a jump", lambda key: persistent(key, 1.0, last=0.3)),
    broken("two far modes", two_modes, np.zeros(2)),
    broken("steps far too small", lambda x: -x @ x / 2, np.ones(2), kernel=mcmc.RandomWalk(0.01)),
    broken(
        "no warm-up from afar",
        lambda x: -x @ x / 2,
        np.full(2, 30.0),
        kernel=mcmc.RandomWalk(1.0),
        num_warmup=0,
    ),
    broken(
        "Neal's funnel, no map", funnel, np.zeros(10), reparameterize=False
    ),  # the slowest row by far
]
