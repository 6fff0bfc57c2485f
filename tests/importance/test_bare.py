"""A bare call compiles only what holds the user's function, and agrees with a jitted one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxmc import distributions as dist
from jaxmc import importance
from jaxmc.importance._estimate import average
from jaxmc.importance._fitting import stages
from jaxmc.importance._fitting.polish import loss_and_gradient
from jaxmc.importance._proposal.mixture import Blend
from tests.helpers import assert_estimates, compilations

KEY, OTHER_KEY = jax.random.key(0), jax.random.key(1)
UNIT, WIDE = dist.Normal(np.zeros(2), 1.0), dist.Normal(np.zeros(2), 2.0)
ONE, TWO = jnp.asarray(1.0), jnp.asarray(2.0)


def integral(key, a):
    def f(x):
        return jnp.exp(-a * jnp.sum(x**2))

    return importance.integrate(key, f, np.zeros(2), 9.0, num_samples=20_000)


def event(key, a):
    return importance.probability(key, lambda x: 2 + a - x[0], UNIT, num_samples=20_000)


def fitted_mean(key, a):
    return importance.expectation(key, lambda x: jnp.exp(a * x[0]), UNIT, num_samples=20_000)


def weighted_mean(key, a):
    return importance.expectation(key, lambda x: jnp.cos(a * x[0]), UNIT, WIDE, num_samples=20_000)


EXACT = {
    integral: np.pi / 4,
    event: norm.sf(3),
    fitted_mean: np.exp(0.5),
    weighted_mean: np.exp(-0.5),
}


@pytest.mark.parametrize("call", EXACT)
def test_a_first_call_compiles_few_programs_and_a_second_none(call):
    with compilations() as first:
        estimate = call(KEY, ONE)
    with compilations() as second:
        call(OTHER_KEY, TWO)
    assert_estimates(estimate, EXACT[call], 0.02 * EXACT[call])
    assert len(first) <= 8, first
    assert not second


@pytest.mark.parametrize(
    "call",
    [
        integral,
        weighted_mean,
        *(pytest.param(x, marks=pytest.mark.slow) for x in (event, fitted_mean)),
    ],
)
def test_bare_and_jitted_calls_agree(call):
    bare, jitted = call(KEY, ONE), jax.jit(call)(KEY, ONE)
    assert jax.tree.structure(bare) == jax.tree.structure(jitted)
    assert list(map(jax.typeof, jax.tree.leaves(bare))) == list(
        map(jax.typeof, jax.tree.leaves(jitted))
    )
    assert (bare.status, bare.num_evaluations) == (jitted.status, jitted.num_evaluations)
    # A fit amplifies rounding. Without one, the two share all their draws.
    errors = 0.01 if call is weighted_mean else 4
    assert abs(bare.value - jitted.value) <= errors * np.hypot(bare.stderr, jitted.stderr)


@pytest.mark.heavy
def test_large_work_is_compiled_once(monkeypatch):
    for module in stages, average:
        monkeypatch.setattr(module, "MAX_HOST_WORK", 0)
    with compilations() as first:
        assert_estimates(event(KEY, ONE), EXACT[event], 0.01 * EXACT[event])
    with compilations() as second:
        event(OTHER_KEY, TWO)
    assert "_stage" in str(first) and "_estimate" in str(first)
    assert not second


def test_a_fit_compiles_only_the_function_and_the_target():
    with compilations() as seen:
        fit = importance.fit_proposal(KEY, lambda x: x[0] > 3, UNIT)
    assert fit.ok and fit.history[-1] < 2
    assert len(seen) <= 5, seen


@pytest.mark.parametrize("rank", [3, 1])
def test_the_written_gradient_of_the_polish_is_that_of_its_loss(rank):
    rng = np.random.default_rng(0)
    with jax.enable_x64():

        @jax.jit
        def both(basis, free, batch):
            blend = Blend.initial(3, 2, rank, jnp.float64)
            blend = blend._replace(components=blend.components._replace(basis=basis))
            return jax.grad(loss_and_gradient, 1, has_aux=True)(blend, free, batch)

        basis = np.linalg.qr(rng.normal(size=(2, 3, rank)))[0]
        batch = np.vstack([rng.uniform(size=(2, 50)), rng.normal(size=(4, 50))])
        exact, written = both(basis, rng.normal(size=(2, 2 * rank + 2)) / 5, batch)
    np.testing.assert_allclose(written, exact, atol=1e-10)
