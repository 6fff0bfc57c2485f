"""Importance sampling: given proposals, fitted ones, integrals and rare events."""

import math

import jax.numpy as jnp
from scipy.stats import norm

from calibration.harness import Broken, Sound
from jaxmc import distributions as dist
from jaxmc import importance

BUDGET = 10_000


def weighted(f, target, proposal=None):
    def run(key, parameter=None):
        q = proposal and proposal()
        return importance.expectation(key, f, target(parameter), q, num_samples=BUDGET)

    return run


def integral(f, low, high):
    def run(key, parameter=None):
        return importance.integrate(key, lambda x: f(x, parameter), low, high, num_samples=BUDGET)

    return run


def event(g, p):
    def run(key, parameter=None):
        return importance.probability(
            key, lambda x: g(x, parameter), p(parameter), num_samples=BUDGET
        )

    return run


def normal(dimension=()):
    return lambda loc: dist.Normal(jnp.full(dimension, loc), 1.0)


def unit_normal():
    return dist.Normal(0.0, 1.0)


def cauchy():
    return dist.Cauchy(0.0, 1.0)


def gamma_density(rate):
    return lambda x: jnp.where(x > 0, jnp.log(x) - rate * x, -jnp.inf)


def two_peaks(x, sharpness):
    return sum(jnp.exp(-sharpness * jnp.sum((x - center) ** 2)) for center in (0.35, 0.65))


# For each method and problem: the estimator, the parameter, the value and the gradient.
PROBLEMS = {
    "given proposal": {
        "P(x > 5)": (
            weighted(lambda x: x > 5, normal(), lambda: dist.Normal(5.0, 1.0)),
            *(0.0, norm.sf(5), norm.pdf(5)),
        ),
        "x² from a Cauchy": (
            weighted(jnp.square, lambda s: dist.Normal(0.0, s), cauchy),
            3.0,
            9,
            6,
        ),
        "a sum of 5 normals": (
            weighted(jnp.sum, normal(5), lambda: dist.StudentT(5.0, jnp.zeros(5), 1.2)),
            *(0.3, 1.5, 5),
        ),
    },
    "self-normalised": {
        "a gamma's mean": (weighted(lambda x: x, gamma_density, cauchy), 1.0, 2, -2),
        "a step": (
            weighted(lambda x: x > 1, lambda loc: lambda x: loc * x - x**2 / 2, cauchy),
            *(0.0, norm.sf(1), norm.pdf(1)),
        ),
        "x² from a normal": (
            weighted(jnp.square, lambda a: lambda x: -a * x**2, unit_normal),
            *(1.0, 0.5, -0.5),
        ),
    },
    "fitted expectation": {
        "P(x > 5)": (weighted(lambda x: x > 5, normal()), 0.0, norm.sf(5), norm.pdf(5)),
        "exp of a sum of 4 normals": (
            weighted(lambda x: jnp.exp(x.sum()), normal(4)),
            *(0.0, math.exp(2), 4 * math.exp(2)),
        ),
        "a call far out of the money": (
            weighted(lambda x: jnp.maximum(x.sum() - 8, 0), normal(4)),
            *(0.0, 2 * (norm.pdf(4) - 4 * norm.sf(4)), 4 * norm.sf(4)),
        ),
    },
    "integrate": {
        "two peaks in 3 dimensions": (
            integral(two_peaks, [0] * 3, [1] * 3),
            *(150.0, 2 * (math.pi / 150) ** 1.5, -0.02 * (math.pi / 150) ** 1.5),
        ),
        "a product of 5 exponentials": (
            integral(lambda x, a: jnp.exp(a * x.sum()), [0] * 5, [1] * 5),
            *(1.0, math.expm1(1) ** 5, 5 * math.expm1(1) ** 4),
        ),
        "an infinite quadrant": (
            integral(lambda x, a: jnp.exp(-a * x.sum()) * x[0], [0, 0], math.inf),
            *(1.0, 1, -3),
        ),
    },
    "probability": {
        "a plane in 5 dimensions, moved by g": (
            event(lambda x, b: b - x.sum() / math.sqrt(5), lambda _: normal(5)(0.0)),
            *(4.0, norm.sf(4), -norm.pdf(4)),
        ),
        "outside a circle, moved by p": (
            event(lambda x, _: 25 - x @ x, lambda s: dist.Normal(jnp.zeros(2), s)),
            *(1.0, math.exp(-12.5), 25 * math.exp(-12.5)),
        ),
        "a corner, moved by a bound": (
            event(lambda x, _: x.sum() - 0.1, lambda h: dist.Uniform(jnp.zeros(3), h)),
            *(1.0, 1e-3 / 6, -1e-3 / 2),
        ),
    },
}

SOUND = [
    Sound(method, problem, *row)
    for method, rows in PROBLEMS.items()
    for problem, row in rows.items()
]

BROKEN = [
    Broken(
        "given proposal",
        "N(0, 3) from N(0, 1)",
        weighted(jnp.square, lambda _: dist.Normal(0.0, 3.0), unit_normal),
    ),
    Broken(
        "self-normalised",
        "N(0, 3) from N(0, 1)",
        weighted(lambda x: x, lambda _: lambda x: -(x**2) / 18, unit_normal),
    ),
    Broken("given proposal", "no hit", weighted(lambda x: x > 6, lambda _: cauchy(), unit_normal)),
    Broken(
        "given proposal",
        "a log density from Uniform(-2, 2)",
        weighted(jnp.square, lambda _: lambda x: -(x**2) / 2, lambda: dist.Uniform(-2.0, 2.0)),
    ),
    Broken("integrate", "1/x to infinity", integral(lambda x, _: 1 / x, 1, math.inf)),
]
