"""Pytrees as JSON data and a list of arrays.

Built-in containers and jaxmc's own classes are rebuilt from their names. Any other type or function
is only described, and must be shown again at loading: no checkpoint can import or run code.
"""

import collections
import dataclasses
import functools
import inspect
import re
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.random.keys import fast_key
from jaxmc._core.runtime.devices import to_host
from jaxmc._core.trees import Node, PyTree, is_leaf, is_traced, partition
from jaxmc.checkpoint._arrays import pack, unpack
from jaxmc.checkpoint._errors import CheckpointError

_PLAIN = (type(None), bool, int, float, str)
_SEQUENCES = {"list": list, "tuple": tuple}


def encode(tree: PyTree) -> tuple[Any, list[np.ndarray]]:
    """JSON data, and the arrays that it refers to by index."""
    if is_traced(tree):
        raise TypeError("checkpoints are written on the host, so not under jit, vmap or grad")
    arrays: list[np.ndarray] = []

    def visit(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) is complex:
            return {"complex": [value.real, value.imag]}
        if type(value) in _SEQUENCES.values():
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
        if _is_ours(type(value)):
            fields = value._asdict() if hasattr(value, "_asdict") else vars(value)
            name = _stored_name(type(value))
            return {"class": name, "fields": {key: visit(x) for key, x in fields.items()}}
        return {"foreign": _describe(value), "leaves": visit(partition(value, _is_data)[0])}

    return visit(tree), arrays


def encode_checked(tree: PyTree) -> tuple[Any, list[np.ndarray]]:
    """`encode`, but it refuses what could not be decoded, even with `tree` itself as `like`."""
    content, arrays = encode(tree)
    try:
        _decode(content, arrays, tree, np.asarray)
    except (TypeError, ValueError) as error:
        raise CheckpointError(
            "this value could be saved but never loaded. Types from outside jaxmc cannot be the "
            f"keys of a dict, for one ({error!s:.300})"
        ) from error
    return content, arrays


def decode(content: Any, arrays: list[np.ndarray], like: PyTree) -> PyTree:
    """The inverse of `encode`. Types and functions from outside jaxmc are taken from `like`."""
    return _decode(content, arrays, like, _to_device)


def _decode(
    content: Any, arrays: list[np.ndarray], like: PyTree, place: Callable[[np.ndarray], Any]
) -> PyTree:
    examples = collections.defaultdict(collections.deque)  # type: ignore[var-annotated]
    for example in filter(_is_foreign, jax.tree.leaves(like, is_leaf=_is_foreign)):
        examples[_describe(example)].append(example)

    def visit_all(items: dict[Any, Any], order: Any) -> dict[Any, Any]:
        """Visit in the order of the leaves of `like`, but keep the order that was saved."""
        found = {key: visit(items[key]) for key in order}
        return {key: found[key] for key in items}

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
                return visit_all(items, sorted(items))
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
                cls, fields = _find(name, fields)
                order = sorted(fields) if issubclass(cls, Node) else fields
                return _build(cls, visit_all(fields, order))
            case {"foreign": description, "leaves": leaves}:
                if not (alike := examples[description]):
                    raise CheckpointError(
                        f"the checkpoint holds {description:.300}, which is not jaxmc's own and is "
                        "not in `like`: pass an object built like the saved one, or for chains "
                        "their init"
                    )
                alike.rotate(-1)  # lambdas look alike, so they are matched in order
                return partition(alike[-1], _is_data)[1](visit(leaves))
        return item

    return visit(content)


def _is_array(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic)


def _is_other_array(value: Any) -> bool:
    """Such as a data frame, a sparse matrix or an array with units: data that would be lost."""
    cls = type(value)
    if isinstance(value, Array) or cls.__module__.partition(".")[0] in ("numpy", "jax", "jaxmc"):
        return False
    return is_leaf(value) and (hasattr(cls, "__array__") or hasattr(cls, "toarray"))


def _as_scalar(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value


def _own_generator() -> Any:
    return jax.random.key_impl(fast_key(jax.random.key(0)))


def _is_data(leaf: Any) -> bool:
    return type(leaf) in _PLAIN or _is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _is_ours(cls: Any) -> bool:
    if not isinstance(cls, type) or cls.__module__.partition(".")[0] != "jaxmc":
        return False
    return issubclass(cls, Node | tuple) or dataclasses.is_dataclass(cls)


@functools.cache
def own_classes() -> set[type]:
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jaxmc.")]
    return {value for module in modules for value in vars(module).values() if _is_ours(value)}


def _stored_name(cls: type) -> str:
    """Such as "mcmc.ChainState". It leaves out the private module, so that a class can move."""
    return f"{cls.__module__.split('.')[1]}.{cls.__name__}"


def _is_foreign(value: Any) -> bool:
    return not (type(value) in (list, tuple, dict) or _is_data(value) or _is_ours(type(value)))


def _describe(value: Any) -> str:
    """The same words in every process for objects that differ in their data alone."""
    leaves, structure = jax.tree.flatten(value)
    others = [getattr(x, "__name__", type(x).__name__) for x in leaves if not _is_data(x)]
    text = f"{type(value).__name__} {structure} {' '.join(others)}".strip()
    return re.sub(r" at 0x[0-9a-fA-F]+|[\w.]+\.<locals>\.", "", text)


def _to_device(array: np.ndarray) -> Array:
    if jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype:
        raise CheckpointError(
            f"the checkpoint holds {array.dtype} arrays: turn on jax_enable_x64 to load it"
        )
    return jax.device_put(array)


def _find(name: str, fields: dict[str, Any]) -> tuple[type, dict[str, Any]]:
    """The class, and all its fields. One that it gained after the save is None."""
    cls: Any = next((cls for cls in own_classes() if _stored_name(cls) == name), None)
    if cls is None:
        raise CheckpointError(f"the checkpoint holds a {name}, which this jaxmc does not have")
    if issubclass(cls, Node):
        return cls, fields
    declared = inspect.signature(cls).parameters
    fields = fields | {
        key: None for key, x in declared.items() if x.default is None and key not in fields
    }
    if set(declared) != set(fields):
        raise CheckpointError(f"the checkpoint's {name} is from another version of jaxmc")
    return cls, fields


def _build(cls: Any, fields: dict[str, Any]) -> Any:
    if issubclass(cls, tuple):
        return cls(**fields)
    value = object.__new__(cls)
    vars(value).update(fields)
    return value
