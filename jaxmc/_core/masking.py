"""Keeps the NaN of a branch that was not taken out of a gradient.

In reverse mode `where(x > 0, sqrt(x), 0)` sends a zero through the derivative of the root, and zero
times NaN is NaN. Here the products in the linearised function are replaced by ones in which zero
wins. A NaN or an infinity on the branch that was taken still shows.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Literal, jaxprs_in_params

from jaxmc._core.primitives import absorbing_product
from jaxmc._core.trees import PyTree, partition

_MASKS = {"select_n", "max", "min", "clamp", "cond", "reduce_max", "reduce_min"}


def mask_branches(
    fn: Callable[..., PyTree], *example: PyTree, always: bool = False
) -> Callable[..., PyTree]:
    """`fn`, with derivatives that ignore the branches not taken. `always`: even if it has none."""
    closed, shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*example)
    if not (always or _has_mask(closed.jaxpr)):
        return fn
    # A custom rule may close over no tracer, not even an integer, so they become arguments.
    captured, combine = partition(list(closed.consts), lambda x: isinstance(x, jax.core.Tracer))

    def run(leaves: Sequence[Array]) -> list[Array]:
        consts = combine(leaves[: len(captured)])
        return jax.core.eval_jaxpr(closed.jaxpr, consts, *leaves[len(captured) :])

    @jax.custom_jvp
    def masked(*leaves: Array) -> list[Array]:  # `find_jumps` knows it by this name
        return run(leaves)

    def jvp(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def of_moving(new: dict[int, Array]) -> list[Array]:
            return run([new.get(i, x) for i, x in enumerate(leaves)])

        outputs, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
        linear_jaxpr = jax.make_jaxpr(linear)(moving)
        return outputs, _evaluate(linear_jaxpr, [*moving.values()], [True] * len(moving))

    masked.defjvp(jvp, symbolic_zeros=True)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, masked(*captured, *jax.tree.leaves(args)))


def _has_mask(jaxpr: Any) -> bool:
    return any(
        equation.primitive.name in _MASKS or any(map(_has_mask, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def _evaluate(closed: Any, args: Sequence[Array], is_tangent: Sequence[bool]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *args], strict=True))
    tangents = set(itertools.compress(jaxpr.invars, is_tangent))

    def lookup(variables: list[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        is_tangent = [not isinstance(v, Literal) and v in tangents for v in equation.invars]
        tangents.update(equation.outvars if any(is_tangent) else [])
        outputs = _apply(equation, lookup(equation.invars), is_tangent)
        values.update(zip(equation.outvars, outputs, strict=True))
    return lookup(jaxpr.outvars)


def _apply(equation: Any, inputs: list[Any], is_tangent: list[bool]) -> list[Array]:
    primitive, params = equation.primitive, dict(equation.params)
    if primitive.name in ("mul", "div") and equation.outvars[0].aval.dtype.kind == "f":
        a, b = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in inputs)
        return [absorbing_product(a, b if primitive.name == "mul" else 1 / b)]
    if primitive.name == "jit":
        return _evaluate(params["jaxpr"], inputs, is_tangent)
    if primitive.name == "dot_general":
        # A factor that is not finite spoils the product's value too, so dropping it hides nothing.
        pairs = zip(inputs, is_tangent, strict=True)
        inputs = [x if keep else jnp.where(jnp.isfinite(x), x, 0) for x, keep in pairs]
    elif primitive.name == "scan":
        params["jaxpr"] = _rewrite(params["jaxpr"])
    elif primitive.name == "cond":
        params["branches"] = tuple(map(_rewrite, params["branches"]))
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return outputs if primitive.multiple_results else [outputs]


def _rewrite(closed: ClosedJaxpr) -> ClosedJaxpr:
    shapes = [
        jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals
    ]
    return jax.make_jaxpr(lambda *args: _evaluate(closed, args, [True] * len(args)))(*shapes)
