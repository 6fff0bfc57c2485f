"""The two ways to run a method.

Under the user's `jit`, `vmap` or `grad`, a driver and all its phases are one program. Called bare,
the driver runs in Python on host arrays, and each phase is compiled when it is first reached. So
a call waits only for the code that holds the user's function, and for none that it skips.

The arguments of a phase are pytrees. A function among them is one of the user's, or a
`jax.tree_util.Partial` of a function at the top of a module: a closure would be compiled each time.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from jaxmc._core.arrays import host_mode, is_tracing, is_weak, on_host, to_host_array
from jaxmc._core.arrays.host_array import HostArray, WeakArray
from jaxmc._core.jaxpr.footprint import footprint
from jaxmc._core.runtime.callback_errors import Retrace, explaining_solvers
from jaxmc._core.runtime.chunks import chunk_size, largest_on_host, map_in_pieces
from jaxmc._core.runtime.compile import varying
from jaxmc._core.runtime.compile.arguments import Slots
from jaxmc._core.runtime.compile.call import Call, NewAxes, current, run_stand_in, running
from jaxmc._core.runtime.compile.programs import Request, execute
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, is_traced, shapes_of, take, to_last_axis

Arguments = TypeVarTuple("Arguments")
T = TypeVar("T")

_MAX_RETRACES = 4  # black boxes that learn their shapes in one call
_LEAST_BATCH = 64  # points
_UNOPTIMIZED = (("xla_backend_optimization_level", 0),)


def compiled(fn: Callable[[*Arguments], T], *, is_problem: bool = True) -> Callable[..., T]:
    """Compile `fn` once for each set of options, shapes and jaxprs of the user's functions.

    Arrays, Python floats and the integer arguments of a `Partial` are traced, and so are the arrays
    that functions close over. Other leaves are static, in the result too. Under `vmap`, one that
    `is_problem` runs in pieces.
    """
    run = functools.partial(_run_whole, is_problem=is_problem)

    @functools.wraps(fn)
    def entry(*args: *Arguments) -> T:
        return _run_phase(fn, args) if on_host() else _enter(run, fn, args)

    return entry


def driver(fn: Callable[[*Arguments], T]) -> Callable[..., T]:
    """Like `compiled`, but run `fn` on the host if the call is bare."""

    @functools.wraps(fn)
    def entry(*args: *Arguments) -> T:
        return fn(*args) if on_host() else _enter(_run_driver, fn, args)

    return entry


def phase(fn: Callable[[*Arguments], T], *, is_brief: bool = False) -> Callable[..., T]:
    """Mark a part of a driver that holds the user's function, and so has to be compiled.

    One that `is_brief` takes less time to run than to optimise.
    """

    @functools.wraps(fn)
    def entry(*args: *Arguments) -> T:
        return _run_phase(fn, args, is_brief) if on_host() else fn(*args)

    return entry


def statistics(fn: Callable[[*Arguments], T], *, is_long: bool = False) -> Callable[..., T]:
    """Mark a part of a driver that is written with `xp`. It is compiled only for large arrays.

    One that `is_long` does so much work on small ones that it is compiled too.
    """

    @functools.wraps(fn)
    def entry(*args: *Arguments) -> T:
        is_large = on_host() and (is_long or any(map(_is_large, jax.tree.leaves(args))))
        return _run_phase(fn, args) if is_large else fn(*args)

    return entry


def analysis(fn: Callable[[*Arguments], T]) -> Callable[..., T]:
    """Mark a function that reads jaxprs and shapes, so that a repeated bare call can skip it.

    Its result is a pytree of integers, booleans, strings and `jax.ShapeDtypeStruct`s.
    """

    @functools.wraps(fn)
    def entry(*args: *Arguments) -> T:
        return _run_phase(fn, args, is_abstract=True) if on_host() else fn(*args)

    return entry


def result_shapes(fn: Callable[..., T], *args: Any) -> T:
    """Find the shapes of `fn(*args)`. If `fn` is a phase, running it later reuses the trace."""
    if on_host():
        return shapes_of(_run_phase(getattr(fn, "__wrapped__", fn), args, is_abstract=True))
    return shapes_of(jax.eval_shape(lambda: fn(*args)))


@functools.partial(phase, is_brief=True)
def at_points(fn: Callable[[PyTree], PyTree], points: PyTree) -> PyTree:
    """Evaluate `fn` at some `points`, in equal batches if all at once would take much memory.

    The points and the results have the points on their last axis.
    """
    count, mapped = jax.tree.leaves(points)[0].shape[-1], jax.vmap(fn, -1, -1)
    if count <= _LEAST_BATCH:
        return mapped(points)
    one = jax.eval_shape(lambda: take(points, (..., 0)))
    batches = -(-count // max(chunk_size(footprint(fn, one)), _LEAST_BATCH))
    if batches == 1:
        return mapped(points)
    rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), points)
    return to_last_axis(map_in_pieces(fn, rows, -(-count // batches)))


def _enter(run: Callable[..., Any], fn: Callable[..., T], args: tuple[Any, ...]) -> T:
    axes: varying.Axes = frozenset()
    retraces = 0
    while True:  # each pass adds an axis, or the shapes of a black box
        call = Call(args, axes)
        if current.get() is not None and is_tracing() and not call.slots.is_plain:
            return fn(*args)  # the enclosing program has to learn what this one uses
        try:
            with running(call), lenient(), explaining_solvers():
                return run(fn, call)
        except NewAxes as more:
            (axes,) = more.args
        except Retrace:
            if (retraces := retraces + 1) > _MAX_RETRACES:
                raise


def _run_whole(fn: Callable[..., T], call: Call, is_problem: bool = True) -> T:
    arrays = varying.hide(call.slots.arrays, call.axes)
    request = Request(fn, call.slots.structure, is_problem=is_problem)
    results, layout = execute(request, arrays, call)
    return call.slots.join(varying.reveal(results, call.axes), layout)


def _run_driver(fn: Callable[..., T], call: Call) -> T:
    slots = call.slots
    devices = _devices_of(slots.arrays)
    if is_tracing() or needs_devices(slots):
        return _run_whole(fn, call)
    call.is_value_only = True
    # The arrays of the user's functions stay where they are. So do weak ones, to stay weak.
    data = {id(x) for x in slots.data if not (is_weak(x) and np.ndim(x))}
    arrays = [_fetch([x])[0] if id(x) in data else x for x in slots.arrays]
    with jax.default_device(*devices) if devices else contextlib.nullcontext(), host_mode():
        result = fn(*slots.join(arrays, slots.structure, run_stand_in))
    # As from one program, the result lies where the data do, those that a function reads included.
    devices = _devices_of([slots.arrays, [x.constants for x in call.recordings.values()]])
    results, layout = slots.split(result)
    device = devices.pop() if len(devices) == 1 else None
    return slots.join(jax.device_put(list(map(_for_device, results)), device), layout)


def _run_phase(
    fn: Callable[..., T], args: tuple[Any, ...], is_brief: bool = False, is_abstract: bool = False
) -> T:
    call = current.get()
    assert call is not None
    arrays, structure = call.slots.split(args)
    call.is_described &= not call.slots.met_stranger
    options = _UNOPTIMIZED if is_brief and jax.default_backend() == "cpu" else ()
    request = Request(fn, structure, options)
    results, layout = execute(request, list(map(_for_device, arrays)), call, is_abstract)
    return call.slots.join(results if is_abstract else _fetch(results), layout, run_stand_in)


def needs_devices(slots: Slots) -> bool:
    return len(_devices_of(slots.arrays)) > 1 or any(isinstance(x, Mesh) for x in slots.options)


def _devices_of(tree: PyTree) -> set[Any]:
    """Collect the devices to which arrays are committed."""
    arrays = [x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x)]
    return {device for x in arrays if x.committed for device in x.devices()}


def _is_key(x: Any) -> bool:
    return isinstance(x, jax.Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def _is_large(x: Any) -> bool:
    return isinstance(x, jax.Array | np.ndarray) and x.size > largest_on_host()


def _fetch(arrays: list[Any]) -> list[Any]:
    """Bring the small arrays to the host. A CPU's are all there already."""
    is_far = jax.default_backend() != "cpu"
    stays = [isinstance(x, jax.Array) and ((is_far and _is_large(x)) or _is_key(x)) for x in arrays]
    if is_far:  # all at once, so that the transfers overlap
        jax.copy_to_host_async([x for x, is_left in zip(arrays, stays, strict=True) if not is_left])
    with jax.transfer_guard_device_to_host("allow"):
        pairs = zip(arrays, stays, strict=True)
        return [x if is_left else to_host_array(x, is_weak(x)) for x, is_left in pairs]


def _for_device(x: Any) -> Any:
    if type(x) is WeakArray and not x.ndim:
        return x.item()
    return np.asarray(x) if isinstance(x, HostArray) else x
