"""Jumps that no comparison shows, and smooth functions that look as if they had one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.extend.core import Primitive
from jax.interpreters import ad
from jax.scipy import linalg, special

from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.continuity.search import jumps_between
from jaxmc._core.gradients.rules import guard_jumps

TABLE = jnp.array([0.0, 1, 3, 2])
POINTS = 2 * np.random.default_rng(0).normal(size=64).astype(np.float32)


def straight_through(fn):
    custom = jax.custom_jvp(lambda x: fn(x))
    custom.defjvp(lambda primals, tangents: (fn(*primals), *tangents))
    return custom


def with_vjp(fn):
    custom = jax.custom_vjp(lambda x: fn(x))
    custom.defvjp(lambda x: jax.vjp(fn, x), lambda pull, cotangent: pull(cotangent))
    return custom


def sharded(fn):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("d",))
    return jax.shard_map(fn, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())


def matrix(x):
    return jnp.diag(2 + TABLE * x * x) + jnp.sin(x) / 4


@jax.jit
def hypot(x):
    """A step, under the name of one of JAX's smooth functions."""
    return 1.0 * (x > 0.3)


HIDDEN = {
    "nan_to_num": lambda x: jnp.nan_to_num(jnp.exp(-jnp.sqrt(x))),
    "isfinite": lambda x: 1.0 * jnp.isfinite(jnp.arcsin(x)),
    "fmax": lambda x: jnp.fmax(jnp.sqrt(x), -1),
    "nansum": lambda x: jnp.nansum(jnp.array([1 + x**1.5, x])),
    "tangent": lambda x: jnp.arctan(jnp.tan(x)),
    "on a slope": lambda x: 10 * x + jnp.sin(9 * x) + jax.nn.sigmoid(1 / x),
    "tiny": lambda x: 1e-20 * x / jnp.linalg.norm(x[None]),
    "guarded": lambda x: x / (jnp.abs(x) + 1e-12),
    "branch cut": lambda x: jnp.sqrt(1j * x - 1).imag,
    "double knot": lambda x: jnp.interp(x, jnp.array([-1.0, 0, 0, 1]), TABLE),
    "custom_jvp": straight_through(jnp.round),
    "custom_vjp": with_vjp(lambda x: 1.0 * (x > 1)),
    "namesake": hypot,
}
SUSPECTED = {
    "ratio": lambda x: x / (TABLE[1] + x * x),
    "pole": lambda x: 1 / x + jnp.log(jnp.abs(x)),
    "nan at zero": lambda x: jnp.nan_to_num(jnp.sqrt(x)),
    "steep": lambda x: jnp.tanh(300 * x) / (TABLE[1] + x * x) + jnp.arctan2(x, 1),
    "special": lambda x: special.log_ndtr(3 * x) + special.digamma(jnp.exp(x)) + jnp.hypot(x, 1),
    "solve": lambda x: jnp.linalg.solve(matrix(x), TABLE),
    "ode": lambda x: odeint(lambda y, t: -x * y, 1.0, jnp.arange(2.0), rtol=1e-3, atol=1e-4)[-1],
}


def seeks(fn):
    found = find_jumps(fn, 1.0)
    return found.trial is not None and not any(found.outputs)


@pytest.mark.parametrize("name", HIDDEN | SUSPECTED)
def test_the_search_settles_what_the_reading_doubts(name):
    fn = (HIDDEN | SUSPECTED)[name]
    assert seeks(fn)
    assert jax.jit(lambda x: jumps_between(fn, x))(POINTS) == (name in HIDDEN)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.copysign(1.0, x),
        lambda x: TABLE[jnp.searchsorted(TABLE, x)],
        sharded(lambda x: 1.0 * (x > 0)),
        jax.custom_batching.sequential_vmap(lambda x: 1.0 * (x > 0)),
        lambda x: lax.custom_linear_solve(
            lambda v: v * (1 + (x > 0)), 1.0, lambda a, b: b / a(1.0)
        ),
        lambda x: lax.reduce(x * TABLE, 0.0, lambda a, b: a + jnp.sign(b), (0,)),
    ],
)
def test_a_step_is_read_wherever_it_is(fn):
    assert find_jumps(fn, 1.0).outputs == [True]


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: 1 / (1 + x**2) + jnp.tanh(x / jnp.exp(x)),
        lambda x: jax.nn.softmax(x * TABLE) + jax.nn.softplus(x) + jax.nn.logsumexp(x * TABLE),
        lambda x: jax.nn.logsumexp(x * TABLE, b=jax.nn.softmax(x * TABLE)),
        lambda x: special.ndtri(special.ndtr(x)) + special.betaln(x, 2.0) + special.i0(x),
    ],
)
def test_a_smooth_function_has_no_jump_or_kink_even_when_replayed(fn):
    closed = jax.make_jaxpr(jax.vmap(fn))(TABLE)
    for found in (
        find_jumps(fn, 1.0),
        find_jumps(lambda x: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x), TABLE),
    ):
        assert (found.outputs, found.has_kink) == ([False], False)


def test_a_division_by_what_is_positive_needs_no_search():
    def fn(x):
        return 1 / (1 + x**2) + jnp.tanh(x / jnp.exp(x)) + jax.nn.softmax(x * TABLE)

    assert find_jumps(fn, 1.0).trial is None


def test_an_unknown_primitive_is_not_taken_to_be_smooth():
    unknown = Primitive("unknown")
    unknown.def_abstract_eval(lambda x: x)
    assert find_jumps(unknown.bind, 1.0).outputs == [True]  # only the score needs no derivative
    ad.defjvp(unknown, lambda tangent, _: tangent)
    assert seeks(unknown.bind)


def slope_of(fn):
    return jax.jit(jax.grad(lambda a: guard_jumps("f", lambda x: fn(x, a), 1.0)(1.0)))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, a: jnp.arctan(1 / (x - 273.15 - a)),
        lambda x, a: jnp.where(jnp.isnan(jnp.sqrt(x - a)), -jnp.inf, -x),
        lambda x, a: straight_through(jnp.floor)(a * x),
        lambda x, a: SUSPECTED["ode"](x) + jnp.tanh(1 / (x - a)),
    ],
)
def test_a_parameter_that_moves_a_hidden_jump_is_refused(fn):
    with pytest.raises(ValueError, match="moves a step"):
        jax.eval_shape(slope_of(fn), 0.5)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, a: x / (x + a) + a * jnp.arctan(1 / x),
        lambda x, a: jnp.tanh(x / (a + x * x)) + special.log_ndtr(x - a),
        lambda x, a: jnp.tanh(1 / SUSPECTED["ode"](a * x)),
        pytest.param(lambda x, a: linalg.expm(-matrix(a * x)).sum(), marks=pytest.mark.slow),
    ],
)
def test_one_that_moves_none_does_not(fn):
    jax.eval_shape(slope_of(fn), 0.5)


def root_if_positive(x):
    return jnp.where(x > 0, jnp.sqrt(x), 0.0)


@pytest.mark.parametrize(
    "fn",
    [
        jax.checkpoint(root_if_positive),
        sharded(root_if_positive),
        lambda x: lax.map(jax.checkpoint(root_if_positive), x),
        lambda x: jnp.where(x > 0, jax.checkpoint(jnp.sqrt)(x), 0.0),
        lambda x: jnp.where(x > 0, with_vjp(jnp.sqrt)(x), 0.0),
        jax.checkpoint(lambda x: lax.map(root_if_positive, with_vjp(lambda x: x)(x))),
        lambda x: lax.map(lambda x: with_vjp(lambda x: x)(root_if_positive(x)), x),
    ],
)
def test_a_branch_not_taken_leaves_no_nan_inside_other_transformations(fn):
    x = jnp.array([-1.0, 4.0])

    def total(a):
        return jax.vmap(guard_jumps("f", lambda x: fn(a * x), x))(x[None]).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total))(1.0), 1, rtol=1e-6)


def test_a_custom_vjp_keeps_the_nan_of_the_branch_that_is_taken():
    def fn(x, a):
        return jnp.where(x > 0, with_vjp(jnp.sqrt)(a), 0)

    assert jnp.isnan(slope_of(fn)(-1.0))
