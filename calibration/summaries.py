"""Functions of means, quantiles and complex means."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc
from calibration.harness import Broken, Sound
from jaxmc import distributions as dist
from jaxmc import importance, mcmc

LOC = 3.0


def powers(x):
    return x, x**2


def variance(moments):
    return moments[1] - moments[0] ** 2


def normal_density(scale):
    return lambda x: -(((x - LOC) / scale) ** 2) / 2


def plain(f, **options):
    def run(key, scale):
        return jaxmc.expectation(key, f, dist.Normal(LOC, scale), num_samples=4096, **options)

    return run


def weighted(f):
    def run(key, scale):
        proposal = dist.StudentT(5.0, LOC, 3.0)
        return importance.expectation(key, f, normal_density(scale), proposal, num_samples=4096)

    return run


def chains(f, **options):
    def run(key, scale):
        return mcmc.expectation(key, f, normal_density(scale), LOC, num_warmup=200, **options)

    return run


def mapped(run, fn=variance):
    return lambda key, parameter: run(key, parameter).map(fn)


def loss_quantile(level, num_samples):
    """Of a log-normal loss on two inputs, whose pathwise derivative is not constant there."""

    def run(key, weight):
        def loss(z):
            return jnp.exp(0.6 * z[0] + weight * z[1])

        p = dist.Normal(jnp.zeros(2), 1.0)
        return jaxmc.quantile(key, loss, p, level, num_samples=num_samples)

    z = stats.norm.ppf(level)
    return run, 0.8, np.exp(z), 0.8 * z * np.exp(z)


def gamma_quantiles(key, shape):
    return jaxmc.quantile(key, lambda x: x, dist.Gamma(shape), [0.1, 0.9], num_samples=10_000)


def chain_quantiles(**options):
    return lambda key, scale: mcmc.sample(key, normal_density(scale), LOC, **options).quantile(
        [0.5, 0.99]
    )


def wave(x):
    return jnp.exp(0.25j * x)


def _gamma_ppf(shape):
    return stats.gamma(shape).ppf([0.1, 0.9])


WALK = {"kernel": mcmc.RandomWalk(), "num_draws": 500}
LONG = {"kernel": mcmc.RandomWalk(), "num_draws": 16_000, "num_chains": 2}
WAVE = np.exp(0.25j * LOC - 0.125)
Z = LOC + 2 * stats.norm.ppf([0.5, 0.99])
SOUND = [
    Sound("map", "a variance, plain", mapped(plain(powers)), 2.0, 4.0, 4.0),
    Sound(
        "map", "a ratio, plain", mapped(plain(powers), lambda m: m[1] / m[0]), 2.0, 13 / 3, 4 / 3
    ),
    Sound("map", "a variance, Sobol points", mapped(plain(powers, qmc=True)), 2.0, 4.0, 4.0),
    Sound("map", "a variance, weights", mapped(weighted(powers)), 2.0, 4.0, 4.0),
    Sound("map", "a variance, random walks", mapped(chains(powers, **WALK)), 2.0, 4.0, 4.0),
    Sound("map", "a variance, two chains", mapped(chains(powers, **LONG)), 2.0, 4.0, 4.0),
    Sound(
        "map",
        "a modulus, Stein controls",
        mapped(chains(wave), jnp.abs),
        2.0,
        abs(WAVE),
        -abs(WAVE) / 8,
    ),
    Sound("quantile", "0.5", *loss_quantile(0.5, 10_000)),
    Sound("quantile", "0.99", *loss_quantile(0.99, 10_000)),
    Sound("quantile", "0.9999", *loss_quantile(0.9999, 1_000_000), max_seeds=500),
    Sound(
        "quantile",
        "two levels, in a shape",
        gamma_quantiles,
        2.0,
        _gamma_ppf(2),
        (_gamma_ppf(2.001) - _gamma_ppf(1.999)) / 0.002,
    ),
    Sound("quantile", "random walks", chain_quantiles(kernel=mcmc.RandomWalk()), 2.0, Z),
    Sound("complex", "plain", plain(wave), 2.0, WAVE, -WAVE / 8),
    Sound("complex", "weights", weighted(wave), 2.0, WAVE, -WAVE / 8),
    Sound(
        "mcmc",
        "differential evolution",
        chains(lambda x: x**2, kernel=mcmc.DifferentialEvolution(), num_draws=500),
        2.0,
        13.0,
        4.0,
    ),
]
BROKEN = [
    Broken(
        "map",
        "a denominator near zero",
        lambda key: plain(lambda x: x - LOC)(key, 1.0).map(lambda mean: 1 / mean),
    ),
    Broken("quantile", "too far out", lambda key: loss_quantile(0.9999, 10_000)[0](key, 0.8)),
]
