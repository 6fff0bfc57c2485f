"""A NumPyro model in one call."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as nd
import pytest
from scipy import stats

from jaxmc import mcmc
from tests.helpers import assert_mean

KEY, COUNTS = jax.random.key(0), np.array([3, 5, 2])


def model(counts, *, shape):
    rate = numpyro.sample("rate", nd.Gamma(shape, 1.0))
    numpyro.deterministic("wait", 1 / rate)
    with numpyro.plate("days", len(counts)):
        numpyro.sample("counts", nd.Poisson(rate), obs=counts)


def test_it_has_its_sites_and_its_log_likelihood():
    options = {"model_kwargs": {"shape": 2.0}, "log_likelihood": True, "num_draws": 300}
    chains = mcmc.sample_numpyro(KEY, model, COUNTS, **options)
    assert_mean(chains.draws["rate"].mean(1), 12 / 4, max_stderr=0.03)
    assert_mean(chains.draws["wait"].mean(1), 4 / 11, max_stderr=0.005)
    data = chains.to_arviz()
    exact = stats.poisson.logpmf(COUNTS, np.asarray(chains.draws["rate"])[..., None])
    np.testing.assert_allclose(data.log_likelihood["counts"], exact, atol=1e-4)
    assert "diverging" in data.sample_stats and "log_likelihood.counts" not in data.sample_stats


def test_the_model_decides_the_constraints():
    with pytest.raises(TypeError, match="the model decides constraints"):
        mcmc.sample_numpyro(KEY, model, COUNTS, constraints=None)
