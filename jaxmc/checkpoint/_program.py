"""What a function computes, free of names, calls, dead code and the order of its lines."""

import dataclasses
import enum
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from jaxmc._core.jaxpr.choices import CHOICE
from jaxmc._core.jaxpr.equations import is_reference
from jaxmc._core.jaxpr.structure import CUSTOM_CALLS, bodies, high_primitive, operation
from jaxmc._core.trees import PyTree

# A call is known by its body. Rules for derivatives do not change what it computes.
_CALLS = CUSTOM_CALLS | {"jit", "remat"}
_IDENTITIES = {"copy", "device_put", "name", "sharding_constraint", "stop_gradient"}
# Parameters that say where, how fast or how precisely to compute, or that only repeat a type.
_INCIDENTAL = {"accuracy", "precision", "preferred_element_type", "out_dtype", "weak_type"}
_INCIDENTAL |= {"sharding", "out_sharding", "name", "unroll", "linear"}
_PLAIN = int | float | str | enum.Enum | np.generic | np.dtype | None


class Program(NamedTuple):
    outputs: list[str]  # their names
    operations: str  # a digest of the graph, in which a constant has only a type
    constants: list[Any]  # in the order in which the graph reads them
    is_opaque: bool  # whether the graph leaves something out, as it does code on the host


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Node:
    label: str
    inputs: Sequence["_Node"] = ()
    constant: Any = None
    is_opaque: bool = False


def trace(fn: Callable[..., PyTree], *arguments: PyTree) -> Program:
    """Trace `fn`, with the values that it reads now."""
    # JAX remembers the trace of a function object, though what that reads may have changed.
    jaxpr, outputs = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*arguments)
    names = [jax.tree_util.keystr(key) for key, _ in jax.tree.leaves_with_path(outputs)]
    numbers = _number(_Node("outputs", _graph(jaxpr)))
    rows = [(x.label, [numbers.get(y, y.label) for y in x.inputs]) for x in numbers]
    constants = [y.constant for x in numbers for y in x.inputs if y.constant is not None]
    digest = hashlib.sha256(str(rows).encode()).hexdigest()
    return Program(names, digest, constants, any(x.is_opaque for x in numbers))


def _number(root: _Node) -> dict[_Node, int]:
    """Number the operations that `root` needs, depth first."""
    numbers: dict[_Node, int] = {}
    stack = [root]
    while stack:
        if (node := stack.pop()) not in numbers and node.constant is None:
            numbers[node] = len(numbers)
            stack += node.inputs
    return numbers


def _graph(program: Any, inputs: Sequence[_Node] | None = None) -> list[_Node]:
    """Build the nodes of a jaxpr's outputs, from those of its `inputs` if it is called in place."""
    jaxpr = getattr(program, "jaxpr", program)
    if inputs is None:
        inputs = [_Node(f"input {i} {_type(v)}") for i, v in enumerate(jaxpr.invars)]
    nodes = {v: _Node(f"closure {i} {_type(v)}") for i, v in enumerate(jaxpr.constvars)}
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    nodes.update((v, _constant(v, x)) for v, x in constants)
    nodes.update(zip(jaxpr.invars, inputs, strict=True))

    def read(v: Any) -> _Node:
        return _constant(v, v.val) if isinstance(v, Literal) else nodes[v]

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(v) for v in equation.invars])
        nodes.update(zip(equation.outvars, outputs, strict=True))
    return [read(v) for v in jaxpr.outvars]


def _apply(equation: Any, inputs: list[_Node]) -> list[_Node]:
    name, params = operation(equation), equation.params
    if name in _CALLS:
        return _graph(bodies(equation)[0], inputs)
    if name in _IDENTITIES or name == CHOICE:
        return inputs
    if name == "convert_element_type":  # as a number passed as an array needs, and a literal not
        (source,), (before,), (after,) = inputs, equation.invars, equation.outvars
        if before.aval.dtype == after.aval.dtype:
            return inputs
        if isinstance(source.constant, np.ndarray) and _is_real_scalar(before.aval):
            return [_constant(after, source.constant)]
    options = [_parameter(k, x) for k, x in sorted(params.items()) if k not in _INCIDENTAL]
    if name.startswith("jaxmc_"):  # the names of these and of their parameters are private
        name, options = "jaxmc", [_parameter("option", x) for x in params.values()]
        options.sort(key=lambda x: x.label)
    # The objects beside a body only lay out its arguments.
    if bodies(equation) and not high_primitive(equation):
        options = [x for x in options if not x.is_opaque]
    # What was written to a reference is in no output, and so in no graph.
    is_opaque = any(map(is_reference, equation.invars))
    node = _Node(name, [*inputs, *(x for x in options if x.label)], is_opaque=is_opaque)
    return [_Node(f"output {i} {_type(v)}", [node]) for i, v in enumerate(equation.outvars)]


def _parameter(name: str, value: Any) -> _Node:
    if value is None:  # so that an option which a later JAX adds changes nothing
        return _Node("")
    if hasattr(value, "eqns"):
        return _Node(name, _graph(value))
    if isinstance(value, tuple | list):
        return _Node(name, [_parameter(name, x) for x in value])
    if isinstance(value, _PLAIN):
        return _Node(f"{name}={value}")
    return _Node(name, is_opaque=True)


def _type(variable: Any) -> str:
    return f"{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"


def _constant(variable: Any, value: Any) -> _Node:
    if variable.aval.dtype == jax.dtypes.float0:
        return _Node(_type(variable))
    if _is_real_scalar(variable.aval):
        value = np.asarray(jax.device_get(value)).astype(variable.aval.dtype)
    return _Node(_type(variable), constant=value)


def _is_real_scalar(aval: Any) -> bool:
    is_array = isinstance(aval, jax.core.ShapedArray)
    return is_array and not aval.shape and getattr(aval.dtype, "kind", "") in ("b", "i", "u", "f")
