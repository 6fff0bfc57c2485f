"""Pytrees as JSON data and a list of arrays.

Built-in containers and the classes of `_schema` are rebuilt from their names. Any other type or
function is only described, and must be shown again at loading, so no checkpoint can run code.
"""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.devices import to_host
from jaxmc._core.trees import Node, PyTree, is_leaf, is_own, is_traced
from jaxmc.checkpoint._arrays import pack, unpack
from jaxmc.checkpoint._errors import CheckpointError
from jaxmc.checkpoint._schema import from_fields, to_fields

Arrays = list[np.ndarray]

_PLAIN = (type(None), bool, int, float, str)


def encode(tree: PyTree, arrays: Arrays) -> Any:
    """Return `tree` as JSON data. Its arrays are appended to `arrays`, and referred to by index."""
    if is_traced(tree):
        raise TypeError("checkpoints are written on the host, so not under jit, vmap or grad")

    def visit(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) is complex:
            return {"complex": [value.real, value.imag]}
        if type(value) in (list, tuple):
            return {type(value).__name__: [visit(x) for x in value]}
        if type(value) is dict:
            return {"dict": [[visit(key), visit(x)] for key, x in value.items()]}
        if _is_array(value) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            kind = jax.random.key_impl(value)  # a name, unless it is the library's own kind
            if not isinstance(kind, str) and kind != _own_generator():
                raise CheckpointError("a key of a custom kind cannot be saved: save its key_data")
            words = visit(jax.random.key_data(value))
            return {"key": words, "impl": kind if isinstance(kind, str) else None}
        if _is_other_array(value):
            raise CheckpointError(
                f"a {type(value).__name__} cannot be saved whole: convert it to NumPy arrays"
            )
        if isinstance(value, np.ma.MaskedArray):
            return {"masked": visit([value.data, np.ma.getmaskarray(value), value.fill_value])}
        if _is_array(value):
            array, layout = pack(np.asarray(to_host(value)))
            arrays.append(array)
            return {"jax" if isinstance(value, Array) else "numpy": len(arrays) - 1} | layout
        if is_ours(value):
            name, fields = to_fields(value)
            return {"class": name, "fields": {key: visit(x) for key, x in fields.items()}}
        description, leaves, _ = flatten_foreign(value)
        return {"foreign": description, "leaves": visit(leaves)}

    return visit(tree)


def encode_checked(tree: PyTree, arrays: Arrays) -> Any:
    """Encode `tree`, but refuse what could not be decoded, even with `tree` itself as `like`."""
    content = encode(tree, arrays)
    try:
        decode(content, arrays, tree, np.asarray)
    except (TypeError, ValueError) as error:
        raise CheckpointError(
            "this value could be saved but never loaded. Types from outside jaxmc cannot be the "
            f"keys of a dict, for one ({error!s:.300})"
        ) from error
    return content


def _to_device(array: np.ndarray) -> Array:
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise CheckpointError(
            f"the checkpoint holds {array.dtype} arrays: turn on jax_enable_x64 to load it"
        )
    return jax.device_put(array)


def decode(
    content: Any, arrays: Arrays, like: PyTree = None, place: Callable[..., Any] = _to_device
) -> PyTree:
    """Undo `encode`. Types and functions from outside jaxmc are taken from `like`."""
    builders: dict[str, Any] = collections.defaultdict(collections.deque)
    for example in foreign_objects(like):
        description, _, unflatten = flatten_foreign(example)
        builders[description].append(unflatten)

    def visit(item: Any) -> Any:
        match item:
            case {"complex": parts}:
                return complex(*parts)
            case {"list": items}:
                return [visit(x) for x in items]
            case {"tuple": items}:
                return tuple(visit(x) for x in items)
            case {"dict": pairs}:
                items = {jax.tree.map(_as_scalar, visit(key)): x for key, x in pairs}
                found = {key: visit(items[key]) for key in sorted(items)}  # as `like` is flattened
                return {key: found[key] for key in items}
            case {"key": words, "impl": impl}:
                return jax.random.wrap_key_data(visit(words), impl=impl or _own_generator())
            case {"masked": parts}:
                data, mask, fill_value = visit(parts)
                return np.ma.MaskedArray(data, mask, fill_value=fill_value)
            case {"numpy": index}:
                return unpack(arrays[index], item)
            case {"jax": index}:
                return place(unpack(arrays[index], item))
            case {"class": name, "fields": fields}:
                return from_fields(name, {key: visit(fields[key]) for key in sorted(fields)})
            case {"foreign": description, "leaves": leaves}:
                if not (alike := builders[description]):
                    raise CheckpointError(
                        f"the checkpoint holds {description:.300}, which is not jaxmc's own and is "
                        "not in `like`: pass an object built like the saved one, or for chains "
                        "their init"
                    )
                alike.rotate(-1)  # lambdas look alike, so they are matched in order
                return alike[-1](visit(leaves))
        return item

    return visit(content)


def foreign_objects(tree: PyTree) -> Iterator[Any]:
    """Yield the objects that only `like` can supply, in the order in which `decode` meets them."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda x: type(x) not in (list, tuple, dict)):
        if is_ours(leaf):
            yield from foreign_objects(to_fields(leaf)[1])
        elif not is_data(leaf):
            yield leaf
            yield from foreign_objects(flatten_foreign(leaf)[1])


def flatten_foreign(value: Any) -> tuple[str, list[Any], Callable[[list[Any]], Any]]:
    """Split an object into a description, the leaves to store, and a function that takes such.

    The description is the same in every process. It names no class of jaxmc's: their objects count
    as leaves, and methods lose their class.
    """
    leaves, structure = jax.tree.flatten(value, is_leaf=is_ours)
    stored, names = [], []
    for x in leaves:
        if is_stored(x):
            stored.append(x)
        else:
            names.append(getattr(x, "__name__", type(x).__name__))

    def unflatten(replacements: list[Any]) -> Any:
        new = iter(replacements)
        whole = [next(new) if is_stored(x) else x for x in leaves]
        return jax.tree.unflatten(structure, whole)

    text = f"{type(value).__name__} {structure} {' '.join(names)}".strip()
    text = re.sub(r" at 0x[0-9a-fA-F]+|[\w.]+\.<locals>\.", "", text)
    return re.sub(r"(<function |<bound method )[\w.]+\.", r"\1", text), stored, unflatten


def is_ours(value: Any) -> bool:
    return is_own(value) and (isinstance(value, Node | tuple) or dataclasses.is_dataclass(value))


def is_stored(leaf: Any) -> bool:
    return is_data(leaf) or is_ours(leaf)


def is_data(leaf: Any) -> bool:
    return type(leaf) in _PLAIN or _is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_array(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic)


def _is_other_array(value: Any) -> bool:
    """Recognise a data frame, a sparse matrix or an array with units, which would lose data."""
    cls = type(value)
    if isinstance(value, Array) or cls.__module__.partition(".")[0] in ("numpy", "jax", "jaxmc"):
        return False
    return is_leaf(value) and (hasattr(cls, "__array__") or hasattr(cls, "toarray"))


def _as_scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value


def _own_generator() -> Any:
    return jax.random.key_impl(fast_key(jax.random.key(0)))
