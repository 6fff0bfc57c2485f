"""A few steps of a kernel at one temperature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.checks import describe
from jaxmc._core.trees import PyTree, is_float, ravel, select, unravel
from jaxmc.annealing._path import Path
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._kernel import (
    Clock,
    Info,
    Kernel,
    State,
    Target,
    count_chains,
    over_chains,
    reports,
)
from jaxmc.mcmc._loop.steps import Run, Stepper

# The length of the warm-up that fits a kernel to a new temperature.
TUNING_STEPS = 20


class Events(NamedTuple):
    """What happened to each chain during some steps."""

    nan_density: Array
    wrong_target: Array

    def add(self, info: Info) -> "Events":
        def total(event: str) -> Any:
            return sum(reports(info, event).values())

        return Events(
            self.nan_density | (total("nan_density") > 0),
            self.wrong_target | (total("wrong_target") > 0),
        )


def move(
    key: Array,
    kernel: Kernel,
    target: Target,
    position: PyTree,
    tuning: PyTree,
    clock: Clock,
    num_steps: Array | int,
    watch: Callable[[PyTree, PyTree], PyTree] = lambda record, position: record,
    record: PyTree = None,
    refits: bool = True,
) -> tuple[PyTree, PyTree, Events, PyTree]:
    """Take `num_steps` from the time of `clock`, folding each position into `record`.

    Unless it `refits` the kernel between blocks of steps, the caller has to.
    """

    def observe(run: Run, state: State, info: Info, is_wanted: Array) -> PyTree:
        seen = run.record[0].add(info), watch(run.record[1], state.position)
        return select(is_wanted, seen, run.record)

    never = jnp.zeros(count_chains(position), bool)
    stepper, words = Stepper(kernel, target), jax.random.key_data(key)
    num_warmup = None if clock.is_frozen else jnp.int32(clock.num_warmup)
    state, seen = kernel.evaluate(target, position), (Events(never, never), record)
    run = Run(clock.step, num_warmup, state, tuning, jnp.int32(0), seen)
    if clock.is_frozen and isinstance(num_steps, int):
        run = stepper.block(words, run, num_steps, num_steps, observe)
    else:
        run = stepper.advance(words, run, clock.step + num_steps, observe, refits=refits)
    return run.state.position, run.tuning, *run.record


def check_can_move(kernel: Kernel, name: str, point: PyTree) -> None:
    if isinstance(kernel, ContinuousKernel) and not all(map(is_float, jax.tree.leaves(point))):
        raise TypeError(
            f"{name} gives {describe(point)}, and {type(kernel).__name__} moves only floats; "
            "pass a kernel such as mrf.BlockGibbs(model), mcmc.Enumerate or mcmc.MetropolisHastings"
            ", or mcmc.Gibbs with one for each part"
        )


def strayed(key: Array, path: Path, position: PyTree) -> PyTree:
    """Take a step of Metropolis that, unlike one in a mapped space, may leave the reference."""
    like = jax.tree.map(lambda x: x[..., 0], position)
    x, target = over_chains(ravel)(position), path.at(jnp.ones(()))
    scale_key, accept_key = jax.random.split(key)
    shape = x.shape[1:]
    scales = 30 ** -jax.random.uniform(scale_key, shape, x.dtype)
    moved = x + scales * (x - jnp.roll(x, shape[0] // 3, 1))
    proposed = over_chains(lambda x: unravel(x, like))(moved)
    levels = jax.lax.map(target, jax.tree.map(lambda *x: jnp.stack(x), position, proposed))
    accepts = jnp.log(jax.random.uniform(accept_key, shape)) < levels[1] - levels[0]
    return jax.tree.map(lambda new, old: jnp.where(accepts, new, old), proposed, position)
