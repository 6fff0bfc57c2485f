import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.masking import mask_branches
from jaxmc._core.gradients.rules import detached, guard_jumps, held_constant
from jaxmc._core.jaxpr.primitives import score

POINT = jnp.ones(3)

JUMPY = [
    lambda x: x > 1,
    lambda x: jnp.where(x > 1, 1.0, 0.0),
    lambda x: jnp.floor(x) + x,
    lambda x: POINT[jnp.argmax(x)],
    lambda x: x.astype(int),
    lambda x: x % 1.0,
    lambda x: x == x.max(),
    lambda x: jnp.argsort(x),
    lambda x: jax.lax.cond(x[0] > 0, lambda: 1.0, lambda: 0.0),
    lambda x: jax.lax.while_loop(lambda y: y < 5, lambda y: y + 1, x[0]),
    lambda x: jax.lax.scan(lambda c, y: (c + jnp.sign(y), None), 0.0, x)[0],
    lambda x: jnp.where(x > 1, x, 0),
    lambda x: jnp.where(x > 5, 1e-20, 0),
    lambda x: jnp.where(x > 1, 1e4 + 1, 1e4),
    lambda x: jnp.where(jnp.abs(x) > 1, x, 1),
    lambda x: jnp.where(x[0] > 0, x[1], 0),
    lambda x: jnp.where(x.min() > 80, jnp.maximum(x[-1] - 1e6, 0), 0),
    lambda x: jnp.where((x > 0) & (x < 1), x, 0),
    lambda x: (x > 0) * (x > 0) * 2.0,
    lambda x: jnp.maximum(x, 0) == 0,
    lambda x: jax.lax.sort_key_val(x, POINT * x[0])[1],
    lambda x: jnp.interp(x, jnp.arange(3.0), POINT, left=0),
    lambda x: jax.lax.scan(lambda c, y: ((c[1], y), c[0] > 0), (0.0, 0.0), x)[1],
    lambda x: special.ndtr(x) > 0.9,
    lambda x: jnp.linalg.matrix_rank(jnp.diag(x)),
]
CONTINUOUS = [
    lambda x: jnp.maximum(x, 0) + jnp.abs(x) + jnp.clip(x, 0, 1),
    lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.logsumexp(x) + jax.nn.softmax(x),
    lambda x: jnp.sort(x)[1] + jnp.linalg.norm(x),
    lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * x[i], 1.0),
    lambda x: jnp.where(POINT > 0, x, 0),
    lambda x: jnp.where(x > 0.1, x - 0.1, 0) + (x > 2) * (x - 2) + jnp.where(x < 0.1, x * x, 0.01),
    lambda x: jnp.where(jnp.abs(x) < 2, x**2 / 2, 2 * (jnp.abs(x) - 1)),
    lambda x: jnp.where(x[0] > x[1], x[0], x[1]),
    lambda x: jnp.where(x < 0, 0, jnp.where(x < 1, x, 1)),
    lambda x: jnp.where((x > 0) & (x < 1), x * (1 - x), 0),
    lambda x: jnp.where(x == 0, 1, jnp.sin(x) / x),
    lambda x: jax.lax.cond(x[0] > 0, lambda y: y, lambda y: -y, x[0]),
    lambda x: jax.nn.elu(x) + jax.nn.leaky_relu(x) + jax.nn.gelu(x),
    lambda x: special.ndtr(x) + special.ndtri(x) + special.betaln(x, 2.0) + jnp.hypot(x, 1),
    lambda x: jnp.linalg.solve(jnp.diag(x), x) + jnp.interp(x, jnp.arange(3.0), POINT),
    lambda x: jax.lax.scan(lambda c, y: (c * jnp.where(y > 0, y, 2), None), x, POINT)[0],
]


@pytest.mark.parametrize("fn", JUMPY + CONTINUOUS)
def test_jumps_are_found(fn):
    assert find_jumps(fn, POINT).outputs == [fn in JUMPY]


def test_only_a_parameter_that_moves_a_jump_is_refused():
    @jax.jit
    def value(height, threshold):
        return guard_jumps("f", lambda x: height * (x > threshold), 1.0)(1.0)

    assert jax.grad(value, 0)(2.0, 0.0) == 1
    with pytest.raises(ValueError, match="moves a step"):
        jax.grad(value, 1)(2.0, 0.0)


def test_detached_loop_stays_off_the_tape():
    def value(a):
        return a * detached(lambda: jax.lax.while_loop(lambda y: y < 5, lambda y: y + a, 0.0))

    assert jax.grad(value)(2.0) == 6


def test_score_weight_has_the_derivatives_of_the_density():
    def weight(a):
        return jnp.exp(score(a**2))

    assert (weight(3.0), jax.grad(weight)(3.0), jax.hessian(weight)(3.0)) == (1, 6, 38)


def test_score_keeps_its_second_derivative_in_a_scan():
    def total(a):
        return jax.lax.scan(lambda c, y: (c + jnp.exp(score(a**2 * y)), None), 0.0, POINT)[0]

    assert jax.jit(jax.hessian(total))(3.0) == 3 * 38


@pytest.mark.parametrize(
    ("log_density", "moves"),
    [
        (lambda x, a: stats.gamma.logpdf(x, a, scale=a) + stats.beta.logpdf(x, a, a), False),
        (lambda x, a: stats.expon.logpdf(x, scale=a) + stats.chi2.logpdf(x, a, scale=a), False),
        (lambda x, a: stats.t.logpdf(x, a, a, a) + stats.laplace.logpdf(x, a, a), False),
        (lambda x, a: stats.norm.logcdf(x, a) + stats.norm.cdf(x, a), False),
        (lambda x, a: stats.poisson.logpmf(3, a * x) + stats.bernoulli.logpmf(1, a * x), False),
        (lambda x, a: stats.beta.logpdf(0.3, a, x) + stats.gamma.logpdf(2.0, a, scale=x), False),
        (lambda x, a: jnp.where(x / a > 0, x / a, -jnp.inf), False),
        (lambda x, a: jnp.where(jnp.abs(x) < a, x**2 / 2, a * (jnp.abs(x) - a / 2)), False),
        (lambda x, a: stats.uniform.logpdf(x, 0, a), True),
        (lambda x, a: stats.expon.logpdf(x, a), True),
        (lambda x, a: stats.truncnorm.logpdf(x, a, 9.0), True),
        (lambda x, a: jnp.where(x * a > 1, 0, -jnp.inf), True),
        (lambda x, a: jnp.where(x > a, x, 0), True),
    ],
)
def test_parameters_that_move_a_support_are_told_from_harmless_ones(log_density, moves):
    assert find_jumps(log_density, 1.0, 2.0).parameters == [moves]


def _looped(x, a):
    return jax.lax.scan(lambda c, y: (c + jnp.where(y > 0, jnp.sqrt(a * y), 0), None), 0.0, x)[0]


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, a: jnp.where(x > 0, jnp.sqrt(a * x), 0).sum(),
        lambda x, a: jnp.sqrt(jnp.maximum(a * x, 0)).sum(),
        lambda x, a: jnp.where(x > 0, jnp.diag(jnp.sqrt(x)) @ jnp.full(3, a**0.5), 0).sum(),
        _looped,
    ],
)
def test_a_branch_not_taken_leaves_no_nan(fn):
    x = jnp.array([-1.0, 0.0, 4.0])

    def total(a):
        return jax.vmap(mask_branches(fn, x, a), (0, None))(x[None], a).sum()

    found = jax.jit(lambda a: (jax.grad(total)(a), jax.jacfwd(total)(a), jax.hessian(total)(a)))
    np.testing.assert_allclose(found(1.0), [1, 1, -0.5], rtol=1e-6)


def test_the_branch_that_is_taken_keeps_its_infinite_derivative():
    def value(a):
        return guard_jumps("f", lambda x: jnp.where(x > 0, jnp.sqrt(a), 0), 1.0)(1.0)

    assert jax.grad(value)(0.0) == jnp.inf


def test_guarding_hides_no_jump():
    assert find_jumps(guard_jumps("f", JUMPY[1], POINT), POINT).outputs == [True]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_derivative_through_held_draws_is_refused(derivative):
    draws = jax.jit(lambda a: held_constant("sample", lambda: a * POINT))
    with pytest.raises(ValueError, match="carry no gradient"):
        derivative(lambda a: draws(a).sum())(2.0)
    assert jax.grad(lambda a: a * jax.lax.stop_gradient(draws(a)).sum())(2.0) == 6


def test_a_masked_function_may_close_over_traced_integers_and_keys():
    @jax.jit
    def total(a, index, key):
        def f(x):
            return jnp.maximum(a * x[index], jax.random.uniform(key))

        guarded = guard_jumps("f", f, POINT)
        step = jax.checkpoint(lambda c, x: (c + guarded(x), None))
        return jax.lax.scan(step, 0.0, jnp.arange(6.0).reshape(2, 3))[0]

    assert jax.grad(total)(2.0, 1, jax.random.key(0)) == 5
