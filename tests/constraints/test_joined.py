"""Many leaves under like constraints share one map."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc
from jaxmc import checkpoint, constraints, mcmc
from jaxmc.constraints._transform import Transform
from tests.helpers import assert_estimates

KEY = jax.random.key(0)
SHAPES = [(), (2,), (2, 3)]
# For the i-th leaf: its constraint, and the shape of the real array behind one member.
KINDS = {
    "positive": (lambda i: constraints.positive, ()),
    "less_than": (lambda i: constraints.less_than(i - 4.0), ()),
    "interval": (lambda i: constraints.interval(np.full(SHAPES[i % 3][-1:], -1.0 - i), 2.0), ()),
    "simplex": (lambda i: constraints.simplex, (3,)),
    "corr_cholesky": (lambda i: constraints.corr_cholesky, (3,)),
}


def mixed(count):
    """Make constraints of all kinds, interleaved, and a real array for each."""
    rng, sets, reals = np.random.default_rng(0), [], []
    for i in range(count):
        for make, member in KINDS.values():
            sets.append(make(i))
            reals.append(rng.normal(size=SHAPES[i % 3] + member).astype(np.float32))
    return sets, reals


def apart(sets, reals):
    points, logs = zip(*(c.constrain(z) for c, z in zip(sets, reals, strict=True)), strict=True)
    return list(points), sum(logs)


def test_joined_leaves_map_as_they_do_apart():
    sets, reals = mixed(8)

    @jax.jit
    def both():
        points, log_jacobian = apart(sets, reals)
        free, held = (Transform(sets, points, [x] * len(sets)) for x in (True, False))
        fitted = free.fitted(None, points).with_bounds(sets, points)
        back = fitted.constrain(fitted.unconstrain(points))[0]
        outside = held.constrain([-points[0], *points[1:]])[1]
        found = free.constrain(reals), free.unconstrain(points), back, held.constrain(points)
        return found, ((points, log_jacobian), reals, points, (points, 0.0)), outside

    found, expected, outside = both()
    chex.assert_trees_all_close(found, expected, rtol=1e-5, atol=1e-5)
    assert outside == -np.inf


def test_only_slices_and_reshapes_grow_with_the_leaves():
    def arithmetic(count):
        sets, reals = mixed(count)
        points = jax.eval_shape(lambda: apart(sets, reals)[0])

        def use(points):
            transform = Transform(sets, points, [True] * len(sets)).fitted(None, points)
            z = transform.unconstrain(points)
            return transform.constrain(z), transform.is_rounded(z), transform.scalars(z)

        operations = re.findall(r"stablehlo\.(\w+)", jax.jit(use).lower(points).as_text())
        moves = {"slice", "reshape", "concatenate", "broadcast_in_dim", "constant", "convert"}
        return sum(name not in moves for name in operations)

    assert arithmetic(16) == arithmetic(8)


def exponentials(x):
    return -sum(x)


@pytest.mark.slow
def test_the_derivative_in_the_bound_of_one_among_many_leaves():
    def means(low):
        sets = [constraints.greater_than(x) for x in (0.0, low, *range(-6, 0))]
        start = [jnp.float32(2)] * 8
        return mcmc.expectation(KEY, lambda x: x[:2], exponentials, start, constraints=sets)

    assert_estimates(jaxmc.gradient(means)(0.5), [0.0, 1.0], 0.05)


@pytest.mark.filterwarnings("ignore::jaxmc.MonteCarloWarning")  # the run is short
def test_joined_leaves_are_stored_and_resumed(tmp_path):
    start = {str(i): 1.0 for i in range(8)}
    options = {"kernel": mcmc.RandomWalk(), "constraints": constraints.positive, "num_draws": 8}

    def density(x):
        return exponentials(x.values())

    state = mcmc.sample(KEY, density, start, **options).state
    checkpoint.save(tmp_path / "state", state)
    ours, loaded = (mcmc.resume(x, density) for x in (state, checkpoint.load(tmp_path / "state")))
    chex.assert_trees_all_equal(ours.draws, loaded.draws)
    assert all((x > 0).all() for x in loaded.draws.values())
