"""On the host, `xp`, the control flow and the keys give what JAX gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxmc._core.arrays import on_host, xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.chunks import largest_on_host
from jaxmc._core.runtime.compile import at_points, driver, phase, statistics
from tests.helpers import compilations


def counted_up(x):
    total = x
    total += 1
    return x, total


def spd(x):
    return xp.matmul(x, x.T) + xp.eye(3, dtype=x.dtype)


def key(x):
    return keys.key_of(xp.arange(2, dtype=np.uint32) + 7)


EXPRESSIONS = {
    "promotion": lambda x: (x * xp.arange(4), x * xp.where(x > 0, 1.0, 2.0), (x > 0) * 2, x**4),
    "integers": lambda x: (xp.int32(7) / 2, xp.sqrt(xp.int32(4)), -xp.int32(7) // 2, (x > 0).sum()),
    "casts": lambda x: (xp.log(x) * 1e30).astype(np.int32) // 1000,
    "in place": counted_up,
    "indices": lambda x: (x[xp.int32(9)], x[:, xp.arange(6)], x.at[7].set(1), x.at[1, 1:].add(2)),
    "joins": lambda x: (xp.append(x, 1), xp.vstack([x, xp.arange(4)]), xp.clip(x, 0, 1)),
    "moments": lambda x: (x.mean(1, where=x > 9), x.std(0, ddof=1), xp.nanmean(xp.log(x), 0)),
    "extremes": lambda x: (xp.nanmax(xp.log(x), 0), xp.top_k(x, 2), xp.cummax(x, 1)),
    "logs": lambda x: (xp.logsumexp(x, axis=1, where=x > 0), xp.softmax(x, where=x > 0)),
    "special": lambda x: (xp.erf(x), xp.rsqrt(x), xp.ndtri(x), xp.reduce_precision(x, 8, 7)),
    "log1p": lambda x: xp.log(xp.log1p(xp.tile(xp.append(x**8, xp.array([0, xp.inf, 1e-20])), 99))),
    "gathers": lambda x: xp.take_along_axis(x, xp.array([[1, 7]]), 1, mode="clip"),
    "parity": lambda x: xp.xor_reduce((99 * x).astype(np.int32), axis=0),
    "factors": lambda x: (xp.cho_solve((xp.cholesky(spd(x)), True), x), xp.eigh(spd(x))[0]),
    "triangles": lambda x: xp.solve_triangular(spd(x), x, lower=True, trans="T"),
    "singular": lambda x: xp.isnan(xp.cholesky(-spd(x))),
    "updates": lambda x: [xp.dynamic_update_index_in_dim(x, -x[0], i, 0) for i in (1, -1, 5)],
    "spectra": lambda x: (xp.irfft(xp.rfft(x, 8) ** 2, 8), xp.vecdot(x, x + 1)),
    "threads": lambda x: control.map_in_parallel(lambda row: xp.log(row) * xp.ones(4), x),
    "scan": lambda x: control.scan(lambda total, row: (total + row, total.sum()), x[0], x),
    "loops": lambda x: control.while_loop(lambda y: y.max() < 9, lambda y: 2 * y, x),
    "vmap": lambda x: control.vmap(lambda a, b: (a * b).sum())(x, x + 1),
    "bits": lambda x: keys.bits(keys.fold_in(keys.split(key(x), 3)[2], 5), (2, 3), np.uint32),
    "uniforms": lambda x: keys.uniform(key(x), (5,), xp.result_type(float)),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_host_agrees_with_jax(name, precision):
    x = np.random.default_rng(0).normal(size=(3, 4)).astype(np.float32)
    run = driver(EXPRESSIONS[name])
    for host, traced in zip(*map(jax.tree.leaves, (run(x), jax.jit(run)(x))), strict=True):
        assert (host.dtype, host.shape) == (traced.dtype, traced.shape)
        np.testing.assert_allclose(host, traced, rtol=1e-5 * (host.dtype.kind == "f"), atol=1e-6)


@phase
def total(f, x):
    return jax.vmap(f)(x).sum()


@driver
def until_large(f, g, x):
    x = control.while_loop(lambda x: total(f, x) < 100, lambda x: 2 * x, x)
    return control.cond(x[0] < 0, lambda: at_points(g, x), lambda: x)


def test_a_bare_driver_compiles_only_the_phases_that_it_reaches_and_sees_new_values():
    def run(scale):
        data = np.full(2, scale)
        return until_large(lambda x: x * data.sum() + (x * data)[0], jnp.sin, np.ones(2))[0]

    with compilations() as programs:
        assert np.asarray(until_large(jnp.square, jnp.sin, np.ones(2)))[0] == 8
    assert len(programs) == 1
    assert [run(1.0), run(10.0)] == [32, 2]


def test_a_changed_function_recompiles_only_its_own_phases():
    until_large(jnp.square, jnp.sin, np.ones(3))
    with compilations() as programs:
        until_large(Partial(jnp.square), jnp.cos, np.ones(3) * 2)
    assert not programs


@statistics
def is_on_host(x):
    return on_host()


def test_statistics_of_large_arrays_are_compiled():
    run = driver(lambda x: is_on_host(x))
    assert run(np.ones(largest_on_host())) and not run(np.ones(largest_on_host() + 1))


def test_float64_finds_its_neighbours_without_reading_bits():
    powers, rng = 2.0 ** np.arange(-960, 1024, 7), np.random.default_rng(0)
    sizes = [powers, np.nextafter(powers, 0), powers * rng.uniform(1, 2, len(powers))]
    x = np.concatenate([*sizes, [np.finfo(float).max, np.inf, np.nan]])
    x = np.append(x, -x)
    toward = np.stack([x, *(np.full_like(x, end) for end in (-np.inf, 0, np.inf))])
    with jax.enable_x64(), np.errstate(over="ignore"):
        traced = jax.jit(xp.nextafter).trace(x, toward)
        assert "next_after" not in traced.lower(lowering_platforms=("tpu",)).as_text()
        np.testing.assert_array_equal(jax.jit(xp.nextafter)(x, toward), np.nextafter(x, toward))
