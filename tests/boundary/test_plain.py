"""Derivatives across steps and kinks, of `jaxmc.expectation`."""

import functools
import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import stats
from scipy.stats import chi2, gamma, norm

import jaxmc
from calibration import boundary as known
from jaxmc import distributions as dist
from jaxmc import gradient
from jaxmc._core.gradients.boundary.function import Followed
from tests.helpers import assert_estimates, assert_mean, keys

KEY, UNIT, PLANE = jax.random.key(0), dist.Normal(0.0, 1.0), dist.Normal(jnp.zeros(2), 1.0)
PDF, KNOTS = norm.pdf(0.5), np.arange(-9, 10)


def run(f, p=UNIT, n=100_000, key=KEY, **options):
    return functools.partial(known.plain(f, p, **options), n, key)


def cases(table, *fast):
    marks = {name: () if name in fast else pytest.mark.slow for name in table}
    return [pytest.param(*row, id=name, marks=marks[name]) for name, row in table.items()]


def feedback(a, x):
    """The first step moves the second threshold."""
    return x[1] + 0.3 * (x[0] > a) > a


def thrice(a, x):
    return (x > a) * (jnp.exp(x) > jnp.exp(a)) * (3 * a < 3 * x)


def in_a_cond(a, x):
    return lax.cond(x[0] > 0, lambda: 1.0 * (x[1] > a), lambda: 3.0 * (x[1] > a))


def beside_a_loop(a, x):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * 2), (0, x))[1] > 4 * a


def unrolled(a, x):
    count = 0.0
    for i in range(len(x)):
        count += (x[i] < a) * (i + 0.5) / len(x)
    return count


SPACE, GRID = dist.Normal(jnp.zeros(3), 1.0), np.linspace(-8, 8, 1601)
WINS = 0.01 * np.sum(2 * norm.pdf(GRID - 0.5) * norm.pdf(GRID) * norm.cdf(GRID))
TIED, SOFT = norm.pdf(0.5, 0, 2**0.5), -PDF * (1 + np.log(2 / (1 + np.e)))
PERIODS = -np.exp(0.5) / np.expm1(0.5) ** 2
REMAINDER = -1 / np.expm1(0.5) - 0.5 * PERIODS
FEEDBACK = -PDF * (norm.sf(0.2) - norm.sf(0.5) + norm.cdf(0.5)) - norm.sf(0.5) * norm.pdf(0.2)
AGAINST = PDF * (norm.sf(0.2) - 2 * norm.sf(0.5)) - norm.cdf(0.5) * norm.pdf(0.2)
# The estimator, the exact derivative at 0.5, and a bound on the error.
STEPS = {
    "digital": (run(lambda a, x: x > a), -PDF, 1.2e-3),
    "window": (run(known.window), -PDF, 0.012),
    "narrow": (run(lambda a, x: jnp.abs(x) < a / 50), norm.pdf(0.01) / 25, 1.2e-3),
    "ball": (run(lambda a, x: x @ x < a, PLANE), chi2.pdf(0.5, 2), 0.015),
    "thrice": (run(thrice), -PDF, 0.01),
    "feedback": (run(feedback, PLANE), FEEDBACK, 0.012),
    "feedback against": (run(lambda a, x: x[1] + 0.3 * (x[0] < a) > a, PLANE), AGAINST, 0.012),
    "near a kink": (run(lambda a, x: (x > a) * jnp.maximum(x - 0.45, 0)), -PDF / 20, 6e-4),
    "ceil": (run(lambda a, x: jnp.ceil(x + a) * x), 0, 0.01),
    "round": (run(lambda a, x: jnp.round(x + a)), 1, 0.005),
    "cast": (run(lambda a, x: (x + a).astype(int)), 1 - PDF, 0.005),
    "table": (run(lambda a, x: jnp.searchsorted(KNOTS * 1.0, x + a)), 1, 0.02),
    "argmax": (run(lambda a, x: jnp.argmax(x + jnp.array([0, a, 0])) == 1, SPACE), WINS, 0.006),
    "argmin": (run(lambda a, x: jnp.argmin(x + jnp.array([a, 0])), PLANE), TIED, 0.002),
    "remainder": (run(lambda a, x: x % a, dist.Exponential(1.0)), REMAINDER, 0.03),
    "fmod": (run(lambda a, x: jnp.fmod(x, a), dist.Exponential(1.0)), REMAINDER, 0.03),
    "periods": (run(lambda a, x: x // a, dist.Exponential(1.0)), PERIODS, 0.06),
    "signbit": (run(lambda a, x: jnp.signbit(x - a)), PDF, 1.2e-3),
    "digitize": (run(lambda a, x: jnp.digitize(x, jnp.array([a, a, 1.0])) ** 2), -4 * PDF, 0.01),
    "histogram": (
        run(lambda a, x: jnp.histogram(a * x[None], jnp.arange(3.0))[0][0], dist.Exponential(1.0)),
        -4 * np.exp(-2),
        0.004,
    ),
    "wave": (run(lambda a, x: (x > a) * jnp.cos(6 * x)), -PDF * np.cos(3), 0.003),
    "softmax": (run(lambda a, x: jax.nn.log_softmax(jnp.stack([x > a, 0.0]))[0]), SOFT, 1e-3),
    "unrolled": (run(unrolled, dist.Normal(jnp.zeros(40), 1.0), 20_000), 40 * PDF * 0.5, 0.25),
    "cond": (run(in_a_cond, PLANE), -2 * PDF, 0.02),
    "loop": (run(beside_a_loop), -PDF, 1.2e-3),
    "payoff": (run(lambda a, x: jnp.maximum(x - a, 0) > 0), -PDF, 0.005),
    "sign of a payoff": (run(lambda a, x: jnp.sign(jnp.maximum(x - a, 0))), -PDF, 0.005),
    "floor of a payoff": (
        run(lambda a, x: jnp.floor(jnp.clip(x - a, 0, 1.5))),
        -norm.pdf(1.5),
        0.005,
    ),
    "past an epsilon": (run(lambda a, x: jnp.maximum(x - a, 0) > 1e-6), -PDF, 0.005),
    "heaviside": (run(lambda a, x: jnp.heaviside(x - a, 0.5)), -PDF, 0.005),
    "coarse floats": (run(lambda a, x: 1e5 + x > 1e5 + a), -PDF, 0.005),
    "less coarse floats": (run(lambda a, x: 2e4 + x >= 2e4 + a), -PDF, 0.005),
    "coarse floats, no ties": (
        run(lambda a, x: jnp.abs(1e5 + x) - 1e5 > a + 0.003),
        -norm.pdf(0.503),
        0.005,
    ),
    "held": (run(lambda a, x: lax.stop_gradient(x) > a), -PDF, 1.2e-3),
    "tiny units": (run(lambda a, x: 1e-30 * x > 1e-30 * a), -PDF, 1.2e-3),
    "offset": (run(lambda a, x: 1e4 + (x > a), antithetic=True), -PDF, 1.2e-3),
    "controls": (run(lambda a, x: x > a, control_variates=lambda x: x), -PDF, 1.2e-3),
    "gamma": (run(lambda a, x: x > a, dist.Gamma(2.0, 1.0)), -gamma.pdf(0.5, 2), 0.013),
    "cauchy": (run(lambda a, x: x > a, dist.Cauchy(0.0, 1.0)), -0.8 / np.pi, 1.2e-3),
    "support": (run(lambda _, x: x > 0.2, lambda a: dist.Uniform(0.0, a)), 0.8, 0.002),
    "both": (run(lambda a, x: x > 2 * a, lambda a: dist.Normal(a, 1.0)), -PDF, 0.003),
    "pathwise": (
        run(lambda _, x: x > 0, lambda a: dist.Normal(a, 1.0), gradient="pathwise"),
        PDF,
        1.2e-3,
    ),
    "mixture": (
        run(
            lambda a, x: x > a,
            lambda a: dist.Mixture(jnp.array([a, 1 - a]), [UNIT, dist.Normal(1.0, 1.0)]),
        ),
        2 * norm.sf(0.5) - 1 - PDF,
        0.008,
    ),
}


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("estimator", "exact", "max_stderr"), cases(STEPS, "digital", "window", "support", "digitize")
)
def test_a_step_that_moves(estimator, exact, max_stderr):
    assert_estimates(gradient(estimator)(0.5), exact, max_stderr)


def shifted(a):
    return dist.Normal(a, 1.0)


KINKS = {
    "call": (run(lambda a, x: jnp.maximum(x - a, 0)), PDF, 1.2e-3),
    "relu": (run(lambda _, x: jax.nn.relu(x), shifted), PDF, 1.2e-3),
    "where": (run(lambda a, x: jnp.where(x > a, x - a, 0)), PDF, 1.2e-3),
    "square": (run(lambda a, x: jnp.minimum(x - a, 0) ** 2), 2 * norm.cdf(0.5), 0.004),
    "largest": (run(lambda a, x: jnp.max(x + jnp.array([a, 0])), PLANE), TIED, 0.002),
    "clip": (run(lambda a, x: jnp.clip(x + a, 0, 2)), PDF - norm.pdf(1.5), 0.002),
    "digital": (run(lambda a, x: a * (x > a)), -1.75 * PDF, 0.016),
    "score and kink": (
        run(lambda a, x: jnp.abs(x + a), shifted, gradient="score"),
        8 * norm.pdf(1),
        0.03,
    ),
    "window in p": (run(lambda _, x: x * (jnp.abs(x) < 9) * (x > 0), shifted), PDF, 0.02),
}


@pytest.mark.heavy
@pytest.mark.parametrize(("estimator", "exact", "max_stderr"), cases(KINKS, "call"))
def test_a_second_derivative(estimator, exact, max_stderr):
    assert_estimates(gradient(gradient(estimator))(0.5), exact, max_stderr)


@pytest.mark.slow
def test_all_modes_give_one_gamma():
    def value(a):
        return run(lambda a, x: jnp.abs(x - a))(a).value

    found = [x(value)(0.5) for x in (jax.hessian, lambda f: jax.grad(jax.grad(f)))]
    found.append(jax.jit(jax.vmap(jax.jacfwd(jax.jacfwd(value))))(jnp.array([0.5, 1.0]))[0])
    np.testing.assert_allclose(found, 2 * PDF, atol=4e-3)  # four standard errors
    np.testing.assert_allclose(found, found[0], rtol=1e-3)


@pytest.mark.slow
def test_a_barrier_in_a_scan():
    p = dist.Normal(jnp.zeros(64), 1.0)
    delta = gradient(run(functools.partial(known.barrier_call, 90.0), p, 50_000), mode="reverse")
    assert_estimates(
        delta(100.0), known.down_and_out(90.0, 100.0, 64)[1], 0.018
    )  # the score: 0.022


@pytest.mark.heavy
def test_one_draw_gives_unbiased_gradients():
    def slopes(key):
        coin = run(lambda _, x: x, lambda a: dist.Bernoulli(logits=a), 1, key)
        step = run(lambda a, x: x > a, n=1, key=key)
        return jnp.stack([jax.grad(lambda a, f=f: f(a).value)(1.0) for f in (coin, step)])

    assert_mean(jax.jit(jax.vmap(slopes))(keys(100_000)), [0.196612, -norm.pdf(1)], 0.003)


def spline(x):
    knots = jnp.linspace(-3, 3, 7)
    i = jnp.clip(jnp.searchsorted(knots, x) - 1, 0, 5)
    return jnp.sin(knots[i]) + (x - knots[i]) * (jnp.sin(knots[i + 1]) - jnp.sin(knots[i]))


FALSE_STEPS = {
    "gamma": (lambda z: stats.gamma.logpdf(jnp.exp(z), 3.0),),
    "spline": (spline,),
    "beta": (lambda z: stats.beta.logpdf(jax.nn.sigmoid(z), 2.0, 3.0),),
    "far": (lambda z: jnp.where(z > 50, 0, z**2),),
    "x log x": (lambda x: jnp.where(x > 0, x**2 * jnp.log(jnp.where(x > 0, x, 1)), 0),),
    "nested": (lambda z: run(lambda a, y: jnp.sin(a + y), n=64)(z).value,),
}


@pytest.mark.parametrize(("f",), cases(FALSE_STEPS, "gamma"))
def test_a_false_step_costs_no_variance(f):
    z = np.random.default_rng(0).normal(0.5, 1, 200_000).astype(np.float32)
    slopes = np.asarray(jax.jit(jax.vmap(jax.grad(f)))(z), float)
    found = gradient(run(lambda _, z: f(z), shifted, 10_000))(0.5)
    # The spread of 32 groups is itself uncertain by 13%, and the score's is twice as large or more.
    assert_estimates(found, slopes.mean(), 1.5 * slopes.std() / 100)


@pytest.mark.slow
def test_draws_on_a_lattice_do_not_cross():
    p = dist.FromQuantile(lambda u: jnp.floor(10 * u))
    assert gradient(run(lambda a, x: x > a, p))(4.3).value == 0


@pytest.mark.heavy
def test_another_librarys_support_is_followed():
    uniform = importlib.import_module("numpyro.distributions").Uniform
    assert_estimates(gradient(run(lambda _, x: x, lambda a: uniform(0.0, a)))(2.0), 0.5, 0.015)


def test_a_program_holds_the_terms_only_if_it_needs_them():
    def loops(f, transform=jax.grad):
        return jax.jit(transform(lambda a: run(f)(a).value)).lower(0.5).as_text().count("while")

    def kink(a, x):
        return jnp.abs(x - a)

    assert loops(jnp.greater, jax.jit) == loops(jnp.multiply, jax.jit)
    assert loops(kink) == loops(jnp.multiply) < loops(jnp.greater)


@pytest.mark.parametrize(
    ("f", "order", "cause"),
    [
        (lambda a, x: jnp.argsort(x * jnp.array([a, 1]))[0], 1, "argsort at .*test_plain.py"),
        (lambda a, x: jnp.where(x[0] > a, 1 + jnp.sqrt(x[0] - a), 0), 1, "branch that ends"),
        (lambda a, x: lax.while_loop(lambda s: s < a, lambda s: s + 1, x[0]), 1, "while_loop at"),
        (lambda a, x: x[0] + lax.stop_gradient((x[0] > a) - x[0]), 1, "straight-through"),
        (lambda a, x: jnp.arctan(1 / (x[0] - a)), 1, "jump in div at .*test_plain.py"),
        (lambda a, x: jnp.sort(x * jnp.array([a, 1]))[0], 2, "sort at"),
        (lambda a, x: jnp.all(x > a), 2, "corner"),
    ],
)
def test_what_is_not_followed_is_refused(f, order, cause):
    def value(a):
        return run(f, PLANE, 2000)(a).value

    if order == 2:
        value = jax.jacfwd(value)
    jax.eval_shape(value, 0.5)
    with pytest.raises(ValueError, match=cause):
        jax.eval_shape(jax.jacfwd(value), 0.5)


@pytest.mark.parametrize(
    "f",
    [
        lambda a, x: jnp.argmax(x + jnp.array([0, a, 0])) + 3 * jnp.argmin(a * x),
        lambda a, x: jnp.stack([*divmod(x[0], a), x[1] % -a, x[2] // a, jnp.fmod(x[0], a)]),
        lambda a, x: jax.vmap(lambda y: jnp.copysign(x % (a + y**2), x - y * a))(x).ravel(),
        lambda a, x: jnp.max(jnp.outer(x, x + a), 0) + jnp.min(jnp.outer(x, x * a)),
    ],
)
def test_a_spelling_keeps_the_values_and_leaves_no_step_out(f):
    @jax.jit
    def both(a, x):
        followed = Followed("f", lambda x: jnp.ravel(1.0 * f(a, x)), x[0])
        assert not followed.rest.steps
        surfaces = followed.surfaces[0]
        still = jnp.zeros((surfaces.count, 2)), 0.0
        spelled = jax.vmap(lambda x: surfaces.run(followed.inputs, x, *still)[0])(x)
        return spelled, jax.vmap(followed)(x)

    np.testing.assert_allclose(*both(0.5, SPACE.sample(KEY, 50)), atol=1e-5)


@pytest.mark.heavy
def test_a_complex_parameter_has_the_gradient_that_jax_gives():
    estimator = run(
        lambda c, x: ((c["z"] * x + 1) * (c["z"] * x + 1).conj()).real + c["z"].imag * c["t"],
        n=10_000,
    )
    at = {"z": 1 + 2j, "t": 1.0}
    found, expected = gradient(estimator)(at), jax.grad(lambda c: estimator(c).value)(at)
    np.testing.assert_allclose(found.value["z"], expected["z"], rtol=1e-5)
    assert abs(found.value["z"] - (2 - 5j)) < 4 * found.stderr["z"] < 0.4
    assert "j ±" in repr(found) and found.value["t"] == pytest.approx(2)
    with pytest.raises(TypeError, match="real and imaginary"):
        jaxmc.gradient(gradient(estimator))(at)


@pytest.mark.slow
def test_thresholds_in_both_tails_of_a_skewed_margin_are_seen_with_few_draws():
    def slope(threshold, spread):
        def f(a, x):
            return jnp.exp(spread * (0.6 * x[0] + 0.8 * x[1])) <= a

        return gradient(run(f, PLANE, 10_000))(threshold)

    for spread, z in [(0.3, -2.33), (2.0, -2.33), (2.0, 2.33)]:
        threshold = np.exp(spread * z)
        exact = norm.pdf(z) / (spread * threshold)
        assert_estimates(jax.jit(slope)(threshold, spread), exact, max_stderr=0.3 * exact)


@pytest.mark.slow
def test_the_steps_of_many_unrelated_margins_do_not_cancel():
    count = run(lambda a, x: (x > a).sum(), dist.Normal(jnp.zeros(10_000), 1.0), 2000)
    assert_estimates(jax.jit(gradient(count))(1.0), -10_000 * norm.pdf(1), 130)
