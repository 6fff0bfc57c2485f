"""The readers of jaxprs know all of JAX's operations, also under the flags of its next version."""

import contextlib
import functools

import jax
import jax.numpy as jnp
import pytest
from jax import lax
from jax.extend.core import Primitive, primitives
from scipy.stats import norm

import jaxmc
from jaxmc import distributions as dist
from jaxmc._core.gradients.continuity.analysis import find_jumps
from jaxmc._core.gradients.rules import guard_jumps
from jaxmc._core.jaxpr import equations, structure
from jaxmc._core.jaxpr.counting import counted, evaluated
from jaxmc._core.jaxpr.custom_rules import has_backward_rule, has_own_derivative, without_rules
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.interpreter import descend, interpreted
from jaxmc._core.jaxpr.products import with_small_products_inline
from jaxmc._core.runtime.compile import compiled
from jaxmc._core.runtime.compile.batches import as_problem
from tests.helpers import assert_estimates, compilations

KEY = jax.random.key(0)

# These are left to the defaults: an output that is no float is a step, and a float is doubtful.
DISCRETE = """eq ne lt le gt ge eq_to lt_to le_to is_finite and or not xor reduce_and reduce_or
    reduce_xor argmax argmin clz population_count mulhi shift_left shift_right_arithmetic
    shift_right_logical iota axis_index lu_pivots_to_permutation random_bits random_fold_in
    random_seed random_split rng_bit_generator threefry2x32 after_all create_token dce_sink"""
DOUBTFUL = """log2 tan tanpi atan2 atan2pi digamma polygamma zeta igamma_grad_a eig eigh svd qr lu
    schur hessenberg tridiagonal householder_product ormqr cholesky_update symmetric_product
    triangular_solve tridiagonal_solve custom_lin reduce reduce_window select_and_gather_add
    select_and_scatter select_and_scatter_add approx_top_k bitcast_convert_type pmax pmin
    ragged_all_to_all rng_uniform empty2 get swap"""
WITH_OWN_ANALYSIS = "div pow integer_pow rsqrt select_n custom_linear_solve"


def test_each_public_primitive_is_in_one_class():
    classes = [equations._ENTIRE, equations._REAL, equations.PARTIAL, equations._STEPS]
    classes += [structure.CONTROL_FLOW, structure.CUSTOM_CALLS]
    classes += [x.split() for x in (DISCRETE, DOUBTFUL, WITH_OWN_ANALYSIS)]
    public = (x for module in (primitives, lax, lax.linalg) for x in vars(module).values())
    names = {structure.canonical(x.name) for x in public if isinstance(x, Primitive)}
    assert len(names) > 150
    assert [name for name in sorted(names) if sum(name in x for x in classes) != 1] == []


COMING = [x for x in ("jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3") if hasattr(jax.config, x)]
ARE_FINISHED = jax.__version_info__ >= (0, 12)
SETTINGS = {"today": []} | ({"coming": COMING} if ARE_FINISHED else {})


@contextlib.contextmanager
def switched_on(names):
    before = {name: getattr(jax.config, name) for name in names}
    try:
        for name in names:
            jax.config.update(name, True)
        yield
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


@pytest.fixture(params=SETTINGS)
def flags(request):
    with switched_on(SETTINGS[request.param]):
        yield


def with_jvp(fn, slope=lambda x: 1.0):
    custom = jax.custom_jvp(lambda x: fn(x))
    custom.defjvp(lambda xs, ts: (custom(*xs), slope(*xs) * ts[0]))
    return custom


def with_vjp(fn, slope=lambda x: 1.0):
    custom = jax.custom_vjp(lambda x: fn(x))
    custom.defvjp(lambda x: (custom(x), x), lambda x, g: (slope(x) * g,))
    return custom


def sharded(fn):
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("d",))
    return jax.shard_map(fn, mesh=mesh, in_specs=jax.P(), out_specs=jax.P())


def once_in_while(fn):
    return lambda x: lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, fn(c[1])), (0, x))[1]


# Each calls its function once.
CONTROL = {
    "jit": jax.jit,
    "remat": lambda fn: jax.checkpoint(fn),
    "shard_map": sharded,
    "scan": lambda fn: lambda x: lax.scan(lambda c, _: (fn(c), None), x, length=1)[0],
    "while": once_in_while,
    "cond": lambda fn: lambda x: lax.cond(jnp.isnan(x), jnp.zeros_like, fn, x),
    "platform": lambda fn: lambda x: lax.platform_dependent(x, tpu=jnp.zeros_like, default=fn),
    "problem": lambda fn: lambda x: as_problem(lambda: fn(x)),
}
HOLDERS = CONTROL | {"custom_jvp": with_jvp, "custom_vjp": with_vjp}


@pytest.mark.parametrize("name", HOLDERS)
def test_every_reader_looks_inside(flags, name):
    hold = HOLDERS[name]
    found = find_jumps(hold(jnp.floor), 1.0)
    assert found.outputs == [True] or found.trial is not None
    assert not find_jumps(hold(once_in_while(jnp.sin)), 1.0).is_safe
    point = jax.ShapeDtypeStruct((), jnp.float32)
    assert compiled(footprint)(hold(lambda x: jnp.sum(x * jnp.ones(500))), point) == 500

    def twice(x):
        return lax.while_loop(lambda y: y < 3, lambda y: evaluated(y + 1), x)

    assert jax.jit(lambda x: counted(lambda: hold(twice)(x)))(1.0) == (3, 2)


@pytest.mark.parametrize("name", CONTROL)
def test_a_rule_reaches_inside_all_control_flow(flags, name):
    def cosine_for_sine(equation, inputs, marks):
        if structure.operation(equation) == "sin":
            return [jnp.cos(*inputs)]
        return descend(cosine_for_sine, equation, inputs, marks)

    assert interpreted(cosine_for_sine, CONTROL[name](jnp.sin))(0.0) == [1]


@pytest.mark.parametrize("with_rule", [with_jvp, with_vjp])
@pytest.mark.parametrize("name", ["jit", "remat", "scan"])
def test_a_custom_derivative_is_seen_and_can_be_dropped(flags, with_rule, name):
    fn = CONTROL[name](with_rule(jnp.square))
    jaxpr = jax.make_jaxpr(fn)(3.0)
    assert has_own_derivative(jaxpr) and has_backward_rule(jaxpr) == (with_rule is with_vjp)
    assert not has_own_derivative(jax.make_jaxpr(CONTROL[name](jnp.square))(3.0))
    assert (jax.grad(fn)(3.0), jax.grad(lambda x: without_rules(fn)(x)[0])(3.0)) == (1, 6)


def test_a_root_finder_shows_its_loop_and_its_rule():
    def root(a):
        def solve(_, x):
            return once_in_while(lambda _: evaluated(a))(x)

        return lax.custom_root(lambda x: x - a, 0.0, solve, lambda g, y: y / g(1.0))

    found = find_jumps(root, 1.0)
    assert not found.is_safe and has_own_derivative(found.staged.jaxpr)
    assert counted(lambda: root(jnp.ones(()))) == (1, 1)


def test_a_step_behind_a_reference_is_doubted():
    def fn(x):
        cell = jax.new_ref(jnp.zeros(()))
        cell[...] = x
        return 1.0 * (cell[...] > 0)

    found = find_jumps(fn, 1.0)
    assert found.outputs == [True] or found.trial is not None


@compiled
def apply(f, x):
    return f(x)


@pytest.mark.parametrize("with_rule", [with_jvp, with_vjp])
@pytest.mark.parametrize("order", [1, 2])
def test_only_a_changed_rule_is_another_program(flags, with_rule, order):
    def derivative(factor):
        inner = with_rule(jnp.exp, lambda x: factor * jnp.exp(x))
        f = functools.partial(apply, inner if order == 1 else with_rule(jnp.exp, inner))
        return (jax.grad(f) if order == 1 else jax.grad(jax.grad(f)))(0.0)

    assert derivative(2.0) == 2
    with compilations() as programs:
        assert derivative(2.0) == 2
    assert not programs and derivative(3.0) == 3


@pytest.mark.parametrize("hold", [CONTROL["remat"], lambda fn: with_vjp(fn, jax.grad(fn))])
def test_a_branch_not_taken_leaves_no_nan(flags, hold):
    def value(a):
        return guard_jumps("f", lambda x: jnp.where(x > 0, hold(jnp.sqrt)(a * x), 0), 1.0)(-1.0)

    assert jax.jit(jax.grad(value))(1.0) == 0


@pytest.mark.heavy
def test_a_gradient_across_a_step_is_right(flags):
    def estimate(a):
        f = jax.checkpoint(lambda x: (x > a) + jax.nn.relu(x - a))
        return jaxmc.expectation(KEY, f, dist.Normal(0.0, 1.0), num_samples=20_000)

    found = jax.jit(jaxmc.gradient(estimate, mode="reverse"))(0.5)
    assert_estimates(found, -norm.pdf(0.5) - norm.sf(0.5), 0.02)


@pytest.mark.parametrize("flag", ["jax_scan3"] + ([] if ARE_FINISHED else COMING))
def test_an_unfinished_flag_is_refused_by_name(flag):
    with switched_on([flag]), pytest.raises(ValueError, match=flag):
        jaxmc.expectation(KEY, jnp.negative, dist.Normal(0.0, 1.0), num_samples=100)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: lax.top_k(x, 1)[0],
        lambda x: lax.reduce_window(x, -jnp.inf, lax.max, (2,), (1,), "VALID"),
        lambda x: x.at[:1].max(x[1]),
    ],
)
def test_the_largest_of_some_numbers_bends_and_does_not_jump(fn):
    found = find_jumps(fn, jnp.ones(3))
    assert found.has_kink and found.outputs == [False]


@pytest.mark.parametrize(
    ("subscripts", "is_inline"),
    [("ij,jk", True), ("ji,kj", True), ("ijk,kil->ilj", True), ("ijk,jki", True), ("mj,jn", False)],
)
def test_small_products_are_written_out(subscripts, is_inline):
    sizes = {"i": 2, "j": 3, "k": 4, "l": 5, "m": 64, "n": 64}
    shapes = ([sizes[x] for x in word] for word in subscripts.split("->")[0].split(","))
    a, b = (jnp.round(4 * jax.random.normal(KEY, shape)) for shape in shapes)  # so sums are exact
    product = jax.jit(functools.partial(jnp.einsum, subscripts))
    inline = with_small_products_inline(product)
    assert ("dot_general" not in structure.operations(jax.make_jaxpr(inline)(a, b))) == is_inline
    assert jnp.array_equal(jax.jit(inline)(a, b), product(a, b))
