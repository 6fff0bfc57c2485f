"""A mixture of small normalising flows in standard space, each of which bends one ellipse.

A flow is autoregressive (Papamakarios et al. 2017): a network reads the earlier coordinates, and
gives the next its place, width, tails and skew (Jones and Pewsey 2009). So it follows a thin curved
sheet, while the mixture divides channels and peaks, which one flow would have to tear apart.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.runtime.compile import phase
from jaxmc._core.trees import matmul, take
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._proposal.components import (
    TAIL,
    Components,
    radial_log_density,
    stretch_radius,
)
from jaxmc.importance._proposal.reductions import log_total

MAX_DIMENSION = 40
GROUP, CAPACITY = 8, 40  # flows: those that are trained together, and all
_HIDDEN = 48  # units of a layer, at least
_REACH = 4.0  # of the inputs, so that a network does not extrapolate
_AT_ONCE = 2048  # draws in one call of a bare driver's programs
_BLOCK = 32  # draws of one flow that are made together
_FARTHEST = 12.0  # in the asinh of a coordinate; the density is 0 in floats long before

Networks = tuple[Array, ...]  # [..., outputs, inputs + 1] for each layer


class Flow(NamedTuple):
    loc: Array  # [flows, dimension]
    root: Array  # [flows, dimension, dimension]
    whitener: Array  # its inverse
    log_volume: Array
    networks: Networks
    weights: Array  # [flows]
    num_used: Array  # they come first; a multiple of `GROUP`

    @staticmethod
    def around(key: Array, ellipses: Components, weights: Array) -> "Flow":
        """Start as the heaviest `ellipses`. Some come again, to fill at least two groups."""
        dimension, places = ellipses.loc.shape[1], xp.arange(CAPACITY)
        distinct = xp.clip(xp.sum(weights > 0, dtype=xp.int32), 1, CAPACITY)
        chosen = xp.argsort(-weights)[places % distinct]
        ellipses, count = take(ellipses, chosen), xp.maximum(-(-distinct // GROUP), 2) * GROUP
        # Every other flow takes the axes backwards, since a sheet may be a graph one way only.
        orders = np.stack([np.eye(dimension), np.eye(dimension)[::-1]] * (CAPACITY // 2))
        order = xp.asarray(orders, weights.dtype)
        lower = xp.qr(matmul(order, ellipses.roots).mT)[1].mT
        root = matmul(order, lower)
        networks = [
            normal(keys.fold_in(key, i), (CAPACITY, *mask.shape), weights.dtype)
            * (gain / np.sqrt(mask.sum(1, keepdims=True))).astype(weights.dtype)
            for i, (mask, gain) in enumerate(zip(_masks(dimension), (1, 1, 0), strict=True))
        ]
        copies = (count - places % distinct - 1) // distinct + 1
        weights = xp.where(places < count, weights[chosen] / copies.astype(weights.dtype), 0)
        geometry = ellipses.loc, root, xp.inv(root), xp.slogdet(root)[1]
        return Flow(*geometry, tuple(networks), weights / weights.sum(), count)

    @staticmethod
    def unused(dimension: int, dtype: jax.typing.DTypeLike) -> "Flow":
        """Hold the place of a flow in a traced program."""
        unit = xp.tile(xp.eye(dimension, dtype=dtype), (CAPACITY, 1, 1))
        networks = tuple(xp.zeros((CAPACITY, *x.shape), dtype) for x in _masks(dimension))
        none = 0 * unit[:, 0, 0]
        return Flow(0 * unit[:, 0], unit, unit, none, networks, none, xp.int32(0))

    @property
    def each(self) -> "Flow":
        """Give all leaves the flows on their first axis."""
        return self._replace(num_used=xp.full(CAPACITY, self.num_used))

    @property
    def shares(self) -> Array:
        """Divide the draws, so that no small peak starves."""
        evened = self.weights**0.5
        return 0.7 * self.weights + 0.3 * evened / xp.maximum(evened.sum(), 1)

    def transform(self, selector: Array, noise: Array) -> Array:
        """Draws [dimension, n] from a uniform `selector` [n] and normal `noise`."""
        return control.in_blocks(partial(_transform, self), xp.vstack([selector, noise]), _AT_ONCE)

    def each_log_density(self, z: Array) -> tuple[Array, Array]:
        """[flows, n], without the normal's constant; and the noise's squared radius."""
        return control.in_blocks(partial(_each_log_density, self), z, _AT_ONCE)

    def mixed(self, each: tuple[Array, Array], slope: float) -> tuple[Array, Array]:
        """Sum `each_log_density`: as fitted, and as drawn from noise inflated by this `slope`."""
        logs, squares = each
        drawn = logs + slope * squares + xp.log(self.shares)[:, None]
        return log_total(logs + xp.log(self.weights)[:, None]), log_total(drawn)

    def own_log_density(self, z: Array) -> tuple[Array, Array]:
        """As `each_log_density`, for flows [...] that have their own `z` [..., dimension, n]."""
        y = matmul(self.whitener, z - self.loc[..., None])
        dimension = y.shape[-2]
        first, second, last = _masked(self.networks, dimension)
        hidden = _rectified(_affine(first, _bounded(y, _REACH)))
        hidden += _rectified(_affine(second, hidden))
        shift, log_scale, log_power, skew = _read(_affine(last, _last_inputs(hidden, y)), dimension)
        t = xp.clip((y - shift) * xp.exp(-log_scale), -1e15, 1e15)
        root, sign = xp.sqrt(1 + t**2), xp.where(t < 0, -1, 1)
        angle = xp.exp(log_power) * sign * xp.log(sign * t + root) - skew  # a faster asinh
        u, slope = _sinh_cosh(xp.clip(angle, -_FARTHEST, _FARTHEST))
        log_slope = xp.log(slope / root) + log_power - log_scale
        radial, squares = radial_log_density(xp.sum(u**2, -2), _tail(dimension, y), dimension)
        return radial + log_slope.sum(-2) - self.log_volume[..., None], squares


@phase
def _transform(flow: Flow, numbers: Array) -> Array:
    selector, noise, dimension = numbers[0], numbers[1:], len(numbers) - 1
    ends = xp.cumsum(flow.shares)
    owners = xp.minimum(xp.sum(selector * ends[-1] >= ends[:, None], 0), flow.num_used - 1)
    slots, hosts = _sort_into_blocks(owners.astype(xp.int32))
    tailed = stretch_radius(noise, _tail(dimension, noise))
    blocks = xp.zeros((len(hosts) * _BLOCK, dimension), noise.dtype).at[slots].set(tailed.T)
    u = xp.arcsinh(blocks.reshape(len(hosts), _BLOCK, dimension).mT)
    networks = _masked(flow.networks, dimension)

    def add(index: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Compute one more coordinate, and the hidden units that only it and later ones read."""

        def layer(depth: int, x: Array) -> Array:
            rows = networks[depth].reshape(CAPACITY, dimension, -1, x.shape[1] + 1)
            return _affine(rows[:, index][hosts], x)

        def put(old: Array, new: Array) -> Array:
            return jax.lax.dynamic_update_slice_in_dim(old, new, index * new.shape[1], 1)

        y, first, second = state
        new = _rectified(layer(0, _bounded(y, _REACH)))
        first = put(first, new)
        second = put(second, new + _rectified(layer(1, first)))
        shift, log_scale, log_power, skew = _read(layer(2, _last_inputs(second, y)), 1)
        angle = xp.clip((u[:, index, None] + skew) * xp.exp(-log_power), -_FARTHEST, _FARTHEST)
        return put(y, shift + xp.exp(log_scale) * _sinh_cosh(angle)[0]), first, second

    hidden = xp.zeros((len(hosts), networks[0].shape[1], _BLOCK), u.dtype)
    y = jax.lax.fori_loop(0, dimension, add, (xp.zeros_like(u), hidden, hidden))[0]
    z = flow.loc[hosts, :, None] + matmul(flow.root[hosts], y)
    return z.mT.reshape(-1, dimension)[slots].T


@phase
def _each_log_density(flow: Flow, z: Array) -> tuple[Array, Array]:
    none = 0 * z[0] - xp.inf, 0 * z[0]

    def one(index: Array) -> tuple[Array, Array]:
        own = take(flow.each, index)
        return control.when_any(index < flow.num_used, lambda: own.own_log_density(z), none)

    return control.map_rows(one, xp.arange(CAPACITY))


def _tail(dimension: int, like: Array) -> Array:
    return xp.asarray(TAIL / math.sqrt(dimension), like.dtype)


def _sinh_cosh(x: Array) -> tuple[Array, Array]:
    up = xp.exp(x) / 2
    return up - 0.25 / up, up + 0.25 / up


def _bounded(x: Array, bound: float) -> Array:
    return x * jax.lax.rsqrt(1 + (x / bound) ** 2)


def _rectified(x: Array) -> Array:
    return x * (1 + _bounded(x, 1)) / 2


def _masks(dimension: int) -> list[np.ndarray]:
    """Let the units of a coordinate read only the earlier ones (Germain et al. 2015)."""
    inputs = np.arange(dimension)
    hidden, last = (np.repeat(inputs, x)[:, None] for x in (-(-_HIDDEN // dimension), 4))
    links = hidden > inputs, hidden >= hidden.T, np.hstack([last >= hidden.T, last > inputs])
    return [np.pad(x, ((0, 0), (0, 1)), constant_values=True) for x in links]


def _masked(networks: Networks, dimension: int) -> list[Array]:
    return [xp.where(mask, x, 0) for mask, x in zip(_masks(dimension), networks, strict=True)]


def _affine(weights: Array, x: Array) -> Array:
    return matmul(weights[..., :-1], x) + weights[..., -1:]


def _last_inputs(hidden: Array, y: Array) -> Array:
    return xp.concatenate([hidden, _bounded(y, _REACH)], -2)


def _read(outputs: Array, count: int) -> tuple[Array, Array, Array, Array]:
    """Give the shift, log scale, log power and skew [..., count, n] of `count` coordinates."""
    rows = outputs.reshape(*outputs.shape[:-2], count, 4, -1)
    shift, log_scale, log_power, skew = xp.unstack(rows, axis=-2)
    return shift, _bounded(log_scale, 6), _bounded(log_power, 1), _bounded(skew, 1.5)


def _sort_into_blocks(owners: Array) -> tuple[Array, Array]:
    """Give each draw a slot, so that a block of slots has one flow. Also give the blocks' flows."""
    order, counts = xp.argsort(owners), xp.zeros(CAPACITY, owners.dtype).at[owners].add(1)
    padding = -counts % _BLOCK
    ranks = xp.zeros_like(owners).at[order].set(xp.arange(len(owners), dtype=owners.dtype))
    slots = ranks + (xp.cumsum(padding) - padding)[owners]
    hosts = xp.zeros(len(owners) // _BLOCK + CAPACITY, owners.dtype)
    return slots, hosts.at[slots // _BLOCK].set(owners)
