import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from scipy.stats import norm

from jaxmc import MonteCarloError, expectation, gradient
from jaxmc import distributions as dist
from tests.helpers import assert_estimates, assert_mean, keys

KEY = jax.random.key(0)


def normal(loc):
    return dist.Normal(loc, 1.0)


def estimator(f, family=normal, num_samples=100_000, **options):
    """`f(parameter, x)` under `family(parameter)`."""
    return lambda a, key=KEY: expectation(
        key, Partial(f, a), family(a), num_samples=num_samples, **options
    )


def steps(_, x):
    return x > 1, jnp.where(x > 1, 1.0, 0.0), jnp.argmax(jnp.array([1, x])), jnp.floor(x)


def mixed(a):
    return dist.Product({"on": dist.Bernoulli(a), "size": dist.Uniform(0.0, a)})


@pytest.mark.parametrize(
    ("run", "at", "exact", "max_stderr"),
    [
        (estimator(steps), 0.0, [0.241971] * 3 + [1], 0.007),
        (estimator(lambda _, x: x, lambda a: dist.Uniform(0.0, a)), 2.0, 0.5, 0.0015),
        (estimator(lambda _, x: x["on"] * x["size"], mixed), 0.5, 0.5, 0.004),
        (
            estimator(lambda _, x: x, lambda a: dist.TruncatedNormal(0, 1, a, jnp.inf)),
            1.0,
            0.800902,
            1e-3,
        ),
        (
            estimator(lambda a, x: jnp.where(x > a, x - a, 0), lambda _: normal(0)),
            1.0,
            -norm.sf(1),
            0.002,
        ),
        (estimator(lambda a, x: ndtr(x + a)), 0.0, norm.pdf(0) * 2**0.5, 0.001),
        (estimator(lambda a, x: a * x + 1e4, gradient="score"), 1.0, 2, 0.009),
        (estimator(lambda _, x: x**2, control_variates=lambda x: x - 1), 1.0, 2, 0.009),
    ],
    ids=["steps", "support", "mixed", "bound", "kink", "ndtr", "offset", "fixed control"],
)
def test_gradients_are_right_and_raise_no_warning(run, at, exact, max_stderr):
    assert_estimates(gradient(run)(at), exact, max_stderr)


@pytest.mark.parametrize("method", ["auto", "score"])
def test_a_nan_in_a_branch_not_taken_leaves_the_gradient_right(method):
    def f(a, x):
        return jnp.where(x > 0, jnp.sqrt(a * x) ** 4, 0)

    run = estimator(f, lambda a: dist.Normal(0.0, a), gradient=method)
    assert_estimates(gradient(run, mode="reverse")(1.0), 2, 0.04)


def test_reverse_mode_passes_through_a_cond_twice():
    run = estimator(
        lambda a, x: jax.lax.cond(x > 0, lambda: a**3 * x, lambda: 0.0), lambda _: normal(0.0), 1000
    )
    twice = jax.jit(jax.grad(jax.grad(lambda a: run(a).value)))(1.0)
    assert float(twice) == pytest.approx(6 * float(run(1.0)), rel=1e-4)


def rank(x):
    return jnp.argsort(jnp.array([x, 0.2]))[0]


@pytest.mark.parametrize(
    ("run", "cause"),
    [
        (estimator(lambda _, x: rank(x), lambda a: dist.Uniform(0.0, a)), "moves the support"),
        (estimator(lambda _, x: x, lambda a: dist.Uniform(0.0, a), gradient="score"), "support"),
        (estimator(lambda _, x: rank(x), gradient="pathwise"), "a step in f"),
        (estimator(lambda _, x: x, dist.Bernoulli, gradient="pathwise"), "discrete"),
    ],
)
def test_a_gradient_that_would_be_wrong_is_refused_but_the_value_is_not(run, cause):
    jax.eval_shape(run, 0.5)
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(jax.grad(lambda a: jax.tree.leaves(run(a).value)[0]), 0.5)


@pytest.mark.parametrize("options", [{}, {"qmc": True}], ids=["plain", "qmc"])
def test_score_derivatives_are_unbiased_with_three_draws(options):
    run = estimator(lambda a, x: a * x**2, num_samples=3, gradient="score", **options)

    def derivatives(key):
        def value(a):
            return run(a, key).value

        return jnp.array([jax.grad(value)(1.0), jax.hessian(value)(1.0)])

    assert_mean(jax.jit(jax.vmap(derivatives))(keys(100_000)), [4, 6], 0.04)  # of a + a³


@pytest.mark.slow
def test_all_modes_agree_over_many_chunks():
    run = estimator(lambda a, x: (a + 1) * (x > 0), num_samples=150_000)

    def value(a):
        return run(a).value

    def modes(a):
        return (
            jax.vmap(jax.grad(value))(a)[0],
            jax.grad(lambda a: jax.vmap(value)(a).sum())(a)[0],
            jax.grad(jax.grad(value))(a[0]),
        )

    first, second = gradient(run)(0.0), gradient(gradient(run))(0.0)
    assert_estimates(first, 0.5 + norm.pdf(0), 0.003)
    assert_estimates(second, 2 * norm.pdf(0), 0.005)
    expected = [first.value, first.value, second.value]
    np.testing.assert_allclose(jax.jit(modes)(jnp.zeros(2)), expected, rtol=1e-4)


def test_an_offset_in_f_leaves_the_gradient_as_it_was():
    def slope(offset):
        return jax.grad(lambda a: estimator(lambda _, x: (x > 1) + offset)(a).value)(0.0)

    plain, shifted = jax.jit(jax.vmap(slope))(jnp.array([0, 1e4]))
    assert abs(shifted - plain) < 2e-5


@pytest.mark.heavy
@pytest.mark.parametrize("size", [3, 200])  # forward and reverse mode
def test_gradient_is_shaped_like_a_jacobian(size):
    def run(key, parameters, power):
        def f(x):
            return {"moments": jnp.array([x.sum(), x @ x]), "scaled": power * x[0]}

        return expectation(key, f, dist.Normal(**parameters), num_samples=2000)

    arguments = KEY, {"loc": jnp.linspace(1, 2, size), "scale": 1.0}, 2.0
    found = gradient(run, argnums=(1, 2))(*arguments)
    expected = jax.jacrev(lambda *args: run(*args).value, argnums=(1, 2))(*arguments)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), found.value, expected)
    errors = found.stderr["moments"][0]["loc"]
    chex.assert_shape(errors, (2, size))
    assert errors[1].mean() == pytest.approx(2 / math.sqrt(2000), rel=0.25)


def test_gradient_names_what_is_wrong():
    run = estimator(lambda a, x: jnp.sqrt(a) + x**2, num_samples=1000)
    with pytest.raises(MonteCarloError, match="derivative is NaN or infinite"):
        gradient(run)(0.0)
    with pytest.raises(TypeError, match="not its value"):
        gradient(lambda a: a)(1.0)
    with pytest.raises(TypeError, match="write 1.0"):
        gradient(run)(1)


@pytest.mark.parametrize(
    "run",
    [
        estimator(lambda _, x: jnp.sort(jnp.array([x, 0]))[1]),
        estimator(lambda a, x: jnp.sort(jnp.array([x, a]))[0], gradient="score"),
    ],
)
def test_a_kink_that_is_not_followed_refuses_the_second_derivative_alone(run):
    slope = jax.grad(lambda a: run(a).value)
    jax.eval_shape(slope, 0.0)
    with pytest.raises(ValueError, match="kink"):
        jax.eval_shape(jax.jacfwd(slope), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "score"])
def test_smooth_functions_of_maxima_have_no_kink(method):
    def f(a, x):
        return jax.nn.logsumexp(a * x) + jax.nn.softplus(a * x[0]) + ndtr(a * x[1])

    def family(a):
        parts = [dist.Gamma(a, a), dist.LogNormal(a, a), dist.StudentT(a, a, a), dist.Beta(a, a)]
        return dist.Product([*parts, dist.Cauchy(a, a), dist.TruncatedNormal(a, a, 0, 1)])

    run = estimator(lambda a, x: f(a, jnp.array(x)), family, 100, gradient=method)
    chex.assert_shape(jax.eval_shape(jax.hessian(lambda a: run(a).value), 1.0), ())
