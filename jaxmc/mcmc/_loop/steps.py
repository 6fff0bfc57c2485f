"""The one loop that steps a kernel.

Steps run in blocks, which hold no conditional. Whatever is decided, is decided between them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.jaxpr.counting import counted
from jaxmc._core.runtime.compile import watch
from jaxmc._core.runtime.control import repeat
from jaxmc._core.trees import PyTree, cast_like, is_own, select
from jaxmc.mcmc._kernel import (
    BLOCK,
    BlockClock,
    Clock,
    Info,
    Kernel,
    State,
    Target,
    has_own_steps,
    kernels_in,
)
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._target import rehearsal_target


class Run(NamedTuple):
    """What the loop carries."""

    step: Array
    num_warmup: Array | None  # None if it is known to be 0
    state: State
    tuning: PyTree
    evaluations: Array  # of the density
    record: PyTree  # the caller's own

    @property
    def clock(self) -> Clock:
        return Clock(self.step, 0 if self.num_warmup is None else self.num_warmup)


# From the run before a step, and the state and the info after it, to the record. A step that is not
# wanted only fills a block, and must leave no trace.
Observer = Callable[[Run, State, Info, Array], PyTree]


def take_step(
    kernel: Kernel, target: Target, words: Array, run: Run, counts: Array
) -> tuple[State, PyTree, Info, Array]:
    """Step once. The last result is the run's evaluations, with this step's if it `counts`."""
    clock = run.clock
    if not all(map(is_own, kernels_in(kernel))):
        watch(_rehearse, kernel, target.is_plain, words, run.state.position, run.tuning, clock)
    if has_own_steps(kernel):
        clock = BlockClock(*clock)
    key = numbered_key(words, run.step)
    (*new, info), total = counted(
        lambda: kernel.step(key, target, run.state, run.tuning, clock), run.evaluations, counts
    )
    return cast_like(new[0], run.state), cast_like(new[1], run.tuning), info, total


class Stepper:
    """Steps `kernel`, with keys that some random `words` and each step's number fix.

    `move` stands for `take_step` with its first two arguments.
    """

    def __init__(self, kernel: Kernel, target: Target, move: Callable | None = None) -> None:
        self.kernel, self.target = kernel, target
        self.move = move or jax.jit(partial(take_step, kernel, target))

    def _review(self, words: Array, run: Run) -> Run:
        if not has_own_steps(self.kernel):
            return run
        arguments = numbered_key(~words, run.step), self.target, run.state.position, run.tuning
        tuning, evaluations = counted(
            lambda: self.kernel._review(*arguments, run.clock), run.evaluations
        )
        return run._replace(tuning=cast_like(tuning, run.tuning), evaluations=evaluations)

    def block(
        self, words: Array, run: Run, count: Array | int, length: int, observe: Observer
    ) -> Run:
        """Take `count` steps, in a block of this `length`."""
        run = self._review(words, run)

        def step(index: Array, first: Run, is_wanted: Array) -> Run:
            run = first._replace(step=first.step + index)
            state, tuning, info, evaluations = self.move(
                words, run._replace(record=None), jnp.bool(is_wanted)
            )
            state, tuning = select(is_wanted, (state, tuning), (run.state, run.tuning))
            record = observe(run, state, info, is_wanted)
            return Run(first.step, first.num_warmup, state, tuning, evaluations, record)

        with jax.named_scope("steps"):
            return repeat(step, run, count, length)._replace(step=run.step + count)

    def advance(
        self,
        words: Array,
        run: Run,
        until: Array,
        observe: Observer,
        length: int = BLOCK,
        refits: bool = True,
    ) -> Run:
        """Step up to `until`. Unless it `refits` between the blocks, the caller has to.

        In warm-up, blocks end at each multiple of `BLOCK`, wherever the run was resumed.
        """

        def block(run: Run) -> Run:
            clock = run.clock
            room = jnp.minimum(BLOCK - run.step % BLOCK, clock.num_warmup - run.step)
            left = jnp.minimum(until - run.step, length)
            count = jnp.where(clock.in_warmup, jnp.minimum(room, left), left)
            if refits:
                run = run._replace(tuning=refit(self.kernel, run.tuning, clock))
            return self.block(words, run, count, length, observe)

        return lax.while_loop(lambda run: run.step < until, block, run)


def refit(kernel: Kernel, tuning: PyTree, clock: Clock) -> PyTree:
    """Fit what is due. A user's `step` does so by itself, in the kernels that it calls."""
    return cast_like(kernel._refit(tuning, clock), tuning) if has_own_steps(kernel) else tuning


def _rehearse(
    kernel: Kernel, is_plain: bool, words: Array, position: PyTree, tuning: PyTree, clock: Clock
) -> PyTree:
    """All that a kernel does, on a target of no interest."""
    target = rehearsal_target(is_plain)
    state = kernel.evaluate(target, position)
    moved = kernel.step(numbered_key(words, 0), target, state, tuning, clock)
    return moved, kernel.init(target, state)
