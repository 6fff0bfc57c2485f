"""Problems whose evidence is known: those of nested samplers' papers, and generated mixtures."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

from jaxmc import distributions as dist


class Problem(NamedTuple):
    prior: Any
    log_likelihood: Callable
    log_z: float

    def log_density(self, x):
        return self.prior.log_prob(x) + self.log_likelihood(x)


def box(low, high, dimension):
    return dist.Uniform(np.full(dimension, float(low)), float(high))


def eggbox():
    return Problem(box(0, 10 * np.pi, 2), lambda x: (2 + jnp.prod(jnp.cos(x / 2))) ** 5, 235.855940)


def shells(dimension):
    centre = 3.5 * np.eye(dimension)[0]

    def log_likelihood(x):
        radii = jnp.linalg.norm(x - np.stack([centre, -centre]), axis=1)
        return jax.nn.logsumexp(norm.logpdf(radii, 2, 0.1))

    return Problem(
        box(-6, 6, dimension), log_likelihood, {10: -14.590491, 30: -60.127767}[dimension]
    )


def log_gamma():
    def skewed(x, loc):
        return 30 * (x - loc) - jnp.exp(30 * (x - loc)) + math.log(30)

    def log_likelihood(x):
        first = jnp.logaddexp(skewed(x[0], 1 / 3), skewed(x[0], 2 / 3))
        second = jnp.logaddexp(norm.logpdf(x[1], 1 / 3, 1 / 30), norm.logpdf(x[1], 2 / 3, 1 / 30))
        rest = skewed(x[2:16], 2 / 3).sum() + norm.logpdf(x[16:], 2 / 3, 1 / 30).sum()
        return first + second + rest - math.log(4)

    return Problem(box(0, 1, 30), log_likelihood, -0.00002)


def rosenbrock():
    def log_likelihood(x):
        return -jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    return Problem(box(-5, 5, 10), log_likelihood, -43.108355)


def rosenbrock_pairs():
    def log_likelihood(x):
        return -jnp.sum(10 * (x[::2] ** 2 - x[1::2]) ** 2 + (x[::2] - 1) ** 2)

    return Problem(dist.Normal(np.zeros(10), 3.0), log_likelihood, -21.402087)


def spike():
    def log_likelihood(x):
        return jnp.logaddexp(-(x @ x) / 2, math.log(9e10) - (x @ x) / 0.02)

    return Problem(box(-5, 5, 10), log_likelihood, -11.5339)


def spike_and_slab():
    plane = np.arange(10) < 2

    def log_likelihood(x):
        narrow, wide = norm.logpdf(x, 6 * plane, 0.08**0.5), norm.logpdf(x, 2.5 * plane, 0.8**0.5)
        return jnp.logaddexp(narrow.sum(), wide.sum())

    return Problem(box(-4, 8, 10), log_likelihood, -24.155935)


def funnel():
    prior = dist.Product({"theta": dist.Normal(0.0, 3.0), "z": box(-10, 10, 10)})
    return Problem(
        prior, lambda p: norm.logpdf(p["z"], 0, jnp.exp(p["theta"] / 2)).sum(), -30.098127
    )


def rastrigin():
    def log_likelihood(x):
        return -jnp.sum(10 + x**2 - 10 * jnp.cos(2 * np.pi * x))

    return Problem(box(-5.12, 5.12, 10), log_likelihood, -38.108665)


def small_support(outside):
    def log_likelihood(x):
        return jnp.where(x @ x < 16, norm.logpdf(x).sum(), outside)

    return Problem(box(-120, 120, 2), log_likelihood, -10.9616)


def increasing():
    def log_likelihood(x):
        level = -jnp.sum((x - np.linspace(0.1, 0.9, 6)) ** 2) / 0.0008
        return jnp.where(jnp.all(jnp.diff(x) > 0), level, -jnp.inf)

    return Problem(box(0, 1, 6), log_likelihood, -17.9585)


def many_wells():
    start = dist.Normal(np.zeros(32), 2.0)

    def log_likelihood(x):
        a, b = x[::2], x[1::2]
        return jnp.sum(-(a**4) + 6 * a**2 + a / 2 - b**2 / 2) - start.log_prob(x)

    return Problem(start, log_likelihood, 164.695675)


def _velocity(times, log_period, amplitude, eccentricity, periapsis, phase):
    mean = 2 * np.pi * (times * jnp.exp(-log_period) % 1) + phase
    anomaly = mean + eccentricity * jnp.sin(mean)
    for _ in range(3):  # Newton's method on Kepler's equation
        sine, cosine = jnp.sin(anomaly), jnp.cos(anomaly)
        anomaly -= (anomaly - eccentricity * sine - mean) / (1 - eccentricity * cosine)
    x, y = jnp.cos(anomaly) - eccentricity, jnp.sqrt(1 - eccentricity**2) * jnp.sin(anomaly)
    along = (x * jnp.cos(periapsis) - y * jnp.sin(periapsis)) / jnp.hypot(x, y)
    return amplitude * (along + eccentricity * jnp.cos(periapsis))


def planets(seed=0, num_draws=400_000):
    """Two planets in 60 radial velocities. log Z is by importance sampling at the true mode."""
    rng = np.random.default_rng(seed)
    times, angles = np.sort(rng.uniform(0, 1000, 60)), rng.uniform(0, 2 * np.pi, (2, 2))
    orbits = np.column_stack([np.log([42.3, 11.7]), [6, 4], [0.3, 0.3], angles])
    truth = np.concatenate([[0, 1.25**0.5], orbits.ravel()])

    def model(x):
        return x[0] + _velocity(times, *x[2:7]) + _velocity(times, *x[7:])

    data = np.asarray(model(jnp.asarray(truth))) + 1.5 * rng.normal(size=60)
    low = np.array([-10, 0, *[np.log(2), 0, 0, 0, 0] * 2])
    high = np.array([10, 10, *[np.log(500), 20, 0.7, 2 * np.pi, 2 * np.pi] * 2])

    def log_likelihood(x):
        return norm.logpdf(data, model(x), jnp.hypot(1, x[1])).sum()

    is_angle = high == 2 * np.pi
    low_about, high_about = (
        np.where(is_angle, truth + x, y) for x, y in ((-np.pi, low), (np.pi, high))
    )
    log_z = _local_evidence(rng, log_likelihood, truth, low_about, high_about, num_draws)
    return Problem(dist.Uniform(low, high), log_likelihood, log_z + np.log(2))


def _local_evidence(rng, log_likelihood, start, low, high, num_draws):
    """Integrate over a box by a mixture of Student's t, centred on the draws of a random walk."""
    levels = jax.jit(jax.vmap(log_likelihood))

    def log_density(x):
        is_inside = np.all((x > low) & (x < high), 1)
        return (
            np.where(is_inside, levels(np.clip(x, low, high)), -np.inf) - np.log(high - low).sum()
        )

    x = start + 1e-4 * rng.normal(size=(500, len(start)))
    level = log_density(x)
    for _ in range(3000):  # differential evolution
        moved = x + rng.uniform(0, 0.6, (len(x), 1)) * (rng.permutation(x) - rng.permutation(x))
        new = log_density(moved)
        accepts = np.log(rng.uniform(size=len(x))) < new - level
        x, level = np.where(accepts[:, None], moved, x), np.where(accepts, new, level)
    centres, root = x.mean(0) + 0.7 * (x[:100] - x.mean(0)), 0.7 * np.linalg.cholesky(np.cov(x.T))
    centres, student = np.linalg.solve(root, centres.T).T, stats.multivariate_t(0 * start, df=5)
    y = centres[rng.integers(100, size=num_draws)] + student.rvs(num_draws, random_state=rng)
    log_q = np.log(sum(student.pdf(y - c) for c in centres) / 100) - np.linalg.slogdet(root)[1]
    return float(special.logsumexp(log_density(y @ root.T) - log_q) - np.log(num_draws))


def _mixture(log_weights, means, roots, x):
    y = jnp.einsum("kij,kj->ki", roots, x - means)
    return jax.nn.logsumexp(log_weights - jnp.sum(y**2, 1) / 2)


def mixture(seed, dimension=None, most=30):
    """1 to 30 normals of random shapes in a box, some with a spike inside, and their exact log Z.

    A mode is kept only if it is the highest at one in 200 draws of the prior, or more.
    """
    rng = np.random.default_rng(seed)
    dimension, count = dimension or rng.choice([2, 3, 5, 8, 12, 20]), rng.integers(1, most + 1)
    scale, means = (
        np.exp(rng.uniform(np.log(0.03), np.log(0.4))),
        rng.uniform(-6, 6, (count, dimension)),
    )

    def precision_roots(scales):
        rotations = np.linalg.qr(rng.normal(size=(len(scales), dimension, dimension)))[0]
        return rotations / (
            scales[:, None, None] * np.exp(rng.uniform(-0.5, 0.5, (*rotations.shape[:2], 1)))
        )

    scales = scale * np.exp(rng.uniform(-0.15, 0.15, count))
    roots, masses = precision_roots(scales), rng.normal(size=count)
    x = rng.uniform(-10, 10, (4000, 1, dimension))
    squares = np.sum(np.einsum("kij,nkj->nki", roots, x - means) ** 2, 2)
    wins = np.bincount(
        np.argmax(masses + np.linalg.slogdet(roots)[1] - squares / 2, 1), minlength=count
    )
    means, roots, masses, scales = (x[wins >= 20] for x in (means, roots, masses, scales))

    hosts = np.flatnonzero(rng.uniform(size=len(means)) < rng.choice([0, 0.2, 1]))
    widths = scales[hosts] * np.exp(rng.uniform(np.log(0.02), np.log(0.3), len(hosts)))
    offsets = widths[:, None] * rng.normal(size=(len(hosts), dimension))
    means, roots = (
        np.vstack([means, means[hosts] + offsets]),
        np.vstack([roots, precision_roots(widths)]),
    )
    masses = np.concatenate([masses, masses[hosts] + rng.normal(0, 1.5, len(hosts))])
    log_weights = masses + np.linalg.slogdet(roots)[1] - dimension / 2 * np.log(2 * np.pi)
    # Empty places give all the problems of a dimension one program.
    rows = np.arange(2 * most) % len(masses)
    log_weights = np.where(np.arange(2 * most) < len(masses), log_weights[rows], -1e30)
    log_z = special.logsumexp(masses) - dimension * np.log(20)
    log_likelihood = functools.partial(_mixture, log_weights, means[rows], roots[rows])
    return Problem(box(-10, 10, dimension), log_likelihood, log_z)


TABLE = {
    "eggbox": eggbox,
    "shells, 10": functools.partial(shells, 10),
    "shells, 30": functools.partial(shells, 30),
    "LogGamma": log_gamma,
    "Rosenbrock": rosenbrock,
    "Rosenbrock pairs": rosenbrock_pairs,
    "spike": spike,
    "spike and slab": spike_and_slab,
    "funnel": funnel,
    "Rastrigin": rastrigin,
    "small support, -inf": functools.partial(small_support, -np.inf),
    "small support, -1e30": functools.partial(small_support, -1e30),
    "small support, -1e10": functools.partial(small_support, -1e10),
    "sorted": increasing,
    "many wells": many_wells,
}
