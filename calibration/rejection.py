"""Rejection sampling."""

import math

import jax.numpy as jnp

from calibration.harness import Broken, Sound
from jaxmc import distributions as dist
from jaxmc import rejection


def gaussian(x):
    return -(x**2) / 2


def mean(key, log_density, proposal, log_bound, **options):
    arguments = log_density, proposal, log_bound
    return rejection.expectation(key, lambda x: x, *arguments, num_samples=2000, **options)


def normal(key, loc, offset=0.0):
    shift = offset * loc**2
    return mean(key, lambda x: gaussian(x - loc) + shift, dist.Normal(0.0, 2.0), 2 + shift)


def posterior(key, heads):
    def log_likelihood(p):
        return heads * jnp.log(p) + 3 * jnp.log1p(-p)

    return mean(key, log_likelihood, dist.Uniform(0.0, 1.0), log_likelihood(0.7))


def tail(key, low):
    return mean(key, gaussian, dist.Uniform(low, 6.0), 1.2)


def log_normalizer(key, scale):
    arguments = lambda x: gaussian(x / scale), dist.Normal(0.0, 3.0), 2.1
    return rejection.sample(key, *arguments, num_samples=2000).log_normalizer


def cut_at_two(key):
    return mean(key, gaussian, dist.Uniform(-2.0, 5.0), 2.0)


def from_normal(log_density, scale, log_bound, **options):
    return lambda key: mean(key, log_density, dist.Normal(0.0, scale), log_bound, **options)


SOUND = [
    Sound("rejection", "N(θ, 1)", normal, 1.0, 1.0, 1.0),
    Sound("rejection", "N(θ, 1), log density + 1e4 θ²", lambda *x: normal(*x, 1e4), 1.0, 1.0, 1.0),
    Sound("rejection", "7 heads in 10", posterior, 7.0, 2 / 3, 1 / 36),
    Sound("rejection", "N(0, 1) above θ", tail, 1.0, 1.525135, 0.800902),
    Sound("rejection", "log Z of N(0, θ)", log_normalizer, 2.0, math.log(8 * math.pi) / 2, 0.5),
]

BROKEN = [
    Broken("rejection", "N(0, 1) from N(0, 0.5), M = 100", from_normal(gaussian, 0.5, 5.5)),
    Broken("rejection", "N(0, 1) from N(0, 0.9), M = 10", from_normal(gaussian, 0.9, 3.2)),
    Broken("rejection", "a bound 1% too low", from_normal(gaussian, 2.0, 1.602)),
    Broken("rejection", "acceptance 1e-12", from_normal(gaussian, 1.0, 28.5, max_trials=10**6)),
    Broken("rejection", "N(0, 1) from Uniform(-2, 5)", cut_at_two),
]
