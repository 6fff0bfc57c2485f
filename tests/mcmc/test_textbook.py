import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc import distributions as dist
from jaxmc import mcmc
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
RHO = 0.998


def unit_normal(x):
    return -(x**2) / 2


def moments(x):
    return jnp.stack([x, x**2])


def test_walk_on_21_states_pays_for_its_slow_steps():
    def uniform(n):
        return jnp.where((n >= 0) & (n <= 20), 0.0, -jnp.inf)

    kernel = mcmc.MetropolisHastings(lambda key, n: n + jax.random.rademacher(key, ()))
    estimate = mcmc.expectation(
        KEY, lambda n: (jnp.arange(21) == n, n), uniform, 10, kernel=kernel, num_draws=20_000
    )
    assert_estimates(estimate, (np.full(21, 1 / 21), 10), max_stderr=[0.002] * 21 + [0.13])
    # Var(n) = 110/3, and the autocorrelation time is 2 (21² + 1) / 5 - 1 steps.
    exact_stderr = np.sqrt(110 / 3 * 175.8 / (32 * 20_000))
    assert abs(estimate.stderr[1] / exact_stderr - 1) < 0.2


def test_hastings_with_an_independent_proposal():
    q = dist.Normal(1.0, 2.0)
    kernel = mcmc.MetropolisHastings(lambda key, x: q.sample(key), lambda to, _: q.log_prob(to))
    estimate = mcmc.expectation(KEY, moments, unit_normal, 0, kernel=kernel)
    assert_estimates(estimate, [0, 1], max_stderr=0.02)


def correlated(p):
    return -(p["x"] ** 2 - 2 * RHO * p["x"] * p["y"] + p["y"] ** 2) / (2 * (1 - RHO**2))


def given(other):
    return lambda p: dist.Normal(RHO * p[other], (1 - RHO**2) ** 0.5)


@pytest.mark.parametrize(
    ("blocks", "lag_one"),
    [
        ({"x": given("y"), "y": given("x")}, RHO**2),
        ({("x", "y"): lambda p: dist.MultivariateNormal([0, 0], [[1, RHO], [RHO, 1]])}, 0.0),
    ],
    ids=["single", "joint"],
)
def test_gibbs_autocorrelation(blocks, lag_one):
    @jax.jit
    def run():
        options = {"kernel": mcmc.Gibbs(blocks), "num_warmup": 2000}
        return mcmc.sample(KEY, correlated, {"x": 0, "y": 0}, **options).draws["x"]

    x = np.asarray(run(), float)
    slope = np.sum(x[:, 1:] * x[:, :-1]) / np.sum(x[:, :-1] ** 2)
    assert abs(slope - lag_one) < 4 * np.sqrt((1 - lag_one**2) / x.size)


@pytest.mark.parametrize(("chains", "draws"), [(1, 40_000), (4, 10_001), (8192, 1)])
def test_runs_of_any_shape_agree(chains, draws):
    options = {"kernel": mcmc.RandomWalk(2.4), "num_chains": chains, "num_draws": draws}
    estimate = mcmc.expectation(KEY, moments, unit_normal, 3.0, **options)
    assert_estimates(estimate, [0, 1], max_stderr=0.02)
    assert 400 + draws < estimate.num_evaluations / chains < 420 + 1.01 * draws  # and probes
