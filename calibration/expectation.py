"""Plain draws, quasi-Monte Carlo, antithetic pairs and control variates."""

import math

import jax.numpy as jnp
from scipy.stats import norm

import jaxmc
from calibration.harness import Broken, Sound
from jaxmc import distributions as dist

# For each problem: f, p of the parameter, the parameter, the value, the gradient and a control.
PROBLEMS = {
    "exp of a sum of 5 normals": (
        lambda x: jnp.exp(0.2 * x.sum()),
        lambda scale: dist.Normal(jnp.zeros(5), scale),
        *(1.0, math.exp(0.1), 0.2 * math.exp(0.1)),
        jnp.sum,
    ),
    "a step in two normals": (
        lambda x: x.sum() > 1,
        lambda loc: dist.Normal(jnp.full(2, loc), math.sqrt(0.5)),
        *(0.0, norm.sf(1), 2 * norm.pdf(1)),
        jnp.sum,
    ),
    "x² on a moving support": (
        jnp.square,
        lambda high: dist.Uniform(0.0, high),
        *(2.0, 4 / 3, 4 / 3),
        lambda x: x - 1,
    ),
}
VARIANTS = {
    "plain": lambda control: {},
    "qmc": lambda control: {"qmc": True},
    "antithetic": lambda control: {"antithetic": True},
    "control variates": lambda control: {"control_variates": control},
}


def estimator(f, family, num_samples=4096, **options):
    def run(key, parameter=None):
        return jaxmc.expectation(key, f, family(parameter), num_samples=num_samples, **options)

    return run


def mixture(weight):
    components = [dist.Normal(-1.0, 1.0), dist.Normal(2.0, weight)]
    return dist.Mixture(jnp.array([1 - weight, weight]), components)


def unit_normal(loc):
    return dist.Normal(0.0 if loc is None else loc, 1.0)


SOUND = [
    Sound(method, problem, estimator(f, family, **options(control)), *answers)
    for method, options in VARIANTS.items()
    for problem, (f, family, *answers, control) in PROBLEMS.items()
] + [
    Sound("plain", "x² of a mixture", estimator(jnp.square, mixture), 0.5, 3.125, 2.75),
    Sound("qmc", "x² of a mixture", estimator(jnp.square, mixture, qmc=True), 0.5, 3.125, 2.75),
    Sound(
        "plain",
        "exp(x), 2^15 draws",
        estimator(jnp.exp, unit_normal, 2**15),
        0.0,
        *[math.e**0.5] * 2,
    ),
    Sound("plain", "sin, 100 draws", estimator(jnp.sin, unit_normal, 100), 0.0, 0.0, math.e**-0.5),
    Sound(
        "score",
        "x + 1e4",
        estimator(lambda x: x + 1e4, unit_normal, gradient="score"),
        *(0.0, 1e4, 1.0),
    ),
]

BROKEN = [
    Broken("plain", "the mean of a Cauchy", estimator(lambda x: x, lambda _: dist.Cauchy(0, 1))),
    Broken(
        "plain",
        "infinite variance: exp(0.4 x²), 2^15 draws",
        estimator(lambda x: jnp.exp(0.4 * x**2), unit_normal, 2**15),
    ),
    Broken("plain", "a rare event, x > 5", estimator(lambda x: x > 5, unit_normal)),
    Broken("qmc", "a rare event, x > 4", estimator(lambda x: x > 4, unit_normal, qmc=True)),
    Broken("plain", "NaN from f", estimator(jnp.log, unit_normal)),
    Broken(
        "control variates",
        "a control with the wrong mean",
        estimator(jnp.exp, unit_normal, control_variates=lambda x: x - 0.2),
    ),
]
