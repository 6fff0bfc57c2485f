"""Gibbs sampling over the named blocks of a position."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import check_option
from jaxmc._core.trees import PyTree, children, is_float
from jaxmc.mcmc._kernel import (
    Clock,
    Comparison,
    Conditionals,
    Info,
    Kernel,
    State,
    Target,
    check_kernel,
)
from jaxmc.mcmc._kernels.conditional import Conditional
from jaxmc.mcmc._noise import stored_split

Name = str | int | tuple[str | int, ...]


class Gibbs(Kernel):
    """Update one block of the position at a time, given the others (Geman and Geman 1984).

    Args:
        blocks: Maps a key, field or index of the position, or a tuple of them for a joint block,
            to its update. That is a kernel, or a function `conditional(position)` that returns
            the block's distribution given the rest. A joint conditional draws a dict by name, or
            a tuple or an array in the order of the names.
        order: "fixed" sweeps the blocks as given; "random" shuffles them for each sweep.

    A kernel's info appears as "<block>.<name>". A run ends by comparing each conditional with the
    log density, and is flagged if they differ.

    >>> from jaxmc import distributions as dist, mcmc
    >>> def log_density(p):
    ...     return -p["a"] ** 2 / 2 - (p["b"] - p["a"]) ** 2 / 2
    >>> kernel = Gibbs({"b": lambda p: dist.Normal(p["a"], 1.0), "a": mcmc.RandomWalk()})
    >>> chains = mcmc.sample(jax.random.key(0), log_density, {"a": 0.0, "b": 0.0}, kernel=kernel)
    >>> f"{chains.draws['b'].std():.1f}"
    '1.4'
    """

    _static = ("names", "order")

    def __init__(
        self, blocks: Mapping[Name, Kernel | Callable[[PyTree], Any]], *, order: str = "fixed"
    ) -> None:
        if not isinstance(blocks, Mapping) or not blocks:
            raise TypeError(f"blocks must be a dict from names to updates, got {blocks!r:.80}")
        check_option("order", order, ("fixed", "random"))
        self.names, self.order = tuple(blocks), order
        self.kernels = [_as_kernel(name, update) for name, update in blocks.items()]

    def free_leaves(self, position: PyTree) -> PyTree:
        self._check_names(position)
        free: dict[Any, PyTree] = {}
        for name, kernel in zip(self.names, self.kernels, strict=True):
            marks = kernel.free_leaves(_get(position, name))
            for part, mark in (marks if isinstance(name, tuple) else {name: marks}).items():
                # A leaf that any block updates in the constrained space has to stay there.
                free[part] = jax.tree.map(lambda a, b: a == b and a, free.get(part, mark), mark)
        return children(super().free_leaves(position))[1](free)

    def _check_names(self, position: PyTree) -> None:
        parts = children(position)[0]
        named = {part for name in self.names for part in _parts(name)}
        if unknown := named - set(parts):
            raise ValueError(
                f"Gibbs has a block {unknown.pop()!r}, but the position's parts are {list(parts)}; "
                "give init as a dict of blocks"
            )
        for part in set(parts) - named:
            if any(map(is_float, jax.tree.leaves(parts[part]))):
                raise ValueError(f"no block of Gibbs updates {part!r}; add a kernel for it")

    def evaluate(self, target: Target, position: PyTree) -> State:
        return State(position)  # each block evaluates for itself, so nothing can go stale

    def init(self, target: Target, state: State) -> list[PyTree]:
        blocks = (self._enter(i, target, state.position) for i in range(len(self.names)))
        return [kernel.init(*block) for kernel, block in zip(self.kernels, blocks, strict=True)]

    def _enter(self, index: int, target: Target, position: PyTree) -> tuple[Target, State]:
        conditional, block = _given_rest(self.names[index], target, position)
        return conditional, self.kernels[index].evaluate(conditional, block)

    def _refit(self, tuning: list[PyTree], clock: Clock) -> list[PyTree]:
        return [kernel._refit(own, clock) for kernel, own in zip(self.kernels, tuning, strict=True)]

    def _review(
        self, key: Array, target: Target, position: PyTree, tuning: list[PyTree], clock: Clock
    ) -> list[PyTree]:
        return [
            kernel._review(key, *_given_rest(name, target, position), own, clock)
            for name, kernel, own in zip(self.names, self.kernels, tuning, strict=True)
        ]

    def _held(self, position: PyTree, tuning: list[PyTree]) -> PyTree:
        held = jax.tree.map(lambda _: True, position)
        for name, kernel, own in zip(self.names, self.kernels, tuning, strict=True):
            marks = kernel._held(_get(position, name), own)
            held = _put(held, name, jax.tree.map(lambda a, b: a & b, _get(held, name), marks))
        return held

    def _conditionals(self, target: Target, position: PyTree) -> Conditionals:
        def in_whole(
            name: Name, try_block: Callable[[Array], Comparison], key: Array
        ) -> Comparison:
            points, log_q = try_block(key)
            return Comparison(jax.vmap(lambda block: _put(position, name, block))(points), log_q)

        return {
            f"{_label(name)}.{inner}": functools.partial(in_whole, name, try_block)
            for name, kernel in zip(self.names, self.kernels, strict=True)
            for inner, try_block in kernel._conditionals(
                *_given_rest(name, target, position)
            ).items()
        }

    def step(
        self, key: Array, target: Target, state: State, tuning: list[PyTree], clock: Clock
    ) -> tuple[State, list[PyTree], Info]:
        count = len(self.names)
        order_key, sweep_key = jax.random.split(key)

        def update(index: int, key: Array, sweep: PyTree) -> PyTree:
            position, tunings, infos = sweep[0], list(sweep[1]), list(sweep[2])
            block, tunings[index], infos[index] = self.kernels[index].step(
                key, *self._enter(index, target, position), tunings[index], clock
            )
            return _put(position, self.names[index], block.position), tunings, infos

        def in_order(key: Array) -> PyTree:
            sweep: PyTree = state.position, tuning, [{}] * count
            for index, block_key in enumerate(stored_split(key, count)):
                sweep = update(index, block_key, sweep)
            return sweep

        def shuffled(key: Array) -> PyTree:
            like = jax.eval_shape(in_order, key)

            def typed(sweep: PyTree) -> PyTree:
                return jax.tree.map(lambda x, y: jnp.asarray(x, y.dtype), sweep, like)

            branches = [lambda k, s, i=i: typed(update(i, k, s)) for i in range(count)]
            turns = jax.random.permutation(order_key, count), jax.random.split(key, count)
            start = typed((state.position, tuning, jax.tree.map(jnp.zeros_like, like[2])))
            return lax.scan(lambda s, t: (lax.switch(t[0], branches, t[1], s), None), start, turns)[
                0
            ]

        position, tuning, infos = (in_order if self.order == "fixed" else shuffled)(sweep_key)
        pairs = zip(map(_label, self.names), infos, strict=True)
        return (
            State(position),
            tuning,
            {f"{b}.{k}": x for b, info in pairs for k, x in info.items()},
        )


def _given_rest(name: Name, target: Target, position: PyTree) -> tuple[Target, PyTree]:
    """The conditional target of one block, and the block's position."""
    conditional = dataclasses.replace(
        target,
        log_density=lambda block: target(_put(position, name, block)),
        constrain=lambda block: target.constrain(_put(position, name, block)),
        units=None if target.units is None else _get(target.units, name),
    )
    return conditional, _get(position, name)


def _as_kernel(name: Name, update: Any) -> Kernel:
    if callable(update) and not isinstance(update, Kernel | type):
        return Conditional(update, name)
    check_kernel(f"the update of {name!r}, unless it is a function that returns its law,", update)
    return update


def _parts(name: Name) -> tuple[str | int, ...]:
    return name if isinstance(name, tuple) else (name,)


def _label(name: Name) -> str:
    return "+".join(map(str, _parts(name)))


def _get(position: PyTree, name: Name) -> PyTree:
    parts = children(position)[0]
    return {part: parts[part] for part in name} if isinstance(name, tuple) else parts[name]


def _put(position: PyTree, name: Name, block: PyTree) -> PyTree:
    return children(position)[1](block if isinstance(name, tuple) else {name: block})
