"""Runs a jaxpr with a rule in the place of each equation."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from jaxmc._core.trees import PyTree

# An equation, its inputs, and which of them are marked, to its outputs.
Rule = Callable[[Any, list[Any], list[bool]], list[Array]]


def interpreted(rule: Rule, fn: Callable[..., PyTree]) -> Callable[..., list[Array]]:
    """The leaves of `fn`'s output, computed by `rule`, with all arguments marked."""

    def run(*args: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(args)
        return evaluate(rule, jax.make_jaxpr(fn)(*args), leaves, [True] * len(leaves))

    return run


def evaluate(rule: Rule, body: Any, args: Sequence[Array], marks: Sequence[bool]) -> list[Array]:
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


def descend(rule: Rule, equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
    """Run an equation, and by `rule` the jaxprs that it holds."""
    name, params = equation.primitive.name, equation.params

    def call(*args: Array) -> list[Array]:
        return evaluate(rule, params.get("jaxpr") or params["call_jaxpr"], args, marks)

    def rewrite(closed: ClosedJaxpr) -> ClosedJaxpr:
        shapes = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in closed.in_avals
        ]
        return jax.make_jaxpr(lambda *x: evaluate(rule, closed, x, [True] * len(x)))(*shapes)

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
    return bind(equation, inputs, params)


def bind(equation: Any, inputs: Sequence[Any], params: dict[str, Any]) -> list[Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(outputs) if primitive.multiple_results else [outputs]
