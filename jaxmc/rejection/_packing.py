"""Moves the accepted proposals of a batch into a buffer, at a cost that follows their number.

A prefix sum and a scatter over the whole batch would cost more than the proposals themselves. The
flags are packed into words instead, and each pass moves one proposal for every word.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.runtime.control import repeat
from jaxmc._core.trees import PyTree

WORD = 32


def pack(buffer: PyTree, filled: Array, proposals: PyTree, accepted: Array) -> tuple[PyTree, Array]:
    """Write the `accepted` [batch] proposals from slot `filled` on, while there is room.

    Returns the buffer and the number accepted.
    """
    num_slots, num_words = len(jax.tree.leaves(buffer)[0]), len(accepted) // WORD
    # Bit b of word w stands for proposal b * num_words + w. Any fixed order will do.
    flags = accepted.reshape(WORD, num_words).astype(jnp.uint32)
    words = jnp.sum(flags << jnp.arange(WORD, dtype=jnp.uint32)[:, None], 0, dtype=jnp.uint32)
    counts = lax.population_count(words).astype(jnp.int32)
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    first_slots = filled + ends - counts

    def move(turn: Array, state: tuple[Array, PyTree], _: Array) -> tuple[Array, PyTree]:
        words, buffer = state
        rest = words & (words - 1)
        lowest_bit = lax.population_count((words ^ rest) - 1).astype(jnp.int32) % WORD
        sources = lowest_bit * num_words + jnp.arange(num_words)
        targets = jnp.where(words > 0, first_slots + turn, num_slots)

        def write(old: Array, new: Array) -> Array:
            return old.at[targets].set(new[sources], mode="drop", wrap_negative_indices=False)

        return rest, jax.tree.map(write, buffer, proposals)

    return repeat(move, (words, buffer), counts.max(), WORD)[1], ends[-1]
