"""Every method and its gradient against the exact answer, bare and under `jit`."""

import re
from functools import partial

import jax
import numpy as np
from scipy import special

import jaxmc
from benchmarks.checklist.answers import LOG_Z, value_and_slope
from benchmarks.checklist.findings import agrees, estimates, holds, is_ok, mean_of
from calibration.harness import with_value_in_details
from tests.platform.methods import ESTIMATORS, METHODS, f, length_to_fill_chunks, normal

A = 0.5


def _counts_and_angles(result):
    poisson, binomial, angle, pair = result.draws
    return mean_of(
        np.column_stack([poisson, binomial, np.sin(angle - A), pair[:, 1]]), [1 + A, 49.5, 0, A]
    )


def _weighted(result):
    # Resampled particles are not independent, so the error is taken twice as wide.
    mean = special.softmax(np.asarray(result.log_weights, float)) @ np.asarray(result.draws, float)
    return agrees(mean, 2 / np.sqrt(result.ess), A)


def _bound(least, slack):
    return lambda x: holds(
        0 <= x.log_bound - least < slack, f"{x.log_bound:.4f}, least {least:.4f}"
    )


def _proposal(fit):
    arguments = jax.random.key(1), f, normal(A), fit.proposal
    return estimates(jaxmc.importance.expectation(*arguments, num_samples=2**14), 3 * A)


def _minimum(result):
    gap = float(np.max(abs(result.position - A)))
    return holds(gap < 0.02, f"{gap:.1g} from the minimum")


JUDGES = {
    "sample": _counts_and_angles,
    "rejection.sample": lambda x: mean_of(x.draws, A),
    "rejection.find_log_bound": _bound(LOG_Z + 3 * np.log(2) + A**2 / 2, 0.02),
    "rejection.fit_proposal": _bound(LOG_Z, 0.5),
    "importance.sample": _weighted,
    "importance.events": lambda x: mean_of(x.draws * x.weights[:, None] / x.weights.mean(), A),
    "importance.fit_proposal": _proposal,
    "importance.fit_proposal/parametric": _proposal,
    "mcmc.sample": lambda x: mean_of(np.mean(x.draws, 1), A),
    "annealing.sample": _weighted,
    "annealing.minimize": _minimum,
}


def differentiated(run, key, parameter, value, slope, transform=lambda run: run):
    """Judge the estimate `run(key, parameter)` and its gradient, from one call."""
    found = transform(jaxmc.gradient(with_value_in_details(run), argnums=1))(key, parameter)
    return agrees(*found.details["value"], value) & estimates(found, slope, "slope", rounding=1e-5)


def check(name, length, transform):
    def run(key, a):
        return METHODS[name](key, a, length, None)

    if name in ESTIMATORS:
        return differentiated(run, jax.random.key(0), A, *value_and_slope(name, A), transform)
    result = transform(run)(jax.random.key(0), A)
    return JUDGES[name](result) & is_ok(result.status)


def checks(size, pattern):
    modes = {"": lambda run: run} | ({} if size == "quick" else {", jit": jax.jit})
    most = size.pick(np.inf, 16, 1)
    return {
        name + mode: partial(check, name, min(length_to_fill_chunks(name), most), transform)
        for mode, transform in modes.items()
        for name in METHODS
        if re.match(pattern, name)
    }
