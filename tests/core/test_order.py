"""Work that waits for a derivative of some order."""

import chex
import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxmc._core.gradients.order import (
    derivative_only,
    is_differentiated,
    lazy_score,
    refuse_derivative,
)
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.structure import operations

MODES = {"forward": jax.jacfwd, "reverse": jax.grad}


def total(order, a, b, guard=lambda term: term):
    """Three times (a - a0)^order b, with `a` alone perturbed, in a scan."""

    @guard
    def term(a, b):
        return score(a) ** order * b

    def step(carry, _):
        return carry + derivative_only(term, (a, b), carry, order, a), None

    return lax.scan(jax.checkpoint(step), jnp.zeros(()), length=3)[0]


@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("outer", MODES)
def test_a_term_wakes_at_its_order_in_any_mode(inner, outer):
    inner, outer, untraced = MODES[inner], MODES[outer], chex.assert_max_traces(n=0)
    assert inner(lambda a: total(2, a, 5.0, untraced))(1.0) == 0
    assert inner(lambda b: total(1, 1.0, b, untraced))(5.0) == 0
    second = jax.vmap(outer(inner(lambda a, b: total(2, a, b))))
    assert second(jnp.ones(2), jnp.array([5.0, 7.0])).tolist() == [30, 42]
    for first, last in ((0, 1), (1, 0)):
        assert outer(inner(lambda a, b: total(1, a, b), first), last)(1.0, 5.0) == 3


@pytest.mark.parametrize("mode", MODES)
def test_the_order_of_a_derivative_is_known_under_jit_and_vmap(mode):
    @jax.jit
    def power(a, b):
        return a**2 * b * (1.0 + is_differentiated(a) + is_differentiated(a, order=2))

    def over_a(a):
        return jax.vmap(power, (0, None))(a[None], 1.0)[0]

    derivative, one = MODES[mode], jnp.ones(())
    assert (over_a(one), derivative(power, 1)(one, one)) == (1, 1)
    assert (derivative(over_a)(one), derivative(derivative(over_a))(one)) == (2 * 2, 2 * 3)


def test_a_lazy_score_is_in_the_program_of_a_derivative_alone():
    key = jax.random.key(0)

    @jax.jit
    def weight(a, key):
        return jnp.exp(lazy_score(lambda: jnp.sin(a) * jax.random.uniform(key)))

    assert "sin" not in operations(jax.make_jaxpr(weight)(0.0, key))
    u = float(jax.random.uniform(key))
    found = weight(0.0, key), jax.grad(weight)(0.0, key), jax.hessian(weight)(0.0, key)
    assert found == pytest.approx((1, u, u**2))


def test_a_mixed_derivative_is_refused():
    @jax.jit
    def product(a, b):
        a, b = refuse_derivative((a, b), 2, "a mixed derivative")
        return a * b

    assert jax.grad(product)(2.0, 3.0) == 3
    with pytest.raises(ValueError, match="a mixed derivative"):
        jax.grad(jax.grad(product), 1)(2.0, 3.0)
