"""Parallel tempering."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.checks import check_count
from jaxmc._core.runtime import control
from jaxmc._core.trees import PyTree, as_float, is_traced, take
from jaxmc.mcmc._kernel import (
    Clock,
    Info,
    Kernel,
    State,
    Target,
    accept,
    check_kernel,
    count_chains,
)


class Ladder(NamedTuple):
    """What `ParallelTempering` carries. Its rungs run from the coldest to the hottest."""

    temperatures: Array  # [rungs]
    hot: PyTree  # the positions above the first rung, with leaves [rungs - 1, ..., chains]
    tunings: PyTree  # of the inner kernel, with leaves [rungs, ...]
    descending: Array  # [rungs, chains]: whether the last end that a replica touched was the top


class ParallelTempering(Kernel):
    """Run a kernel at a ladder of temperatures, and swap neighbours, to cross between modes.

    Each chain has a replica at each temperature T, which samples the density to the power 1/T.
    Even and odd pairs swap in turn, and warm-up spaces the ladder so that all pairs swap equally
    often (Syed, Bouchard-Côté, Deligiannidis and Doucet 2022). The inner kernel is tuned for each
    temperature apart.

    Args:
        kernel: Any kernel but another `ParallelTempering`.
        num_temperatures: The number of rungs, from T = 1 to `max_temperature`.
        max_temperature: It has to be near the depth of the deepest valley in the log density.
        temperatures: A ladder that rises from 1, to be kept in place of a tuned one.

    The info is the inner kernel's at T = 1, with "swap_acceptance" for each pair of neighbours,
    and "round_trip", which marks a replica's return from the hottest rung.

    >>> from jaxmc import mcmc
    >>> def two_modes(x):
    ...     return jnp.logaddexp(-((x + 10) ** 2) / 2, -((x - 10) ** 2) / 2 + jnp.log(4))
    >>> kernel = ParallelTempering(mcmc.RandomWalk())
    >>> chains = mcmc.sample(jax.random.key(0), two_modes, -10.0, kernel=kernel)
    >>> f"{jnp.mean(chains.draws > 0):.1f}"
    '0.8'
    """

    def __init__(
        self,
        kernel: Kernel,
        *,
        num_temperatures: int = 16,
        max_temperature: float = 1000.0,
        temperatures: ArrayLike | None = None,
    ) -> None:
        check_kernel("kernel", kernel)
        self.kernel, self.is_tuned = kernel, temperatures is None
        if temperatures is None:
            count = check_count("num_temperatures", num_temperatures, 2)
            temperatures = max_temperature ** np.linspace(0, 1, count)
        if not is_traced(temperatures):
            known = np.asarray(temperatures, float)
            rises = known.ndim == 1 and len(known) > 1 and np.all(np.diff(known) > 0)
            if not (rises and known[0] == 1 and known[-1] < np.inf):
                raise ValueError(f"the temperatures must rise from 1 and be finite, got {known}")
        self.temperatures = as_float(temperatures)

    def free_leaves(self, position: PyTree) -> PyTree:
        return self.kernel.free_leaves(position)

    def evaluate(self, target: Target, position: PyTree) -> State:
        return State(position)  # each rung evaluates for itself, after the swaps

    def init(self, target: Target, state: State) -> Ladder:
        whole = jax.eval_shape(target.constrain, state.position)
        is_block = len({jax.tree.structure(whole), jax.tree.structure(state.position)}) > 1
        if is_block or not target.is_plain:
            raise ValueError(
                "ParallelTempering must be the outermost kernel, as its replicas need a target "
                "that stays put: write ParallelTempering(Gibbs(...)), and do not anneal with it"
            )

        def init_rung(temperature: Array) -> PyTree:
            tempered = temper(target, 1 / temperature)
            return self.kernel.init(tempered, self.kernel.evaluate(tempered, state.position))

        count = len(self.temperatures)
        hot = jax.tree.map(lambda x: jnp.broadcast_to(x, (count - 1, *x.shape)), state.position)
        descending = jnp.zeros((count, count_chains(state.position)), bool)
        return Ladder(self.temperatures, hot, jax.vmap(init_rung)(self.temperatures), descending)

    def step(
        self, key: Array, target: Target, state: State, tuning: Ladder, clock: Clock
    ) -> tuple[State, Ladder, Info]:
        def move(key: Array, power: Array, position: PyTree, inner: PyTree) -> PyTree:
            tempered = temper(target, power)
            start = self.kernel.evaluate(tempered, position)
            end, inner, info = self.kernel.step(key, tempered, start, inner, clock)
            cached = end.log_density is not None
            return (
                end.position,
                end.log_density / power if cached else target(end.position),
                inner,
                info,
            )

        move_key, swap_key = jax.random.split(key)
        powers = 1 / tuning.temperatures
        positions = _all_rungs(state.position, tuning)
        keys = jax.random.split(move_key, len(powers))
        positions, log_density, tunings, info = jax.vmap(move)(
            keys, powers, positions, tuning.tunings
        )

        log_ratio = -jnp.diff(powers)[:, None] * jnp.diff(log_density, axis=0)
        swap = accept(swap_key, log_ratio, None, None)[1]
        turn = (jnp.arange(len(log_ratio)) + clock.step) % 2 == 0
        replicas = positions, tuning.descending
        positions, descending = _exchange(swap["accepted"] & turn[:, None], replicas)

        temperatures = tuning.temperatures
        if self.is_tuned:
            rates = swap["acceptance"]
            temperatures = clock.tune(lambda: _respace(temperatures, rates, clock), temperatures)
        info = take(info, 0) | {"swap_acceptance": swap["acceptance"], "round_trip": descending[0]}
        descending = descending.at[0].set(False).at[-1].set(True)
        ladder = Ladder(temperatures, take(positions, slice(1, None)), tunings, descending)
        return State(take(positions, 0)), ladder, info

    def _refit(self, tuning: Ladder, clock: Clock) -> Ladder:
        def refit(_: Array, inner: PyTree) -> PyTree:
            return self.kernel._refit(inner, clock)

        return tuning._replace(tunings=control.vmap(refit)(tuning.temperatures, tuning.tunings))

    def _review(
        self, key: Array, target: Target, position: PyTree, tuning: Ladder, clock: Clock
    ) -> Ladder:
        def review(temperature: Array, position: PyTree, inner: PyTree) -> PyTree:
            return self.kernel._review(key, temper(target, 1 / temperature), position, inner, clock)

        rungs = tuning.temperatures, _all_rungs(position, tuning), tuning.tunings
        return tuning._replace(tunings=jax.vmap(review)(*rungs))

    def _held(self, position: PyTree, tuning: Ladder) -> PyTree:
        # Where hot replicas try other values and none comes down, the one value is likely right.
        held = self.kernel._held(position, take(tuning.tunings, 0))
        return jax.tree.map(lambda own, x, hot: own | (hot[-1] != x), held, position, tuning.hot)


def _all_rungs(coldest: PyTree, ladder: Ladder) -> PyTree:
    return jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), coldest, ladder.hot)


def temper(target: Target, power: Array) -> Target:
    """The user's `target`, raised to a power."""
    return dataclasses.replace(target, log_density=lambda x: power * target(x), power=power)


def _exchange(swaps: Array, replicas: PyTree) -> PyTree:
    """Swap rungs i and i + 1 of every leaf [rungs, ..., chains] where `swaps[i]` holds."""
    up, down = jnp.pad(swaps, [(0, 1), (0, 0)]), jnp.pad(swaps, [(1, 0), (0, 0)])

    def exchange(leaf: Array) -> Array:
        from_above, from_below = (jnp.expand_dims(x, range(1, leaf.ndim - 1)) for x in (up, down))
        stayed = jnp.where(from_below, jnp.roll(leaf, 1, axis=0), leaf)
        return jnp.where(from_above, jnp.roll(leaf, -1, axis=0), stayed)

    return jax.tree.map(exchange, replicas)


def _respace(temperatures: Array, acceptance: Array, clock: Clock) -> Array:
    """Widen the gaps that swap often. The last quarter of warm-up is left to the inner kernel."""
    heights = jnp.log(temperatures)
    rate = 0.2 * jnp.maximum(1 - clock.fraction / 0.75, 0)
    shares = jax.nn.softmax(jnp.log(jnp.diff(heights)) + rate * acceptance.mean(-1))
    # The floor keeps rungs distinct where a pair never swaps, as across a first-order transition.
    shares = jnp.maximum(shares, 1e-3 / len(shares))
    inner = jnp.exp(heights[-1] * jnp.cumsum(shares / shares.sum())[:-1])
    return temperatures.at[1:-1].set(inner.astype(temperatures.dtype))
