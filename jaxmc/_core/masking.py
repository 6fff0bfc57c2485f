"""Keeps the NaN of a branch that was not taken out of a gradient.

In reverse mode `where(x > 0, sqrt(x), 0)` sends a zero through the derivative of the root, and zero
times NaN is NaN. Here the products in the linearised function are replaced by ones in which zero
wins. A NaN or an infinity on the branch that was taken still shows.

A `custom_vjp` function has no linearised form to edit, and cannot stand in a `custom_jvp` rule. So
the equations around it are masked one by one, and its own rule is wrapped.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Literal

from jaxmc._core.equations import REARRANGEMENTS, contains, is_continuous, is_solver, walk
from jaxmc._core.primitives import absorbing_product
from jaxmc._core.staging import stage
from jaxmc._core.trees import PyTree

MASKED = "jaxmc_masked"  # the name in a jaxpr of a custom rule that changes no finite derivative
_MASKS = {"select_n", "max", "min", "clamp", "cond", "reduce_max", "reduce_min"}
_LINEAR = REARRANGEMENTS | {"add", "sub", "neg", "select_n", "slice", "stop_gradient"}

Flat = Callable[..., list[Array]]
# An equation, its inputs, and which of them are marked, to its outputs.
Rule = Callable[[Any, list[Any], list[bool]], list[Array]]


def mask_branches(
    fn: Callable[..., PyTree], *example: PyTree, always: bool = False
) -> Callable[..., PyTree]:
    """`fn`, with derivatives that ignore the branches not taken. `always`: even if it has none."""
    staged, jaxpr = stage(fn, *example)
    names = {equation.primitive.name for equation in walk(jaxpr)}
    if not (always or names & _MASKS):
        return fn
    # A custom rule may close over no tracer, not even an integer, so they become arguments.
    inputs, outputs = jax.tree.structure((staged, example)), jax.eval_shape(staged, *example)

    def run(*leaves: Array) -> list[Array]:
        staged, args = jax.tree.unflatten(inputs, leaves)
        return jax.tree.leaves(staged(*args))

    def by_equation(*leaves: Array) -> list[Array]:
        closed = jax.make_jaxpr(run)(*leaves)
        return _evaluate(_mask_equation, closed, leaves, [True] * len(leaves))

    masked = by_equation if "custom_vjp_call" in names else _mask_jvp(run)
    structure = jax.tree.structure(outputs)
    return lambda *args: jax.tree.unflatten(structure, masked(*jax.tree.leaves((staged, args))))


def _mask_jvp(run: Flat) -> Flat:
    @jax.custom_jvp
    def jaxmc_masked(*leaves: Array) -> list[Array]:
        return run(*leaves)

    def jvp(leaves: Sequence[Array], tangents: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}
        outputs, linear = jax.linearize(_of_some(run, leaves), {i: leaves[i] for i in moving})
        closed = jax.make_jaxpr(linear)(moving)
        return outputs, _evaluate(_absorb, closed, [*moving.values()], [True] * len(moving))

    jaxmc_masked.defjvp(jvp, symbolic_zeros=True)
    return jaxmc_masked


def _mask_vjp(run: Flat) -> Flat:
    @jax.custom_vjp
    def masked(*leaves: Array) -> list[Array]:
        return run(*leaves)

    def forward(*leaves: Any) -> tuple[list[Array], Any]:
        values = [x.value for x in leaves]
        moving = {i: x.value for i, x in enumerate(leaves) if x.perturbed}
        outputs, pull = jax.vjp(_of_some(run, values), moving)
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


def _of_some(run: Flat, leaves: Sequence[Array]) -> Callable[[dict[int, Array]], list[Array]]:
    return lambda some: run(*(some.get(i, x) for i, x in enumerate(leaves)))


def _dense(x: Any) -> Any:
    return jax.custom_derivatives.zero_from_primal(x) if isinstance(x, SymbolicZero) else x


def _mask_equation(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
    """An equation of the function itself, with a masked derivative."""
    name = equation.primitive.name

    def run(*inputs: Array) -> list[Array]:
        return _bind(equation, inputs, equation.params)

    if name in _LINEAR or not any(marks) or not any(map(is_continuous, equation.outvars)):
        return run(*inputs)
    if not contains(equation, lambda name: name == "custom_vjp_call"):
        return _mask_jvp(run)(*inputs)
    if name == "custom_vjp_call" or is_solver(equation):
        return _mask_vjp(run)(*inputs)
    return _descend(_mask_equation, equation, inputs, marks)


def _absorb(equation: Any, inputs: list[Any], is_tangent: list[bool]) -> list[Array]:
    """An equation of the linearised function, in which zero wins."""
    name = equation.primitive.name
    if not any(is_tangent):
        return _bind(equation, inputs, equation.params)
    if name in ("mul", "div") and equation.outvars[0].aval.dtype.kind == "f":
        a, b = (jnp.asarray(x, equation.outvars[0].aval.dtype) for x in inputs)
        return [absorbing_product(a, b if name == "mul" else 1 / b)]
    if name == "dot_general":
        # A factor that is not finite spoils the product's value too, so dropping it hides nothing.
        pairs = zip(inputs, is_tangent, strict=True)
        inputs = [x if keep else jnp.where(jnp.isfinite(x), x, 0) for x, keep in pairs]
    return _descend(_absorb, equation, inputs, is_tangent)


def _evaluate(rule: Rule, body: Any, args: Sequence[Array], marks: Sequence[bool]) -> list[Array]:
    """Run a jaxpr by `rule`. What depends on a marked argument is marked."""
    jaxpr, consts = (body.jaxpr, body.consts) if isinstance(body, ClosedJaxpr) else (body, [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
    marked = set(itertools.compress(jaxpr.invars, marks))

    def lookup(variables: list[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        marks = [not isinstance(v, Literal) and v in marked for v in equation.invars]
        marked.update(equation.outvars if any(marks) else [])
        outputs = rule(equation, lookup(equation.invars), marks)
        values.update(zip(equation.outvars, outputs, strict=True))
    return lookup(jaxpr.outvars)


def _descend(rule: Rule, equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
    """Run an equation, and by `rule` the jaxprs that it holds."""
    name, params = equation.primitive.name, equation.params

    def call(*args: Array) -> list[Array]:
        return _evaluate(rule, params.get("jaxpr") or params["call_jaxpr"], args, marks)

    def rewrite(closed: ClosedJaxpr) -> ClosedJaxpr:
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals
        ]
        return jax.make_jaxpr(lambda *x: _evaluate(rule, closed, x, [True] * len(x)))(*shapes)

    if name in ("jit", "closed_call"):
        return call(*inputs)
    if name in ("checkpoint", "remat", "remat2"):
        return jax.checkpoint(call, policy=params["policy"])(*inputs)
    if name == "shard_map":
        options = {key: params[key] for key in ("mesh", "in_specs", "check_vma")}
        return jax.shard_map(call, out_specs=list(params["out_specs"]), **options)(*inputs)
    if name == "scan":
        params = params | {"jaxpr": rewrite(params["jaxpr"])}
    elif name == "cond":
        params = params | {"branches": tuple(map(rewrite, params["branches"]))}
    return _bind(equation, inputs, params)


def _bind(equation: Any, inputs: Sequence[Any], params: dict[str, Any]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(outputs) if primitive.multiple_results else [outputs]
