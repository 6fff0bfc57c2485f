"""Pytree helpers."""

import inspect
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array
from jax.tree_util import GetAttrKey, Partial

from jaxmc._core.arrays import xp
from jaxmc._core.strictness import lenient

PyTree = Any


class Node:
    """A base class whose subclasses are pytrees of their attributes.

    Attributes named in `_static` belong to the structure and must be hashable. Unflattening skips
    `__init__`, so a constructor may validate and precompute. The constructors and public
    methods of the library's own subclasses are `lenient`.
    """

    _static: ClassVar[tuple[str, ...]] = ()
    _is_data: ClassVar[bool] = False  # whether even its callable attributes are only data

    def __init_subclass__(cls) -> None:
        def flatten(node: Node) -> tuple[list[tuple[GetAttrKey, Any]], Any]:
            fields = vars(node)
            names = tuple(sorted(name for name in fields if name not in cls._static))
            static = tuple((name, fields[name]) for name in cls._static)
            return [(GetAttrKey(name), fields[name]) for name in names], (names, static)

        def unflatten(structure: Any, children: Any) -> Node:
            names, static = structure
            node = object.__new__(cls)
            vars(node).update(static)
            vars(node).update(zip(names, children, strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
        for name, method in list(vars(cls).items()):
            is_entry = inspect.isfunction(method) and (name == "__init__" or name[0] != "_")
            if is_entry and cls.__module__.startswith("jaxmc."):
                setattr(cls, name, lenient()(method))

    def __repr__(self) -> str:
        shown = (f"{name}={value}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(shown)})"


def is_leaf(value: Any) -> bool:
    """Whether `value` is opaque to JAX's tree functions."""
    return jax.tree_util.all_leaves([value])


def is_own(value: Any) -> bool:
    """Whether the class of `value` is the library's, as opposed to a user's subclass of it."""
    return type(value).__module__.startswith("jaxmc.")


def as_pytree(fn: Callable[..., Any]) -> Callable[..., Any]:
    """`fn` in a form that passes through `jit`. A pytree's method keeps its arrays as leaves."""
    if inspect.ismethod(fn) and not is_leaf(fn.__self__):
        return Partial(fn.__func__, fn.__self__)
    return Partial(fn) if is_leaf(fn) else fn


def is_float(x: Any) -> bool:
    dtype = x.dtype if isinstance(x, np.ndarray) else xp.result_type(x)  # which is slow
    return bool(xp.issubdtype(dtype, xp.floating))


def as_float(x: Any) -> Array:
    """An array of at least single precision. Integers and booleans get JAX's default float."""
    x = xp.asarray(x)
    dtype = xp.promote_types(x.dtype, xp.float32) if is_float(x) else xp.result_type(float)
    return x.astype(dtype)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: xp.asarray(x).astype(y.dtype), tree, like)


def zeros_like(shapes: PyTree) -> PyTree:
    return jax.tree.map(lambda x: xp.zeros(x.shape, x.dtype), shapes)


def shapes_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), tree)


def strongly_typed(tree: PyTree) -> PyTree:
    """Arrays that keep their dtype in arithmetic, as what a loop carries has to."""
    return jax.tree.map(lambda x: xp.asarray(x, xp.result_type(x)), tree)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def partition(tree: PyTree, keep: Callable[[Any], bool]) -> tuple[list[Any], Callable[..., PyTree]]:
    """The leaves that satisfy `keep`, and a function that rebuilds the tree from replacements."""
    leaves, structure = jax.tree.flatten(tree)
    kept = [keep(leaf) for leaf in leaves]
    others = [None if flag else leaf for leaf, flag in zip(leaves, kept, strict=True)]

    def combine(replacements: list[Any]) -> PyTree:
        new = iter(replacements)
        pairs = zip(others, kept, strict=True)
        return jax.tree.unflatten(structure, [next(new) if flag else x for x, flag in pairs])

    return [leaf for leaf, flag in zip(leaves, kept, strict=True) if flag], combine


def ravel(tree: PyTree) -> Array:
    """All leaves as one float vector."""
    return xp.concatenate([as_float(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def unravel(vector: Array, like: PyTree) -> PyTree:
    """Undo `ravel` on the last axis. Only the shapes of `like` are read; the dtype is kept."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([math.prod(leaf.shape) for leaf in leaves])
    parts = zip(xp.split(vector, ends[:-1], axis=-1), leaves, strict=True)
    shaped = [x.reshape(vector.shape[:-1] + leaf.shape) for x, leaf in parts]
    return jax.tree.unflatten(structure, shaped)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`xp.where` on every leaf. `condition` broadcasts against the trailing axes."""
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), if_true, if_false)


def take(tree: PyTree, index: Any) -> PyTree:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def pick(tree: PyTree, index: Array, axis: int = -1) -> PyTree:
    """One entry of `axis`, which is kept. As a masked sum, it gathers nothing across devices."""

    def pick_leaf(x: Array) -> Array:
        chosen = xp.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - 1 - axis % x.ndim)) == index
        return x.sum(axis, x.dtype, keepdims=True, where=chosen)

    return jax.tree.map(pick_leaf, tree)


def to_last_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: xp.moveaxis(leaf, 0, -1), tree)


def matmul(a: Array, b: Array) -> Array:
    """A full-precision product. By default TPUs multiply in bfloat16 and GPUs in TF32."""
    return xp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def children(tree: PyTree) -> tuple[dict[Any, PyTree], Callable[[dict[Any, PyTree]], PyTree]]:
    """The direct children of a container by key, field or index, and a function to replace some."""
    if is_leaf(tree):
        return {}, lambda _: tree
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    named = {
        next(getattr(entry, a) for a in ("key", "name", "idx") if hasattr(entry, a)): child
        for (entry,), child in pairs
    }
    return named, lambda new: jax.tree.unflatten(structure, (named | new).values())


def named_leaves(tree: PyTree, lone: str = "x") -> dict[str, Array]:
    """The leaves by dotted path. One array alone is named `lone`."""
    pairs = jax.tree.flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator=".") or lone: x for path, x in pairs}


def is_number_list(value: Any) -> bool:
    """Whether `value` is a list, maybe nested, of plain numbers: an array to its author."""
    return (
        isinstance(value, list)
        and len(value) > 0
        and all(isinstance(x, int | float | np.number) or is_number_list(x) for x in value)
    )
