"""The one loop that steps a kernel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.compile import watch
from jaxmc._core.counting import add_counts, counted
from jaxmc._core.trees import PyTree, cast_like, is_own, ravel
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target, over_chains
from jaxmc.mcmc._noise import numbered_key

# Also returns how often it evaluated the density.
Move = Callable[[State, PyTree, Clock], tuple[State, PyTree, Info, Array]]
# Folds a step into a record. It also returns the state, which it may replace.
Observer = Callable[[PyTree, State, Info, Clock], tuple[PyTree, State]]


def bind(kernel: Kernel, target: Target, words: Array) -> Move:
    """A step of `kernel`, with a key that the random `words` and the step's number fix."""

    def move(state: State, tuning: PyTree, clock: Clock) -> tuple[State, PyTree, Info, Array]:
        if _has_users_kernel(kernel):
            watch(_rehearse, kernel, target.is_plain, words, state.position, tuning, clock)
        key = numbered_key(words, clock.step)
        (*new, info), count = counted(lambda: kernel.step(key, target, state, tuning, clock))
        return cast_like(new[0], state), cast_like(new[1], tuning), info, count

    return move


def _has_users_kernel(kernel: Kernel) -> bool:
    def is_users(node: PyTree) -> bool:
        return isinstance(node, Kernel) and not is_own(node)

    return any(map(is_users, jax.tree.leaves(kernel, is_leaf=is_users)))


def _rehearse(
    kernel: Kernel, is_plain: bool, words: Array, position: PyTree, tuning: PyTree, clock: Clock
) -> PyTree:
    """All that a kernel does, on a target of no interest."""
    target = Target(over_chains(lambda x: jnp.sum(ravel(x))), power=1.0 if is_plain else 0.5)
    state = kernel.evaluate(target, position)
    moved = kernel.step(numbered_key(words, 0), target, state, tuning, clock)
    return moved, kernel.init(target, state)


def take_steps(
    move: Move,
    state: State,
    tuning: PyTree,
    clock: Clock,
    stop: Array,
    observe: Observer,
    record: PyTree,
) -> tuple[Array, State, PyTree, PyTree, Array]:
    """Step from the time of `clock` up to `stop`.

    Returns the time, state, tuning and record, and how often the density was evaluated.
    """

    def step(carry: PyTree) -> PyTree:
        index, state, tuning, record, evaluations = carry
        now = Clock(index, clock.num_warmup)
        state, tuning, info, count = move(state, tuning, now)
        record, state = observe(record, state, info, now)
        return index + 1, state, tuning, record, add_counts(evaluations, count)

    start = clock.step, state, tuning, record, jnp.int32(0)
    return lax.while_loop(lambda carry: carry[0] < stop, step, start)
