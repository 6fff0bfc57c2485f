"""A few steps of a kernel at one temperature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import describe
from jaxmc._core.trees import PyTree, is_float
from jaxmc.mcmc._continuous import ContinuousKernel
from jaxmc.mcmc._kernel import Clock, Info, Kernel, Target, count_chains
from jaxmc.mcmc._start import cast_like

# The length of the warm-up that fits a kernel to a new temperature.
TUNING_STEPS = 20


class Events(NamedTuple):
    """What happened to each chain during some steps."""

    evaluations: Array
    nan_density: Array
    wrong_target: Array

    def add(self, info: Info) -> "Events":
        def total(event: str) -> Any:
            return sum(x for name, x in info.items() if name.rpartition(".")[2] == event)

        return Events(
            self.evaluations + jnp.maximum(total("num_steps"), 1).astype(jnp.int32),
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
) -> tuple[PyTree, PyTree, Events, PyTree]:
    """Take `num_steps` from the time of `clock`, folding each position into `record`."""

    def step(index: Array, carry: PyTree) -> PyTree:
        state, tuning, events, record = carry
        now = Clock(clock.step + jnp.asarray(index, jnp.int32), clock.num_warmup)
        *new, info = kernel.step(jax.random.fold_in(key, index), target, state, tuning, now)
        state, tuning = cast_like(tuple(new), (state, tuning))
        return state, tuning, events.add(info), watch(record, state.position)

    never = jnp.zeros(count_chains(position), bool)
    state, events = kernel.evaluate(target, position), Events(never.astype(jnp.int32), never, never)
    state, *rest = lax.fori_loop(0, num_steps, step, (state, tuning, events, record))
    return state.position, *rest


def check_can_move(kernel: Kernel, name: str, point: PyTree) -> None:
    if isinstance(kernel, ContinuousKernel) and not all(map(is_float, jax.tree.leaves(point))):
        raise TypeError(
            f"{name} gives {describe(point)}, and {type(kernel).__name__} moves only floats; "
            "pass a kernel such as mrf.BlockGibbs(model), mcmc.Enumerate or mcmc.MetropolisHastings"
        )


def pick(position: PyTree, index: Array) -> PyTree:
    """One chain, with leaves [..., 1]. As a sum, it gathers nothing across devices."""
    chosen = jnp.arange(count_chains(position)) == index
    return jax.tree.map(lambda x: x.sum(-1, x.dtype, keepdims=True, where=chosen), position)
