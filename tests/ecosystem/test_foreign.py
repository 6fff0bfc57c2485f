"""Other libraries' distributions, and users' own, get the checks that the library's get."""

from typing import NamedTuple

import distrax
import jax
import jax.numpy as jnp
import numpyro.distributions as nd
import pytest
from jax import random
from jax.scipy import stats

import jaxmc
from jaxmc import MonteCarloError, MonteCarloWarning, Status, importance, rejection
from jaxmc import distributions as dist
from jaxmc.distributions._checks import agreement
from jaxmc.distributions._interop import protocol
from tests.helpers import assert_estimates

KEY, OTHER = random.key(0), random.key(1)
slow = pytest.mark.slow


def identity(x):
    return x


def gaussian(x):
    return -jnp.sum(x**2) / 2


class Own:
    def __init__(self, sample, log_prob):
        self.sample, self.log_prob = sample, log_prob


RUNS_ON = Own(lambda key, shape: random.exponential(key, shape), jnp.negative)
TOO_WIDE = Own(lambda key, shape: 1.2 * random.normal(key, shape), stats.norm.logpdf)
UNNORMALIZED = Own(lambda key, shape: random.normal(key, shape), gaussian)


def mean(target, proposal, f=identity, n=20_000):
    return importance.expectation(KEY, f, target, proposal, num_samples=n)


def shifted_exponential():
    base = nd.Exponential(1.0, validate_args=False)
    shift = nd.transforms.AffineTransform(1.0, 1.0)
    return nd.TransformedDistribution(base, shift, validate_args=False)


def test_draws_of_another_shape_are_refused():
    with pytest.raises(ValueError, match=r"float32\[3\], got float32\[\]"):
        mean(nd.Normal(jnp.ones(3), 1.0), dist.Normal(0.0, 2.0))


def test_densities_end_with_their_supports():
    coin = distrax.Bernoulli(probs=0.3)
    coins = distrax.Independent(distrax.Bernoulli(probs=jnp.full(2, 0.3)), 1)
    outside = [
        (shifted_exponential(), 0.5),
        (coin, 2),
        (coins, jnp.array([0, 2])),
        (distrax.Transformed(distrax.Gamma(1.0, 1.0), distrax.Shift(1.0)), 0.5),
        (distrax.Categorical(jnp.zeros(3)), 0.5),
        (distrax.VonMises(0.0, 1.0), 4.0),
        (dist.Mixture([0.5, 0.5], [coin, dist.Bernoulli(0.5)]), 2),
    ]
    found = jax.jit(lambda: [protocol.log_prob(p, jnp.asarray(x)) for p, x in outside])()
    assert found == [-jnp.inf] * len(outside)


@slow
def test_targets_whose_formulas_run_on():
    assert_estimates(mean(shifted_exponential(), dist.Exponential(0.5)), 2, 0.02)
    coin = distrax.Bernoulli(probs=0.3)
    assert_estimates(mean(coin, nd.Poisson(1.0)), 0.3, 0.005)
    assert_estimates(mean(coin.log_prob, nd.Poisson(1.0)), 0.3, 0.005)
    with pytest.raises(MonteCarloError, match="INCONSISTENT"):
        mean(RUNS_ON, dist.Normal(2.0, 1.5))


@slow
def test_a_formula_may_run_on_where_nothing_is_drawn():
    assert_estimates(mean(RUNS_ON, dist.Exponential(0.5)), 1, 0.01)
    assert_estimates(mean(dist.Exponential(2.0), RUNS_ON), 0.5, 0.01)


@pytest.mark.parametrize(
    ("target", "proposal"),
    [
        (dist.Normal(1.0, 1.0), dist.Exponential(0.5)),
        pytest.param(gaussian, nd.Uniform(-1.0, 5.0), marks=slow),
        pytest.param(dist.Normal(1.0, 0.7), RUNS_ON, marks=slow),
        pytest.param(nd.Poisson(1.0), dist.Bernoulli(0.5), marks=slow),
    ],
)
def test_a_proposal_that_misses_mass_is_flagged(target, proposal):
    with pytest.warns(MonteCarloWarning, match="NARROW_REFERENCE"):
        mean(target, proposal)


@slow
def test_only_the_mass_of_the_integrand_has_to_be_covered():
    def tail(high):
        return mean(dist.Normal(0.0, 1.0), dist.Uniform(4.0, high), lambda x: x > 4)

    assert_estimates(tail(8.0), 3.16712e-5, 1e-6)
    assert_estimates(mean(gaussian, nd.Uniform(-6.0, 6.0), jnp.square), 1, 0.02)
    with pytest.warns(MonteCarloWarning, match="NARROW_REFERENCE"):
        tail(4.5)


@pytest.mark.parametrize("make", [nd.Exponential, lambda x: distrax.Normal(0.0, x)])
def test_traced_parameters_are_checked(make):
    status = jax.jit(jax.vmap(lambda x: protocol.faults(make(x))))(jnp.array([1.0, -1.0]))
    assert status.tolist() == [0, Status.INVALID_PARAMETER]


def test_a_density_that_is_nan_at_its_draws_has_an_invalid_parameter():
    p = Own(lambda key, shape: -random.normal(key, shape), lambda x: gaussian(x) - jnp.log(-1.0))
    with pytest.raises(MonteCarloError, match="INVALID_PARAMETER"):
        jaxmc.expectation(KEY, identity, p, num_samples=100)


def test_draws_that_do_not_follow_the_density_are_refused():
    with pytest.raises(MonteCarloError, match="INCONSISTENT"):
        rejection.find_log_bound(KEY, lambda x: 4 * gaussian(x), TOO_WIDE)


@slow
def test_a_proposal_needs_a_mass_of_one_only_where_it_counts():
    with pytest.raises(MonteCarloError, match="INCONSISTENT"):
        mean(dist.Normal(0.0, 0.5), UNNORMALIZED)
    assert_estimates(mean(lambda x: 4 * gaussian(x), UNNORMALIZED, jnp.square), 0.25, 0.005)
    result = rejection.sample(KEY, lambda x: 4 * gaussian(x), UNNORMALIZED, 0.0, num_samples=100)
    assert result.ok and result.log_normalizer.status == Status.INCONSISTENT_DISTRIBUTION


def on_sphere(key, shape):
    z = random.normal(key, (*shape, 3))
    return z / jnp.linalg.norm(z, axis=-1, keepdims=True)


def wrapped(p):
    return Own(lambda key, shape: protocol.draw(p, key, shape[0]), p.log_prob)


COVARIANCE = jnp.array([[2.0, 1.0], [1.0, 1.0]])
CONSISTENT = {
    "heavy and tiny": lambda: wrapped(nd.Cauchy(jnp.zeros(3), 1e-20)),
    "simplex": lambda: wrapped(distrax.Dirichlet(jnp.ones(4))),
    "sphere": lambda: Own(on_sphere, lambda x: -jnp.log(4 * jnp.pi)),
    "counts": lambda: wrapped(nd.Poisson(30.0)),
    "piled up": lambda: wrapped(distrax.Beta(0.2, 0.3)),
    "periodic": lambda: wrapped(distrax.VonMises(3.0, 2.0)),
}
INCONSISTENT = {
    "transposed root": lambda: Own(
        lambda key, shape: random.normal(key, (*shape, 2)) @ jnp.linalg.cholesky(COVARIANCE),
        lambda x: stats.multivariate_normal.logpdf(x, jnp.zeros(2), COVARIANCE),
    ),
    "no Jacobian": lambda: Own(
        lambda key, shape: jnp.exp(random.normal(key, shape)),
        lambda x: stats.norm.logpdf(jnp.log(x)),
    ),
    "another coin": lambda: Own(
        lambda key, shape: random.bernoulli(key, 0.3, shape),
        lambda x: jnp.log(jnp.where(x, 0.4, 0.6)),
    ),
}


@slow
@pytest.mark.parametrize("name", CONSISTENT | INCONSISTENT)
def test_agreement(name):
    p = (CONSISTENT | INCONSISTENT)[name]()
    found = jax.jit(lambda: agreement.faults(p))()
    assert bool(found.shape) == bool(found.any) == (name in INCONSISTENT)


def test_trusted_distributions_cost_nothing():
    for p in (dist.Gamma(2.0, 1.0), nd.Gamma(2.0, 1.0), distrax.Normal(0.0, 1.0)):
        assert len(jax.make_jaxpr(lambda p=p: agreement.faults(p))().eqns) <= 2


FAMILIES = {
    "StudentT": lambda: nd.StudentT(3.0, 0, 2),
    "Beta": lambda: nd.Beta(2.0, 3.0),
    "Categorical": lambda: nd.Categorical(jnp.ones(3) / 3),
    "MultivariateNormal": lambda: nd.MultivariateNormal(jnp.zeros(2), COVARIANCE),
    "Pareto": lambda: nd.Pareto(2.0, 3.0),
    "mixture": lambda: nd.MixtureSameFamily(
        nd.Categorical(jnp.ones(2) / 2), nd.LogNormal(jnp.arange(2.0), 1.0)
    ),
    "Distrax Beta": lambda: distrax.Beta(2.0, 3.0),
    "Distrax Categorical": lambda: distrax.Categorical(probs=jnp.ones(3) / 3),
    "Distrax triangular": lambda: distrax.MultivariateNormalTri(jnp.zeros(2), jnp.eye(2)),
}


@slow
@pytest.mark.parametrize("name", FAMILIES)
def test_any_offsets_give_a_distribution(name):
    def moved(p):
        free, rebuild = protocol.unconstrain(p)
        assert jax.tree.leaves(free)
        return rebuild(jax.tree.map(lambda x: x + 0.5 * random.normal(KEY, x.shape), free))

    p = jax.jit(moved)(FAMILIES[name]())
    assert not any(jax.jit(lambda: (protocol.faults(p), agreement.faults(wrapped(p)).any))())
    assert name != "Pareto" or (p.scale == 2 and p.alpha != 3)


@slow
def test_fits_of_foreign_families():
    fit = rejection.fit_proposal(KEY, gaussian, nd.StudentT(3.0, 0.0, 2.0))
    arguments = gaussian, fit.proposal, fit.log_bound
    assert_estimates(rejection.expectation(OTHER, jnp.square, *arguments, num_samples=5e4), 1, 0.01)
    p = dist.Categorical(jnp.array([0.2, 0.5, 0.3]))
    fit = importance.fit_proposal(OTHER, jnp.exp, p, nd.Categorical(jnp.ones(3) / 3))
    assert_estimates(mean(p, fit.proposal, jnp.exp), 0.2 + 0.5 * jnp.e + 0.3 * jnp.e**2, 0.002)


class Die(NamedTuple):
    probs: jax.Array

    def sample(self, key, shape):
        return random.categorical(key, jnp.log(self.probs), shape=shape)

    def log_prob(self, x):
        return jnp.log(self.probs)[x]


@slow
def test_a_fit_that_leaves_unknown_sets_is_refused():
    p = dist.Categorical(jnp.array([0.2, 0.5, 0.3]))
    with pytest.raises(MonteCarloError, match="logits for probabilities"):
        importance.fit_proposal(KEY, jnp.exp, p, Die(jnp.ones(3) / 3))
    for q in (nd.Uniform(0.0, 1.0), distrax.MultivariateNormalDiag(jnp.zeros(2), jnp.ones(2))):
        with pytest.raises(TypeError, match="logits for probabilities"):
            rejection.fit_proposal(KEY, gaussian, q)


class Mismatched:
    """Its log_prob forgets the scale of its draws."""

    def __init__(self, loc):
        self.loc = loc

    def sample(self, key, shape=()):
        return self.loc + 2 * jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x, self.loc)


@pytest.mark.slow
def test_a_score_or_a_reference_needs_a_log_prob_that_agrees():
    def mean(loc):
        return jaxmc.expectation(KEY, lambda x: x, Mismatched(loc), num_samples=10_000)

    assert_estimates(mean(1.0), 1, max_stderr=0.03)
    with pytest.raises(jaxmc.MonteCarloError, match="INCONSISTENT_DISTRIBUTION"):
        jaxmc.gradient(mean)(1.0)
    with pytest.raises(jaxmc.MonteCarloError, match="INCONSISTENT_DISTRIBUTION"):
        jaxmc.annealing.log_normalizer(KEY, lambda x: -(x**2), Mismatched(0.0))
