"""Derivatives in the arguments of a black box: right, or refused with a remedy."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxmc
from jaxmc import Status, importance, mcmc
from jaxmc import distributions as dist
from jaxmc._core.runtime.black_box import holds_black_box
from tests.helpers import assert_estimates, compilations

KEY = jax.random.key(0)
Z = np.random.default_rng(0).normal(size=500)


def differenced(fn, **options):
    return jaxmc.black_box(fn, gradient="finite_difference", **options)


def slopes(fn, x):
    return np.asarray(jax.jit(jax.vmap(jax.grad(differenced(fn))))(x))


def mean(box, t, loc=0.0):
    return jaxmc.expectation(KEY, lambda x: box(x, t), dist.Normal(loc, 1.0), num_samples=4000)


def decay(rate):
    solution = integrate.solve_ivp(lambda _, y: -rate * y, (0, 1), [1.0], rtol=1e-8, atol=1e-10)
    return solution.y[0, -1]


CONTINUOUS = {  # the function, its slope and the points
    "around zero": (math.cos, lambda x: -np.sin(x), np.append(Z, [0, 1e-30, -1e-9])),
    "small units": (math.log, np.reciprocal, 1e-9 * np.exp(Z)),
    "large units": (lambda x: math.sin(x / 1e9), lambda x: np.cos(x / 1e9) / 1e9, 1e9 * Z),
    "far from zero": (lambda x: math.exp(x - 1e3), lambda x: np.exp(x - 1e3), 1e3 + Z),
    "odd and short": (lambda x: math.tanh(1e3 * x), lambda x: 1e3 / np.cosh(1e3 * x) ** 2, [0]),
    "a large constant": (lambda x: 1e4 + math.sin(x), np.cos, Z),
    "a kink": (lambda x: max(x - 1, 0), lambda x: x > 1, 1 + Z / 10),
    "a cusp": (lambda x: abs(x - 1) ** 0.5, lambda x: 0.5 / (x - 1) ** 0.5, [1.001, 1.03]),
    "raises past 1": (math.asin, lambda x: (1 - x * x) ** -0.5, [0.5, 0.99, 0.9999]),
    "NaN past 1": (np.arcsin, lambda x: (1 - x * x) ** -0.5, [0.5, 0.99, 0.9999]),
    "a wall at 0": (lambda x: -1e3 - x if x > 0 else -np.inf, lambda x: -1.0 * (x > 0), Z),
    "float32 inside": (lambda x: float(np.tanh(np.float32(x))), lambda x: np.cosh(x) ** -2, Z),
    "a solver": (decay, lambda x: -np.exp(-x), [0.01, 0.7, 3]),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_differences_find_the_scale_of_each_input(name):
    fn, slope, x = CONTINUOUS[name]
    x = np.float32(x)
    exact = slope(np.float64(x))
    rounding = 3e-4 if name == "float32 inside" else 1e-6 * np.median(np.abs(1.0 * exact))
    np.testing.assert_allclose(slopes(fn, x), exact, rtol=1e-4, atol=rounding)


def test_differences_in_float64_resolve_more():
    with jax.enable_x64(True):
        np.testing.assert_allclose(slopes(math.exp, Z), np.exp(Z), rtol=1e-8)
        assert np.isnan(slopes(lambda x: 1e8 + x + (x > 1), np.array([1.01]))).all()


ROUGH = {
    "a step": (lambda x: x > 1, [0.96, 1, 1.04]),
    "a small step on a slope": (lambda x: x + 1e-3 * (x > 1), [0.96, 1, 1.04]),
    "a step near zero": (lambda x: x > 0.02, [0, 1e-6, -1e-3]),
    "a step far from zero": (lambda x: x + 0.1 * (x > 1e3), [999, 1002]),
    "stairs": (lambda x: math.floor(32 * x), [1, 2]),
    "a wall": (lambda x: -x if x < 1 else -np.inf, [0.96]),
    "noise": (lambda x: x + 1e-3 * np.random.default_rng(hash(x) % 2**32).normal(), [0.5, 2]),
}


@pytest.mark.parametrize("name", ROUGH)
def test_differences_are_nan_near_a_jump(name):
    fn, x = ROUGH[name]
    assert np.isnan(slopes(fn, np.float32(x))).all()


def test_a_smooth_function_costs_six_calls_for_each_number_that_moves():
    calls = []
    box = differenced(lambda x, t: calls.append(t) or math.exp(x.sum() * t))
    jax.block_until_ready(jax.jit(jax.grad(box, 1))(np.full(10, 0.1), 1.0))
    assert len(calls) == 1 + 6


def tree(point, scale, xp=np):
    x, n = point["x"], point["n"]
    return {"powers": scale[..., None] * x ** n[..., None], "wave": xp.exp(1j * scale)}


def tree_jacobian(point, scale):
    x, n = point["x"], point["n"][..., None]
    diagonal = (scale[..., None] * n * x ** (n - 1))[..., None] * np.eye(2)
    return {
        "powers": ({"x": diagonal, "n": None}, x**n),
        "wave": ({"x": 0 * x, "n": None}, 1j * np.exp(1j * scale)),
    }


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("gradient", ["finite_difference", tree_jacobian])
def test_pytrees_under_vmap_in_both_modes(gradient, vectorized):
    like = {"powers": np.zeros(2), "wave": 0j}
    box = jaxmc.black_box(tree, gradient, vectorized=vectorized, like=like)

    def jacobians(mode, fn):
        def real(x, scale):
            y = fn({"x": x, "n": jnp.int32(3)}, scale)
            return y["powers"], y["wave"].imag

        return jax.jit(jax.vmap(mode(real, (0, 1)), (0, None)))(Z[:6].reshape(3, 2), 0.7)

    exact = jacobians(jax.jacfwd, lambda *args: tree(*args, jnp))
    for mode in (jax.jacfwd, jax.jacrev):
        chex.assert_trees_all_close(jacobians(mode, box), exact, rtol=1e-5, atol=1e-7)


def test_what_has_no_derivative_says_what_to_do():
    with pytest.raises(ValueError, match="gradient='finite_difference'"):
        jax.grad(jaxmc.black_box(math.sin))(1.0)
    with pytest.raises(ValueError, match="no second derivative"):
        jax.hessian(differenced(math.sin))(1.0)
    with pytest.raises(TypeError, match="complex argument"):
        jax.grad(differenced(abs))(1j)
    with pytest.raises(ValueError, match="None, 'finite_difference' or a function"):
        jaxmc.black_box(math.sin, gradient="central")
    with pytest.raises(Exception, match=r"with the shapes \[\(2,\)\]"):
        jax.block_until_ready(jax.grad(jaxmc.black_box(np.sum, np.sum))(np.ones(2)))
    box = jaxmc.black_box(math.sin)
    assert jax.grad(lambda t: t * box(jax.lax.stop_gradient(t)))(1.0) == np.float32(math.sin(1))


def test_only_a_gradient_function_makes_chains_default_to_hmc():
    boxes = [jaxmc.black_box(math.sin, x) for x in (None, "finite_difference", math.cos)]
    assert [holds_black_box(lambda box=box: box(1.0)) for box in boxes] == [True, True, False]


def wave(x, t):
    return np.cos(t * x)


def test_a_parameter_inside_the_box():
    slope = jaxmc.gradient(mean, 1)(differenced(wave, vectorized=True), 0.8)
    assert_estimates(slope, -0.8 * np.exp(-0.32), max_stderr=0.02)


def test_a_parameter_inside_a_box_with_no_gradient_gets_the_remedy():
    with pytest.raises(ValueError, match="gradient='finite_difference'"):
        jaxmc.gradient(mean, 1)(jaxmc.black_box(wave), 0.8)


@pytest.mark.slow
def test_a_new_box_finds_the_same_program_and_a_new_gradient_does_not():
    def slope(gradient):
        box = jaxmc.black_box(wave, gradient, vectorized=True)
        return jax.grad(lambda t: mean(box, t).value)(0.8)

    first = slope("finite_difference")
    with compilations() as seen:
        slope("finite_difference")
    assert not seen
    np.testing.assert_allclose(slope(lambda x, t: (None, -x * np.sin(t * x))), first, rtol=1e-4)
    np.testing.assert_allclose(slope(lambda x, t: (None, np.ones_like(x))), 1, rtol=1e-4)


@pytest.mark.slow
def test_a_parameter_in_a_closure_is_told_to_be_an_argument():
    def closed(t):
        return mean(lambda x, _: differenced(lambda x: np.cos(t * x))(x), 0.0).value

    with pytest.raises(TypeError, match=r"box\(x, theta\)"):
        jax.grad(closed)(0.8)


@pytest.mark.slow
def test_a_jump_in_the_box_is_refused_unless_the_score_or_a_comparison_outside_sees_it():
    step, density = differenced(np.greater, vectorized=True), stats.norm.pdf(0.5)
    with pytest.raises(jaxmc.MonteCarloError, match="NONFINITE_GRADIENT"):
        jaxmc.gradient(mean, 1)(step, 0.5).check()
    assert jax.jit(jaxmc.gradient(lambda t: mean(step, t)))(1e-4).status & Status.NONFINITE_GRADIENT
    assert_estimates(jaxmc.gradient(mean, 2)(step, 0.5, 0.0), density, max_stderr=0.02)
    margin = differenced(np.subtract, vectorized=True)
    assert_estimates(jaxmc.gradient(mean, 1)(lambda *x: margin(*x) > 0, 0.5), -density, 0.03)


@pytest.mark.slow
def test_a_parameter_of_a_rare_event():
    box = differenced(lambda x, t: t - np.hypot(*x.T), vectorized=True)

    def chance(t):
        p = dist.Normal(jnp.zeros(2), 1.0)
        return importance.probability(KEY, lambda x: box(x, t), p, num_samples=20_000)

    assert_estimates(jaxmc.gradient(chance)(4.0), -4 * np.exp(-8), max_stderr=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["finite_difference", lambda x, t: (t - x, x - t)])
def test_a_parameter_of_a_density(gradient):
    box = jaxmc.black_box(lambda x, t: -((x - t) ** 2) / 2, gradient, vectorized=True)

    def posterior_mean(t):
        return mcmc.expectation(KEY, lambda x: x, lambda x: box(x, t), 0.0)

    assert_estimates(jaxmc.gradient(posterior_mean)(2.0), 1.0, max_stderr=0.05)
