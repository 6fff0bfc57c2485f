import chex
import jax
import jax.numpy as jnp
import pytest
from jax import lax

from jaxmc._core.gradients.dormant import dormant
from jaxmc._core.gradients.primitives import score

MODES = {"forward": jax.jacfwd, "reverse": jax.grad}


def total(order, a, b, guard=lambda term: term):
    """Three times (a - a0)^order b, with `a` alone as the mover, in a scan."""

    @guard
    def term(a, b):
        return score(a) ** order * b

    def step(carry, _):
        return carry + dormant(term, (a, b), carry, order, a), None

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
