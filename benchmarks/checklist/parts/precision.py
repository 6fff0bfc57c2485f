"""Posterior means that rounded matrix products would spoil, and the gain of the Stein controls."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import posteriors
from benchmarks.checklist import models
from benchmarks.checklist.findings import estimates, holds
from jaxmc import mcmc


def regression(transform):
    x, (y,), (exact,) = models.linear_data(500, 8, noise=0.1)

    def log_density(beta):
        return -50 * jnp.sum((y - x @ beta) ** 2)

    def run(key):
        return mcmc.expectation(key, lambda beta: beta, log_density, np.zeros(8))

    # Without the controls the error bars would hide much of the rounding.
    estimate = transform(run)(jax.random.key(0))
    is_fine = np.max(estimate.stderr) < 5e-6
    return estimates(estimate, exact) & holds(is_fine, "" if is_fine else "error bars over 5e-6")


def controls():
    log_density, init, *_ = posteriors.logistic_regression(500, 4)
    arguments = jax.random.key(0), lambda beta: beta, log_density, init
    ours, plain = (mcmc.expectation(*arguments, control_variates=x) for x in ("auto", None))
    gain = float(np.min(plain.stderr / ours.stderr)) ** 2
    found = estimates(ours, models.logistic_means(500, 4))
    return found & holds(gain > 100, f"variance at least {gain:.0f}× below that without")


def checks(size):
    rows = {"sharp regression": lambda: regression(lambda run: run)}
    if size != "quick":
        rows["sharp regression, jit"] = lambda: regression(jax.jit)
    return rows | {"controls on a logistic regression": controls}
