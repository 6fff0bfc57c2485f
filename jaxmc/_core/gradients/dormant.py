"""Terms that are zero in value, and are not even traced until a derivative needs them.

A `jax.custom_jvp` could wait for the first derivative, but not for the second.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, cast_like

Flat = Callable[..., Sequence[Array]]


def dormant(
    fn: Callable[..., PyTree], args: tuple[PyTree, ...], like: PyTree, order: int, movers: PyTree
) -> PyTree:
    """Float zeros shaped `like`, which become `fn(*args)` at a derivative of this `order`.

    Only derivatives in `movers` count, which are some of the leaves of `args`. `fn` may close over
    no tracer.
    """
    leaves, structure = jax.tree.flatten(args)
    zeros, layout = jax.tree.flatten(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like))
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in zeros]

    @lenient()
    def flat(*leaves: Array) -> list[Array]:
        return cast_like(jax.tree.leaves(fn(*jax.tree.unflatten(structure, leaves))), shapes)

    moving = set(map(id, jax.tree.leaves(movers)))
    flags = tuple(id(leaf) in moving for leaf in leaves)
    return jax.tree.unflatten(layout, _bind(flat, zeros, leaves, order, flags))


def _bind(
    fn: Flat, zeros: Sequence[Array], args: Sequence[Any], order: int, movers: tuple[bool, ...]
) -> list[Array]:
    return _dormant.bind(*zeros, *args, fn=fn, order=order, movers=movers)


def _split(operands: Sequence[Any], movers: tuple[bool, ...]) -> tuple[list[Any], list[Any]]:
    """Those that stand for the zeros, and those of the arguments."""
    count = len(operands) - len(movers)
    return list(operands[:count]), list(operands[count:])


def _asleep(*operands: Any, movers: tuple[bool, ...], **_: Any) -> list[Any]:
    return _split(operands, movers)[0]


def of_some(fn: Flat, args: Sequence[Array]) -> Callable[[dict[int, Array]], list[Array]]:
    """`fn` as a function of those of its arguments that a dict names by their index."""
    return lambda some: list(fn(*(some.get(i, x) for i, x in enumerate(args))))


def _push(fn: Flat, indices: list[int], *both: Array) -> tuple[list[Array], list[Array]]:
    args, tangents = both[: -len(indices)], dict(zip(indices, both[-len(indices) :], strict=True))
    return jax.jvp(of_some(fn, args), ({i: args[i] for i in indices},), (tangents,))


def _jvp(primals: Any, tangents: Any, *, fn: Flat, order: int, movers: tuple[bool, ...]) -> Any:
    zeros, args = _split(primals, movers)
    live = {
        i: x
        for i, x in enumerate(_split(tangents, movers)[1])
        if not isinstance(x, ad.Zero) and x.dtype != jax.dtypes.float0
    }
    if not live:
        return _bind(fn, zeros, args, order, movers), zeros
    order -= any(movers[i] for i in live)
    push, both = functools.partial(_push, fn, list(live)), [*args, *live.values()]
    if order == 0:
        return push(*both)
    pushed = _bind(lambda *x: push(*x)[1], zeros, both, order, movers + (False,) * len(live))
    return _bind(fn, zeros, args, order, movers), pushed


def _transpose(
    cotangents: Any, *operands: Any, fn: Flat, order: int, movers: tuple[bool, ...]
) -> list[Array | None]:
    zeros, args = _split(operands, movers)
    linear = [i for i, x in enumerate(args) if ad.is_undefined_primal(x)]
    blanks = {i: jnp.zeros(args[i].aval.shape, args[i].aval.dtype) for i in linear}
    count = len(args)

    def pull(*both: Array) -> list[Array]:
        _, pullback = jax.vjp(of_some(fn, both[:count]), {i: both[i] for i in linear})
        return jax.tree.leaves(pullback(list(both[count:])))

    both = [blanks.get(i, x) for i, x in enumerate(args)]
    both += map(ad.instantiate_zeros, cotangents)
    pulled = _bind(pull, [*blanks.values()], both, order, movers + (False,) * len(zeros))
    found = dict(zip(linear, pulled, strict=True))
    return [None] * len(zeros) + [found.get(i) for i in range(count)]


def _batch(operands: Any, axes: Any, *, fn: Flat, order: int, movers: tuple[bool, ...]) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (zeros, args), (own, in_axes) = _split(operands, movers), _split(axes, movers)
    zeros = [batching.bdim_at_front(*x, size) for x in zip(zeros, own, strict=True)]
    mapped = jax.vmap(fn, tuple(in_axes), axis_size=size)
    return _bind(mapped, zeros, args, order, movers), [0] * len(zeros)


_dormant = Primitive("jaxmc_dormant")
_dormant.multiple_results = True
_dormant.def_impl(_asleep)
_dormant.def_abstract_eval(_asleep)
mlir.register_lowering(_dormant, lambda _, *operands, **params: _asleep(*operands, **params))
ad.primitive_jvps[_dormant] = _jvp
ad.primitive_transposes[_dormant] = _transpose
batching.primitive_batchers[_dormant] = _batch
