"""Keeps the NaN of a branch that was not taken out of a gradient.

In reverse mode `where(x > 0, sqrt(x), 0)` sends a zero through the derivative of the root, and zero
times NaN is NaN. Here the products in the linearised function are replaced by ones in which zero
wins. A NaN or an infinity on the branch that was taken still shows.

A `custom_vjp` function has no linearised form to edit, and cannot stand in a `custom_jvp` rule. So
the equations around it are masked one by one, and its own rule is wrapped.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.gradients.order import of_some
from jaxmc._core.jaxpr.custom_rules import has_backward_rule, is_unknown_high
from jaxmc._core.jaxpr.equations import REARRANGEMENTS, is_continuous, is_solver
from jaxmc._core.jaxpr.interpreter import bind, descend, evaluate, interpreted
from jaxmc._core.jaxpr.primitives import absorbing_product
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.jaxpr.structure import bodies, operation, operations
from jaxmc._core.trees import PyTree

MASKED = "jaxmc_masked"  # the name in a jaxpr of a custom rule that changes no finite derivative
_MASKS = {"select_n", "max", "min", "clamp", "cond", "reduce_max", "reduce_min"}
_LINEAR = REARRANGEMENTS | {"add", "sub", "neg", "select_n", "slice", "stop_gradient"}

Flat = Callable[..., list[Array]]


def mask_branches(
    fn: Callable[..., PyTree], *example: PyTree, always: bool = False
) -> Callable[..., PyTree]:
    """`fn`, with derivatives that ignore the branches not taken. `always`: even if it has none."""
    staged, jaxpr, structure, _ = stage(fn, *example)
    if not (always or operations(jaxpr) & _MASKS):
        return fn
    # A custom rule may close over no tracer, not even an integer, so they become arguments.
    inputs = jax.tree.structure((staged, example))

    def run(*leaves: Array) -> list[Array]:
        staged, args = jax.tree.unflatten(inputs, leaves)
        return jax.tree.leaves(staged(*args))

    masked = interpreted(_mask_equation, run) if has_backward_rule(jaxpr) else _mask_jvp(run)
    return lambda *args: jax.tree.unflatten(structure, masked(*jax.tree.leaves((staged, args))))


def _mask_jvp(run: Flat) -> Flat:
    @jax.custom_jvp
    def jaxmc_masked(*leaves: Array) -> list[Array]:
        return run(*leaves)

    def jvp(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        outputs, linear = jax.linearize(of_some(run, leaves), {i: leaves[i] for i in moving})
        closed = jax.make_jaxpr(linear)(moving)
        return outputs, evaluate(_absorb, closed, [*moving.values()])

    jaxmc_masked.defjvp(jvp, symbolic_zeros=True)
    return jaxmc_masked


def _mask_vjp(run: Flat) -> Flat:
    @jax.custom_vjp
    def masked(*leaves: Array) -> list[Array]:
        return run(*leaves)

    def forward(*leaves: Any) -> tuple[list[Array], Any]:
        values = [x.value for x in leaves]
        moving = {i: x.value for i, x in enumerate(leaves) if x.perturbed}
        outputs, pull = jax.vjp(of_some(run, values), moving)
        return outputs, (pull, [None] * len(leaves))

    def backward(residuals: Any, cotangents: list[Any]) -> tuple[Array | None, ...]:
        pull, nothing = residuals
        cotangents = [_dense(x) for x in cotangents]
        zeros = [x == 0 for x in cotangents if x.dtype != jax.dtypes.float0]

        def drop_unused(x: Array) -> Array:  # entry by entry, if the function may be elementwise
            unused = (z if z.shape == x.shape else z.all() for z in zeros)
            return jnp.where(functools.reduce(jnp.logical_and, unused, ~jnp.isfinite(x)), 0, x)

        (found,) = pull(cotangents)
        return tuple(drop_unused(found[i]) if i in found else None for i in range(len(nothing)))

    masked.defvjp(forward, backward, symbolic_zeros=True)
    return masked


def _dense(x: Any) -> Any:
    return np.zeros(x.shape, x.dtype) if isinstance(x, SymbolicZero) else x


def _mask_equation(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
    """An equation of the function itself, with a masked derivative."""
    name = operation(equation)

    def run(*inputs: Array) -> list[Array]:
        return bind(equation, inputs)

    if name in _LINEAR or not any(marks) or not any(map(is_continuous, equation.outvars)):
        return run(*inputs)
    if not has_backward_rule(equation):
        return _mask_jvp(run)(*inputs)
    if name == "custom_vjp_call" or is_unknown_high(equation) or is_solver(equation):
        return _mask_vjp(run)(*inputs)
    return descend(_mask_equation, equation, inputs, marks)


def _absorb(equation: Any, inputs: list[Any], is_tangent: list[bool]) -> list[Array]:
    """An equation of the linearised function, in which zero wins."""
    name = operation(equation)
    if not any(is_tangent) or name == "while":  # which has no reverse mode
        return bind(equation, inputs)
    if name in ("mul", "div") and equation.outvars[0].aval.dtype.kind == "f":
        a, b = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in inputs)
        return [absorbing_product(a, b if name == "mul" else 1 / b)]
    if name == "cond" and not equation.params.get("branches_platforms"):
        # Under `vmap` a cond stops the gradients of its operands, which JAX cannot transpose.
        each = (evaluate(_absorb, body, inputs[1:], is_tangent[1:]) for body in bodies(equation))
        return [lax.select_n(inputs[0], *cases) for cases in zip(*each, strict=True)]
    if name == "dot_general":
        # A factor that is not finite spoils the product's value too, so dropping it hides nothing.
        pairs = zip(inputs, is_tangent, strict=True)
        inputs = [x if keep else jnp.where(jnp.isfinite(x), x, 0) for x, keep in pairs]
    return descend(_absorb, equation, inputs, is_tangent)
