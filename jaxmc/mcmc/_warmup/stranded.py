"""Restarts, early in the warm-up, the chains that are stranded where there is no mass."""

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.trees import pick, select
from jaxmc.mcmc._kernel import BLOCK, Clock, State

# Shares of the warm-up: late enough for a chain to have reached its mode, and early enough for
# the last metric to see none of its old draws.
_TIMES = (0.2, 0.38)
_MIN_WARMUP = 100


def rescue(state: State, clock: Clock, has_settled: Array | bool) -> tuple[State, Array]:
    """After a block, the state with stranded chains moved to the best one, and their number.

    A crowd that `has_settled` just now will not reach the usual times.
    """
    if state.gradient is None:
        return state, jnp.int32(0)
    blocks = (jnp.array(_TIMES) * clock.num_warmup).astype(jnp.int32) // BLOCK
    due = jnp.any(clock.step == BLOCK * blocks) & (clock.num_warmup >= _MIN_WARMUP)
    return lax.cond(due | has_settled, _restart, lambda state: (state, jnp.int32(0)), state)


def _restart(state: State) -> tuple[State, Array]:
    # A low mode can still hold most of the mass by being wide, which shows as small gradients.
    log_width = -jnp.log(jnp.abs(state.gradient) + jnp.finfo(state.gradient.dtype).tiny)
    best, best_log_width = pick((state, log_width), jnp.argmax(state.log_density))
    drop = best.log_density - state.log_density
    widening = jnp.sum(log_width - best_log_width, axis=0)
    # The margin covers the noise of one gradient, and widths that correlations hide.
    stranded = drop - jnp.fmax(widening, 0) > 20 + 3 * len(log_width)
    return select(stranded, best, state), stranded.sum(dtype=jnp.int32)
