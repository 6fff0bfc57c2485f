"""A proposal that cuts mass off is flagged, and a failure names its cause and a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxmc
from jaxmc import MonteCarloError, MonteCarloWarning, Status, annealing, importance, rejection
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, keys

KEY, OTHER = jax.random.key(0), jax.random.key(1)
UNIT = dist.Normal(0.0, 1.0)
slow = pytest.mark.slow


def gaussian(x):
    return -jnp.sum(x**2) / 2


def is_cut(result):
    return np.asarray(result.status) & Status.NARROW_REFERENCE.value > 0


def by_weights(key, f, q):
    return importance.expectation(key, f, gaussian, q, num_samples=10_000)


def by_rejection(key, f, q):
    return rejection.expectation(key, f, gaussian, q, jnp.log(q.high - q.low), num_samples=10_000)


@pytest.mark.parametrize("method", [by_weights, by_rejection])
def test_a_cut_is_flagged_if_it_biases_the_mean(method):
    run = jax.jit(lambda key, *limits: method(key, jnp.square, dist.Uniform(*limits)))
    for key in keys(5):
        for limits in (-1.0, 1.0), (-3.0, 3.0), (-1.0, 30.0):
            assert is_cut(run(key, *limits))
        assert_estimates(run(key, -5.0, 5.0), 1, 0.02)
    with pytest.raises(MonteCarloError, match="outside the support of the proposal"):
        run(KEY, -1.0, 1.0).check()


@slow
@pytest.mark.parametrize("method", [by_weights, by_rejection])
def test_little_mass_matters_where_f_is_large(method):
    assert is_cut(jax.jit(lambda: method(KEY, lambda x: jnp.exp(3 * x), dist.Uniform(-6, 3.5)))())


PROPOSALS = {
    "Exponential": dist.Exponential(0.5),
    "Beta": dist.Beta(1.0, 1.0),
    "TruncatedNormal": dist.TruncatedNormal(0.0, 2.0, -1.5),
    "Truncated": dist.Truncated(dist.Cauchy(), -1.0, 50.0),
    "Mixture": dist.Mixture([0.5, 0.5], [dist.Uniform(-6.0, 0.0), dist.Uniform(0.5, 6.0)]),
    "one axis of 100": dist.TruncatedNormal(0.0, 1.0, jnp.full(100, -np.inf).at[70].set(-1.0)),
    "Adaptive": importance.Adaptive(dist.Uniform(-1.0, 1.0)),
}


@pytest.mark.parametrize(
    "name", [x if x == "Exponential" else pytest.param(x, marks=slow) for x in PROPOSALS]
)
def test_weighted_draws_from_any_bounded_proposal(name):
    q = PROPOSALS[name]

    def run(is_declared):
        def density(x):
            is_out = getattr(q, "reference", q).log_prob(x) == -jnp.inf
            return jnp.where(is_declared & is_out, -jnp.inf, gaussian(x))

        return importance.sample(KEY, density, q, num_samples=10_000)

    assert is_cut(jax.jit(jax.vmap(run))(np.array([False, True]))).tolist() == [True, False]


def test_draws_by_rejection_and_their_normalizer():
    with pytest.warns(MonteCarloWarning, match="never draws"):
        result = rejection.sample(KEY, gaussian, dist.Exponential(1.0), 0.5, num_samples=100)
    assert is_cut(result.log_normalizer)


@slow
def test_annealing_from_a_bounded_reference():
    with pytest.warns(MonteCarloWarning, match="NARROW_REFERENCE"):
        annealing.log_normalizer(KEY, gaussian, dist.Exponential(1.0))


@slow
def test_a_simplex_has_nothing_beside_its_plane():
    def run(key):
        q = dist.Dirichlet(jnp.ones(20))
        return importance.sample(key, lambda x: jnp.log(x).sum() / 10, q, num_samples=1000)

    assert not is_cut(jax.jit(jax.vmap(run))(keys(50))).any()


def test_a_proposal_far_from_the_target_is_named():
    def density(x):
        return -500 * (x - 2) ** 2

    q = dist.Normal(0.0, 0.3)
    with pytest.warns(MonteCarloWarning, match="^TOO_FEW_DRAWS.*overlaps.*fit_proposal"):
        result = importance.expectation(KEY, lambda x: x, density, q, num_samples=100_000)
    assert result.status == Status.TOO_FEW_DRAWS


@slow
def test_the_remedy_for_a_far_proposal_works():
    problem = lambda x: x, lambda x: -500 * (x - 2) ** 2
    fit = importance.fit_proposal(OTHER, *problem, importance.Adaptive(dist.Normal(0.0, 0.3)))
    result = importance.expectation(KEY, *problem, fit.proposal, num_samples=10_000)
    assert_estimates(result, 2, 1e-3)


def test_an_integrand_beyond_the_range_of_floats_is_named():
    def f(level, x):
        return jnp.exp(level - x**2)

    @jax.jit
    def run(level):
        return importance.expectation(KEY, Partial(f, level), UNIT, UNIT, num_samples=1000)

    for level, cause in (-360.0, "underflows"), (-80.0, "so small"), (360.0, "overflows"):
        with pytest.raises(MonteCarloError, match=f"{cause}.*log=True"):
            run(level).check()
    assert_estimates(run(-60.0), np.exp(-60) / 3**0.5, 0.02 * np.exp(-60))


@pytest.mark.parametrize("method", ["given", pytest.param("integrate", marks=slow)])
def test_an_empty_bin_has_a_finite_error(method):
    def bins(x):
        return (jnp.arange(6) == jnp.floor(x)) * jnp.exp(-x) * (x < 4.5)

    if method == "given":
        p = dist.Uniform(0.0, 6.0)
        result = importance.expectation(KEY, lambda x: 6 * bins(x), p, p, num_samples=100_000)
    else:
        result = importance.integrate(KEY, bins, 0.0, 6.0, num_samples=20_000)
    exact = np.diff(stats.expon.cdf(np.minimum(np.arange(7), 4.5)))
    assert_estimates(result, exact, 0.006)
    assert 0 < result.stderr[-1] < 1e-3


def test_an_empty_output_of_another_kind_is_flagged():
    def f(x):
        return jnp.array([x, x > 0, 1e12 * (x > 7)])

    with pytest.warns(MonteCarloWarning, match="NO_HITS"):
        result = importance.expectation(KEY, f, UNIT, UNIT, num_samples=1000)
    assert np.isfinite(result.stderr).tolist() == [True, True, False]


@pytest.mark.heavy
def test_float64_is_advised_only_where_it_is_not_in_use():
    def advice(dtype):
        p = dist.Normal(dtype(1.1), dtype(1e-17))
        with pytest.warns(MonteCarloWarning, match="LOW_PRECISION") as caught:
            jaxmc.expectation(KEY, jnp.sin, p, num_samples=100)
        return str(caught[0].message)

    assert "jax_enable_x64" in advice(np.float32)
    with jax.enable_x64():
        assert "float" not in advice(np.float64).replace("floats", "")
        assert "cast the inputs" in advice(np.float32)


@slow
def test_atoms_have_no_weight_against_a_density():
    p = dist.FromQuantile(lambda u: jnp.maximum(2 * u - 1, 0))
    with pytest.raises(MonteCarloError, match="only one has atoms"):
        importance.expectation(KEY, jnp.cos, p, UNIT, num_samples=1000)


@slow
def test_another_librarys_draws_that_pile_up_are_flagged():
    from numpyro.distributions import Beta

    def run(a):
        return jaxmc.expectation(KEY, lambda x: (1 - x) ** 0.05, Beta(2.0, a), num_samples=10_000)

    assert jax.jit(run)(0.05).status & Status.UNRESOLVED_INTEGRAL
    assert jax.jit(run)(0.9).ok
