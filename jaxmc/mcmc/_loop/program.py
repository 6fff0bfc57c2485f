"""The one program of a run that holds both the model and the kernel."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._core.runtime.compile import analysis, phase, traced_once
from jaxmc._core.runtime.control import skip_unless
from jaxmc._core.runtime.devices import spread
from jaxmc._core.runtime.memory import size_in_bytes
from jaxmc._core.trees import PyTree, is_float, shapes_of
from jaxmc.mcmc._continuous import flatten, unflatten_like
from jaxmc.mcmc._kernel import Info, State, Target, over_chains
from jaxmc.mcmc._loop.map_learning import with_map
from jaxmc.mcmc._loop.steps import Run, Stepper, take_step
from jaxmc.mcmc._loop.tallies import Record, kept_info
from jaxmc.mcmc._monitors.reach import identity_terms
from jaxmc.mcmc._state import ChainState
from jaxmc.mcmc._target import Model

_FEW_LEAVES = 32


class Loop(NamedTuple):
    """What that program is compiled for.

    For a kernel that sees one vector, the loop carries one, however many leaves a position has.
    """

    model: Model
    leaves: PyTree  # their shapes in one chain, or None if they are not packed
    thin: int
    length: int  # of a block
    mesh: Mesh | None

    @staticmethod
    def of(model: Model, state: ChainState, length: int, mesh: Mesh | None) -> "Loop":
        position = state.current.position
        packs = model.is_flat and all(state.transform.free)
        packs &= len({x.dtype for x in jax.tree.leaves(position)}) == 1
        packs &= all(map(is_float, jax.tree.leaves(position)))
        leaves = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), position)
        return Loop(model, leaves if packs else None, state.thin, length, mesh)

    def unpacked(self, x: PyTree) -> PyTree:
        return x if self.leaves is None else unflatten_like(self.leaves, x)

    def pack(self, run: Run) -> Run:
        return run if self.leaves is None else _moved(run, lambda x: flatten(x)[0])

    def unpack(self, run: Run) -> Run:
        return _moved(run, self.unpacked)

    @property
    def target(self) -> Target:
        whole = self.model.target

        def log_density(x: PyTree) -> Array:
            has_many = len(jax.tree.leaves(self.leaves)) > _FEW_LEAVES
            return whole(_unpack_many(self.leaves, x) if has_many else self.unpacked(x))

        return Target(log_density, lambda x: whole.constrain(self.unpacked(x)))

    def is_rounded(self, position: PyTree) -> Array:
        return over_chains(self.model.transform.is_rounded)(self.unpacked(position))


def _unpack_many(like: PyTree, x: Array) -> PyTree:
    """Slice `x` at offsets that XLA cannot read, so that it compiles one kernel for like leaves."""
    leaves, structure = jax.tree.flatten(like)
    starts = np.cumsum([0] + [leaf.size for leaf in leaves[:-1]], dtype=np.int32)

    @jax.custom_jvp
    def unpack(x: Array) -> PyTree:
        cut = partial(lax.dynamic_slice_in_dim, x, allow_negative_indices=False)
        pairs = zip(lax.optimization_barrier(list(starts)), leaves, strict=True)
        parts = [cut(i, y.size).reshape(*y.shape, x.shape[-1]) for i, y in pairs]
        return jax.tree.unflatten(structure, parts)

    # Plain slices transpose to one concatenation.
    unpack.defjvps(lambda tangent, *_: unflatten_like(like, tangent))
    return unpack(x)


def _moved(run: Run, change: Callable[[PyTree], PyTree]) -> Run:
    state = run.state._replace(position=change(run.state.position))
    return run._replace(state=state, record=run.record._replace(midway=change(run.record.midway)))


@traced_once
def _step(loop: Loop, words: Array, run: Run, counts: Array) -> tuple[State, PyTree, Info, Array]:
    return take_step(loop.model.kernel, loop.target, words, run, counts)


@analysis
def describe_step(loop: Loop, words: Array, run: Run) -> tuple[Info, Array]:
    """Find the shapes of a step's info, and of its marks of rounded coordinates."""
    run = run._replace(tuning=with_map(run.tuning, None, None), record=None)
    info = jax.eval_shape(lambda: _step(loop, words, run, jnp.bool(True))[2])
    return shapes_of((info, jax.eval_shape(loop.is_rounded, run.state.position)))


@phase
def take_steps(
    loop: Loop, keep: str | None, words: Array, first_step: Array, run: Run, until: Array
) -> Run:
    """Step up to `until`, and record each step. The rows are of the draws since `first_step`."""
    room = len(jax.tree.leaves(run.record.rows)[0]) - 1
    size = size_in_bytes(run.state.position)

    def observe(run: Run, current: State, info: Info, is_wanted: Array) -> Record:
        # Every step writes to the row of the coming draw, and the last one to write is kept.
        taken = run.step - jnp.maximum(first_step, run.clock.num_warmup)
        row = jnp.where(is_wanted, jnp.maximum(taken, 0) // loop.thin, room)
        is_last = (taken >= 0) & ((taken + 1) % loop.thin == 0)
        kept = spread((current.position, kept_info(keep, current, info)), loop.mesh, -1)
        rows = skip_unless(is_last, lambda rows: rows.write(row, *kept), run.record.rows, size)
        events = info | {"rounded": loop.is_rounded(current.position)}
        if loop.model.kernel._has_trajectories:
            events |= identity_terms(current, run.record.midway)
        return run.record.add(current.position, events, run.clock, is_wanted)._replace(rows=rows)

    stepper = Stepper(loop.model.kernel, loop.target, partial(_step, loop))
    return stepper.advance(words, run, until, observe, loop.length, refits=False)
