"""Under `vmap` a method runs a piece of the batch at a time, with the results of each alone."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmc
from jaxmc import distributions as dist
from jaxmc import mcmc
from jaxmc._core.gradients.order import is_differentiated
from jaxmc._core.jaxpr.footprint import footprint, largest_array
from jaxmc._core.jaxpr.structure import operation, walk
from jaxmc._core.runtime import chunks
from jaxmc._core.runtime.compile import compiled
from tests.helpers import assert_mean, compilations, keys, strict

KEY = jax.random.key(0)


@compiled
def straight(x, shared):
    """Its largest array has 4096 numbers, so a CPU takes 16 at once."""
    return jnp.sin(x * shared * jnp.linspace(0, 1, 4096)).mean(), 2 * shared


@compiled
def branching(x, shared):
    return lax.cond(x > 0.5, jnp.sin, jnp.exp, x * shared), 2 * shared


def lengths_of_scans(fn, *args):
    equations = walk(jax.make_jaxpr(fn)(*args))
    return [x.params["length"] for x in equations if operation(x) == "scan"]


def second_moment(key, a, **options):
    return jaxmc.expectation(key, jnp.square, dist.Normal(a, 1.0), **options)


@pytest.mark.parametrize(
    ("solve", "count", "turns"),
    [
        (straight, 16, []),
        (straight, 30, [2]),
        (straight, 37, [3]),  # the last is filled up
        (branching, 5, [5]),
        (branching, 0, []),
    ],
)
def test_pieces_give_what_each_problem_gives(solve, count, turns):
    x, batch = jnp.linspace(0, 1, count), jax.vmap(solve, (0, None), (0, None))
    assert lengths_of_scans(batch, x, 3.0) == turns
    expected = jax.vmap(solve.__wrapped__, (0, None), (0, None))(x, 3.0)
    inner = jax.vmap(jax.jit(solve), (0, None), (0, None))
    for run in (batch, jax.jit(batch), inner):
        chex.assert_trees_all_close(run(x, 3.0), expected, atol=1e-6)
    with compilations() as seen:
        batch(x, 3.0)
    assert not seen


@pytest.mark.parametrize("solve", [straight, branching])
def test_derivatives_inside_and_around_a_batch(solve):
    def derivatives(solve, x):
        def one(x, shared):
            return solve(x, shared)[0]

        def total(x, shared):
            return jax.vmap(one, (0, None))(x, shared).sum()

        inside = jax.vmap(jax.grad(one, (0, 1)), (0, None))(x, 3.0)
        return inside, jax.grad(total, (0, 1))(x, 3.0), jax.hessian(total, 1)(x, 3.0)

    x = jnp.linspace(0, 1, 37)
    found, expected = (
        jax.jit(derivatives, static_argnums=0)(f, x) for f in (solve, solve.__wrapped__)
    )
    chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-5)


def test_tangents_share_one_value_through_loops_and_branches():
    @compiled
    def looped(x):
        def step(y, _):
            y = lax.while_loop(lambda y: y < 3, lambda y: y * x.sum(), y)
            return lax.cond(y > 4, jnp.sqrt, jnp.square, y), y

        return lax.scan(step, 1.0, length=3)[1].sum()

    def concrete(x):
        value = looped(x)
        assert bool(value > 0)  # a value for each tangent could not be read
        return value

    x = jnp.ones(5) / 2
    chex.assert_trees_all_close(jax.jacfwd(concrete)(x), jax.jacfwd(looped.__wrapped__)(x))
    assert lengths_of_scans(jax.jacfwd(looped), x) == [3]


def test_a_result_that_is_held_constant_stays_so():
    held = compiled(lambda x: (x, lax.stop_gradient(x)))

    def flags(x):
        return [is_differentiated(y) for y in jax.vmap(held)(x)]

    assert jax.jvp(flags, [jnp.ones(300)], [jnp.ones(300)])[0] == [True, False]


def test_batches_of_batches_along_any_axis():
    x, shared = jnp.linspace(0, 1, 12).reshape(3, 4), jnp.arange(4.0)

    def nested(solve):
        return jax.vmap(jax.vmap(solve, (0, None)), (1, 0))

    assert lengths_of_scans(nested(branching), x, shared) == [4, 3]
    with strict():
        found = nested(branching)(x, shared)
    chex.assert_trees_all_close(found, nested(branching.__wrapped__)(x, shared), rtol=1e-6)


def test_a_result_that_is_not_used_is_not_compiled():
    both = compiled(lambda x: (jnp.exp(x), jnp.tanh(x)))
    for run in (both, jax.vmap(both)):
        text = jax.jit(lambda x, run=run: run(x)[0]).lower(jnp.ones(300)).as_text()
        assert "exponential" in text and "tanh" not in text


def test_problems_that_share_a_named_axis_run_together():
    centred = compiled(lambda x: x - lax.pmean(x, "problems"))
    found = jax.vmap(centred, axis_name="problems")(jnp.arange(301.0))
    np.testing.assert_array_equal(found, np.arange(301) - 150)


def test_a_callback_gets_the_whole_batch():
    def count(x):
        return np.full_like(x, x.size)

    solve = compiled(lambda x: jax.pure_callback(count, x, x, vmap_method="expand_dims"))
    assert np.all(jax.vmap(solve)(jnp.ones(300)) == 300)


def test_a_method_counts_the_memory_of_one_that_it_nests():
    outer = compiled(lambda f, x: footprint(f, x))
    assert outer(lambda y: straight(y, 1.0), 1.0) == 4096


def test_an_accelerator_takes_as_many_as_fit(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(chunks, "available", lambda _: 2**28)
    assert chunks.problems_at_once(4096, True, False) == 256


def test_a_batch_passes_the_check_for_reused_keys():
    with jax.debug_key_reuse(True):
        run = jax.vmap(lambda key: second_moment(key, 0.0, num_samples=1000).value)
        assert jax.eval_shape(run, keys(300)).shape == (300,)


def test_a_batch_that_cannot_fit_is_refused():
    def draws(key):
        return jaxmc.sample(key, dist.Normal(0.0, 1.0), num_samples=10**6)

    def shapes(*counts):
        return jax.ShapeDtypeStruct(counts, KEY.dtype)

    with pytest.raises(ValueError, match="batch of 10000000 would need 4e.04 GB.*fewer at a time"):
        jax.eval_shape(jax.vmap(draws), shapes(10**7))
    with pytest.raises(ValueError, match="batch of 100000 would need 4e.04 GB"):
        jax.eval_shape(jax.vmap(jax.vmap(draws)), shapes(10**5, 100))


def test_a_batch_of_expectations_covers_and_keeps_its_failures_apart():
    a = jnp.linspace(0, 1, 1001).at[500].set(jnp.nan)
    run = jax.vmap(lambda key, a: second_moment(key, a, num_samples=1000))
    estimates, is_sound = run(keys(1001), a), np.isfinite(a)
    np.testing.assert_array_equal(estimates.ok, is_sound)
    errors = ((estimates.value - 1 - a**2) / estimates.stderr)[is_sound]
    assert_mean(np.abs(errors) < 1.96, 0.95, max_stderr=0.01)


def test_the_arrays_of_a_heavy_function_do_not_grow_with_the_batch():
    def estimate(key):
        def heavy(x):
            return jnp.sin(x * jnp.arange(2000.0)).mean()

        return jaxmc.expectation(key, heavy, dist.Normal(0.0, 1.0), num_samples=10_000).value

    alone = largest_array(jax.make_jaxpr(estimate)(KEY))
    assert largest_array(jax.make_jaxpr(jax.vmap(estimate))(keys(1000))) <= alone


@pytest.mark.slow
def test_a_batch_of_posteriors_covers_and_keeps_its_failures_apart():
    def estimate(key, a):
        def log_density(x):
            return -jnp.sum((x - a) ** 2) / 2

        options = {"num_chains": 4, "num_draws": 250, "control_variates": None}
        result = mcmc.expectation(key, lambda x: x[0], log_density, jnp.zeros(4), **options)
        return result.value, result.stderr, result.ok

    a = jnp.linspace(-3, 3, 1001).at[500].set(jnp.nan)
    small, large = (
        jax.jit(jax.vmap(estimate)).lower(keys(n), a[:n]).compile() for n in (100, 1001)
    )
    assert (
        large.memory_analysis().temp_size_in_bytes < 2 * small.memory_analysis().temp_size_in_bytes
    )
    (value, stderr, ok), is_sound = large(keys(1001), a), np.isfinite(a)
    assert not ok[500] and np.isnan(value[500]) and np.isfinite(value[is_sound]).all()
    assert_mean((np.abs(value - a) < 1.96 * stderr)[is_sound], 0.95, max_stderr=0.01)
