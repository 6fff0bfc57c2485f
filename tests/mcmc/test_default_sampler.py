"""The default sampler, untuned, on targets that are hard in different ways."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc import MonteCarloWarning, Status, constraints, diagnostics, mcmc
from tests.helpers import assert_estimates, assert_mean

KEY = jax.random.key(0)


def two_normals(p, x):
    """A mixture in two dimensions. One compilation serves all the cases."""
    white = jnp.einsum("kij,kj->ki", p["whiten"], x - p["means"])
    return jax.nn.logsumexp(p["log_masses"] + p["log_dets"] - jnp.sum(white**2, axis=1) / 2)


def sample(means, factors, log_masses, starts, jitter=1.0):
    whiten = np.linalg.inv(np.broadcast_to(factors, (2, 2, 2)))
    p = {
        "means": np.array(means, float),
        "whiten": whiten,
        "log_masses": np.array(log_masses, float),
    }
    model = Partial(two_normals, p | {"log_dets": np.linalg.slogdet(whiten)[1]})
    noise = jitter * np.random.default_rng(0).normal(size=(32, 2))
    return mcmc.sample(KEY, model, mcmc.PerChain(np.resize(starts, (32, 2)) + noise))


def assert_white(draws, mean, factor):
    z = (np.asarray(draws, float) - mean) @ np.linalg.inv(factor).T
    moments = np.concatenate([z, z**2, z[..., :1] * z[..., 1:]], axis=-1).mean(1)
    assert_mean(moments, [0, 0, 1, 1, 0], max_stderr=0.015)


@pytest.mark.parametrize(
    ("factor", "start"),
    [
        (np.linalg.cholesky([[1, 0.9999], [0.9999, 1]]), 0.0),
        (np.diag([1e-4, 1e4]), 0.0),
        (1e6 * np.eye(2), 0.0),
        (np.eye(2), 1e4),
    ],
    ids=["correlated", "badly scaled", "wide", "far start"],
)
def test_gaussians_give_nearly_independent_draws(factor, start):
    chains = sample(np.zeros((2, 2)), factor, [0, 0], [start])
    assert_white(chains.draws, 0, factor)
    assert chains.info["num_steps"].mean() < 3
    bfmi = np.mean(diagnostics.bfmi(chains.info["energy"]))
    np.testing.assert_allclose(chains.details["bfmi"], bfmi, rtol=0.02)


@pytest.mark.slow
def test_a_start_on_a_cliff_is_no_harm_to_the_calm_coordinates():
    counts = np.array([0.5, 3.5, 12.5, 40.5])

    @jax.jit
    def run(y):
        def log_density(p):
            likelihood = jax.scipy.stats.norm.logpdf(y, p["mean"], p["sd"]).sum()
            return likelihood - jnp.log(p["sd"]) + jnp.sum((counts - 1) * jnp.log(p["shares"]))

        def f(p):
            return (p["mean"] - y.mean()) / y.std(), p["sd"] ** 2 / y.var(), p["shares"]

        init = {"mean": 0.0, "sd": 1.0, "shares": np.full(4, 0.25)}
        bounds = {"sd": constraints.positive, "shares": constraints.simplex}
        return mcmc.expectation(jax.random.key(0), f, log_density, init, constraints=bounds)

    for mean, sd in [(5e3, 200), (2e4, 2e4), (1e6, 1e4), (1e-4, 1e-5)]:
        y = np.random.default_rng(0).normal(mean, sd, 40)
        assert_estimates(run(y), (0, 40 / 37, counts / counts.sum()), max_stderr=0.004)


def test_chains_stranded_in_a_negligible_mode_are_restarted():
    chains = sample([[0, 0], [100, 0]], np.eye(2), [0, -200], [0, 0, 0, 0, 100, 0])
    # Of the ten, one in a hundred gets across by itself, on a trajectory at the edge of stability.
    assert chains.details["restarted_chains"] in (9, 10)
    assert_white(chains.draws, 0, np.eye(2))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("width", "log_mass"),
    [(1, 0), (1, -3), (1e-2, 0), pytest.param(1e6, 0, marks=pytest.mark.slow)],
)
def test_a_second_mode_with_mass_is_never_hidden(width, log_mass):
    far = 40 * max(width, 1)
    factors = np.stack([np.eye(2), width * np.eye(2)])
    with pytest.warns(MonteCarloWarning, match="CHAINS_DISAGREE"):
        chains = sample([[0, 0], [far, 0]], factors, [0, log_mass], [0, 0, far, 0], min(width, 1))
    assert chains.details["restarted_chains"] == 0


def funnel(p, x):
    """With data of infinite error it is Neal's funnel; with Rubin's, centred eight schools."""
    spread = -jnp.sum((x[2:] - x[1]) ** 2 * jnp.exp(-2 * x[0]) / 2 + x[0]) - x[1] ** 2 / 50
    prior = jnp.where(p["schools"], x[0] - jnp.log1p(jnp.exp(2 * x[0]) / 25), -(x[0] ** 2) / 4.5)
    return spread + prior - p["schools"] * jnp.sum(((x[2:] - p["y"]) / p["sigma"]) ** 2) / 2


@pytest.mark.heavy
@pytest.mark.parametrize("schools", [0.0, 1.0])
def test_funnels_without_a_map_are_flagged(schools):
    data = {"y": [28, 8, -3, 7, -1, 1, 18, 12], "sigma": [15, 10, 16, 11, 9, 11, 10, 18]}
    p = {name: np.array(x, float) for name, x in data.items()} | {"schools": schools}
    with pytest.warns(MonteCarloWarning):
        estimate = mcmc.expectation(
            KEY, jnp.tanh, Partial(funnel, p), np.zeros(10), reparameterize=False
        )
    assert estimate.status & (Status.DIVERGENCES | Status.LOW_BFMI)


@pytest.mark.slow
def test_low_rank_metric_finds_the_long_and_the_stiff_direction():
    long, stiff = np.linalg.qr(np.random.default_rng(0).normal(size=(300, 2)))[0].T

    def log_density(x):
        return -(x @ x - 0.99 * (x @ long) ** 2 + 399 * (x @ stiff) ** 2) / 2

    def f(x):
        return jnp.stack([x @ long / 10, x @ stiff * 20]) ** 2

    estimate = mcmc.expectation(KEY, f, log_density, np.zeros(300), num_draws=300)
    assert_estimates(estimate, [1, 1], max_stderr=0.03)
    assert estimate.state.tuning.step_size.shared > 0.2


@pytest.mark.heavy
def test_constraints_and_hard_walls_together():
    def log_density(p):
        dirichlet = jnp.log(p["weights"]) @ jnp.array([0.0, 1, 2])
        cut = jnp.where(p["cut"] > 0, -(p["cut"] ** 2) / 2, -jnp.inf)
        return dirichlet + cut - p["pair"] @ p["pair"] / 2 + jnp.log(p["gamma"]) - p["gamma"]

    def f(p):
        return p | {"corr": p["corr"][1, 0] ** 2}

    init = {"corr": np.eye(2), "cut": 1, "gamma": 1, "pair": [0, 1], "weights": np.ones(3) / 3}
    bounds = {"corr": constraints.corr_cholesky, "gamma": constraints.positive}
    bounds |= {"pair": constraints.ordered, "weights": constraints.simplex}
    estimate = mcmc.expectation(KEY, f, log_density, init, constraints=bounds)
    exact = [1 / 3, (2 / np.pi) ** 0.5, 2, np.array([-1, 1]) / np.pi**0.5, np.array([1, 2, 3]) / 6]
    assert_estimates(estimate, exact, max_stderr=0.025)


@pytest.mark.parametrize(
    "options",
    [{"num_chains": 1, "num_draws": 20_000}, {"kernel": mcmc.RandomWalk(), "num_draws": 4000}],
    ids=["one chain", "random walk"],
)
def test_shape_is_tuned_in_double_precision(options):
    factor = np.linalg.cholesky([[1, 9.9], [9.9, 100]])
    with jax.enable_x64():

        def white(x):
            return np.linalg.inv(factor) @ x

        estimate = mcmc.expectation(
            KEY, lambda x: white(x) ** 2, lambda x: -jnp.sum(white(x) ** 2) / 2, [0, 0], **options
        )
        assert estimate.value.dtype == np.float64
        assert_estimates(estimate, [1, 1], max_stderr=0.02)


@pytest.mark.parametrize("warmup", [0, 19])
def test_short_warm_up_runs(warmup):
    chains = mcmc.sample(KEY, lambda x: -(x**2) / 2, 0.0, num_warmup=warmup)
    assert_mean(np.mean(chains.draws**2, axis=1), 1, max_stderr=0.03)
    assert np.ptp(np.asarray(chains.info["step_size"]), axis=0).max() == 0
