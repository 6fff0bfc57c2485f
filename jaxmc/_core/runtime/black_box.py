"""Functions that JAX cannot trace, run on the host."""

import contextlib
import functools
import math
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.checks import check_callable, check_option, describe
from jaxmc._core.jaxpr.structure import walk
from jaxmc._core.runtime.callback_errors import Retrace, relayed
from jaxmc._core.trees import PyTree

Layout = tuple[Any, tuple[tuple[tuple[int, ...], bool], ...]]  # each leaf's shape, and if complex

_SCOPE = "jaxmc_black_box"
_boxes: "weakref.WeakSet[_BlackBox]" = weakref.WeakSet()
_locks: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()  # by function
_registry_lock = threading.Lock()


def black_box(
    fn: Callable[[PyTree], PyTree],
    *,
    vectorized: bool = False,
    like: PyTree = None,
    thread_safe: bool = False,
) -> Callable[[PyTree], PyTree]:
    """A NumPy or C function of one point, in a form that serves as `f`, `g` or a log density.

    It runs on the host through `jax.pure_callback`, so it must be pure, and it has no derivative.
    Chains on a density that holds one default to `mcmc.DifferentialEvolution`. An exception in
    `fn` reaches a bare call as itself; under your own `jit`, JAX wraps it.

    Args:
        fn: Takes an array or a pytree of them, with floats as float64, and returns the same. It
            may change its argument and reuse its output. A masked entry counts as NaN.
        vectorized: Whether it takes and returns many points at once, on the leading axis.
        like: An example of one point's result. A bare call learns it from the first result, so
            this is needed only under your own `jit`, for a result that is not one real number.
        thread_safe: Whether the devices of a mesh may call `fn` at once. Else they take turns.

    >>> import jaxmc
    >>> f, p = black_box(math.erf), jaxmc.distributions.Uniform(0.0, 1.0)
    >>> f"{jaxmc.expectation(jax.random.key(0), f, p, num_samples=1024, qmc=True).value:.3f}"
    '0.486'
    """
    check_callable("fn", fn)
    check_option("vectorized", vectorized, (False, True))
    check_option("thread_safe", thread_safe, (False, True))
    layout = None if like is None else _layout(_as_arrays(like), 0)
    return _BlackBox(fn, bool(vectorized), bool(thread_safe), layout)


class _BlackBox:
    def __init__(
        self, fn: Callable[..., PyTree], vectorized: bool, thread_safe: bool, layout: Layout | None
    ) -> None:
        self.fn, self.layout = fn, layout
        self.vectorized, self.thread_safe = vectorized, thread_safe
        _boxes.add(self)

    def __call__(self, point: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, point))
        layout = self.layout or _layout(np.zeros(()), 0)
        results = tuple(
            jax.ShapeDtypeStruct(shape, jnp.result_type(complex if is_complex else float))
            for shape, is_complex in layout[1]
        )
        # Not a method, so that a new box around the same function finds the same program.
        options = self.vectorized, self.thread_safe, structure, leaves[0].ndim, layout, results
        run = functools.partial(_run, self.fn, *options)
        with jax.named_scope(_SCOPE):
            values = jax.pure_callback(run, results, *leaves, vmap_method="broadcast_all")
        return layout[0].unflatten(values)


def holds_black_box(evaluate: Callable[[], PyTree]) -> bool:
    """Whether `evaluate` calls one. It is traced only if there are any."""
    if not _boxes:
        return False
    try:
        jaxpr = jax.make_jaxpr(lambda: evaluate())().jaxpr
    except Exception:  # the real call explains it
        return False
    return any(_SCOPE in str(x.source_info.name_stack) for x in walk(jaxpr))


@relayed
def _run(
    fn: Callable[..., PyTree],
    vectorized: bool,
    thread_safe: bool,
    structure: Any,
    ndim: int,
    layout: Layout,
    results: tuple[jax.ShapeDtypeStruct, ...],
    *arrays: Any,
) -> list[np.ndarray]:
    batch = arrays[0].shape[: arrays[0].ndim - ndim]
    count = math.prod(batch)
    columns = [_widened(x).reshape(count, *x.shape[len(batch) :]) for x in arrays]
    # A call from another device or thread could overwrite a buffer that this one is using.
    with contextlib.nullcontext() if thread_safe else _lock_of(fn):
        if vectorized:
            found = _as_arrays(fn(structure.unflatten(columns)))
        else:
            found = _stacked(fn(structure.unflatten(row)) for row in zip(*columns, strict=True))
    if any(x.shape[:1] != (count,) for x in jax.tree.leaves(found)):
        raise ValueError(f"a vectorized fn got {count} points, and gave {describe(found)}")
    _check_layout(fn, found, layout)
    pairs = zip(jax.tree.leaves(found), results, strict=True)
    with np.errstate(over="ignore"):  # a density of -1e300 is -inf in float32
        return [x.astype(like.dtype).reshape(batch + like.shape) for x, like in pairs]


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
    learners = [box for box in _boxes if box.fn is fn and box.layout is None]
    for box in learners:
        box.layout = own
    one = describe(jax.tree.map(lambda x: x[0], found))
    raise (Retrace if learners else ValueError)(
        f"the function of a black box returned {one}, which was not expected: pass an example "
        "of its result as like=, and return the same shapes at every point"
    )
