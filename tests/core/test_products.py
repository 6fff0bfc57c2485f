"""The precision of the user's matrix products, which an accelerator lowers unless it is told."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc

KEY = jax.random.key(0)
MATRIX = np.ones((37, 3), np.float32)


@jax.custom_vjp
def with_own_rule(x):
    return MATRIX @ x


with_own_rule.defvjp(lambda x: (MATRIX @ x, None), lambda _, bar: (bar @ MATRIX,))


def mean(f, loc):
    p = dist.Normal(loc + jnp.zeros(3), 1.0)
    return jaxmc.expectation(KEY, lambda x: jnp.sin(f(x)).sum(), p, num_samples=1000)


def precisions(fn):
    """Of each product with MATRIX, in the program for a GPU."""
    text = jax.jit(fn).trace(0.0).lower(lowering_platforms=("cuda",)).as_text()
    products = [x for x in text.splitlines() if "dot_general" in x and "37x" in x]
    return {"HIGHEST" in x for x in products}


@pytest.mark.parametrize(
    "f",
    [lambda x: MATRIX @ x, jax.jit(lambda x: MATRIX @ x), with_own_rule, jax.jit(with_own_rule)],
    ids=["plain", "jit", "custom_vjp", "custom_vjp under jit"],
)
def test_a_product_keeps_all_its_bits_in_the_value_and_the_gradient(f):
    jax.eval_shape(f, jnp.zeros(3))  # a trace at the default precision must not be used again
    assert precisions(lambda loc: mean(f, loc)) == {True}
    assert precisions(jaxmc.gradient(lambda loc: mean(f, loc))) == {True}
    assert precisions(jax.grad(lambda loc: mean(f, loc).value)) == {True}


def test_so_does_one_in_a_density_and_in_its_gradient():
    def run(y):
        return mcmc.sample(KEY, lambda b: -jnp.sum((y - MATRIX @ b) ** 2), jnp.zeros(3), **short)

    short = {"num_draws": 10, "reparameterize": False}
    assert precisions(run) == {True}


@pytest.mark.parametrize(
    ("f", "setting"),
    [
        (lambda x: jnp.matmul(MATRIX, x, precision="default"), contextlib.nullcontext),
        (lambda x: MATRIX @ x, lambda: jax.default_matmul_precision("tensorfloat32")),
    ],
    ids=["in the product", "in JAX's configuration"],
)
def test_a_precision_that_the_user_chose_is_kept(f, setting):
    with setting():
        assert precisions(lambda loc: mean(f, loc)) == {False}
