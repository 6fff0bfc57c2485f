"""What a release has stored must open in every later one. Never write `format_1` again."""

from collections import Counter
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import checkpoint, importance, mcmc
from jaxmc.checkpoint._codec import own_classes
from tests.helpers import assert_estimates, assert_mean


def gamma(x):
    return jnp.sum(jnp.log(x) - x)


@pytest.fixture(scope="module")
def stored():
    return checkpoint.load(Path(__file__).with_name("format_1"))


def test_stored_names_are_unique():
    names = Counter((cls.__module__.split(".")[1], cls.__name__) for cls in own_classes())
    assert names.most_common(1)[0][1] == 1


def test_an_estimate_by_hmc_goes_on(stored):
    old = stored["estimate"]
    new = mcmc.resume(old.state, gamma, f=jnp.sum, num_draws=500)
    assert_estimates(new, 4.0, max_stderr=0.05)
    assert new.num_evaluations > old.num_evaluations


def test_a_random_walk_goes_on(stored):
    assert_mean(mcmc.resume(stored["walk"], gamma).draws.mean(1), 2.0, max_stderr=0.05)


def test_a_fitted_proposal_still_fits(stored):
    q = stored["fit"].proposal
    tail = importance.expectation(
        jax.random.key(1), lambda x: x > 4, q.reference, q, num_samples=4096
    )
    assert_estimates(tail, stats.norm.sf(4), max_stderr=3e-7)


def test_distributions_keep_their_densities(stored):
    for p, x, log_prob in stored["distributions"]:
        np.testing.assert_allclose(p.log_prob(x), log_prob, rtol=1e-5)
