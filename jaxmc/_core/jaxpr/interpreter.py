"""Runs a jaxpr with a rule in the place of each equation."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Literal

from jaxmc._core.jaxpr.staging import Staged, call_as
from jaxmc._core.jaxpr.structure import (
    CONTROL_FLOW,
    CUSTOM_CALLS,
    bodies,
    constants,
    label,
    opened,
    operation,
    parameters,
    split_loop,
    walk,
)
from jaxmc._core.trees import PyTree

Inputs = tuple[list[Any], list[Array]]  # the constants of a jaxpr, and its parameters
# From an equation, its inputs, and which of them are marked, to its outputs.
Rule = Callable[[Any, list[Any], list[bool]], list[Array]]
# From the index of a body, its arguments and a state, to its outputs and the new state.
Run = Callable[[int, list[Any], PyTree], tuple[list[Array], PyTree]]


def interpreted(rule: Rule, fn: Callable[..., PyTree]) -> Callable[..., list[Array]]:
    """Compute the leaves of `fn`'s output by `rule`, with all arguments marked."""
    return lambda *args: evaluate(rule, jax.make_jaxpr(fn)(*args), jax.tree.leaves(args))


def evaluate(
    rule: Rule, body: Any, args: Sequence[Array], marks: Sequence[bool] | None = None
) -> list[Array]:
    """Run a jaxpr by `rule`. What depends on a marked argument is marked; by default all are."""
    jaxpr = opened(body)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants(body), *args], strict=True))
    marked = set(jaxpr.invars if marks is None else itertools.compress(jaxpr.invars, marks))

    def lookup(variables: list[Any]) -> list[Any]:
        return [v.val if isinstance(v, Literal) else values[v] for v in variables]

    for equation in jaxpr.eqns:
        marks = [not isinstance(v, Literal) and v in marked for v in equation.invars]
        marked.update(equation.outvars if any(marks) else [])
        with source_info_util.user_context(equation.source_info.traceback):
            outputs = rule(equation, lookup(equation.invars), marks)
        values.update(zip(equation.outvars, outputs, strict=True))
    return lookup(jaxpr.outvars)


def bind(equation: Any, inputs: Sequence[Any]) -> list[Array]:
    """Run an equation as it is."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def descend(
    rule: Rule, equation: Any, inputs: list[Any], marks: list[bool], drops_rules: bool = False
) -> list[Array]:
    """Run an equation, and by `rule` the bodies of its control flow.

    With `drops_rules`, do so for a function with a custom derivative too, which it thereby loses.
    """
    name = operation(equation)
    if name not in CONTROL_FLOW and not (drops_rules and name in CUSTOM_CALLS):
        return bind(equation, inputs)

    def run(index: int, args: list[Any], _: None) -> tuple[list[Array], None]:
        return evaluate(rule, bodies(equation)[index], args, inner_marks(equation, marks)), None

    return rewrite(equation, inputs, run, None)[0]


def replaced(
    staged: Staged, ids: set[int], new: Callable[[Any, list[Any]], list[Array]]
) -> Callable[..., PyTree]:
    """Make a function that runs `new` in the place of the equations with `ids`, at any depth."""

    def rule(equation: Any, inputs: list[Any], marks: list[bool]) -> list[Array]:
        if id(equation) in ids:
            return new(equation, inputs)
        if ids.isdisjoint(map(id, walk(equation))):
            return bind(equation, inputs)
        inside = functools.partial(descend, rule, equation, marks=marks, drops_rules=True)
        is_call = operation(equation) == "jit"  # whose name may be a mark
        return call_as(label(equation), inside, inputs) if is_call else inside(inputs)

    def run(*args: PyTree) -> PyTree:
        closed = ClosedJaxpr(staged.jaxpr, staged.constants)
        return staged.structure.unflatten(evaluate(rule, closed, jax.tree.leaves(args)))

    return run


def inner_marks(equation: Any, marks: list[bool]) -> list[bool] | None:
    """Pass marks to the body of a call. In a loop or a branch all arguments are marked."""
    return None if operation(equation) in ("cond", "scan", "while") else marks


def rewrite(
    equation: Any, inputs: list[Any], run: Run, state: PyTree, is_sliced: bool = False
) -> tuple[list[Array], PyTree]:
    """Rebuild a call, a branch or a loop around `run`, which takes the place of its bodies.

    The `state` passes through them in the order in which they run. One that `is_sliced` is a
    vector, of which each turn of a scan takes and returns an equal part.
    """
    name, params = operation(equation), parameters(equation)
    call = functools.partial(run, 0)
    if name == "scan":
        return _scan(equation, inputs, call, state, is_sliced)
    if name == "while":
        return _while(equation, inputs, run, state)
    if name == "cond":
        branches = [functools.partial(run, i) for i in range(len(params["branches"]))]
        if platforms := params.get("branches_platforms"):
            pairs = zip(platforms, branches, strict=True)
            named = {x: branch for names, branch in pairs for x in names or ["default"]}
            return lax.platform_dependent(inputs[1:], state, **named)
        return lax.switch(inputs[0], branches, inputs[1:], state)
    if name == "remat":
        prevent_cse = bool(np.any(params.get("prevent_cse", True)))
        return jax.checkpoint(call, policy=params["policy"], prevent_cse=prevent_cse)(inputs, state)
    if name == "shard_map":
        options = {x: params[x] for x in ("mesh", "check_vma")}
        options |= {x: (list(params[x]), jax.P()) for x in ("in_specs", "out_specs")}
        return jax.shard_map(call, **options)(inputs, state)
    return call(inputs, state)


def _scan(
    equation: Any, inputs: list[Any], body: Callable[..., Any], state: PyTree, is_sliced: bool
) -> tuple[list[Array], PyTree]:
    loop = split_loop(equation, inputs)
    size, options = (
        len(loop.carry),
        {x: equation.params[x] for x in ("length", "reverse", "unroll")},
    )

    def turn(carried: Any, row: Any) -> Any:
        args = [*loop.constants, *carried[0], *row[0]]
        outputs, new = body(args, row[1] if is_sliced else carried[1])
        kept, stacked = (None, new) if is_sliced else (new, None)
        return (outputs[:size], kept), (outputs[size:], stacked)

    kept, sliced = (None, state.reshape(options["length"], -1)) if is_sliced else (state, None)
    (carry, kept), (rows, stacked) = lax.scan(
        turn, (loop.carry, kept), (loop.rows, sliced), **options
    )
    return [*carry, *rows], stacked.ravel() if is_sliced else kept


def _while(equation: Any, inputs: list[Any], run: Run, state: PyTree) -> tuple[list[Array], PyTree]:
    loop = split_loop(equation, inputs)

    def test(carry: list[Any], state: PyTree) -> tuple[list[Any], PyTree, Array]:
        (goes_on,), state = run(0, [*loop.test_constants, *carry], state)
        return carry, state, jnp.asarray(goes_on)

    def turn(carried: tuple[list[Any], PyTree, Array]) -> tuple[list[Any], PyTree, Array]:
        carry, state, goes_on = carried
        new, state = run(1, [*loop.constants, *carry], state)
        if goes_on.ndim:  # under vmap, the lanes that are done stand still
            masks = (jnp.expand_dims(goes_on, range(goes_on.ndim, jnp.ndim(x))) for x in carry)
            new = list(map(jnp.where, masks, new, carry))
        return test(new, state)

    return lax.while_loop(lambda carried: carried[2].any(), turn, test(loop.carry, state))[:2]
