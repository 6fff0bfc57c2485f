"""One sweep of the chains: local moves, and then a jump to a fresh draw of the proposal.

Both leave the tempered density invariant (Samsonov et al. 2022, Ex²MCMC). The jumps level the
modes' shares, and the local moves reach the mass that the proposal misses.
"""

from typing import NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.random import keys
from jaxmc._core.runtime import control
from jaxmc._core.trees import matmul, select
from jaxmc.distributions._math.noise import normal
from jaxmc.importance._proposal.mixture import AXES, COMPONENTS, Blend
from jaxmc.importance._proposal.reductions import log_total
from jaxmc.importance._search.landscape import Landscape, cleaned

FRESH = 8  # draws of the proposal for each chain
_LEAPFROGS = 4
_MAX_MOVES = 6
_SOFTNESS = 0.3  # the power of the components' odds, so that a move may cross between them
_FARTHEST = 1e6  # in z


class Chains(NamedTuple):
    z: Array  # [dimension, chains]
    ratio: Array  # of the density over the unit normal, as a log
    step_size: Array


class Points(NamedTuple):
    z: Array  # [dimension, n]
    ratio: Array
    log_proposal: Array  # over the unit normal too
    log_axes: Array  # the log densities of the fitted parts
    log_components: Array  # [components, n]


class Sweep(NamedTuple):
    points: Points  # `FRESH` rows of draws, and then a row of the chains
    step_size: Array
    met_nan: Array
    evaluations: Array


def sweep(
    key: Array, land: Landscape, blend: Blend, power: Array, chains: Chains, reliance: Array
) -> Sweep:
    """Move the chains, the further the greater the `reliance` on them, and draw afresh."""
    (draw_key, move_key), count = keys.split(key), len(chains.ratio)

    def move(index: Array, state: tuple[Points, Array]) -> tuple[Points, Array]:
        return _move(keys.fold_in(move_key, index), land, blend, power, *state)

    num_moves = xp.clip(100 * reliance - 17, 1, _MAX_MOVES).astype(xp.int32)
    start = _weigh(blend, chains.z, chains.ratio), chains.step_size
    moved, step_size = control.fori_loop(0, num_moves, move, start)

    # A tail of an axis may overflow. So far out a draw has no weight, but it needs a density.
    z = xp.clip(blend.draw(draw_key, FRESH * count), -_FARTHEST, _FARTHEST)
    raw = land.raw_ratios(z)
    points = jax.tree.map(lambda *x: xp.concatenate(x, -1), _weigh(blend, z, cleaned(raw)), moved)
    # The proposal's tails reach so far out that a sound density may overflow.
    met_nan = xp.any(~(raw < xp.inf) & (xp.abs(z).max(0) < xp.abs(chains.z).max() + 1))
    each = land.cost(count) * (_LEAPFROGS + 1 if land.has_gradient else 1)
    return Sweep(points, step_size, met_nan, land.cost(FRESH * count) + num_moves * each)


def jump(key: Array, swept: Sweep) -> Chains:
    """Let each chain choose by weight among its own place and its fresh draws, at a power of 1."""
    points = swept.points
    log_weights = (points.ratio - points.log_proposal).reshape(FRESH + 1, -1)
    count = log_weights.shape[1]
    rows = choose(log_weights, keys.uniform(key, (count,), log_weights.dtype))
    chosen = rows * count + xp.arange(count)
    return Chains(points.z[:, chosen], points.ratio[chosen], swept.step_size)


def choose(log_weights: Array, uniforms: Array) -> Array:
    """Pick a row of `log_weights` [rows, n] by weight, for each of `uniforms` [..., n]."""
    weights = xp.exp(log_weights - xp.max(log_weights, 0))
    ends = xp.cumsum(weights, 0)
    ends = ends.reshape(len(ends), *[1] * (uniforms.ndim - 1), -1)
    rows = xp.sum(uniforms * ends[-1] >= ends[:-1], 0).astype(xp.int32)
    # Rounding in the running sum must not pick a row of weight zero.
    return xp.where(weights[rows, xp.arange(rows.shape[-1])] > 0, rows, xp.argmax(log_weights, 0))


def _weigh(blend: Blend, z: Array, ratio: Array) -> Points:
    found = blend.densities(z)
    return Points(z, ratio, found.log_ratio, found.parts[AXES], found.parts[COMPONENTS])


def _log_odds(blend: Blend, points: Points) -> Array:
    logs = _SOFTNESS * (points.log_components + xp.log(blend.shares[COMPONENTS:, None]))
    return logs - log_total(logs)


def _move(
    key: Array, land: Landscape, blend: Blend, power: Array, old: Points, step_size: Array
) -> tuple[Points, Array]:
    """Take a step of HMC, or of a random walk, in the metric of a component near each chain.

    The component is part of the state, so its odds at both ends enter the acceptance.
    """
    uniform_key, momentum_key = keys.split(key)
    (dimension, count), dtype = old.z.shape, old.z.dtype
    to_pick, to_jitter, to_accept = keys.uniform(uniform_key, (3, count), dtype)
    odds, each = _log_odds(blend, old), xp.arange(count)
    chosen = choose(odds, to_pick)
    roots = blend.components.roots[chosen] * (step_size * 4 ** (to_jitter - 0.7))[:, None, None]
    momentum = normal(momentum_key, (count, dimension, 1), dtype)

    def kick(z: Array) -> tuple[Array, Array]:
        ratio, slope = land.slopes(z)
        return ratio, matmul(roots.mT, (power * slope - z).T[:, :, None])

    def leap(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z = state[0] + (index > 0) * matmul(roots, state[1])[:, :, 0].T
        ratio, force = kick(z)
        return z, state[1] + xp.where(index % _LEAPFROGS == 0, 0.5, 1) * force, ratio

    if land.has_gradient:
        z, last, ratio = control.fori_loop(0, _LEAPFROGS + 1, leap, (old.z, momentum, old.ratio))
    else:
        z = old.z + matmul(roots, momentum)[:, :, 0].T
        last, ratio = momentum, land.ratios(z)
    new = _weigh(blend, z, ratio)
    gain = power * (new.ratio - old.ratio) + xp.sum((old.z - z) * (old.z + z), 0) / 2
    gain += xp.sum(momentum**2 - last**2, (1, 2)) / 2
    accepts = xp.log(to_accept) < gain + (_log_odds(blend, new) - odds)[chosen, each]
    rate = xp.mean(xp.log(to_accept) < gain).astype(dtype)
    step_size *= xp.exp(2 * (rate - (0.65 if land.has_gradient else 0.3)))
    return select(accepts, new, old), xp.clip(step_size, 1e-4, 1.5)
