"""Restarts, early in the warm-up, the chains that are stranded where there is no mass.

The log mass of a mode is its mean log density plus its entropy. A chain is moved only if an upper
bound on that of its own mode lies far below a lower bound on that of another chain's. Scouts, whose
angles start anywhere, meet many wells with no mass: once they have settled, their lower bound is
set against the mean of the others'.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.compile import statistics
from jaxmc._core.runtime.control import only_if
from jaxmc._core.statistics.precision import spacing
from jaxmc._core.trees import PyTree, is_float, pick, select
from jaxmc.mcmc._continuous import flatten
from jaxmc.mcmc._kernel import Clock, State
from jaxmc.mcmc._warmup.schedule import may_judge_scouts
from jaxmc.mcmc._warmup.window import Window

_NEGLIGIBLE = 8.0  # nats; a run of the default length would not spend ten draws on such a region
# A direction that a chain has not crossed is taken to be this many times as wide as what the chain
# saw, or as the span of all chains, whichever is more.
_BEYOND_SEEN, _BEYOND_SPAN = 1000.0, 100.0
_ERRORS = 1.5  # standard errors that are added to the count of such directions


@runtime_checkable
class Restartable(Protocol):
    """A tuning with parts that belong to each chain, and go with it to its new place."""

    @property
    def window(self) -> Window | None:
        """The recent draws and their gradients, if it keeps them."""

    def after_restart(self, moved: Callable[[PyTree], PyTree]) -> PyTree:
        """Apply `moved` to those parts, whose leaves are [..., chains]."""


class Rescue(NamedTuple):
    state: State
    tuning: PyTree
    num_moved: Array
    mass: Array  # a bound on that of the heaviest region that was left, over that of the best


class _History(NamedTuple):
    """Each chain's recent draws. Leaves are [slots, ..., chains]."""

    draws: Array
    gradients: Array | None
    heights: Array
    is_recent: Array  # [slots]
    is_latest: Array  # the latter half of those

    @property
    def size(self) -> Array:
        return self.is_recent.sum(dtype=self.draws.dtype)

    def recent(self, x: Array) -> Array:
        return xp.where(xp.expand_dims(self.is_recent, tuple(range(1, x.ndim))), x, 0)

    def mean(self, x: Array) -> Array:
        return self.recent(x).sum(0) / self.size

    def log_rms(self, x: Array) -> Array:
        unit = xp.abs(self.recent(x)).max(0) + xp.finfo(x.dtype).tiny  # no square overflows in it
        return xp.log(unit) + xp.log(self.mean((x / unit) ** 2)) / 2


def can_rescue(state: State, tuning: PyTree) -> bool:
    return state.gradient is not None or isinstance(tuning, Restartable)


def rescue(state: State, tuning: PyTree, clock: Clock, is_due: Array, scouts: Any) -> Rescue:
    """If it `is_due`, move the chains whose region has next to no mass to the best one."""

    def look(before: Rescue) -> Rescue:
        # The chains of one mode differ by about 3 √dim, and need no closer look.
        dim = sum(x.size // x.shape[-1] for x in jax.tree.leaves(state.position) if is_float(x))
        is_uneven = xp.ptp(before.state.log_density) > _NEGLIGIBLE + 3 * dim**0.5
        is_uneven |= scouts.any() & may_judge_scouts(clock)
        return only_if(is_uneven, lambda x: _restart(x.state, x.tuning, clock, scouts), before)

    return only_if(is_due, look, Rescue(state, tuning, xp.int32(0), xp.float32(0)))


@statistics
def _restart(state: State, tuning: PyTree, clock: Clock, scouts: Array) -> Rescue:
    x, history = flatten(state.position)[0], _history(state, tuning, clock)
    least, most = _log_volumes(x, history)
    height = history.mean(history.heights)
    rise = xp.maximum(state.log_density - height, 0)  # a chain that climbs may gain as much again
    best = xp.nanargmax(height + least)
    log_mass = height + 2 * rise + most - pick(height + least, best)
    noise = xp.sqrt(len(x) / history.size)
    # Long waves die out by a power law, so a scout may gain several times its latest trend.
    trend = history._replace(is_recent=history.is_latest).mean(history.heights) - height
    own = height + least + 8 * xp.fmax(trend - noise, 0) - xp.mean(height + least, where=~scouts)
    log_mass = xp.where(scouts & may_judge_scouts(clock), xp.fmin(log_mass, own), log_mass)
    stranded = log_mass < -(_NEGLIGIBLE + 3 * noise)

    def moved(tree: PyTree) -> PyTree:
        return select(stranded, pick(tree, best), tree)

    if isinstance(tuning, Restartable):
        tuning = tuning.after_restart(moved)
    mass = xp.max(xp.where(stranded, xp.exp(log_mass), 0)).astype(xp.float32)
    return Rescue(moved(state), tuning, stranded.sum(dtype=xp.int32), mass)


def _history(state: State, tuning: PyTree, clock: Clock) -> _History:
    """Return the kernel's window of draws, or the latest draw if it keeps none."""
    window = tuning.window if isinstance(tuning, Restartable) else None
    if window and window.heights is not None:
        draws, gradients = window.values
        is_recent = window.weights(clock)[:, 0, 0] > 0
        is_latest = is_recent & (window.steps >= 0.7 * clock.step)
        return _History(draws, gradients, window.heights, is_recent, is_latest)
    gradients = None if state.gradient is None else state.gradient[None]
    x = flatten(state.position)[0]
    return _History(x[None], gradients, state.log_density[None], *[xp.ones(1, bool)] * 2)


def _log_volumes(x: Array, history: _History) -> tuple[Array, Array]:
    """Bound the entropy of each chain's mode from below and from above, up to one constant.

    Whatever the shape, it is at least that of a normal with the widths that the gradients show
    (Stam 1959), and at most that of one with the mode's own standard deviations. The draws show
    those only in the directions that the chain has crossed.
    """
    offsets = history.draws - history.mean(history.draws)
    finest = xp.log(spacing(x) + xp.finfo(x.dtype).tiny)
    spread, slope_width, uncrossed = history.log_rms(offsets), finest, xp.full(x.shape[1], len(x))
    if history.gradients is not None:
        slope_width = -history.log_rms(history.gradients)
        uncrossed = _count_uncrossed(offsets, history.gradients, history)
    # A wall has no gradient, so the lower bound heeds the spread too.
    least = xp.maximum(xp.minimum(spread, slope_width), finest)
    seen = xp.maximum(xp.maximum(spread, slope_width), finest)
    span = xp.log(_BEYOND_SPAN * xp.ptp(x, axis=1).max())
    unseen = xp.maximum(span - seen, xp.log(_BEYOND_SEEN)).mean(0)
    return least.sum(0), seen.sum(0) + uncrossed.astype(x.dtype) * unseen


def _count_uncrossed(offsets: Array, gradients: Array, history: _History) -> Array:
    """Bound the number of directions in which each chain has not been turned back.

    By the virial theorem, -(x - mean) · gradient averages 1 for each direction that a chain has
    crossed, however it lies. Along a ridge that the chain only creeps on, it averages 0.
    """
    dim, count = offsets.shape[1], history.size
    virial = -xp.sum(offsets * gradients, 1) * count / xp.maximum(count - 1, 1)
    crossed = history.mean(virial)
    stderr = xp.sqrt(history.mean((virial - crossed) ** 2) / count)
    return xp.fmin(xp.abs(dim - crossed) + _ERRORS * stderr, dim)
