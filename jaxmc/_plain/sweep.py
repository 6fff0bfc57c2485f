"""Further draws of a plain expectation, which only its derivatives make."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.runtime.chunks import chunk_size
from jaxmc._core.runtime.control import bounded_while, materialize
from jaxmc._core.trees import PyTree
from jaxmc._plain.designs import Layout

_WIDER = 4  # than a chunk of values; such arrays are passed over less often
_MOST_STORED = 2**25  # numbers, for a backward pass


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweep:
    """As many draws as the value took, in the same groups."""

    words: Array  # of its key, which JAX would take as reused when a derivative reads it again
    taken: Array | None  # the value's draws, if it may stop early
    layout: Layout = dataclasses.field(metadata={"static": True})
    mesh: Mesh | None = dataclasses.field(metadata={"static": True})
    impl: Any = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(key: Array, layout: Layout, taken: Array | int, mesh: Mesh | None) -> "Sweep":
        spent = None if isinstance(taken, int) else taken
        return Sweep(jax.random.key_data(key), spent, layout, mesh, jax.random.key_impl(key))

    def for_term(self, stream: int, numbers_each: int, pieces: int = 1) -> "Sweep":
        """Take another `stream` of draws, in chunks that are so many `pieces` of the value's."""
        (total, groups, rows, _), devices = self.layout, self.mesh.size if self.mesh else 1
        rows = min(-(-rows // (pieces * devices)), -(-_WIDER * chunk_size(numbers_each) // groups))
        layout = Layout(total, groups, rows * devices, -(-total // (rows * devices * groups)))
        words = jax.random.key_data(self.key(stream))
        return dataclasses.replace(self, words=words, layout=layout)

    def thinned(self, factor: int) -> "Sweep":
        """Take one draw for every `factor`."""
        total, groups, rows, chunks = self.layout
        layout = Layout(-(-total // factor), groups, -(-rows // factor), chunks)
        taken = None if self.taken is None else -(-self.taken // factor)
        return dataclasses.replace(self, layout=layout, taken=taken)

    @property
    def size(self) -> int:
        """The draws of a chunk."""
        return self.layout.rows * self.layout.groups

    @property
    def chunks(self) -> Array | int:
        return self.layout.chunks if self.taken is None else -(-self.taken // self.size)

    @property
    def count(self) -> Array | float:
        """The draws that the value took, as a float."""
        return self.chunks / self.layout.chunks * float(self.layout.total)

    def key(self, index: Array | int) -> Array:
        return jax.random.fold_in(jax.random.wrap_key_data(self.words, impl=self.impl), index)

    def by_group(self, each: Array) -> Array:
        """Sum a chunk's [..., size] to [..., groups]."""
        return each.reshape(*each.shape[:-1], self.layout.rows, self.layout.groups).sum(-2)

    def average(
        self,
        terms: Callable[[PyTree, Array], tuple[PyTree, Array]],
        carry: PyTree,
        name: str = "",
        numbers_each: int = 0,
    ) -> tuple[PyTree, Array]:
        """Average `terms(carry, index)` [..., size] of all chunks, for each group.

        A backward pass makes each chunk again, but stores the arrays of this `name` if they fit.
        They hold so many numbers for each draw.
        """

        def sums(carry: PyTree, index: Array) -> tuple[PyTree, Array]:
            carry, each = terms(carry, index)
            # Fused with this sum, a chain of reshapes crashes the CPU runtime of JAX 0.12.2.
            return carry, self.by_group(materialize(each))

        def add(state: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
            carry, new = sums(state[1], state[0])
            return state[0] + 1, carry, state[2] + new

        if self.taken is None:
            indices = jnp.arange(self.layout.chunks, dtype=jnp.int32)
            stored = [name] if self.layout.total * numbers_each <= _MOST_STORED else []
            policy = jax.checkpoint_policies.save_only_these_names(*stored)
            carry, each = lax.scan(
                jax.checkpoint(sums, prevent_cse=False, policy=policy), carry, indices
            )
            total = each.sum(0)
        else:
            start = (
                jnp.int32(0),
                carry,
                jnp.zeros_like(jax.eval_shape(sums, carry, jnp.int32(0))[1]),
            )
            _, carry, total = bounded_while(
                lambda state: state[0] < self.chunks, add, start, self.layout.chunks
            )
        return carry, total / (1.0 * self.chunks * self.layout.rows)
