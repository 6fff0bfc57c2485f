"""Enumeration, slice sampling and over-relaxation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxmc import diagnostics, mcmc
from jaxmc import distributions as dist
from tests.helpers import assert_mean
from tests.invariance import advance, assert_counts, assert_law

COUNT = 20_000
RHO = 0.998


def test_enumeration_keeps_and_reaches_a_joint_law():
    values = np.array([1, 2, 5])
    table = np.random.default_rng(0).dirichlet(np.full(27, 3.0)) * (np.arange(27) % 7 > 0)
    table /= table.sum()

    def cell(x):
        return jnp.searchsorted(values, jnp.stack([*x["pair"], x["single"]])).T @ 3 ** np.arange(3)

    def log_density(x):
        return jnp.log(table)[cell(x)]

    for cells in (np.random.default_rng(1).choice(27, COUNT, p=table), np.full(COUNT, 1)):
        digits = values[cells // 3 ** np.arange(3)[:, None] % 3]
        start = {"pair": digits[:2], "single": digits[2]}
        end, _ = advance(mcmc.Enumerate(values), log_density, start, 20)
        assert_counts(np.bincount(cell(end), minlength=27), table)


def test_enumeration_of_many_values_skips_and_reports_nan():
    def log_density(k):
        return jnp.log(k - 3.0)

    end, info = advance(mcmc.Enumerate(30), log_density, np.full(COUNT, 9), 1)
    weights = np.maximum(np.arange(30) - 3, 0)
    assert_counts(np.bincount(end, minlength=30), weights / weights.sum())
    assert info["nan_density"].all()


def test_slice_sampling_keeps_a_bounded_bimodal_law():
    def log_density(x):
        mixture = jnp.logaddexp(-((x[1] - x[0] - 3) ** 2) / 2, -((x[1] - x[0] + 3) ** 2) / 2)
        return jnp.where(x[0] > 0, mixture - x[0], -jnp.inf)

    rng = np.random.default_rng(0)
    first = rng.exponential(size=COUNT)
    start = np.stack([first, first + rng.choice([-3, 3], COUNT) + rng.normal(size=COUNT)])
    for width in (0.3, 20.0):  # the first runs into the limit on steps
        end, info = advance(mcmc.Slice(width, max_steps=4), log_density, start, 5)
        assert info["accepted"].all()
        assert_law(end[0], stats.expon.cdf)
        assert_law(end[1] - end[0], lambda x: (stats.norm.cdf(x - 3) + stats.norm.cdf(x + 3)) / 2)


@pytest.mark.slow
def test_slice_widths_are_tuned_for_each_coordinate(precision):
    scales = np.array([1e-3, 1e3])

    def log_density(x):
        return -jnp.sum((x / scales) ** 2) / 2

    chains = mcmc.sample(jax.random.key(0), log_density, jnp.zeros(2), kernel=mcmc.Slice())
    assert_mean(np.mean((chains.draws / scales) ** 2, axis=1), 1.0, 0.02)


GAUSSIAN = dist.MultivariateNormal(jnp.array([1.0, -2.0]), jnp.array([[4.0, 1.0], [1.0, 1.0]]))


@pytest.mark.parametrize("power", [None, 0.5])
@pytest.mark.parametrize("kernel", [mcmc.Overrelaxed, mcmc.OrderedOverrelaxed])
def test_overrelaxation_keeps_a_gaussian_and_its_powers(kernel, power):
    cov = np.array([[4.0, 1.0], [1.0, 1.0]]) / (power or 1)
    start = np.random.default_rng(0).multivariate_normal([1, -2], cov, COUNT).T
    end, info = advance(kernel(lambda x: GAUSSIAN), GAUSSIAN.log_prob, start, 3, power)
    assert_law(end[0], stats.norm(1, cov[0, 0] ** 0.5).cdf)
    assert_law(end[0] - end[1], stats.norm(3, (3 / (power or 1)) ** 0.5).cdf)
    if power is None:
        assert np.corrcoef(start.sum(0), end.sum(0))[0, 1] < -0.2
    else:  # the move is only a proposal
        assert 0.3 < info["accepted"].mean() < 1


def test_ordered_overrelaxation_reflects_each_skewed_coordinate():
    law = dist.Exponential(jnp.array([1.0, 5.0]))
    start = np.random.default_rng(0).exponential([[1], [0.2]], (2, COUNT))
    end, _ = advance(mcmc.OrderedOverrelaxed(lambda x: law), law.log_prob, start, 1)
    for before, after, scale in zip(start, end, [1, 0.2], strict=True):
        assert_law(after, stats.expon(scale=scale).cdf)
        assert stats.spearmanr(before, after).statistic < -0.85


def test_ordered_overrelaxation_breaks_ties_fairly():
    probs = np.array([0.1, 0.6, 0.05, 0.25])
    law, start = dist.Categorical(probs), np.random.default_rng(0).choice(4, COUNT, p=probs)
    end, _ = advance(mcmc.OrderedOverrelaxed(lambda x: law, 5), law.log_prob, start, 3)
    assert_counts(np.bincount(end, minlength=4), probs)


def test_overrelaxation_gives_ten_times_the_ess_of_gibbs():
    def log_density(p):
        return -(p["a"] ** 2 - 2 * RHO * p["a"] * p["b"] + p["b"] ** 2) / (2 * (1 - RHO**2))

    def given(other):
        return lambda p: dist.Normal(RHO * p[other], (1 - RHO**2) ** 0.5)

    @jax.jit
    def run(alpha):
        blocks = {x: mcmc.Overrelaxed(given(y), alpha) for x, y in ["ab", "ba"]}
        start = {"a": 0.0, "b": 0.0}
        options = {"kernel": mcmc.Gibbs(blocks), "num_warmup": 2000, "num_draws": 5000}
        draws = mcmc.sample(jax.random.key(0), log_density, start, **options).draws["a"]
        return draws, diagnostics.ess_bulk(draws)

    (plain, plain_ess), (relaxed, relaxed_ess) = run(0.0), run(-0.98)
    assert_mean(np.mean(np.diff(plain) ** 2, axis=1), 2 * (1 - RHO**2), 1e-4)
    assert_mean(np.mean(relaxed**2, axis=1), 1.0, 0.03)
    assert relaxed_ess > 10 * plain_ess


def step_once(kernel, start):
    return advance(kernel, jnp.sum, np.array([start]))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: mcmc.Enumerate([1, 1, 2]), ValueError, "distinct"),
        (lambda: mcmc.Enumerate([[1, 2]]), ValueError, "list of scalars"),
        (lambda: mcmc.Enumerate(0), ValueError, "between 1"),
        (lambda: step_once(mcmc.Enumerate([0.5, 1.0]), 1), TypeError, "cannot hold"),
        (lambda: step_once(mcmc.Enumerate(300), np.int8(1)), TypeError, "cannot hold"),
        (lambda: mcmc.Slice(-1.0), ValueError, "positive"),
        (lambda: mcmc.Overrelaxed(jnp.sum, -1.0), ValueError, "strictly between"),
        (lambda: step_once(mcmc.Overrelaxed(dist.Exponential), 1.0), TypeError, "Ordered"),
        (lambda: step_once(mcmc.Overrelaxed(lambda x: GAUSSIAN), 1.0), ValueError, "shapes"),
    ],
)
def test_misuse_names_its_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
