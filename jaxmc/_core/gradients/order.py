"""Work that waits for a derivative of some order, and is not even traced until then.

One primitive does this. It returns its operands: some placeholders, and then the arguments of a
function. Each derivative in a *perturbed* argument lowers its order by one, and at zero the
function's results take the place of the placeholders. A `jax.custom_jvp` could wait for the first
derivative, but not for the second.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmc._core.gradients.refusals import RefusedDerivativeError
from jaxmc._core.jaxpr.primitives import score
from jaxmc._core.jaxpr.staging import stage
from jaxmc._core.runtime.compile import is_value_only
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, cast_like, partition, zeros_like

Flat = Callable[..., Sequence[Array]]
Condition = Callable[[], bool] | None
Reason = str | Callable[[], str]


def derivative_only(
    fn: Callable[..., PyTree], args: tuple[PyTree, ...], like: PyTree, order: int, perturbed: PyTree
) -> PyTree:
    """Return zeros shaped `like`, which become `fn(*args)` at a derivative of this `order`.

    Only derivatives in `perturbed` count, which are some of the leaves of `args`. `fn` may close
    over no tracer.
    """
    zeros, layout = jax.tree.flatten(zeros_like(like))
    leaves, structure = jax.tree.flatten(args)
    moving = set(map(id, filter(_may_be_perturbed, jax.tree.leaves(perturbed))))
    if not moving:
        return jax.tree.unflatten(layout, zeros)
    dtypes = [x.dtype for x in zeros]
    if any(map(_is_inexact, zeros)):  # then each result needs a tangent of its own type
        zeros = [x if _is_inexact(x) else x.astype(jnp.float32) for x in zeros]
    shapes = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in zeros)
    # JAX would take a key that is an operand as used up, so its words go instead.
    impls = tuple(jax.random.key_impl(x) if _is_key(x) else None for x in leaves)
    words = [jax.random.key_data(x) if _is_key(x) else x for x in leaves]

    def flat(*words: Array) -> list[Array]:
        pairs = zip(words, impls, strict=True)
        leaves = [jax.random.wrap_key_data(x, impl=impl) if impl else x for x, impl in pairs]
        results = fn(*jax.tree.unflatten(structure, leaves))
        return cast_like(jax.tree.leaves(results), list(shapes))

    counts = tuple(id(x) in moving for x in leaves)
    results = _bind(flat, zeros, words, order, counts)[0]
    return jax.tree.unflatten(layout, map(jnp.astype, results, dtypes))


def if_differentiated(test: Callable[..., Array], *args: PyTree, order: int = 1) -> Array:
    """Return `test(*args)` at a derivative of this `order` in `args`, and else False."""
    like = jax.ShapeDtypeStruct((), bool)
    return derivative_only(lambda *x: test(*lax.stop_gradient(x)), args, like, order, args)


def is_differentiated(tree: PyTree, order: int = 1) -> Array:
    """Tell whether a derivative of this `order` is taken in the leaves of `tree`."""
    return if_differentiated(lambda _: jnp.bool(True), tree, order=order)


def lazy_score(fn: Callable[..., Array], *args: PyTree) -> Array:
    """Return `score(fn(*args))`, which is in the program only if a derivative is taken."""
    if is_value_only():
        return zeros_like(jax.eval_shape(fn, *args))
    staged = stage(fn, *args)
    (like,), inputs = staged.jaxpr.outvars, (staged.fn, *args)
    return derivative_only(lambda fn, *x: score(fn(*x)), inputs, like.aval, 1, inputs)


def refuse_derivative(
    tree: PyTree, order: int, reason: Reason, only_if: Condition = None
) -> PyTree:
    """Return `tree`, and refuse a derivative of this `order` if `only_if()` agrees.

    Derivatives in any of its leaves count together, as those of a mixed derivative must.
    """

    def refuse(*_: Array) -> list[Array]:
        if only_if is None or only_if():
            raise RefusedDerivativeError(reason if isinstance(reason, str) else reason())
        return []

    leaves, combine = partition(tree, _may_be_perturbed)
    return combine(_bind(refuse, [], leaves, order, (True,) * len(leaves))[1]) if leaves else tree


def of_some(fn: Flat, args: Sequence[Array]) -> Callable[[dict[int, Array]], list[Array]]:
    """Make `fn` a function of those of its arguments that a dict names by their index."""
    return lambda some: list(fn(*(some.get(i, x) for i, x in enumerate(args))))


def _may_be_perturbed(x: Any) -> bool:
    return isinstance(x, jax.core.Tracer) and _is_inexact(x)


def _is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _is_key(x: Any) -> bool:
    return isinstance(x, Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _bind(
    fn: Flat, zeros: Sequence[Any], args: Sequence[Any], order: int, counts: tuple[bool, ...]
) -> tuple[list[Any], list[Any]]:
    """Apply the primitive. For each argument, `counts` tells whether its derivatives count."""
    return _split(_deferred.bind(*zeros, *args, fn=fn, order=order, counts=counts), counts)


def _split(operands: Sequence[Any], counts: tuple[bool, ...]) -> tuple[list[Any], list[Any]]:
    """Part the placeholders from the arguments."""
    first = len(operands) - len(counts)
    return list(operands[:first]), list(operands[first:])


def _push(fn: Flat, indices: list[int], *both: Array) -> tuple[list[Array], list[Array]]:
    args, tangents = both[: -len(indices)], dict(zip(indices, both[-len(indices) :], strict=True))
    return jax.jvp(of_some(fn, args), ({i: args[i] for i in indices},), (tangents,))


@lenient()
def _jvp(primals: Any, tangents: Any, *, fn: Flat, order: int, counts: tuple[bool, ...]) -> Any:
    (zeros, args), (slopes, moves) = _split(primals, counts), _split(tangents, counts)
    live = {i: x for i, x in enumerate(moves) if not isinstance(x, ad.Zero) and _is_inexact(x)}
    order -= any(counts[i] for i in live)
    has_slope = live and any(map(_is_inexact, zeros))
    push, both = functools.partial(_push, fn, list(live)), [*args, *live.values()]
    if order == 0:
        values, slopes = push(*both) if has_slope else (fn(*args), slopes)
        return [*values, *args], [*slopes, *moves]
    if has_slope:
        slopes, _ = _bind(lambda *x: push(*x)[1], zeros, both, order, counts + (False,) * len(live))
    values, args = _bind(fn, zeros, args, order, counts)
    return [*values, *args], [*slopes, *moves]


def _transpose(
    cotangents: Any, *operands: Any, fn: Flat, order: int, counts: tuple[bool, ...]
) -> list[Any]:
    (zeros, args), (own, passed) = _split(operands, counts), _split(cotangents, counts)
    linear = [i for i, x in enumerate(args) if ad.is_undefined_primal(x)]
    blanks = {i: jnp.zeros(args[i].aval.shape, args[i].aval.dtype) for i in linear}
    count = len(args)

    def pull(*both: Array) -> list[Array]:
        _, pullback = jax.vjp(of_some(fn, both[:count]), {i: both[i] for i in linear})
        return jax.tree.leaves(pullback(list(both[count:])))

    both = [*(blanks.get(i, x) for i, x in enumerate(args)), *map(ad.instantiate_zeros, own)]
    pulled, _ = _bind(pull, [*blanks.values()], both, order, counts + (False,) * len(zeros))
    found = {i: ad.add_tangents(x, passed[i]) for i, x in zip(linear, pulled, strict=True)}
    return [None] * len(zeros) + [found.get(i) for i in range(count)]


def _batch(operands: Any, axes: Any, *, fn: Flat, order: int, counts: tuple[bool, ...]) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    (zeros, args), (own, in_axes) = _split(operands, counts), _split(axes, counts)
    zeros = [batching.bdim_at_front(*x, size) for x in zip(zeros, own, strict=True)]
    values, args = _bind(jax.vmap(fn, tuple(in_axes), axis_size=size), zeros, args, order, counts)
    return [*values, *args], [0] * len(zeros) + in_axes


def _identity(*operands: Any, **_: Any) -> list[Any]:
    return list(operands)


_deferred = Primitive("jaxmc_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_identity)
_deferred.def_abstract_eval(_identity)
mlir.register_lowering(_deferred, lambda _, *operands, **__: list(operands))
ad.primitive_jvps[_deferred] = _jvp
ad.primitive_transposes[_deferred] = _transpose
batching.primitive_batchers[_deferred] = _batch
