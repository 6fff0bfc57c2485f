"""Conditionals are compared with the log density, and its gradient is checked apart from it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

from jaxmc import MonteCarloError, MonteCarloWarning, annealing, constraints, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY = jax.random.key(0)
slow = pytest.mark.slow


def wide(p):
    return -(p["x"] ** 2) / 8


def square(p):
    return p["x"] ** 2


def is_refuted(result):
    return result.details["has_wrong_conditional"]


def test_a_variance_for_a_scale_is_named():
    def run(scale):
        kernel = mcmc.Gibbs({"x": jax.tree_util.Partial(lambda s, _: dist.Normal(0.0, s), scale)})
        return mcmc.expectation(KEY, square, wide, {"x": 0.0}, kernel=kernel)

    assert_estimates(run(2.0), 4, max_stderr=0.04)
    for scale in (4.0, 2.03):
        with pytest.warns(MonteCarloWarning, match=r"conditional disagrees(.|\n)*x\.mismatch"):
            run(scale)


@slow
@pytest.mark.parametrize("chains", [1, 32])
@pytest.mark.parametrize("kernel", [mcmc.Overrelaxed, mcmc.OrderedOverrelaxed])
def test_overrelaxation_is_checked_too(kernel, chains):
    def run(loc):
        step = kernel(lambda _: dist.Normal(loc, 1.0))
        return mcmc.sample(KEY, lambda x: -(x**2) / 2, 0.0, kernel=step, num_chains=chains)

    assert is_refuted(jax.vmap(run)(jnp.array([0.0, 0.05]))).tolist() == [False, True]


@slow
@pytest.mark.parametrize("x64", [False, True])
def test_rounding_in_a_large_model_refutes_nothing(x64):
    """A normal sample of any size, by its sufficient statistics, and a sure or an unsure switch."""

    def run(key, count, centre, logit, error):
        def squares(p):
            return count * (1 + (p["mean"] - centre) ** 2)

        def log_density(p):
            normal = (count / 2 - 1) * jnp.log(p["precision"]) - p["precision"] * squares(p) / 2
            return normal + 1.42 * count + logit * p["on"]

        blocks = {
            "mean": lambda p: dist.Normal(centre, (count * p["precision"]) ** -0.5),
            "precision": lambda p: dist.Gamma(count / 2, squares(p) / 2),
            "on": lambda _: dist.Bernoulli(jax.nn.sigmoid(logit + error)),
        }
        init = {"mean": centre, "precision": 1.0, "on": 0}
        options = {"kernel": mcmc.Gibbs(blocks), "num_warmup": 10, "num_draws": 4}
        return is_refuted(mcmc.sample(key, log_density, init, **options))

    rng = np.random.default_rng(0)
    count, centre = 10 ** rng.uniform(1, 7, 300), 10 ** rng.uniform(-3, 3, 300)
    with jax.enable_x64(x64):
        run = jax.jit(jax.vmap(run))
        assert not run(keys(300), count, centre, rng.normal(0, 8, 300), np.zeros(300)).any()
        assert run(
            keys(300), 0 * count + 100, centre, rng.normal(size=300), np.full(300, 0.1)
        ).all()


@slow
@pytest.mark.parametrize(
    ("log_density", "conditional", "start"),
    [
        (lambda r: stats.poisson.logpmf(1e5, r), lambda: dist.Gamma(1e5 + 1, 1.0), 1e5),
        (lambda x: -(x**2) / 2, lambda: dist.TruncatedNormal(0.0, 1.0, -4.5, 4.5), 0.0),
        (lambda x: -1.5 * x**2, lambda: dist.Normal(0.0, 0.5773), 0.0),
    ],
    ids=["large terms that cancel", "a cut where no mass is", "a rounded constant"],
)
def test_a_harmless_error_refutes_nothing(log_density, conditional, start):
    kernel = mcmc.Gibbs({0: lambda _: conditional()})
    for key in keys(5):
        assert not is_refuted(mcmc.sample(key, lambda p: log_density(*p), (start,), kernel=kernel))


@slow
def test_a_conditional_that_cuts_off_mass_is_refuted():
    kernel = mcmc.Gibbs({"x": lambda _: dist.TruncatedNormal(0.0, 2.0, 0.0, np.inf)})
    with pytest.warns(MonteCarloWarning, match="same support"):
        mcmc.expectation(KEY, square, wide, {"x": 1.0}, kernel=kernel)
    options = {"kernel": kernel, "constraints": constraints.positive}
    assert_estimates(mcmc.expectation(KEY, square, wide, {"x": 1.0}, **options), 4, 0.04)


@slow
def test_a_wrong_conditional_is_only_a_proposal_under_a_temperature():
    kernel = mcmc.Gibbs({0: lambda _: dist.Normal(0.0, 4.0)})
    tempering = mcmc.ParallelTempering(kernel, num_temperatures=2, max_temperature=2)
    problem = lambda p: p[0] ** 2, lambda p: -(p[0] ** 2) / 8
    assert_estimates(mcmc.expectation(KEY, *problem, (0.0,), kernel=tempering), 4, 0.06)
    step, reference = mcmc.Overrelaxed(lambda _: dist.Normal(0.0, 4.0)), dist.Normal(0.0, 8.0)
    found = annealing.expectation(KEY, jnp.square, lambda x: -(x**2) / 8, reference, kernel=step)
    assert_estimates(found, 4, 0.2)


BINS = np.arange(-20.0, 21.0)
COUNTS = np.round(200 * np.exp(-(((BINS - 0.3) / 1.2) ** 2) / 2) / (1.2 * (2 * np.pi) ** 0.5))


def histogram(floor, p):
    """With no `floor`, the expected count underflows in the empty bins."""
    expected = 200 * stats.norm.pdf(BINS, p[0], jnp.exp(p[1])) + floor
    return stats.poisson.logpmf(COUNTS, expected).sum()


@pytest.mark.slow
def test_a_nan_gradient_is_named_and_its_remedy_works():
    def run(floor, start):
        model, init = jax.tree_util.Partial(histogram, floor), np.array([0.0, start])
        options = {"num_draws": 300, "reparameterize": False}
        return mcmc.expectation(KEY, lambda p: (p[0], jnp.exp(p[1])), model, init, **options)

    with pytest.warns(MonteCarloWarning, match="gradient is NaN"):
        blind = run(0.0, 0.7)
    assert blind.num_evaluations < 20 * 32 * 700
    with pytest.raises(MonteCarloError, match="finite at the start, but its gradient is not"):
        run(0.0, -0.9)
    np.testing.assert_allclose(run(1e-30, 0.7).value, (0.2900, 1.2225), atol=0.002)
