"""Takes a call's arguments apart into arrays, a hashable structure, and the user's own objects.

The structure holds only numbers in place of those objects. So it keeps none of them alive, and it
is the same for a function that was written anew.
"""

import dataclasses
import enum
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jax.tree_util import Partial

from jaxmc._core.checks import is_distribution
from jaxmc._core.jaxpr.signature import Identity
from jaxmc._core.trees import Node, PyTree, as_pytree, is_leaf, is_own, partition

_ARRAYS = jax.Array | np.ndarray | np.generic | float | complex
_OPTIONS = int | str | enum.Enum | np.dtype | Mesh | jax.ShapeDtypeStruct
_DATA = _ARRAYS | _OPTIONS
_WATCHED = Node | optax.GradientTransformation  # see `watch`


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Option:
    kind: type  # True is not 1
    value: Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Object:
    slot: int
    name: str


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Function:
    arrays: list[Any]
    slot: int = dataclasses.field(metadata={"static": True})


@dataclasses.dataclass(frozen=True, eq=False)
class StandIn:
    """What the library calls in place of a user's function. Its first argument is its arrays."""

    slot: int
    run: Callable[..., PyTree]

    def __call__(self, arrays: list[Any], *args: PyTree) -> PyTree:
        return self.run(Partial(self, arrays), *args)


class Slots:
    """The user's functions and objects in one call.

    Attributes:
        is_plain: Whether the call has no code in it but the library's.
        met_stranger: Whether something was split later that the call did not bring.
    """

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        self.functions: list[Callable[[list[Any]], Any]] = []
        self.objects: list[Any] = []
        self.is_plain, self.met_stranger = True, False
        admitted = tuple(self._admit(x, may_be_function=True) for x in arguments)
        self.arrays, self.structure = jax.tree.flatten(admitted)

    @property
    def data(self) -> list[Any]:
        """The arrays that belong to no function."""
        parts = jax.tree.leaves(jax.tree.unflatten(self.structure, self.arrays), _is_marker)
        return [x for x in parts if not _is_marker(x)]

    @property
    def options(self) -> list[Any]:
        return [x.value for x in _markers(self.structure) if isinstance(x, _Option)]

    def _admit(self, value: Any, may_be_function: bool) -> PyTree:
        if isinstance(value, _DATA):
            return self._hide(value)
        is_opaque = is_leaf(value)
        # A callable pytree may also be a position, such as a network whose weights are sampled.
        may_be_function |= is_opaque or isinstance(value, Partial)
        if may_be_function and callable(value) and not is_distribution(value):
            arrays, rebuild = partition(_with_data_exposed(value), _is_array)
            self.functions.append(rebuild)
            self.is_plain = False
            return _Function(arrays, len(self.functions) - 1)
        if not (is_own(value) or type(value) in (tuple, list, dict, type(None))):
            self.is_plain = False
            if is_opaque or is_distribution(value) or isinstance(value, _WATCHED):
                self.objects += [x for x in jax.tree.leaves(value) if not isinstance(x, _DATA)]
                return jax.tree.map(self._hide, value)
        holds_functions = isinstance(value, Node) and not value._is_data
        return jax.tree.map(
            lambda x: self._admit(x, holds_functions), value, is_leaf=_only_root(value)
        )

    def _hide(self, leaf: Any) -> Any:
        if _is_array(leaf):
            return leaf
        if isinstance(leaf, _OPTIONS):
            return _Option(type(leaf), leaf)
        if _is_stand_in(leaf):
            return _Function(leaf.args[0], leaf.func.slot)
        for slot, known in enumerate(self.objects):
            if known is leaf:
                return _Object(slot, f"{type(leaf).__module__}.{type(leaf).__qualname__}")
        self.met_stranger = True
        return _Option(Identity, Identity(leaf))

    def split(self, tree: PyTree) -> tuple[list[Any], Any]:
        """The arrays and the structure of something that was made from the call's arguments."""
        self.met_stranger = False
        return jax.tree.flatten(jax.tree.map(self._hide, tree, is_leaf=_is_stand_in))

    def join(self, arrays: list[Any], structure: Any, run: Any = None) -> PyTree:
        """Undo `split`. With `run`, functions become stand-ins that call `run(stand_in, *args)`."""

        def reveal(x: Any) -> Any:
            if isinstance(x, _Function):
                real = self.functions[x.slot]
                return Partial(StandIn(x.slot, run), x.arrays) if run else real(x.arrays)
            if isinstance(x, _Option):
                return x.value.value if x.kind is Identity else x.value
            return self.objects[x.slot] if isinstance(x, _Object) else x

        return jax.tree.map(reveal, jax.tree.unflatten(structure, arrays), is_leaf=_is_marker)


def objects_in(structure: Any) -> set[int]:
    """The slots of the objects, functions aside."""
    return {x.slot for x in _markers(structure) if isinstance(x, _Object)}


def slots_in(structure: Any) -> set[tuple[type, int]]:
    """List the functions and the objects."""
    return {(type(x), x.slot) for x in _markers(structure) if isinstance(x, _Object | _Function)}


def _markers(structure: Any) -> list[Any]:
    return jax.tree.leaves(structure.unflatten([0] * structure.num_leaves), _is_marker)


def _only_root(root: Any) -> Callable[[Any], bool]:
    return lambda node: node is not root


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def _is_marker(node: Any) -> bool:
    return isinstance(node, _Option | _Object | _Function)


def _is_stand_in(node: Any) -> bool:
    return isinstance(node, Partial) and isinstance(node.func, StandIn)


def _with_data_exposed(fn: Any) -> Any:
    """`fn`, with the object of a method and the integer arguments of a `Partial` as arrays."""
    if inspect.ismethod(fn) and not is_leaf(fn.__self__):
        fn = as_pytree(fn)
    if not isinstance(fn, Partial):
        return fn

    def argument(value: Any) -> Any:
        is_number = type(value) is int and abs(value) < 2**31
        return np.int32(value) if is_number else _with_data_exposed(value)

    keywords = {name: argument(value) for name, value in fn.keywords.items()}
    return Partial(fn.func, *map(argument, fn.args), **keywords)
