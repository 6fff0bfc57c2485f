"""Loops that Python unrolled are rolled back, and compute the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmc._core.jaxpr.rolling import rolled
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import walk

X = np.random.default_rng(0).normal(size=100).astype(np.float32)


def barrier(x):
    level, is_alive = 0.0, True
    for i in range(len(x)):
        level += x[i] * (1 + i / 100)
        is_alive &= level < 20
    return is_alive, level


def second_order(x):
    path = [x[0], x[1]]
    for i in range(2, len(x)):
        path.append(jnp.where(path[-1] > 0, 0.5, -0.3) * path[-1] + 0.2 * path[-2] + x[i])
    return path[50], path[-1]


def with_keys(x):
    key, total = jax.random.key(0), x[0]
    for _ in range(100):
        key, own = jax.random.split(key)
        total = jnp.maximum(total + jax.random.normal(own), 0)
    return total


@pytest.mark.parametrize(
    "fn", [barrier, second_order, with_keys, lambda x: jax.lax.map(jax.jit(barrier), x[None])]
)
def test_a_loop_is_rolled(fn):
    staged = stage(fn, X)
    short = stage(rolled(staged, lambda _: True), X)
    assert 5 * len(list(walk(short.jaxpr))) < len(list(walk(staged.jaxpr)))
    np.testing.assert_allclose(jax.jit(short.fn)(X), fn(jnp.asarray(X)), rtol=1e-4)


def test_turns_that_look_alike_but_read_from_elsewhere_are_left():
    def scattered(x):
        path = [x]
        for i in range(60):
            path.append(path[-1] + path[i // 2])
        return path[-1]

    assert rolled(stage(scattered, X), lambda _: True) is None
