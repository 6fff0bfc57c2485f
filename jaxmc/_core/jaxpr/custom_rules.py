"""Functions whose derivatives or batches are whatever their authors say."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.jaxpr.equations import is_continuous
from jaxmc._core.jaxpr.interpreter import bind, descend, evaluate, interpreted
from jaxmc._core.jaxpr.structure import (
    CUSTOM_CALLS,
    bodies,
    high_primitive,
    operation,
    operations,
    shape_of,
    walk,
)
from jaxmc._core.trees import PyTree


def is_unknown_high(equation: Any) -> bool:
    """Tell whether this is a high primitive that stands for no plain one, such as a user's own."""
    high = high_primitive(equation)
    return high is not None and operation(equation) == type(high).__name__


def has_rule(equation: Any) -> bool:
    """Tell whether an equation may run the user's Python when it is transformed."""
    if not is_unknown_high(equation):
        return operation(equation) in _TRANSFORMATIONS
    high = high_primitive(equation)
    return not type(high).__module__.startswith("jax.") or bool(bodies(equation))


def has_backward_rule(root: Any) -> bool:
    """Tell whether a jaxpr or an equation holds a `custom_vjp`, and so has no forward mode."""
    return not operations(root).isdisjoint({"custom_vjp_call", "CustomVJPTraced"})


def has_own_derivative(root: Any) -> bool:
    """Tell whether the derivative of a jaxpr or an equation may not be that of its values."""
    return any(
        operation(x) in CUSTOM_CALLS | {"stop_gradient"}
        or (is_unknown_high(x) and any(map(is_continuous, x.outvars)))
        for x in walk(root)
    )


def without_rules(fn: Callable[..., PyTree]) -> Callable[..., list[Array]]:
    """Compute the leaves of `fn`'s output, with the derivatives of its values."""

    def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
        if not has_own_derivative(equation):
            return bind(equation, inputs)
        if operation(equation) == "stop_gradient":
            return inputs
        if is_unknown_high(equation):
            return evaluate(rule, expansion(equation), inputs)
        return descend(rule, equation, inputs, marks, drops_rules=True)

    return interpreted(rule, fn)


def expansion(equation: Any) -> Any:
    """Trace what a high primitive computes."""
    high = high_primitive(equation)

    def expand(*inputs: Array) -> list[Array]:
        return jax.tree.leaves(high.expand(*high.in_tree.unflatten(inputs)))

    return jax.make_jaxpr(expand)(*(shape_of(v.aval) for v in equation.invars))


def _forward(fn: Callable[..., Any], inputs: list[Any]) -> Any:
    return jax.jvp(fn, inputs, inputs)


def _backward(fn: Callable[..., Any], inputs: list[Any]) -> Any:
    outputs, pullback = jax.vjp(fn, *inputs)
    return pullback(outputs)


def _batched(fn: Callable[..., Any], inputs: list[Any]) -> Any:
    return jax.vmap(fn)(*(jnp.stack([x, x]) for x in inputs))


_TRANSFORMATIONS = {
    "custom_jvp_call": [_forward],
    "custom_vjp_call": [_backward],
    "custom_vmap_call": [_batched],
}


def trace_rules(equation: Any) -> list[Any]:
    """Trace an equation, in its floats, under each transformation that calls one of its rules."""
    first = _num_closed_over(equation)
    moving = [i for i, v in enumerate(equation.invars) if i >= first and is_continuous(v)]

    def trace(transformation: Callable[..., Any]) -> Any:
        def transformed(*inputs: Any) -> Any:
            def of_moving(*new: Any) -> list[Any]:
                replaced = dict(enumerate(inputs)) | dict(zip(moving, new, strict=True))
                pairs = zip(bind(equation, [*replaced.values()]), equation.outvars, strict=True)
                return [x for x, variable in pairs if is_continuous(variable)]

            return transformation(of_moving, [inputs[i] for i in moving])

        try:
            return jax.make_jaxpr(transformed)(*(shape_of(v.aval) for v in equation.invars))
        except Exception as error:  # a rule may exist only to refuse
            return type(error).__name__

    everything = [_forward, _backward, _batched]
    return list(map(trace, _TRANSFORMATIONS.get(operation(equation), everything)))


def _num_closed_over(equation: Any) -> int:
    """Count the leading operands that a function closed over. Its rule refuses to move them."""
    if (high := high_primitive(equation)) is None:
        return int(equation.params.get("num_consts", 0))
    has_closure = "traced" in high.params and hasattr(high.traced, "with_consts_as_arg")
    return len(high.in_avals[0]) if has_closure else 0
