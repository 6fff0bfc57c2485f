"""Slice sampling, one coordinate at a time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import check_count, check_positive
from jaxmc._core.trees import PyTree
from jaxmc.mcmc._continuous import ContinuousKernel, flatten
from jaxmc.mcmc._initialize.units import units_of
from jaxmc.mcmc._kernel import Clock, Info, State, Target

# Enough halvings to bring any sensible width down to the rounding of the position.
_MAX_SHRINKS = 200


class Slice(ContinuousKernel):
    """Slice sampling by stepping out and shrinking, on each coordinate in turn (Neal 2003).

    It needs no gradient and never rejects, which suits small blocks of a Gibbs sweep.

    Args:
        width: The width of the first interval. None tunes one for each coordinate in warm-up.
        max_steps: The interval grows to at most this many widths.

    >>> from jaxmc import mcmc
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -jnp.abs(x), 0.0, kernel=Slice())
    >>> f"{chains.draws.std():.1f}"
    '1.4'
    """

    def __init__(self, width: float | None = None, *, max_steps: int = 16) -> None:
        if width is not None and np.ndim(width):
            raise ValueError(f"width must be a scalar or None, got {width}")
        self.width = check_positive("width", width)
        self.max_steps = check_count("max_steps", max_steps)

    def init(self, target: Target, state: State) -> Array:
        units = units_of(target, state.position)[:, 0]
        return units if self.width is None else jnp.full_like(units, self.width)

    def step(
        self, key: Array, target: Target, state: State, tuning: Array, clock: Clock
    ) -> tuple[State, Array, Info]:
        start, unflatten = flatten(state.position)

        def update(carry: tuple[Array, Array], turn: PyTree) -> tuple[PyTree, Array]:
            (flat, log_density), (row, key, width) = carry, turn
            x, log_density, met_nan = self._move(
                key, lambda x: target(unflatten(flat.at[row].set(x))), flat[row], log_density, width
            )
            return (flat.at[row].set(x), log_density), met_nan

        stretch_key, sweep_key = jax.random.split(key)
        # Now and then a tuned width is far longer, so that a slice's other pieces are found.
        shares = 1 - jax.random.uniform(stretch_key, tuning.shape, tuning.dtype)
        stretched = tuning / shares if self.width is None else tuning
        turns = jnp.arange(len(start)), jax.random.split(sweep_key, len(start)), stretched
        (end, log_density), met_nan = lax.scan(update, (start, state.log_density), turns)

        def adapt() -> Array:
            # A typical move spans a fifth of its slice. Wide is cheap: shrinking is geometric.
            moves = jnp.abs(end - start)
            wanted = 10 * jnp.exp(jnp.mean(jnp.log(moves), axis=-1, where=moves > 0))
            return jnp.where(jnp.isfinite(wanted), tuning * (wanted / tuning) ** 0.3, tuning)

        widths = clock.tune(adapt, tuning) if self.width is None else tuning
        info = {"accepted": jnp.any(end != start, axis=0), "nan_density": met_nan.any(0)}
        return State(unflatten(end), log_density), widths, info

    def _move(
        self, key: Array, line: Callable[[Array], Array], x: Array, height: Array, width: Array
    ) -> tuple[Array, Array, Array]:
        """One coordinate's new value, its log density, and whether a NaN was met; all [chains]."""
        start_key, shrink_key = jax.random.split(key)
        depth, offset, share = jax.random.uniform(start_key, (3, *x.shape), x.dtype)
        depth = jnp.log1p(-depth)

        def extend(ends: Array, steps: Array) -> tuple[Array, Array]:
            inside = (steps > 0) & (jax.vmap(line)(ends) - height >= depth)
            outwards = jnp.stack([-width, width])[:, None]
            return jnp.where(inside, ends + outwards, ends), jnp.where(inside, steps - 1, 0)

        to_left = jnp.floor(share * self.max_steps)
        ends = x + width * jnp.stack([-offset, 1 - offset])
        steps = jnp.stack([to_left, self.max_steps - 1 - to_left])
        ends, _ = lax.while_loop(lambda c: jnp.any(c[1] > 0), lambda c: extend(*c), (ends, steps))

        def shrink(carry: PyTree) -> PyTree:
            count, open_, (left, right), (new, new_height, met_nan) = carry
            share = jax.random.uniform(jax.random.fold_in(shrink_key, count), x.shape, x.dtype)
            trial = left + share * (right - left)
            trial_height = line(trial)
            hit = open_ & (trial_height - height >= depth)
            ends = jnp.where(trial < x, trial, left), jnp.where(trial < x, right, trial)
            found = jnp.where(hit, trial, new), jnp.where(hit, trial_height, new_height)
            met_nan |= open_ & jnp.isnan(trial_height)
            open_ &= ~hit & (trial != x) & jnp.isfinite(trial)
            return count + 1, open_, ends, (*found, met_nan)

        nothing = jnp.zeros(x.shape, bool)
        carry = 0, ~nothing, tuple(ends), (x, height, nothing)
        return lax.while_loop(lambda c: (c[0] < _MAX_SHRINKS) & c[1].any(), shrink, carry)[-1]
