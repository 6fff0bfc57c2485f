"""The rough scale of each coordinate, so that nothing has to assume that it is near 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.densities import FLOOR
from jaxmc._core.runtime import control
from jaxmc._core.statistics.precision import spacing
from jaxmc._core.trees import PyTree, is_float
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import Target

# A probe overshoots by at most this factor. Far beyond its mass, a model's solver may never end.
_FACTOR = 4.0
_MAX_PROBES = 62  # reach the ends of float32
_MAX_GROUPS = 256  # of neighbouring coordinates in a leaf, which share a unit
_AT_ONCE = 16  # groups, so that the probes take the memory of the default number of chains
# Warm-up makes up for a factor of this size at no cost, and one probe cannot tell a narrow peak
# from a cliff beside a wide one.
_ORDINARY = 256.0


def rounded_units(lengths: Array) -> Array:
    """`lengths`, but 1 for those that are ordinary or say nothing."""
    is_far = (lengths > _ORDINARY) | (lengths < 1 / _ORDINARY)
    return xp.where(is_far & (lengths > 0) & (lengths < xp.inf), lengths, 1)


def units_of(target: Target, position: PyTree) -> Array:
    """The unit of each float of `position`, [dim, 1]: the target's, or else the chains' spread."""
    if target.units is not None:
        return flatten(target.units)[0]
    x = flatten(position)[0]
    gaps = xp.abs(x - x.mean(-1, keepdims=True))
    return rounded_units(xp.exp(xp.log(gaps).mean(-1, keepdims=True, where=gaps > 0)))


class _Probe(NamedTuple):
    probes: Array
    length: Array  # [groups], as are the others
    direction: Array  # 1 while the length grows, -1 while it shrinks, and 0 once it is found
    is_sure: Array  # whether more than rounding at a cliff ended its growth
    is_sloped: Array


def find_units(
    levels: Callable[[PyTree], Array], point: PyTree, free: PyTree
) -> tuple[Array, Array, Array]:
    """How far each float of `point` [..., 1] can move before the density changes, [dim, 1].

    Also whether the density slopes there, below `FLOOR`, which a stand-in for -inf does not;
    and the evaluations made. `levels` is the log density of any number of points.
    """
    groups = _groups(point, free)
    count = int(groups.max()) + 1
    lanes = min(count, _AT_ONCE)
    x, unflatten = flatten(jax.tree.map(lambda x: xp.repeat(x, 2 * lanes + 1, -1), point))
    x = x[:, :1]
    signs = np.where(np.cos(2.4 * np.arange(len(x))) < 0, -1, 1)[:, None]  # in no pattern

    def search(chosen: Array) -> tuple[Array, Array, Array]:
        members = ((chosen == groups[:, None]) * signs).astype(x.dtype)

        def probe(old: _Probe) -> _Probe:
            step = members * old.length
            found = levels(unflatten(x + xp.hstack([step, -step, xp.zeros_like(x)])))
            home, sides = found[-1], found[:-1].reshape(2, lanes)
            is_inside = xp.isfinite(sides) & ((sides > FLOOR) | (home <= FLOOR))
            change = xp.max(xp.abs(sides - home), 0, where=is_inside, initial=-xp.inf)
            # Far down a cliff, changes are judged against its height.
            noticed = xp.maximum(2, 1e-5 * xp.abs(home))
            is_short = (change >= 0) & (change < noticed)
            is_long = (change < 0) | (change > xp.maximum(32, xp.abs(home)))
            wanted = xp.where(xp.isfinite(home), is_short.astype(int) - is_long, 0)
            direction = xp.where((old.probes == 0) | (wanted == old.direction), wanted, 0)
            rises = is_inside & (sides > home)
            is_sure = (old.direction <= 0) | (noticed < 1e3) | rises.any(0)
            return _Probe(
                old.probes + 1,
                (old.length * _FACTOR**direction).astype(x.dtype),
                direction,
                xp.where((old.direction != 0) | (old.probes == 0), is_sure, old.is_sure),
                old.is_sloped | xp.any(rises & (sides <= FLOOR)),
            )

        def goes_on(state: _Probe) -> Array:
            return (state.probes == 0) | (state.direction.any() & (state.probes < _MAX_PROBES))

        no = xp.zeros(lanes, bool)
        first = _Probe(xp.int32(0), xp.ones(lanes, x.dtype), no.astype(int), no, no[0])
        end = control.while_loop(goes_on, probe, first)
        return (
            xp.where(end.is_sure & (end.direction == 0), end.length, 1),
            end.is_sloped,
            end.probes,
        )

    # The last batch is filled up with repeats.
    batches = np.minimum(np.arange(-(-count // lanes) * lanes), count - 1).reshape(-1, lanes)
    rows = xp.asarray(batches)
    lengths, is_sloped, probes = (
        control.map_rows(search, rows) if count > lanes else search(rows[0])
    )
    lengths = xp.where(groups >= 0, lengths.ravel()[groups], 1)[:, None]
    units = rounded_units(xp.maximum(lengths, 4 * spacing(x)))
    return units, is_sloped.any(), probes.sum(dtype="int32") * (2 * lanes + 1)


def _groups(point: PyTree, free: PyTree) -> np.ndarray:
    """The number of each float's group, or -1 if it is not free."""
    pairs = zip(jax.tree.leaves(point), jax.tree.leaves(free), strict=True)
    groups, count = [], 0
    for leaf, moves in ((leaf, moves) for leaf, moves in pairs if is_float(leaf)):
        own = min(leaf.size, _MAX_GROUPS) * moves
        groups.append(
            count + np.arange(leaf.size) * own // leaf.size if moves else [-1] * leaf.size
        )
        count += own
    return np.concatenate(groups).astype(np.int32)
