"""Functions that JAX cannot trace, run on the host."""

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxmc._core.checks import check_callable, check_option, describe
from jaxmc._core.jaxpr.primitives import absorbing_product
from jaxmc._core.jaxpr.structure import walk
from jaxmc._core.runtime.callback_errors import Retrace, relayed
from jaxmc._core.runtime.devices import check_callbacks
from jaxmc._core.runtime.differences import slopes_along
from jaxmc._core.trees import PyTree

Layout = tuple[Any, tuple[tuple[tuple[int, ...], bool], ...]]  # each leaf's shape, and if complex
Gradient = Callable[..., PyTree] | str | None
Columns = list[np.ndarray]  # leaves, with the points on the leading axis

_SCOPE = "jaxmc_black_box"
_boxes: "weakref.WeakSet[_BlackBox]" = weakref.WeakSet()
_locks: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()  # by function
_registry_lock = threading.Lock()
_NO_DERIVATIVE = (
    "a derivative reached the argument of a black box, which has none. Pass "
    "gradient='finite_difference' to jaxmc.black_box, or a function that returns its gradient; or "
    "move the parameter into the distribution; or, to hold it fixed, use jax.lax.stop_gradient"
)
_NO_SECOND_DERIVATIVE = (
    "a black box has no second derivative in its argument. Take differences of the gradient with "
    "one key; or move the parameter into the distribution, and pass gradient='score'"
)
_CLOSES_OVER_TRACER = (
    "the function of a black box reads a value that JAX is tracing, such as a parameter under "
    "jax.grad or jax.jit. Pass it as an argument, as in box(x, theta); for a derivative in it, "
    "make the box with gradient='finite_difference', or with a function that returns its gradient"
)
_TRACER_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.UnexpectedTracerError,
)


def black_box(
    fn: Callable[..., PyTree],
    gradient: Gradient = None,
    *,
    vectorized: bool = False,
    like: PyTree = None,
    thread_safe: bool = False,
) -> Callable[..., PyTree]:
    """A NumPy or C function of one point, in a form that serves as `f`, `g` or a log density.

    It runs on the host through `jax.pure_callback`, so it must be pure. Parameters are further
    arguments, as in `box(x, theta)`. Chains on a density that holds one default to
    `mcmc.DifferentialEvolution`, unless `gradient` is a function. An exception in `fn` reaches a
    bare call as itself; under your own `jit`, JAX wraps it.

    Args:
        fn: Takes arrays or pytrees of them, with floats as float64, and returns one. It may change
            its arguments and reuse its output. A masked entry counts as NaN.
        gradient: The first derivative in its arguments. With None, asking for one is an error.
            "finite_difference" takes central differences, at six calls or more for each number
            that moves, and gives NaN near a jump or where `fn` is noisy. A function is called as
            `fn` is, and returns what `jax.jacobian(fn)` would, in all arguments if it has several.
        vectorized: Whether it takes and returns many points at once, on the leading axis of all.
        like: An example of one point's result. A bare call learns it from the first result, so
            this is needed only under your own `jit`, for a result that is not one real number.
        thread_safe: Whether the devices of a mesh may call `fn` at once. Else they take turns.

    >>> import jaxmc
    >>> box = black_box(lambda x, rate: math.erf(rate * x), gradient="finite_difference")
    >>> def mean(rate):
    ...     f, p = lambda x: box(x, rate), jaxmc.distributions.Uniform(0.0, 1.0)
    ...     return jaxmc.expectation(jax.random.key(0), f, p, num_samples=1024, qmc=True).value
    >>> print("{:.3f} {:.3f}".format(*jax.value_and_grad(mean)(1.0)))
    0.486 0.357
    """
    check_callable("fn", fn)
    is_named = isinstance(gradient, str) and gradient == "finite_difference"
    if not (gradient is None or is_named or callable(gradient)):
        raise ValueError(
            f"gradient must be None, 'finite_difference' or a function, got {gradient!r:.60}"
        )
    check_option("vectorized", vectorized, (False, True))
    check_option("thread_safe", thread_safe, (False, True))
    check_callbacks("a black box")
    layout = None if like is None else _layout(_as_arrays(like), 0)
    return _BlackBox(fn, gradient, bool(vectorized), bool(thread_safe), layout)


class _Host(NamedTuple):
    """What a callback needs. A new box around the same function has an equal one, and so finds the
    same program."""

    fn: Callable[..., PyTree]
    gradient: Gradient
    vectorized: bool
    thread_safe: bool
    structure: Any  # of the tuple of arguments
    shapes: tuple[tuple[int, ...], ...]  # of its leaves, for one point
    layout: Layout
    results: tuple[jax.ShapeDtypeStruct, ...]


class _BlackBox:
    def __init__(
        self,
        fn: Callable[..., PyTree],
        gradient: Gradient,
        vectorized: bool,
        thread_safe: bool,
        layout: Layout | None,
    ) -> None:
        self.fn, self.gradient, self.layout = fn, gradient, layout
        self.vectorized, self.thread_safe = vectorized, thread_safe
        _boxes.add(self)

    def __call__(self, *args: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, args))
        if not leaves:
            raise TypeError(f"a black box needs an array among its arguments, got {args!r:.60}")
        layout = self.layout or _layout(np.zeros(()), 0)
        results = tuple(
            jax.ShapeDtypeStruct(shape, jnp.result_type(complex if is_complex else float))
            for shape, is_complex in layout[1]
        )
        options = self.fn, self.gradient, self.vectorized, self.thread_safe
        host = _Host(*options, structure, tuple(x.shape for x in leaves), layout, results)
        with contextlib.nullcontext() if callable(self.gradient) else jax.named_scope(_SCOPE):
            if self.gradient is None:  # with no rule around it, an estimator turns to the score
                values = _values(host, *_refusing(_NO_DERIVATIVE, *leaves))
            else:
                values = _differentiable(host, *leaves)
        return layout[0].unflatten(values)


def holds_black_box(evaluate: Callable[[], PyTree]) -> bool:
    """Tell whether `evaluate` calls one that has no gradient function. Trace it only if need be."""
    if not _boxes:
        return False
    try:
        jaxpr = jax.make_jaxpr(lambda: evaluate())().jaxpr
    except Exception:  # the real call explains it
        return False
    return any(_SCOPE in str(x.source_info.name_stack) for x in walk(jaxpr))


def _values(host: _Host, *leaves: Array) -> tuple[Array, ...]:
    run = functools.partial(_run, _results, host, host.results)
    return jax.pure_callback(run, host.results, *leaves, vmap_method="broadcast_all")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refusing(message: str, *leaves: Array) -> tuple[Array, ...]:
    """Return `leaves`, and raise at a derivative in them."""
    return leaves


def _refuse(message: str, leaves: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    if _moving(tangents):
        raise ValueError(message)
    return leaves, tangents


def _push(host: _Host, leaves: tuple[Array, ...], tangents: tuple[Any, ...]) -> Any:
    """Fetch the Jacobian in the leaves that move. Its products here serve both modes."""
    values, moving = _differentiable(host, *leaves), _moving(tangents)
    if any(jnp.iscomplexobj(leaves[i]) for i in moving):
        raise TypeError("a black box has no derivative in a complex argument; pass two real ones")
    blocks = tuple(
        jax.ShapeDtypeStruct(y.shape + leaves[i].shape, y.dtype) for y in values for i in moving
    )
    jacobian = _given_jacobian if callable(host.gradient) else _differences
    run = functools.partial(_run, functools.partial(jacobian, moving), host, blocks)
    fixed = _refusing(_NO_SECOND_DERIVATIVE, *leaves)
    found = iter(jax.pure_callback(run, blocks, *fixed, vmap_method="broadcast_all"))

    def term(y: Array, tangent: Array) -> Array:
        # A slope that is refused does no harm where the draws are held fixed, or have no weight.
        products = absorbing_product(next(found), tangent.astype(y.dtype))
        return products.sum(range(y.ndim, products.ndim))

    return values, tuple(
        sum((term(y, tangents[i]) for i in moving), jnp.zeros_like(y)) for y in values
    )


_differentiable = jax.custom_jvp(_values, nondiff_argnums=(0,))
_differentiable.defjvp(_push, symbolic_zeros=True)
_refusing.defjvp(_refuse, symbolic_zeros=True)


def _moving(tangents: tuple[Any, ...]) -> tuple[int, ...]:
    return tuple(
        i
        for i, x in enumerate(tangents)
        if not isinstance(x, SymbolicZero) and x.dtype != jax.dtypes.float0
    )


@relayed
def _run(
    compute: Callable[[_Host, Columns], Columns],
    host: _Host,
    likes: tuple[jax.ShapeDtypeStruct, ...],
    *arrays: Any,
) -> Columns:
    batch = arrays[0].shape[: arrays[0].ndim - len(host.shapes[0])]
    columns = [_widened(x).reshape(math.prod(batch), *x.shape[len(batch) :]) for x in arrays]
    # A call from another device or thread could overwrite a buffer that this one is using.
    with contextlib.nullcontext() if host.thread_safe else _lock_of(host.fn):
        try:
            found = compute(host, columns)
        except _TRACER_ERRORS as error:
            raise TypeError(_CLOSES_OVER_TRACER) from error
    with np.errstate(over="ignore"):  # a density of -1e300 is -inf in float32
        pairs = zip(found, likes, strict=True)
        return [x.astype(like.dtype).reshape(batch + like.shape) for x, like in pairs]


def _results(host: _Host, columns: Columns) -> Columns:
    count, unflatten = len(columns[0]), host.structure.unflatten
    if host.vectorized:
        found = _as_arrays(host.fn(*unflatten(columns)))
    else:
        found = _stacked(host.fn(*unflatten(row)) for row in zip(*columns, strict=True))
    if any(x.shape[:1] != (count,) for x in jax.tree.leaves(found)):
        raise ValueError(f"a vectorized fn got {count} points, and gave {describe(found)}")
    _check_layout(host.fn, found, host.layout)
    return jax.tree.leaves(found)


def _given_jacobian(moving: tuple[int, ...], host: _Host, columns: Columns) -> Columns:
    """Call the user's gradient, for a block [points, *result, *leaf] of each pair of leaves."""
    gradient, arguments = cast(Callable[..., PyTree], host.gradient), host.structure.children()
    inner = arguments[0] if len(arguments) == 1 else host.structure
    lead = (len(columns[0]),) if host.vectorized else ()
    shapes = [lead + y.shape + host.shapes[i] for y in host.results for i in moving]

    def blocks(leaves: Any) -> Columns:
        given = gradient(*host.structure.unflatten(leaves))
        with contextlib.suppress(ValueError):  # another structure
            rows = map(inner.flatten_up_to, host.layout[0].flatten_up_to(given))
            found = [_copied(row[i]) for row in rows for i in moving]
            if [x.shape for x in found] == shapes and all(x.dtype.kind in "biufc" for x in found):
                return found
        _results(host, columns)  # it may be the shape of the result that is not yet known
        raise ValueError(
            f"the gradient of a black box must be laid out as its arguments are, {inner}, with the "
            f"shapes {shapes} for those that are differentiated; got {given!r:.80}"
        )

    if host.vectorized:
        return blocks(columns)
    return list(map(np.stack, zip(*map(blocks, zip(*columns, strict=True)), strict=True)))


def _differences(moving: tuple[int, ...], host: _Host, columns: Columns) -> Columns:
    """As `_given_jacobian`, by central differences in one number of the arguments after another."""
    count, sizes = len(columns[0]), [math.prod(y.shape) for y in host.results]

    def flat(columns: Columns) -> np.ndarray:
        pairs = zip(_results(host, columns), sizes, strict=True)
        return np.concatenate([y.reshape(len(y), n) for y, n in pairs], 1) * np.float64(1)

    def line(leaf: int, index: tuple[int, ...], rows: np.ndarray, x: np.ndarray) -> np.ndarray:
        moved = [column[rows] for column in columns]
        moved[leaf][:, *index] = x
        try:
            return flat(moved)
        except Exception:  # some have left the function's domain, as they may by returning NaN
            if len(rows) == 1:
                return np.full_like(centre[:1], np.nan)
        halves = zip(np.array_split(rows, 2), np.array_split(x, 2), strict=True)
        return np.concatenate([line(leaf, index, *half) for half in halves])

    centre, dtype = flat([x.copy() for x in columns]), host.results[0].dtype
    by_leaf = []
    for leaf in moving:
        slopes = np.empty((count, sum(sizes), *host.shapes[leaf]), centre.dtype)
        for index in np.ndindex(host.shapes[leaf]):
            along = functools.partial(line, leaf, index)
            slopes[:, :, *index] = slopes_along(along, columns[leaf][:, *index], centre, dtype)
        by_leaf.append(np.split(slopes, np.cumsum(sizes)[:-1], 1))
    rows = zip(host.results, zip(*by_leaf, strict=True), strict=True)
    return [x if y.dtype.kind == "c" else x.real for y, row in rows for x in row]


def _widened(x: Any) -> np.ndarray:
    x = np.asarray(x)
    return x.astype(np.float64 if x.dtype.kind == "f" else x.dtype)  # a copy, which fn may change


def _lock_of(fn: Callable[..., PyTree]) -> Any:
    with _registry_lock:
        return _locks.setdefault(id(fn), threading.RLock())


def _stacked(results: Iterator[PyTree]) -> PyTree:
    """Stack the results, each copied before the next is computed."""
    rows = [x if isinstance(x, float) else _as_arrays(x) for x in results]
    if isinstance(rows[0], float):  # the usual case, and far quicker
        return _as_arrays(np.array(rows))
    return jax.tree.map(lambda *x: np.stack(x), *rows)


def _copied(value: Any) -> np.ndarray:
    """Copy `value` into a plain array, with NaN where it is masked."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, value.data)
    if isinstance(value, list | tuple):
        return np.array([x if isinstance(x, float | int) else _copied(x) for x in value])
    return np.asarray(value).copy()


def _as_arrays(result: PyTree) -> PyTree:
    arrays = jax.tree.map(_copied, result, is_leaf=lambda x: x is None or isinstance(x, list))
    if any(x.dtype.kind not in "biufc" for x in jax.tree.leaves(arrays)):
        raise TypeError(f"the function of a black box must return numbers, got {result!r:.80}")
    return arrays


def _layout(arrays: PyTree, batch_axes: int) -> Layout:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, tuple((x.shape[batch_axes:], x.dtype.kind == "c") for x in leaves)


def _check_layout(fn: Callable[..., PyTree], found: PyTree, layout: Layout) -> None:
    structure, leaves = own = _layout(found, 1)
    if structure == layout[0]:
        pairs = zip(leaves, layout[1], strict=True)
        if all(new[0] == old[0] and new[1] <= old[1] for new, old in pairs):
            return
    # Another call from the same program may have taught them already.
    learners = [box for box in _boxes if box.fn is fn and box.layout in (None, own)]
    for box in learners:
        box.layout = own
    one = describe(jax.tree.map(lambda x: x[0], found))
    raise (Retrace if learners else ValueError)(
        f"the function of a black box returned {one}, which was not expected: pass an example "
        "of its result as like=, and return the same shapes at every point"
    )
