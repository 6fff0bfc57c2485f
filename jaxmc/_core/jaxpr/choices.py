"""Marks the draws that the library's distributions make, so that a jaxpr shows their laws."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.jaxpr.staging import call_as
from jaxmc._core.jaxpr.structure import label
from jaxmc._core.trees import PyTree

CHOICE, UNLESS_SCORED = "jaxmc_choice", "jaxmc_unless_scored"
_SAMPLER, _SCORED = "jaxmc_sampler", "jaxmc_scored_sampler"


def as_sampler(draw: Callable[[], Any], choices: Sequence[Any], is_scored: bool = False) -> Any:
    """Call `draw`, marked as continuous in all parameters but those of its discrete `choices`.

    A sampler's own loops and branches would tell neither. One that `is_scored` passes each such
    choice through `mark_choice`.
    """
    moved = sum((jnp.sum(x) for x in choices), 0.0)
    return call_as(_SCORED if is_scored else _SAMPLER, lambda _: draw(), moved)


def is_sampler(equation: Any) -> bool:
    return label(equation) in (_SAMPLER, _SCORED)


def is_scored(equation: Any) -> bool:
    return label(equation) == _SCORED


def unless_scored(guard: Callable[[PyTree], PyTree], tree: PyTree) -> PyTree:
    """Pass `tree` through an identity that refuses derivatives, which the score makes needless."""
    return call_as(UNLESS_SCORED, guard, tree)


def mark_choice(describe: Callable[[Any, Array], Any], p: PyTree, key: Array, x: Array) -> Array:
    """Return the draws `x` of `p`. `describe(p, x)` is at the top of a module, and runs later."""
    leaves, structure = jax.tree.flatten(p)
    options = {"describe": describe, "structure": structure, "axes": ()}
    return _choice.bind(x, jax.random.key_data(key), *leaves, **options)[0]


def describe_choice(equation: Any, inputs: Sequence[Array]) -> tuple[Array, Array]:
    """Run the `describe` of a marked choice, for its rows [4, draws] and chances [draws, any]."""

    def describe(x: Array, _: Array, *leaves: Array) -> tuple[Array, Array]:
        return equation.params["describe"](equation.params["structure"].unflatten(leaves), x)

    for axes in equation.params["axes"]:
        describe = jax.vmap(describe, axes, (1, 0))
    rows, chances = describe(*inputs)
    return rows.reshape(len(rows), -1), chances.reshape(-1, chances.shape[-1])


def repeats_key(equation: Any) -> bool:
    """Tell whether a marked choice was mapped over its parameters, but not over its key."""
    return any(axes[1] is None for axes in equation.params["axes"])


def _identity(*operands: Any, **_: Any) -> list[Any]:
    return list(operands)


def _batch(operands: Any, new: Any, *, axes: tuple[Any, ...], **options: Any) -> Any:
    return _choice.bind(*operands, axes=(*axes, tuple(new)), **options), list(new)


_choice = Primitive(CHOICE)
_choice.multiple_results = True
_choice.def_impl(_identity)
_choice.def_abstract_eval(_identity)
mlir.register_lowering(_choice, lambda _, *operands, **__: list(operands))
ad.primitive_jvps[_choice] = lambda x, tangents, **kw: (_choice.bind(*x, **kw), list(tangents))
batching.primitive_batchers[_choice] = _batch
