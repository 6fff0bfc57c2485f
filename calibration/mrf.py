"""The kernels of fields, and those for correlated, discrete and multimodal targets."""

import functools

import jax.numpy as jnp
import numpy as np

from calibration.harness import Broken, Sound
from jaxmc import distributions as dist
from jaxmc import mcmc, mrf

expectation = functools.partial(mcmc.expectation, num_warmup=100, num_draws=300)
TREE = [[i, (i - 1) // 3] for i in range(1, 10)]


def chain_energy(kernel, key, temperature):
    model = mrf.Ising(mrf.chain(10), -1.0, 0.0, temperature)
    return expectation(
        key, model.energy, model.log_density, model.random_state, kernel=kernel(model)
    )


def clamped_tree(kernel, key, coupling):
    model = mrf.Ising(TREE, coupling).clamp(0, 1)
    return expectation(key, jnp.sum, model.log_density, model.random_state, kernel=kernel(model))


def potts_energy(kernel, key, temperature):
    model = mrf.Potts(TREE, 1.0, 0.0, temperature, num_states=3)
    return expectation(
        key, model.energy, model.log_density, model.random_state, kernel=kernel(model)
    )


def correlated(kernel, key, rho):
    def log_density(p):
        return -(p["a"] ** 2 - 2 * rho * p["a"] * p["b"] + p["b"] ** 2) / (2 * (1 - rho**2))

    def given(other):
        return lambda p: dist.Normal(rho * p[other], (1 - rho**2) ** 0.5)

    gibbs = mcmc.Gibbs({"a": kernel(given("b")), "b": kernel(given("a"))})
    return expectation(
        key,
        lambda p: p["a"] * p["b"],
        log_density,
        {"a": 0.0, "b": 0.0},
        kernel=gibbs,
        num_draws=600,
    )


def mean_of(family, start):
    def mean(kernel, key, parameter):
        law = family(parameter)
        return expectation(key, jnp.sum, law.log_prob, start, kernel=kernel(lambda _: law))

    return mean


def two_modes(key, odds, scale=None, **ladder):
    def log_density(x):
        return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(odds))

    kernel = mcmc.ParallelTempering(mcmc.RandomWalk(scale), **ladder)
    return expectation(
        key, lambda x: x > 0, log_density, -10.0, kernel=kernel, num_warmup=600, num_draws=1000
    )


BOND, SAME = np.tanh(0.5), np.e / (np.e + 2)
PROBLEMS = {
    "chain": (chain_energy, 2.0, -9 * BOND, 9 / 4 * (1 - BOND**2)),
    "clamped tree": (
        clamped_tree,
        0.5,
        1 + 3 * BOND + 6 * BOND**2,
        (3 + 12 * BOND) * (1 - BOND**2),
    ),
    "Potts tree": (potts_energy, 1.0, -9 * SAME, 9 * SAME * (1 - SAME)),
    "correlated pair": (correlated, 0.8, 0.8, 1.0),
    "normal": (mean_of(lambda loc: dist.Normal(loc, 3.0), 0.0), 1.0, 1.0, 1.0),
    "two normals": (
        mean_of(lambda loc: dist.Normal(loc * np.array([1, 2]), 1.0), np.zeros(2)),
        1.0,
        3.0,
        3.0,
    ),
    "exponential": (mean_of(dist.Exponential, 1.0), 2.0, 0.5, -0.25),
    "coin": (mean_of(dist.Bernoulli, np.int32(0)), 0.3, 0.3, 1.0),
}
FIELDS = ["chain", "clamped tree", "Potts tree"]
KERNELS = {
    "BlockGibbs": (mrf.BlockGibbs, FIELDS),
    "SwendsenWang": (mrf.SwendsenWang, FIELDS),
    "Enumerate, spins": (lambda _: mcmc.Enumerate([-1, 1]), FIELDS[:2]),
    "Enumerate, labels": (lambda _: mcmc.Enumerate(3), FIELDS[2:]),
    "Slice": (lambda _: mcmc.Slice(), ["correlated pair", "normal", "exponential"]),
    "Overrelaxed": (
        functools.partial(mcmc.Overrelaxed, alpha=-0.5),
        ["correlated pair", "normal", "two normals"],
    ),
    "OrderedOverrelaxed": (
        functools.partial(mcmc.OrderedOverrelaxed, num_draws=4),
        ["correlated pair", "exponential", "coin"],
    ),
    "ParallelTempering": (
        lambda model: mcmc.ParallelTempering(mrf.BlockGibbs(model), temperatures=[1, 2, 4]),
        FIELDS[:2],
    ),
}

SOUND = [
    Sound(method, name, functools.partial(PROBLEMS[name][0], kernel), *PROBLEMS[name][1:])
    for method, (kernel, names) in KERNELS.items()
    for name in names
] + [
    Sound(
        "ParallelTempering",
        "two modes",
        functools.partial(two_modes, num_temperatures=4, max_temperature=50.0),
        4.0,
        0.8,
        0.04,
    )
]


def frozen_magnet(key):
    model = mrf.Ising(mrf.lattice((6, 6), periodic=True), 1.0)
    return expectation(
        key, jnp.mean, model.log_density, model.random_state, kernel=mrf.BlockGibbs(model)
    )


BROKEN = [
    Broken("BlockGibbs", "a magnet that cannot turn over", frozen_magnet),
    Broken(
        "BlockGibbs",
        "another model's density",
        lambda key: chain_energy(
            lambda _: mrf.BlockGibbs(mrf.Ising(mrf.chain(10), -0.99)), key, 1.0
        ),
    ),
    Broken(
        "ParallelTempering",
        "rungs too far apart",
        lambda key: two_modes(key, 4.0, 3.0, temperatures=[1, 1e12]),
    ),
]
