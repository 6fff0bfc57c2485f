"""The distributions' functions and draws against SciPy, and gradients through their samplers."""

import warnings
from functools import partial

import jax
import numpy as np

from benchmarks.checklist.findings import holds, note
from benchmarks.checklist.parts.methods import differentiated
from calibration.distributions import SOUND
from jaxmc import distributions as dist
from tests.distributions.agreement import agrees_with_scipy
from tests.distributions.families import CASES, FAMILIES


def family(name):
    with warnings.catch_warnings(category=RuntimeWarning, action="ignore"):
        agrees_with_scipy(name, "float32", seed=0)
    return note(f"log_prob, cdf, quantile and draws, for {CASES} sets of parameters")


def ends():
    """Where division is approximate, a / a need not be 1."""
    weights = np.random.default_rng(0).uniform(0.1, 10, (1000, 3)).astype(np.float32)
    high = weights[:, 0]
    mixture = dist.Mixture([0.3, 0.7], [dist.Uniform(0.0, high), dist.Uniform(-high, high)])
    tops = dist.Uniform(0.0, high).cdf(high), mixture.cdf(high)
    tops += (dist.Categorical(logits=weights).cdf(2),)
    misses = int(np.sum(np.asarray(tops) != 1))
    return holds(not misses, f"{misses} of {np.size(tops)} are not exactly 1")


def gradient(row):
    return differentiated(row.run, jax.random.key(0), row.parameter, row.value, row.gradient)


def checks(size):
    rows = {name: partial(family, name) for name in FAMILIES} | {"cdfs at their ends": ends}
    problems = SOUND[:1] if size == "quick" else SOUND
    return rows | {f"{x.method}: {x.problem}": partial(gradient, x) for x in problems}
