"""The kernel contract, and the accept step.

A kernel moves all chains at once, and every array has the chains on its last axis. So one call
draws the noise of all chains, and arithmetic runs along contiguous memory.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxmc._core.arrays import xp
from jaxmc._core.runtime.control import when
from jaxmc._core.trees import Node, PyTree, is_float, select

Info = dict[str, Array]

# Steps between two decisions, at each of which a GPU waits for the host. Longer blocks would delay
# the first fits of a warm-up.
BLOCK = 8
NUM_WARMUP = 400


class State(NamedTuple):
    """Where the chains are, and what their kernel caches about that place."""

    position: PyTree  # leaves [..., chains]
    log_density: Any = None  # [chains]
    gradient: Any = None


@dataclasses.dataclass(frozen=True)
class Target:
    """What a kernel samples. `target(position)` is the log density of all chains, [chains].

    Attributes:
        log_density: The function behind that call.
        constrain: Maps the kernel's position to the whole position as the user's functions take
            it: constraints applied, and the other blocks of a Gibbs sweep filled in.
        power: The target is the user's density raised to this power, or None if it is something
            else. A kernel that brings its own knowledge of the density must heed it.
        units: The rough scale of each float, in a pytree like the position of one chain with a
            last axis of length 1. None if it is unknown.
    """

    log_density: Callable[[PyTree], Array]
    constrain: Callable[[PyTree], PyTree] = lambda position: position
    power: Array | float | None = 1.0
    units: PyTree = None

    def __call__(self, position: PyTree) -> Array:
        return self.log_density(position)

    @property
    def is_plain(self) -> bool:
        """Whether this is the user's density itself, untempered."""
        return isinstance(self.power, float) and self.power == 1.0


class Clock(NamedTuple):
    """How far a run has come."""

    step: Array  # counts from 0
    num_warmup: Array | int

    @property
    def is_frozen(self) -> bool:
        """Whether it is known, while tracing, that there is no warm-up.

        Tuning may then serve another number of chains than it was made with.
        """
        return isinstance(self.num_warmup, int) and self.num_warmup == 0

    @property
    def in_warmup(self) -> Array:
        return self.step < self.num_warmup

    @property
    def fraction(self) -> Array:
        """The share of the warm-up that is done after this step."""
        return (self.step + 1) / xp.maximum(self.num_warmup, 1)

    def tune(self, adapt: Callable[[], PyTree], current: PyTree) -> PyTree:
        """`adapt()` during warm-up, and `current` after it."""
        return current if self.is_frozen else when(self.in_warmup, adapt, current)


class BlockClock(Clock):
    """The clock of a loop that calls `Kernel._refit` and `_review` between its blocks."""


class Comparison(NamedTuple):
    """Points at which to compare a conditional with the target: a draw from it, a point a short way
    toward that, and one far on the other side."""

    points: PyTree  # leaves [3, ..., chains]
    log_q: Array  # [4, chains], the conditional's log density at the position and then at them


# Functions of a key, by the name of the block.
Conditionals = dict[str, Callable[[Array], Comparison]]


class Kernel(Node):
    """The base of all kernels. A subclass is a pytree of its attributes and defines `step`.

    >>> from jaxmc import mcmc
    >>> class UniformWalk(mcmc.Kernel):
    ...     def step(self, key, target, state, tuning, clock):
    ...         move_key, accept_key = jax.random.split(key)
    ...         move = jax.random.uniform(move_key, state.position.shape, minval=-3, maxval=3)
    ...         proposed = self.evaluate(target, state.position + move)
    ...         log_ratio = proposed.log_density - state.log_density
    ...         state, info = mcmc.accept(accept_key, log_ratio, proposed, state)
    ...         return state, tuning, info
    >>> chains = mcmc.sample(jax.random.key(0), lambda x: -x**2 / 2, 0.0, kernel=UniformWalk())
    >>> f"{chains.draws.std():.1f}"
    '1.0'
    """

    _num_warmup: ClassVar[int] = NUM_WARMUP  # by default
    # Whether it only ever sees the floats as one vector, and its `init` is written with `xp`.
    _is_flat: ClassVar[bool] = False
    # Whether it follows the gradient, which its state holds, along trajectories that may diverge.
    _has_trajectories: ClassVar[bool] = False

    def free_leaves(self, position: PyTree) -> PyTree:
        """For each leaf of one chain's start: whether the kernel moves it over all real numbers.

        Those leaves are made floats, freed from their constraints and dispersed.
        """
        return jax.tree.map(lambda _: False, position)

    def evaluate(self, target: Target, position: PyTree) -> State:
        """The state at `position`. Whoever changes the target or the position calls this anew."""
        return State(position, target(position))

    def init(self, target: Target, state: State) -> PyTree:
        """The first `tuning`: whatever the kernel carries from step to step besides the state."""
        return None

    def step(
        self, key: Array, target: Target, state: State, tuning: PyTree, clock: Clock
    ) -> tuple[State, PyTree, Info]:
        """Move every chain once, leaving `target` invariant. Adapt only through `clock.tune`.

        The info holds arrays [..., chains]. The verdict reads the booleans "accepted", "diverged"
        and "nan_density" where they are present, also behind a prefix such as "block.".
        """
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def _refit(self, tuning: PyTree, clock: Clock) -> PyTree:
        """Fit to the recent draws what is due before this step, such as a metric. It uses `xp`."""
        return tuning

    def _review(
        self, key: Array, target: Target, position: PyTree, tuning: PyTree, clock: Clock
    ) -> PyTree:
        """Update `tuning` with any check of the target that is due before this step."""
        return tuning

    def _reviewed(
        self, key: Array, target: Target, state: State, tuning: PyTree, clock: Clock
    ) -> PyTree:
        """Refit and review within a step, for a loop or a combinator that knows of neither."""
        if isinstance(clock, BlockClock):
            return tuning
        return self._review(key, target, state.position, self._refit(tuning, clock), clock)

    def _held(self, position: PyTree, tuning: PyTree) -> PyTree:
        """Mark the coordinates that may stay constant by right, with masks that broadcast."""
        return jax.tree.map(lambda _: False, position)

    def _conditionals(self, target: Target, position: PyTree) -> Conditionals:
        """List the user's conditionals from which the kernel draws with no accept step."""
        return {}


def check_kernel(name: str, value: Any) -> None:
    if not isinstance(value, Kernel):
        hint = "; add the parentheses" if isinstance(value, type) else ""
        raise TypeError(f"{name} must be a kernel such as mcmc.HMC(), got {value!r:.80}{hint}")


def kernels_in(tree: PyTree) -> Iterator[Kernel]:
    """Yield a kernel, and all that it holds."""
    if isinstance(tree, Kernel):
        yield tree
    for child in jax.tree.leaves(tree, lambda node: node is not tree and isinstance(node, Kernel)):
        if isinstance(child, Kernel):
            yield from kernels_in(child)


def has_own_steps(kernel: Kernel) -> bool:
    """Tell whether each `step` in it is the library's. A user's would pass no refit on."""
    return all(type(x).step.__module__.startswith("jaxmc.") for x in kernels_in(kernel))


def count_chains(position: PyTree) -> int:
    return int(jax.tree.leaves(position)[0].shape[-1])


def all_finite(tree: PyTree) -> Array:
    """For each chain, whether all its floats are finite."""
    finite = xp.ones(count_chains(tree), bool)
    for leaf in filter(is_float, jax.tree.leaves(tree)):
        finite &= xp.isfinite(leaf).reshape(-1, len(finite)).all(0)
    return finite


def over_chains(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fn` of one chain, as a function of all."""
    return jax.vmap(fn, in_axes=-1, out_axes=-1)


def reports(info: Info, *events: str) -> Info:
    """The entries of `info` for these events, also those behind a prefix such as "block."."""
    return {name: x for name, x in info.items() if name.rpartition(".")[2] in events}


def accept(key: Array, log_ratio: Array, proposed: PyTree, current: PyTree) -> tuple[PyTree, Info]:
    """Take `proposed` with probability min(1, exp(`log_ratio`)), in each chain. NaN rejects.

    `log_ratio` is [chains], and the two pytrees have leaves [..., chains]. Returns the chosen
    pytree and the info "acceptance" (the probability), "accepted" and "nan_density".
    Source: Hastings (1970).

    >>> import jax.numpy as jnp
    >>> accept(jax.random.key(0), jnp.array([0.0, -jnp.inf]), jnp.ones(2), jnp.zeros(2))[0]
    Array([1., 0.], dtype=float32)
    """
    # In (0, 1], so that a move too unlikely for the uniform's resolution is never taken.
    uniform = 1 - jax.random.uniform(key, log_ratio.shape, log_ratio.dtype)
    return accept_by(uniform, log_ratio, proposed, current)


def accept_by(
    uniform: Array, log_ratio: Array, proposed: PyTree, current: PyTree
) -> tuple[PyTree, Info]:
    """`accept`, with its uniforms [chains] drawn already."""
    is_nan = xp.isnan(log_ratio)
    probability = xp.where(is_nan, 0, xp.exp(xp.minimum(log_ratio, 0)))
    # XLA stores a quotient, where it would repeat cheaper arithmetic for every coordinate.
    accepted = probability / uniform >= 1
    info = {"acceptance": probability, "accepted": accepted, "nan_density": is_nan}
    return select(accepted, proposed, current), info
