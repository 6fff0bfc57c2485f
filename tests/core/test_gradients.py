import jax
import jax.numpy as jnp
import pytest

from jaxmc import MonteCarloWarning
from jaxmc._core.gradients import detached, guard_jumps, score
from jaxmc._core.jumps import find_jumps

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
]
CONTINUOUS = [
    lambda x: jnp.maximum(x, 0) + jnp.abs(x) + jnp.clip(x, 0, 1),
    lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.logsumexp(x) + jax.nn.softmax(x),
    lambda x: jnp.sort(x)[1] + jnp.linalg.norm(x),
    lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * x[i], 1.0),
    lambda x: jnp.where(POINT > 0, x, 0),
]


@pytest.mark.parametrize("fn", JUMPY + CONTINUOUS)
def test_jumps_are_found(fn):
    assert find_jumps(fn, POINT).outputs == [fn in JUMPY]


def test_only_a_parameter_that_moves_a_jump_warns():
    @jax.jit
    def value(height, threshold):
        return guard_jumps("f", lambda x: height * (x > threshold), 1.0)(1.0)

    assert jax.grad(value, 0)(2.0, 0.0) == 1
    with pytest.warns(MonteCarloWarning, match="threshold"):
        jax.grad(value, 1)(2.0, 0.0)


def test_detached_loop_stays_off_the_tape():
    def value(a):
        return a * detached(lambda: jax.lax.while_loop(lambda y: y < 5, lambda y: y + a, 0.0))

    assert jax.grad(value)(2.0) == 6


def test_score_weight_has_the_derivatives_of_the_density():
    def weight(a):
        return jnp.exp(score(a**2))

    assert (weight(3.0), jax.grad(weight)(3.0), jax.hessian(weight)(3.0)) == (1, 6, 38)
