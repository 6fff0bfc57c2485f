"""log Z and expectations by tempered SMC and annealed importance sampling."""

import functools

import jax.numpy as jnp
import numpy as np

from calibration.harness import Broken, Sound
from jaxmc import annealing, constraints, mcmc, mrf
from jaxmc import distributions as dist

LOG_ROOT = np.log(2 * np.pi) / 2
UNIT = dist.Normal(0.0, 1.0)


def gaussian(estimator, key, scale):
    """The default kernel, which is tuned along the way."""
    reference = dist.Normal(jnp.zeros(3), 2.0)
    return estimator(key, lambda x: -jnp.sum(((x - 1) / scale) ** 2) / 2, reference)


def two_modes(estimator, key, odds):
    def log_density(x):
        return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(odds))

    return estimator(key, log_density, dist.Normal(0.0, 10.0), kernel=mcmc.RandomWalk(2.0))


def gamma(estimator, key, rate):
    options = {"kernel": mcmc.RandomWalk(1.0), "constraints": constraints.positive}
    return estimator(key, lambda x: 4 * jnp.log(x) - rate * x, dist.Exponential(0.2), **options)


def spins(estimator, key, temperature):
    model = mrf.Ising(mrf.chain(20), -1.0, 0.0, temperature)
    return estimator(key, model.log_density, model.uniform, kernel=mrf.BlockGibbs(model))


def log_z(method):
    return functools.partial(annealing.log_normalizer, method=method, num_particles=1024)


def mean(f):
    return lambda key, *problem, **options: annealing.expectation(
        key, f, *problem, num_particles=2048, **options
    )


def row(method, problem, estimator, *answers):
    return Sound(method, problem.__name__, functools.partial(problem, estimator), *answers)


SOUND = [
    row(f"log Z, {method}", problem, log_z(method), *answers)
    for method in ("smc", "ais")
    for problem, *answers in [
        (gaussian, 0.5, 3 * (LOG_ROOT + np.log(0.5)), 6.0),
        (two_modes, 4.0, LOG_ROOT + np.log(5), 0.2),
        (spins, 1.0, np.log(2) + 19 * np.log(2 * np.cosh(1)), -19 * np.tanh(1)),
    ]
] + [
    row("expectation, smc", two_modes, mean(lambda x: x > 0), 4.0, 0.8, 0.04),
    row("expectation, smc", gamma, mean(lambda x: x), 2.0, 2.5, -1.25),
    row(
        "expectation, smc",
        spins,
        mean(lambda s: jnp.sum(s[1:] * s[:-1])),
        1.0,
        -19 * np.tanh(1),
        19 / np.cosh(1) ** 2,
    ),
]


def broken(problem, log_density, reference, scale=1.0, **options):
    def run(key):
        kernel = mcmc.RandomWalk(scale)
        return log_z("smc")(key, log_density, reference, kernel=kernel, **options)

    return Broken("log Z, smc", problem, run)


BROKEN = [
    broken("too narrow a reference", UNIT.log_prob, dist.Uniform(-1.0, 2.0)),
    broken("one leap", dist.Normal(5.0, 0.5).log_prob, UNIT, schedule=[1.0]),
    broken("a kernel that cannot move", dist.Normal(5.0, 0.5).log_prob, UNIT, 1e-3),
]
