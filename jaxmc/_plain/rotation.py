"""Turns Gaussian inputs so that the first Sobol coordinates, the most even, matter the most.

The directions are those along which f changes most: its active subspace (Constantine 2015; Liu and
Owen 2023). The draws of one scramble pay for finding them, and for a trial against no rotation.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.autodiff.boundary.function import Followed
from jaxmc._core.autodiff.staging import has_derivative
from jaxmc._core.hardware.control import materialize, when
from jaxmc._core.moments import accumulate
from jaxmc._core.trees import matmul, ravel
from jaxmc._plain.designs import Design, Layout
from jaxmc._sobol import MAX_DIMENSION
from jaxmc.distributions import _protocol as protocol
from jaxmc.distributions._noise import normal

_RANK = 32  # later Sobol coordinates are hardly more even than independent ones
_MIN_PILOT = 512  # which leaves 16 points to each scramble of the trial
_STOPPING_PILOT = 4096  # at most, in a run that may need far less than its budget
_PARTS, _TRIALS = (
    32,
    14,
)  # of the pilot: a scramble each for both candidates, and the rest gradients
# Of the variances, rotated over plain. Chance moves that ratio by a factor of 2.6 once in ten.
_MAX_TYPICAL, _MAX_WORST = 0.5, 4
# The first direction is drawn wider, and weighted back. Else its outermost point would make most of
# the error, and skew it more than an error bar from a few scrambles can bear. The scrambles differ
# in it, so that they do not all have a step between the same two points.
_WIDER = 1.2, 1.3


class Rotation(NamedTuple):
    directions: Array  # [size, rank], orthonormal
    is_used: Array

    @property
    def dimension(self) -> int:
        """Of the Sobol points: those along the directions, and then a whole draw for the rest."""
        size, rank = self.directions.shape
        return size + rank if rank < size else size

    def turn(self, z: Array) -> tuple[Array, Array]:
        """Normals [n, scrambles, size] and their log weights, from unit ones of `dimension`."""
        size, rank = self.directions.shape
        widths = np.linspace(*_WIDER, z.shape[1])
        along, rest = (
            z[..., :rank] * np.where(np.arange(rank) == 0, widths[:, None], 1),
            z[..., rank:],
        )
        log_weights = z[..., 0] ** 2 * ((1 - widths**2) / 2) + np.log(widths)
        if rank == size:
            return matmul(along, self.directions.T), log_weights
        return rest + matmul(along - matmul(rest, self.directions), self.directions.T), log_weights

    def place(self, z: Array) -> tuple[Array, Array]:
        plain = z[..., : len(self.directions)], jnp.zeros_like(z[..., 0])
        return when(self.is_used, lambda: self.turn(z), plain)


def pilot_size(f: Followed, p: Any, design: Design, layout: Layout) -> int:
    """The evaluations to set aside; 0 if no rotation is tried."""
    size, each = protocol.standard_size(p) or 0, layout.total // layout.groups
    has_slope = f.found.is_safe and (not f.found.is_flat or _steps(f))
    fits = 0 < size <= MAX_DIMENSION - _RANK and each >= _MIN_PILOT
    if not (design.qmc and fits and has_slope and protocol.is_gaussian(p)):
        return 0
    if not has_derivative(jax.grad(lambda z: ravel(_quantities(f, p, z)).sum()), jnp.zeros(size)):
        return 0
    return min(each, _STOPPING_PILOT) if design.may_stop else each


def find_rotation(key: Array, f: Followed, p: Any, design: Design, pilot: int) -> Rotation:
    gradient_key, trial_key = jax.random.split(key)
    size, part = protocol.standard_size(p) or 0, pilot // _PARTS
    quantities = functools.partial(_quantities, f, p)
    count = pilot - 2 * _TRIALS * part
    directions = _active(gradient_key, quantities, size, count, design.chunk)
    rotation, layout = (
        Rotation(directions, jnp.bool(True)),
        design.table(pilot - count, 2 * _TRIALS),
    )

    def both(z: Array) -> tuple[Array, Array]:
        turned, log_weights = rotation.turn(z[:, :_TRIALS])
        return jnp.hstack([turned, z[:, _TRIALS:, :size]]), jnp.pad(
            log_weights, [(0, 0), (0, _TRIALS)]
        )

    points = design.points(trial_key, rotation.dimension, layout, both)

    def chunk(_: None, index: Array) -> tuple[None, Array, Array]:
        z, log_weights = points(index)
        values = jax.vmap(lambda z: quantities(z)[0])(materialize(z))
        values = values.reshape(layout.rows, layout.groups, -1).swapaxes(1, 2)
        return None, values, jnp.reshape(log_weights, (layout.rows, layout.groups))

    moments = accumulate(chunk, None, layout.chunks, layout.total)[1]
    scaled = moments.sums.wd / moments.sums.w / moments.unit[:, None]  # NaN if it never varied
    ratios = jnp.divide(*(x.var(1) for x in jnp.split(scaled, 2, 1)))
    is_better = jnp.nanmean(jnp.log(ratios)) < np.log(_MAX_TYPICAL)
    return Rotation(directions, is_better & ~jnp.any(ratios > _MAX_WORST))


def _quantities(f: Followed, p: Any, z: Array) -> list[Array]:
    x = protocol.from_standard(p, z)
    return [ravel(f.plain(x)), *(steps.margins(f.inputs, x) for steps in _steps(f))]


def _steps(f: Followed) -> list[Any]:
    """Across a step f has no slope to show, but what it compares has."""
    return [surfaces for surfaces in f.surfaces if surfaces.order == 1]


def _active(
    key: Array, quantities: Callable[[Array], list[Array]], size: int, count: int, chunk: int
) -> Array:
    """The leading directions of E[g gᵀ], from its product with a basis (Halko et al. 2011)."""
    batch, dtype = min(1 << max(chunk, 32).bit_length() - 1, count), jnp.result_type(float)
    random = np.random.default_rng(0).normal(size=(size, min(size, _RANK)))
    basis = jnp.asarray(np.linalg.qr(random)[0], dtype)

    def weights(key: Array, x: Array) -> Array:
        """Random signs keep the quantities [batch, n] apart. Each kind counts alike."""
        spread = jnp.abs(x - x.mean(0)).mean(0) * x.shape[1] ** 0.5
        return jax.random.rademacher(key, x.shape, x.dtype) * jnp.where(spread > 0, 1 / spread, 0)

    def add(total: Array, key: Array) -> tuple[Array, None]:
        keys = iter(jax.random.split(key, 3))
        z = materialize(normal(next(keys), (batch, size), dtype))
        values, pull = jax.vjp(jax.vmap(quantities), z)
        (g,) = pull([weights(next(keys), x) for x in values])
        g = jnp.where(jnp.isfinite(g), g, 0)
        return total + matmul(g.T, matmul(g, basis)), None

    total = lax.scan(add, jnp.zeros(basis.shape, dtype), jax.random.split(key, count // batch))[0]
    return jnp.linalg.svd(jnp.where(jnp.isfinite(total), total, 0), full_matrices=False)[0]
