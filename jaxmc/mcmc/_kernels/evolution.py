"""Metropolis with steps that are differences of earlier draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxmc._core.arrays import xp
from jaxmc._core.trees import select
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._initialize.units import units_of
from jaxmc.mcmc._kernel import Clock, Info, State, Target, accept_by
from jaxmc.mcmc._noise import step_noise
from jaxmc.mcmc._warmup.schedule import SEARCH_END, SHAPE_END
from jaxmc.mcmc._warmup.step_size import StepSize
from jaxmc.mcmc._warmup.window import ENOUGH_DRAWS

_LEAPS = 0.05  # the share of whole differences, which cross between modes
_JIGGLES = 0.05  # and of steps along the axes, so that the chains cannot be caught in a subspace
_SMALLEST_JIGGLE = 1e-3  # of a coordinate's spread
_DRAWS_PER_DIMENSION = 20  # at least, in the archive


class Archive(NamedTuple):
    step_size: StepSize
    draws: Array  # [dim, slots, chains]

    @property
    def window(self) -> None:
        return None

    def after_restart(self, moved: Callable[[Array], Array]) -> "Archive":
        return Archive(self.step_size.after_restart(moved), moved(self.draws))


class DifferentialEvolution(ContinuousKernel):
    """Steps along differences of other chains' draws (ter Braak and Vrugt 2008).

    It needs no gradient, tunes itself, and is blind to linear correlations. The draws come from an
    archive that is frozen after the warm-up, so the chains stay independent and may be few. It is
    the default for a density that holds a `black_box`, and its default warm-up is 1000 steps.

    >>> from jaxmc import mcmc
    >>> kernel = DifferentialEvolution()
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=kernel)
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    _num_warmup, _is_flat = 1000, True

    def init(self, target: Target, state: State) -> Archive:
        x = flatten(state.position)[0]
        dim, chains = x.shape
        slots = -(-max(ENOUGH_DRAWS, _DRAWS_PER_DIMENSION * dim) // chains)
        noise = np.random.default_rng(0).normal(size=(dim, slots, chains)).astype(x.dtype)
        draws = x[:, None] + units_of(target, state.position)[..., None] * noise
        return Archive(StepSize.start(2.38 / (2 * dim) ** 0.5, x[0]), draws.astype(x.dtype))

    def step(
        self, key: Array, target: Target, state: State, tuning: Archive, clock: Clock
    ) -> tuple[State, Archive, Info]:
        x, unflatten = flatten(state.position)
        normals, uniforms = step_noise(key, x, 7)
        (kind, size, accept), places = uniforms[:3], uniforms[3:].reshape(2, 2, -1)
        first, second = (_pick(tuning.draws, age, chain, clock) for age, chain in places)
        shared = tuning.step_size.shared * tuning.step_size.factors(clock)
        is_leap, is_jiggle = kind < _LEAPS, kind > 1 - _JIGGLES
        factor = xp.where(is_leap, 1, shared * xp.exp(0.2 * ndtri(size)))
        factor = xp.where(is_jiggle, shared * _SMALLEST_JIGGLE**size * normals, factor)
        proposed = self.evaluate(target, unflatten(x + factor * (first - second)))
        state, info = accept_by(accept, proposed.log_density - state.log_density, proposed, state)
        if not clock.is_frozen:
            best = 0.234 + 0.206 / len(x)  # as for `RandomWalk`
            surplus = xp.where(is_leap | is_jiggle, 0, info["acceptance"] - best).astype(x.dtype)
            tuning = _adapt(tuning, flatten(state.position)[0], surplus, clock)
        return state, tuning, info


def _pick(draws: Array, age: Array, chain: Array, clock: Clock) -> Array:
    """A draw for each chain. While the chains still close in, recent ones have the right shape."""
    _, slots, chains = draws.shape
    is_searching = clock.in_warmup & (clock.fraction < SEARCH_END)
    back = xp.where(is_searching, age**4, age) * slots
    slot = (_newest(clock, slots) - back.astype(xp.int32)) % slots
    return draws[:, slot, (chain * chains).astype(xp.int32)]


def _newest(clock: Clock, slots: int) -> Array:
    """The slot that was written last, before wrapping. They go round about four times in all."""
    return clock.step // xp.maximum(clock.num_warmup // (4 * slots), 1)


def _adapt(old: Archive, x: Array, surplus: Array, clock: Clock) -> Archive:
    slots = old.draws.shape[1]
    slot = _newest(clock._replace(step=clock.step + 1), slots) % slots
    is_open = clock.in_warmup & (clock.fraction < SHAPE_END)
    new = select(is_open, x, old.draws[:, slot])
    draws = jax.lax.dynamic_update_index_in_dim(old.draws, new, slot, 1)
    return Archive(clock.tune(lambda: old.step_size.update(surplus, clock), old.step_size), draws)
