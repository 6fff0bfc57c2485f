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
from jaxmc._core.runtime.control import only_if, repeat
from jaxmc._core.trees import PyTree, cast_like, is_own, ravel, select
from jaxmc.mcmc._kernel import BLOCK, BlockClock, Clock, Info, Kernel, State, Target, over_chains
from jaxmc.mcmc._noise import numbered_key
from jaxmc.mcmc._reparameterize.learning import lacks_map, relearn
from jaxmc.mcmc._reparameterize.map import Map
from jaxmc.mcmc._warmup.schedule import is_refit_due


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


class Stepper:
    """Steps `kernel`, with keys that some random `words` and each step's number fix."""

    def __init__(self, kernel: Kernel, target: Target) -> None:
        self.kernel, self.target = kernel, target
        # A user's kernel may hold one of ours, and would not pass a review on to it.
        self.is_users = _has_users_kernel(kernel)
        self.move = jax.jit(self._move)  # traced once, for the shapes of its info and for the loop

    def blank_info(self, words: Array, run: Run) -> Info:
        shapes = jax.eval_shape(self.move, words, run._replace(record=None), jnp.bool(True))
        return jax.tree.map(jnp.zeros_like, shapes[2])

    def _move(self, words: Array, run: Run, counts: Array) -> tuple[State, PyTree, Info, Array]:
        kernel, target, clock = self.kernel, self.target, run.clock
        if self.is_users:
            watch(_rehearse, kernel, target.is_plain, words, run.state.position, run.tuning, clock)
        else:
            clock = BlockClock(*clock)
        key = numbered_key(words, run.step)
        (*new, info), total = counted(
            lambda: kernel.step(key, target, run.state, run.tuning, clock), run.evaluations, counts
        )
        return cast_like(new[0], run.state), cast_like(new[1], run.tuning), info, total

    def _review(self, words: Array, run: Run) -> Run:
        if self.is_users:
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
        return self._steps(words, self._review(words, run), count, length, observe)

    def _steps(
        self, words: Array, run: Run, count: Array | int, length: int, observe: Observer
    ) -> Run:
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
        stop: Callable[[Run], Array],
        observe: Observer,
        pause: Callable[[Run], Run] = lambda run: run,
        length: int = BLOCK,
    ) -> Run:
        """Step up to `stop(run)`. After each block `pause` may change the run.

        In warm-up, blocks end at each multiple of `BLOCK`, wherever the run was resumed.
        """

        def block(run: Run) -> Run:
            clock = run.clock
            room = jnp.minimum(BLOCK - run.step % BLOCK, clock.num_warmup - run.step)
            left = jnp.minimum(stop(run) - run.step, length)
            count = jnp.where(clock.in_warmup, jnp.minimum(room, left), left)
            return pause(self.block(words, run, count, length, observe))

        return lax.while_loop(lambda run: run.step < stop(run), block, run)


class LearningStepper(Stepper):
    """For a run that may learn a map. Without one, its steps cost no more than `Stepper`'s."""

    def blank_info(self, words: Array, run: Run) -> Info:
        return super().blank_info(words, run._replace(tuning=run.tuning._replace(map=None)))

    def block(
        self, words: Array, run: Run, count: Array | int, length: int, observe: Observer
    ) -> Run:
        clock, run = run.clock, self._review(words, run)
        is_due = is_refit_due(clock) & (run.tuning.map.is_used | lacks_map(run.tuning))
        tuning = only_if(is_due, lambda tuning: relearn(tuning, clock), run.tuning)
        learned = tuning.map

        def steps(by: Map | None, run: Run) -> Run:
            run = run._replace(tuning=run.tuning._replace(map=by))
            run = self._steps(words, run, count, length, observe)
            return run._replace(tuning=run.tuning._replace(map=None))

        run = run._replace(tuning=tuning._replace(map=None))
        run = only_if(~learned.is_used, partial(steps, None), run)
        with jax.named_scope("mapped"):
            run = only_if(learned.is_used, partial(steps, learned), run)
        return run._replace(tuning=run.tuning._replace(map=learned))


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
