"""Finds jumps from a function's values alone, whatever operations it is made of.

A segment between two points is cut into pieces. The piece over which the function changes most
unlike a cubic is cut again, and so on. A change that is left at the end, with next to none on
either side of it, is a jump. Around a pole or on a steep slope the sides change as much.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxmc._core.jaxpr.equations import (
    holds_bits,
    is_continuous,
    is_risky,
    is_solver,
    offsets,
)
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.jaxpr.interpreter import bind, descend, interpreted
from jaxmc._core.jaxpr.structure import CONTROL_FLOW, operation
from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, is_float, ravel, take

_PIECES = 8
_LEVELS = 6  # to 4e-6 of a segment, which float32 still resolves
# A jump counts from this share of the function's range on a segment. Rounding, and an adaptive
# solver that takes one more step, leave smaller ones.
_LEAST_SHARE = 3e-3
_ISOLATION = 4  # of a jump over the changes beside it; a pole of order 1/3 reaches 2
_WALL = 1e30  # stands for infinity in a log density, so that differences stay finite
_UNDERFLOW = -80.0  # the log of a float32 that is about to become -inf by rounding alone
_TRIAL_SEGMENTS = 128  # a jump near 1 is crossed by some thirty of them
_OTHER_KEYS = 16  # that must all miss a jump, for it to be one on the noise
_TRIAL_REACH = 30.0  # further out, rounding makes steps in many a smooth function


class _Crossings(NamedTuple):
    gaps: Array  # [segments, outputs]: the size of the jump that was found, or 0
    sides: PyTree  # [segments, 2, ...]: a point on each side of it


def jumps_between(fn: Callable[[PyTree], PyTree], points: PyTree) -> Array:
    """Whether `fn` jumps between one of the first half of `points` and its like in the second."""
    return _search(fn, points).gaps.any()


def _search(fn: Callable[[PyTree], PyTree], points: PyTree) -> _Crossings:
    ends = jax.tree.map(lambda x: jnp.stack(jnp.split(x, 2), 1), points)
    point = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), points)
    batch = max(1, chunk_size(footprint(fn, point)) // _PIECES)
    batch = min(1 << batch.bit_length() - 1, len(jax.tree.leaves(ends)[0]))  # leaves no remainder
    first, last, sides = lax.map(functools.partial(_narrow, fn), ends, batch_size=batch)

    changes = jnp.abs(jnp.diff(last, axis=1))
    middle = _PIECES // 2
    gaps, beside = changes[:, middle], jnp.delete(changes, middle, axis=1).sum(1)
    spans = jnp.nan_to_num(jnp.nanmax(first, 1) - jnp.nanmin(first, 1))
    typical = jnp.median(jnp.where(spans < _WALL / 2, spans, 0), 0)
    rounding = 64 * jnp.finfo(last.dtype).eps * jnp.abs(last[:, middle])
    least = jnp.maximum(_LEAST_SHARE * jnp.maximum(spans, typical), rounding)
    underflows = (gaps > _WALL / 2) & (last.max(1) < _UNDERFLOW)
    counts = (gaps > least) & (gaps > _ISOLATION * beside) & ~underflows
    return _Crossings(jnp.where(counts, gaps, 0), sides)


def _values(fn: Callable[[PyTree], PyTree], points: PyTree) -> Array:
    def one(x: PyTree) -> Array:
        leaves = jax.tree.leaves(fn(x))
        return ravel([(y.real, y.imag) if jnp.iscomplexobj(y) else y for y in leaves])

    values = jax.vmap(one)(points)
    return jnp.where(values < jnp.inf, jnp.maximum(values, -_WALL), jnp.nan)


def _narrow(fn: Callable[[PyTree], PyTree], ends: PyTree) -> tuple[Array, Array, PyTree]:
    """The values across the segment `ends`, those around its least smooth place, and its sides."""
    grid = jnp.arange(_PIECES + 1.0)

    def points(t: Array) -> PyTree:
        def between(pair: Array) -> Array:
            if not is_float(pair):
                return jnp.broadcast_to(pair[0], t.shape + pair.shape[1:])
            share = jnp.expand_dims(jnp.clip(t, 0, 1), range(1, pair.ndim)).astype(pair.dtype)
            return pair[0] + share * (pair[1] - pair[0])

        return jax.tree.map(between, ends)

    def cut(start: Array, level: Array) -> tuple[Array, tuple[Array, Array]]:
        # The last round steps back, so that the place found is in the middle of the middle piece.
        step = float(_PIECES) ** -jnp.where(level < _LEVELS, level + 1, _LEVELS - 1)
        t = start + step * jnp.where(level < _LEVELS, grid, grid - (_PIECES + 1) / 2)
        values = _values(fn, points(t))
        changes = jnp.nan_to_num(jnp.diff(values, axis=0))
        unit = jnp.abs(changes).max(0) + 1e-4 * jnp.nan_to_num(jnp.abs(values)).max(0)
        shares = changes / jnp.where(unit > 0, unit, 1)
        misfit = jnp.abs(jnp.sum(_misfits()[:, :, None] * shares, 1)).max(1)
        return t[jnp.argmax(misfit)], (values, t)

    values, t = lax.scan(cut, jnp.zeros(()), jnp.arange(_LEVELS + 1))[1]
    return values[0], values[-1], points(t[-1, _PIECES // 2 : _PIECES // 2 + 2])


@functools.cache
def _misfits() -> np.ndarray:
    """From the changes over the pieces to their studentised residuals about a parabola."""
    basis = np.vander(np.arange(_PIECES), 3)
    residuals = np.eye(_PIECES) - basis @ np.linalg.pinv(basis)
    return residuals / np.sqrt(np.diag(residuals))[:, None]


class Trial:
    """Searches `fn(point, *parameters)` while a derivative is traced, so that a warning can follow.

    No value is known then. The points are made up, with both signs and sizes from 0.1 to 30 or
    near a larger number in `fn`. So is each traced array: positive, sorted, and if square,
    symmetric with a heavy diagonal, as scales, tables and covariances have to be. Nothing runs
    until an answer is asked for.
    """

    def __init__(self, fn: Partial, jaxpr: Any, point: PyTree, *parameters: Array) -> None:
        self._shapes = jax.tree.map(_shape_of, (fn, point, parameters))
        self._jaxpr = jaxpr

    def jumps(self) -> bool:
        """Whether a jump was found."""
        return bool(self._found.gaps.any())

    def moves(self, index: int) -> bool:
        """Whether a jump was found that is gone from its place once this parameter has changed."""
        if not self.jumps():
            return False
        fn, _, parameters = self._inputs
        changed = list(parameters)
        factors = np.random.default_rng(1).uniform(1.05, 1.15, changed[index].shape)
        changed[index] = (changed[index] * factors).astype(changed[index].dtype)

        def gaps(fn: Partial, parameters: list[Array], sides: PyTree) -> Array:
            values = jax.vmap(functools.partial(_values, _defused(fn, parameters)))(sides)
            return jnp.abs(values[:, 1] - values[:, 0])

        left = _run(gaps, fn, changed, self._found.sides)
        return bool(np.any((self._found.gaps > 0) & ~(left > self._found.gaps / 10)))

    @functools.cached_property
    def _inputs(self) -> tuple[Partial, PyTree, tuple[np.ndarray, ...]]:
        generator = np.random.default_rng(0)
        sizes = np.geomspace(0.1, _TRIAL_REACH, _TRIAL_SEGMENTS)
        if large := [x for x in offsets(self._jaxpr) if _TRIAL_REACH / 4 < x < _WALL]:
            sizes[::3] = 2 * generator.choice(large, len(sizes[::3]))
        sizes = np.tile(sizes, 2)
        is_positive = np.arange(len(sizes)) % 2 == 0

        def points(like: Any) -> Any:
            if holds_bits(like):
                return _made_up_keys(like, len(sizes))
            x = generator.normal(size=(*like.shape, len(sizes)))
            values = np.where(is_positive, abs(x), x) * sizes if is_float(like) else x > 0
            return np.moveaxis(values, -1, 0).astype(like.dtype)

        def array(like: Any) -> Any:
            if jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
                return _run(lambda: jnp.zeros(like.shape, like.dtype))
            x = generator.uniform(1, 2, like.shape)
            if like.ndim == 1 and is_float(like):
                x = np.cumsum(x) / x.size**0.5
            elif like.ndim > 1 and like.shape[-1] == like.shape[-2]:
                x = (x + x.swapaxes(-1, -2)) / (4 * like.shape[-1]) + np.eye(like.shape[-1])
            return np.asarray(x).astype(like.dtype)

        fn, point, parameters = self._shapes
        return jax.tree.map(array, fn), jax.tree.map(points, point), jax.tree.map(array, parameters)

    @functools.cached_property
    def _found(self) -> _Crossings:
        def search(fn: Partial, points: PyTree, parameters: list[Array]) -> _Crossings:
            return _search(_defused(fn, parameters), points)

        return _run(search, *self._inputs)


class NoiseTrial(Trial):
    """Searches for jumps between the noise of the point's keys and the parameters.

    Noise cannot be moved, so each segment keeps its point, and scales the parameters. A jump that
    other keys meet at the same place is one in the parameters alone, and does not count.
    """

    def jumps(self) -> bool:
        """Whether any parameter moves a jump."""
        return self._moves_any

    def moves(self, index: int) -> bool:
        """Whether this parameter does."""
        return self.jumps() and self._search(np.arange(len(self._shapes[2])) == index)

    @functools.cached_property
    def _moves_any(self) -> bool:
        return self._search(np.ones(len(self._shapes[2]), bool))

    def _search(self, is_scaled: np.ndarray) -> bool:
        sizes = np.tile(np.geomspace(0.03, 3, _TRIAL_SEGMENTS), 2)
        scales = np.random.default_rng(2).normal(size=len(sizes)) * sizes
        scales[::2] = abs(scales[::2])
        return bool(_run(_crosses_noise, *self._inputs, is_scaled, scales))


def _crosses_noise(
    fn: Partial, points: PyTree, parameters: list[Array], is_scaled: Array, scales: Array
) -> Array:
    def scaled(at: tuple[PyTree, Array]) -> PyTree:
        factors = jnp.where(is_scaled, at[1], 1)
        moved = [x * factors[i].astype(x.dtype) for i, x in enumerate(parameters)]
        return _defused(fn, moved)(at[0])

    half = jnp.arange(len(scales)) % _TRIAL_SEGMENTS
    gaps, (held, sides) = _search(scaled, (take(points, half), scales))

    def gaps_with_other_keys(shift: Array) -> Array:
        rolled = (half[:_TRIAL_SEGMENTS] + shift) % _TRIAL_SEGMENTS
        others = jax.tree.map(lambda x: x if is_float(x) else x[rolled], held)
        values = jax.vmap(functools.partial(_values, scaled))((others, sides))
        return jnp.abs(values[:, 1] - values[:, 0])

    left = lax.map(gaps_with_other_keys, jnp.arange(1, _OTHER_KEYS + 1))
    return jnp.any((gaps > 0) & jnp.all(left <= gaps / 10, 0))


def _made_up_keys(like: Any, count: int) -> Any:
    """Make `count` arrays of keys, or of raw bits, of this type."""

    def make() -> Array:
        key, shape = jax.random.key(0), (count, *like.shape)
        if not jnp.issubdtype(like.dtype, jax.dtypes.prng_key):
            return jax.random.bits(key, shape, like.dtype)
        blank = jnp.zeros(shape, like.dtype)
        words = jax.random.bits(key, jax.random.key_data(blank).shape, jnp.uint32)
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(blank))

    return _run(make)


def _defused(fn: Partial, parameters: list[Array]) -> Callable[[PyTree], PyTree]:
    """`fn` of the point, with a smooth positive function in the place of each risky operation."""

    def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
        if not is_risky(equation):
            return bind(equation, inputs)
        if operation(equation) in CONTROL_FLOW - {"while"} and not is_solver(equation):
            return descend(rule, equation, inputs, marks)
        floats = [x for x, v in zip(inputs, equation.invars, strict=True) if is_continuous(v)]
        # From near 0 to 7, as the made-up arrays are. A solver's own state holds infinities.
        total = sum(jnp.mean(jnp.nan_to_num(jnp.tanh(jnp.real(x)))) for x in floats)
        level = jnp.exp(2 * jnp.sin(total))
        return [
            jnp.full(v.aval.shape, level, v.aval.dtype)
            if is_continuous(v)
            else jnp.zeros(v.aval.shape, v.aval.dtype)
            for v in equation.outvars
        ]

    return interpreted(rule, lambda x: fn(x, *parameters))


def _shape_of(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        jnp.shape(x), x.dtype if hasattr(x, "dtype") else jnp.result_type(x)
    )


@lenient()
def _run(fn: Callable[..., PyTree], *args: PyTree) -> Any:
    """`fn(*args)` in NumPy arrays, at once, even in the middle of a trace."""
    return jax.device_get(jax.jit(fn).lower(*args).compile()(*args))
