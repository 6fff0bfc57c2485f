"""Models on simulated data, with their exact answers. NumPy makes both, for any device alike."""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import special

from benchmarks import posteriors


def linear_data(rows, features, problems=1, noise=1.0):
    """Correlated features, outcomes [problems, rows], and their least-squares coefficients."""
    rng = np.random.default_rng(1)
    x = np.float32(rng.normal(size=(rows, features)) + 0.5 * rng.normal(size=(rows, 1)))
    signal = rng.normal(size=(problems, features)) @ x.T
    y = np.float32(signal + noise * rng.normal(size=signal.shape))
    return x, y, np.linalg.lstsq(x.astype(float), y.T.astype(float))[0].T


def logistic_means(rows, features, nodes=10):
    """Those of `posteriors.logistic_regression`, by Gauss-Hermite quadrature about the mode."""
    signed, mode = posteriors.signed_features(rows, features), np.zeros(features)
    for _ in range(20):
        misses = special.expit(-signed @ mode)
        curvature = signed.T * misses * (1 - misses) @ signed + np.eye(features) / 2.5**2
        mode += np.linalg.solve(curvature, misses @ signed - mode / 2.5**2)
    z, weights = (
        np.array(list(itertools.product(x, repeat=features)))
        for x in np.polynomial.hermite_e.hermegauss(nodes)
    )
    points = mode + z @ np.linalg.cholesky(np.linalg.inv(curvature)).T
    logs = special.log_expit(points @ signed.T).sum(1)
    logs += np.sum(np.log(weights) + z**2 / 2 - (points / 2.5) ** 2 / 2, 1)
    return special.softmax(logs) @ points


def hierarchy(rows, groups):
    """A log density of effects about their common mean, which comes last; and the exact means.

    Its gradient is a scatter-add of all rows into a few groups.
    """
    rng = np.random.default_rng(2)
    group = rng.integers(groups, size=rows)
    y = np.float32(rng.normal(size=groups)[group] + rng.normal(size=rows))

    def log_density(x):
        return -(jnp.sum((y - x[group]) ** 2) + jnp.sum((x[:-1] - x[-1]) ** 2)) / 2

    contrasts = np.column_stack([np.eye(groups), -np.ones(groups)])
    precision = contrasts.T @ contrasts + np.diag(np.bincount(group, minlength=groups + 1))
    return log_density, np.linalg.solve(precision, np.bincount(group, y, groups + 1))


def ising_energy(coupling):
    """For each site of an infinite square lattice (Onsager 1944)."""
    tanh, modulus = np.tanh(2 * coupling), 2 * np.sinh(2 * coupling) / np.cosh(2 * coupling) ** 2
    return -(1 + 2 / np.pi * (2 * tanh**2 - 1) * special.ellipk(modulus**2)) / tanh
