"""The one loop that steps a kernel."""

from collections.abc import Callable

from jax import Array, lax

from jaxmc._core.trees import PyTree, cast_like
from jaxmc.mcmc._kernel import Clock, Info, Kernel, State, Target
from jaxmc.mcmc._noise import numbered_key

Move = Callable[[State, PyTree, Clock], tuple[State, PyTree, Info]]
# Folds a step into a record. It also returns the state, which it may replace.
Observer = Callable[[PyTree, State, Info, Clock], tuple[PyTree, State]]


def bind(kernel: Kernel, target: Target, words: Array) -> Move:
    """A step of `kernel`, with a key that the random `words` and the step's number fix."""

    def move(state: State, tuning: PyTree, clock: Clock) -> tuple[State, PyTree, Info]:
        *new, info = kernel.step(numbered_key(words, clock.step), target, state, tuning, clock)
        return cast_like(new[0], state), cast_like(new[1], tuning), info

    return move


def take_steps(
    move: Move,
    state: State,
    tuning: PyTree,
    clock: Clock,
    stop: Array,
    observe: Observer,
    record: PyTree,
) -> tuple[Array, State, PyTree, PyTree]:
    """Step from the time of `clock` up to `stop`. Returns the time, state, tuning and record."""

    def step(carry: PyTree) -> PyTree:
        index, state, tuning, record = carry
        now = Clock(index, clock.num_warmup)
        state, tuning, info = move(state, tuning, now)
        record, state = observe(record, state, info, now)
        return index + 1, state, tuning, record

    return lax.while_loop(lambda carry: carry[0] < stop, step, (clock.step, state, tuning, record))
