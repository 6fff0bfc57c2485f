"""`jit` for functions whose arguments mix arrays with functions and options."""

import dataclasses
import functools
import inspect
import zlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from jaxmc._core.captures import captured_values
from jaxmc._core.trees import PyTree, as_pytree, is_leaf

P = ParamSpec("P")
T = TypeVar("T")

_CACHED_PROGRAMS = 128
_ARRAYS = jax.Array | np.ndarray | np.generic | float


class _Identity:
    """Makes any object a cache key, and keeps it alive so that its id is not reused."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _hashable(value: Any) -> Any:
    if isinstance(value, int | float | str) or inspect.ismethod(value):
        return type(value), value
    if type(value) is np.ndarray and not value.dtype.hasobject:  # it may be changed in place
        return _Identity(value), zlib.crc32(value.ravel("K").view(np.uint8).data)
    return _Identity(value)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    """A leaf that is not an array, hidden from `jit`."""

    value: Any = dataclasses.field(compare=False)
    key: Any


def _hide(tree: PyTree) -> PyTree:
    def hide(leaf: Any) -> Any:
        return leaf if isinstance(leaf, _ARRAYS) else _Static(leaf, _hashable(leaf))

    return jax.tree.map(hide, tree)


def _reveal(tree: PyTree) -> PyTree:
    def is_static(node: Any) -> bool:
        return isinstance(node, _Static)

    return jax.tree.map(lambda x: x.value if is_static(x) else x, tree, is_leaf=is_static)


def _expose(tree: PyTree, captured: list[Any]) -> PyTree:
    """Turn the data held by methods and Partials into leaves, and note what functions capture."""

    def argument(value: Any) -> Any:
        is_number = type(value) is int and abs(value) < 2**31
        return np.int32(value) if is_number else _expose(value, captured)

    def expose(leaf: Any) -> Any:
        if inspect.ismethod(leaf) and not is_leaf(leaf.__self__):
            leaf = as_pytree(leaf)
        if not isinstance(leaf, Partial):
            captured.extend(captured_values(leaf))
            return leaf
        objects = (x for x in jax.tree.leaves(leaf) if not isinstance(x, _ARRAYS | int))
        captured.extend(captured_values(functools.partial(leaf.func, *objects)))
        keywords = {name: argument(value) for name, value in leaf.keywords.items()}
        return Partial(leaf.func, *map(argument, leaf.args), **keywords)

    return jax.tree.map(expose, tree, is_leaf=lambda node: isinstance(node, Partial))


def _jit(fn: Callable[..., Any], structure: Any) -> Callable[[list[Any]], PyTree]:
    # Only leaves pass through `jit`, whose own caches would keep the functions in `structure`.
    def run(leaves: list[Any]) -> PyTree:
        args, kwargs = _reveal(jax.tree.unflatten(structure, leaves))
        return _hide(fn(*args, **kwargs))

    run.__name__ = fn.__name__
    return jax.jit(run)


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _cached_jit(fn: Callable[..., Any], structure: Any, *key: Any) -> Callable[[list[Any]], PyTree]:
    return _jit(fn, structure)


def compiled(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile `fn` once for each set of functions, options and shapes among its arguments.

    Arrays, Python floats and the integer arguments of a `Partial` are traced. Other leaves are
    static, in the result too. A change in what a function closes over compiles anew.
    """

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        captured: list[Any] = []
        leaves, structure = jax.tree.flatten(_hide(_expose((args, kwargs), captured)))
        if any(isinstance(value, jax.core.Tracer) for value in captured):
            jitted = _jit(fn, structure)  # a cache would keep the tracers alive
        else:
            jitted = _cached_jit(fn, structure, *map(_hashable, captured))
        return _reveal(jitted(leaves))

    return call
