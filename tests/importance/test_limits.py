"""Units, precision, stand-ins for -inf, optimisers, memory and counts, here and in rejection."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import stats

import jaxmc
from jaxmc import MonteCarloWarning, Status, importance, rejection
from jaxmc import distributions as dist
from jaxmc._core.runtime import memory
from tests.helpers import assert_estimates

KEY, OTHER = jax.random.key(0), jax.random.key(1)
UNIT = dist.Normal(0.0, 1.0)
UNITS = 1e-30, 1e30
slow = pytest.mark.slow


def identity(x):
    return x


def gaussian(x):
    return -jnp.sum(x**2) / 2


def test_draws_and_scores_in_any_unit():
    @jax.jit
    def measure(unit):
        def log_density(scale):
            return dist.Normal(0.0, scale).log_prob(2 * unit)

        spread = (dist.Uniform(unit, 3 * unit).sample(KEY, 10_000) / unit).mean()
        return spread, unit * jax.grad(log_density)(unit)

    for unit in UNITS:
        np.testing.assert_allclose(measure(unit), [2, 3], atol=0.025)


@slow
@pytest.mark.parametrize("unit", UNITS)
def test_estimates_in_any_unit(unit):
    def near(result, exact, error):
        assert_estimates(result, exact * unit, error * unit)

    def density(x):
        return gaussian(x / unit - 2)

    p, wide = dist.Normal(2 * unit, unit), dist.StudentT(4.0, unit, 3 * unit)
    near(importance.expectation(KEY, identity, p, wide, num_samples=20_000), 2, 0.03)
    near(importance.expectation(KEY, identity, p, num_samples=20_000), 2, 0.001)
    fit = importance.fit_proposal(OTHER, identity, density, wide)
    near(importance.expectation(KEY, identity, density, fit.proposal, num_samples=20_000), 2, 0.01)
    fit = rejection.fit_proposal(OTHER, density, wide)
    assert fit.acceptance_rate > 0.8
    arguments = density, fit.proposal, fit.log_bound
    near(rejection.expectation(KEY, identity, *arguments, num_samples=20_000), 2, 0.01)
    tail = importance.probability(KEY, lambda x: 6 * unit - x, p, num_samples=20_000)
    assert_estimates(tail, 3.16712e-5, 2e-7)
    area = importance.integrate(
        KEY, lambda x: jnp.exp(density(x)), -np.inf, np.inf, num_samples=2e4
    )
    near(area, math.sqrt(2 * math.pi), 0.001)


@slow
def test_a_pole_is_flagged_or_within_the_error_bar():
    def integral(power):
        f = jax.tree_util.Partial(lambda a, x: (1 - x) ** -a, power)
        return importance.integrate(KEY, f, 0.0, 1.0, num_samples=50_000)

    assert_estimates(integral(0.5), 2, 0.002)
    with pytest.warns(MonteCarloWarning, match="UNRESOLVED_INTEGRAL"):
        integral(0.8)
    with pytest.warns(MonteCarloWarning, match="UNRESOLVED_INTEGRAL"):
        importance.integrate(KEY, lambda x: x**-0.95 * (1 - x) ** 2, 0.0, 1e-3, num_samples=1e5)
    with pytest.warns(MonteCarloWarning, match="UNRESOLVED_INTEGRAL"):
        p = dist.Uniform(0.0, 2.0)
        importance.expectation(KEY, lambda x: (2 - x) ** -0.8, p, num_samples=50_000)


@slow
@pytest.mark.parametrize(
    "g",
    [
        lambda z: 30 + jnp.log(-jnp.log(stats.norm.cdf(z))).sum(),
        lambda z: 1 - stats.norm.cdf(z[0]) - 2e-7,
    ],
)
def test_margins_that_saturate_are_flagged(g):
    p = dist.MultivariateNormal(jnp.zeros(2), jnp.array([[1, 0.5], [0.5, 1]]))
    with pytest.warns(MonteCarloWarning, match="LOW_PRECISION"):
        importance.probability(KEY, g, p, num_samples=20_000)


DAY = 2459000.0
DATE, WIDE = dist.Normal(DAY, 0.2), dist.Normal(DAY, 0.4)
COUNTS = np.random.default_rng(0).poisson(1e7, 20).astype("f")


def noisy(u):
    return stats.poisson.logpmf(COUNTS, 1e7 * u).sum()


def since(t):
    return t - DAY


NEAR_ONE = dist.Normal(1.0, 2e-4)
IMPRECISE = {
    "sample": lambda: importance.sample(KEY, DATE, WIDE, num_samples=1e4),
    "given": lambda: importance.expectation(KEY, since, DATE, WIDE, num_samples=1e4),
    "rejection": lambda: rejection.expectation(KEY, since, DATE.log_prob, WIDE, 1, num_samples=1e4),
    "integrate": lambda: importance.integrate(KEY, since, DAY, DAY + 1, num_samples=1e4),
    "probability": lambda: importance.probability(
        KEY, lambda t: 9 - since(t), dist.Normal(DAY, 3.0), num_samples=1e4
    ),
    "noise": lambda: importance.expectation(KEY, identity, noisy, NEAR_ONE, num_samples=1e4),
    "large constant": lambda: importance.sample(
        KEY, lambda x: gaussian(x) - 1e8, dist.Normal(0.0, 2.0), num_samples=1e4
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "sample" else pytest.param(x, marks=slow) for x in IMPRECISE]
)
def test_what_floats_cannot_resolve_is_flagged(name):
    assert jax.jit(IMPRECISE[name])().status & (Status.LOW_PRECISION | Status.COARSE_DENSITY)


@slow
def test_stand_ins_act_as_minus_infinity():
    @jax.jit
    def run(floor, width):
        def density(x):
            return jnp.where((x > 0) & (x < width), gaussian(x), floor)

        results = (
            importance.expectation(KEY, jnp.log, density, UNIT, num_samples=1000),
            importance.sample(KEY, density, UNIT, num_samples=1000),
            importance.expectation(KEY, density, UNIT, UNIT, num_samples=1000, log=True),
            rejection.find_log_bound(KEY, density, UNIT),
        )
        return [x.status for x in results], results[0].value, results[2].value

    for width in (1.0, 0.0):
        for floor in (-1e18, -1e30, float(jnp.finfo(float).min)):
            np.testing.assert_equal(*jax.device_get((run(floor, width), run(-np.inf, width))))


OPTIMIZERS = {
    "MultiSteps": optax.MultiSteps(optax.adam(0.05), 2),
    "lookahead": optax.lookahead(optax.adam(0.05), 3, 0.5, reset_state=True),
    "apply_if_finite": optax.apply_if_finite(optax.inject_hyperparams(optax.adam)(0.02), 3),
}


@slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_wrapped_optimizers(name):
    options = {"optimizer": OPTIMIZERS[name]}
    fit = importance.fit_proposal(KEY, jnp.exp, UNIT, UNIT, **options)
    assert fit.proposal.loc == pytest.approx(1, abs=0.1)
    fit = rejection.fit_proposal(KEY, lambda x: gaussian(x - 2), dist.Cauchy(0.0, 3.0), **options)
    assert (fit.proposal.loc, fit.proposal.scale) == pytest.approx((2, 1), abs=0.3)
    if name == "lookahead":
        assert importance.fit_proposal(KEY, jnp.exp, UNIT, num_samples=4000, **options).ok


def by_loop(x):
    a = 1 + x**2
    root = lax.while_loop(lambda r: abs(r * r - a) > 1e-5 * a, lambda r: (r + a / r) / 2, a)
    return (1 - root**2) / 2


def by_callback(x):
    return jax.pure_callback(lambda x: -np.square(x) / 2, x, x, vmap_method="expand_dims")


@slow
@pytest.mark.parametrize("density", [by_loop, by_callback])
def test_densities_with_no_reverse_gradient(density):
    bound = rejection.find_log_bound(KEY, density, dist.Normal(1.0, 2.0))
    assert bound.log_bound == pytest.approx(math.log(8 * math.pi) / 2 + 1 / 6, abs=0.01)
    fit = rejection.fit_proposal(KEY, density, dist.Normal(1.0, 2.0), num_steps=200)
    assert fit.acceptance_rate > 0.9
    fit = importance.fit_proposal(KEY, jnp.square, density, dist.StudentT(4.0, 1.0, 2.0))
    result = importance.expectation(OTHER, jnp.square, density, fit.proposal, num_samples=20_000)
    assert_estimates(result, 1, 0.01)


TEN = dist.Normal(jnp.zeros(10), 1.0)
STORING = {
    "draws": lambda n: TEN.sample(KEY, n),
    "Adaptive": lambda n: importance.Adaptive(TEN).sample(KEY, n),
    "rejection": lambda n: rejection.sample(KEY, gaussian, TEN, 10.0, num_samples=n),
    "weighted": lambda n: importance.sample(KEY, gaussian, TEN, num_samples=n),
    "smooth": lambda n: importance.expectation(
        KEY, identity, gaussian, TEN, num_samples=n, smooth=True
    ),
    "resample": lambda n: importance.sample(KEY, gaussian, TEN, num_samples=99).resample(KEY, n),
}


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="sets the host's memory")
@pytest.mark.parametrize(
    "name", [x if x in ("draws", "rejection") else pytest.param(x, marks=slow) for x in STORING]
)
def test_what_cannot_fit_is_refused(name, monkeypatch):
    monkeypatch.setattr(memory, "_host_bytes", lambda: 6e9)
    with pytest.raises(ValueError, match="GB"):
        STORING[name](2e9)
    if name == "rejection":  # the draws alone would fit
        with pytest.raises(ValueError, match="GB"):
            STORING[name](1e8)


class Counter:
    def __init__(self):
        self.calls = []

    def __call__(self, fn):
        @jax.custom_batching.custom_vmap
        def note(x):
            jax.debug.callback(lambda x: self.calls.append(np.size(x)), x)

        note.def_vmap(lambda size, batched, x: (note(x), None))  # one callback for a whole batch

        def counted(x):
            note(lax.stop_gradient(x))
            return fn(x)

        return counted


TAIL = dist.Uniform(4.0, 8.0)
COUNTED = {
    "given": lambda c: importance.expectation(KEY, c(lambda x: x > 4), UNIT, TAIL, num_samples=992),
    "fitted": lambda c: importance.expectation(KEY, c(jnp.sin), UNIT, num_samples=2000, log=True),
    "integrate": lambda c: importance.integrate(
        KEY, c(lambda x: jnp.exp(-x) / jnp.sqrt(x - 1)), 1, np.inf, num_samples=5000
    ),
    "probability": lambda c: importance.probability(KEY, c(lambda x: 3 - x), UNIT, num_samples=2e3),
    "fit": lambda c: importance.fit_proposal(KEY, c(jnp.exp), UNIT, UNIT, num_samples=2000),
    "rejection": lambda c: rejection.expectation(KEY, c(abs), gaussian, UNIT, 1.0, num_samples=992),
    "log Z": lambda c: rejection.sample(KEY, c(gaussian), UNIT, 1.0, num_samples=99).log_normalizer,
}


@pytest.mark.parametrize(
    "name", [x if x == "log Z" else pytest.param(x, marks=slow) for x in COUNTED]
)
def test_evaluations_are_counted(name):
    counter = Counter()
    result = jax.block_until_ready(COUNTED[name](counter))
    jax.effects_barrier()
    assert result.num_evaluations == sum(counter.calls)


@slow
def test_a_function_with_side_effects_keeps_its_gradient():
    def mean(loc):
        density = Counter()(lambda x: gaussian(x - loc))
        return importance.expectation(KEY, identity, density, dist.Cauchy(), num_samples=5000)

    assert_estimates(jaxmc.gradient(mean)(0.5), 1, 0.03)


@slow
def test_the_verdict_does_not_warn_of_a_moving_bound():
    def mean(high):
        return importance.expectation(KEY, jnp.square, dist.Uniform(0.0, high), num_samples=2000)

    assert_estimates(jaxmc.gradient(mean)(3.0), 2, 0.01)


@slow
def test_a_fitted_mean_sees_a_jump_with_no_comparison():
    def mean(loc):
        p = dist.Normal(loc, 1.0)
        return importance.expectation(KEY, lambda x: x / abs(x), p, num_samples=10_000)

    assert_estimates(jaxmc.gradient(mean)(0.0), math.sqrt(2 / math.pi), 0.01)
