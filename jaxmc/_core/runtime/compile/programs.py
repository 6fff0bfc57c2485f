"""The cache of compiled programs.

A program is found by the structure of its arguments, and by tracing the user's code again in each
way that the program used it. So no value that the code reads can go stale.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import jax

from jaxmc._core.jaxpr.signature import OWN_PREFIX, Signature
from jaxmc._core.results import status
from jaxmc._core.runtime.callback_errors import Retrace
from jaxmc._core.runtime.compile import varying
from jaxmc._core.runtime.compile.call import (
    Call,
    NewAxes,
    NewConstants,
    Use,
    current,
    run_stand_in,
    running,
)
from jaxmc._core.strictness import lenient
from jaxmc._core.trees import is_traced

Arguments = TypeVarTuple("Arguments")
T = TypeVar("T")

_MAX_PROGRAMS = 128
_MAX_RETRACES = 4  # black boxes that learn their shapes in one call
# Of the data that could not become arguments, such as that of a function under the user's own jit.
_MAX_BYTES = 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    run: Callable[..., Any]
    key_hash: int
    key: Any
    traces: dict[Use, tuple[Signature, Any]]
    era: int | None

    @property
    def size(self) -> int:
        return sum(signature.size for signature, _ in self.traces.values())


_programs: list[_Program] = []  # the latest first
_lock = threading.Lock()


def compiled(fn: Callable[[*Arguments], T]) -> Callable[..., T]:
    """Compile `fn` once for each set of options, shapes and jaxprs of the user's functions.

    Arrays, Python floats and the integer arguments of a `Partial` are traced, and so are the arrays
    that functions close over. Other leaves are static, in the result too.
    """

    @functools.wraps(fn)
    def door(*args: *Arguments) -> T:
        axes: varying.Axes = frozenset()
        retraces = 0
        while True:  # each pass adds an axis, or the shapes of a black box
            try:
                return _enter(fn, args, Call(args, axes))
            except NewAxes as more:
                (axes,) = more.args
            except Retrace:
                if (retraces := retraces + 1) > _MAX_RETRACES:
                    raise

    return door


def _enter(fn: Callable[..., Any], args: tuple[Any, ...], call: Call) -> Any:
    if call.slots.is_plain:
        return _run(_plain_program(fn, call.slots.structure), call)
    if current.get() is not None:  # the enclosing program has to learn what this one uses
        return fn(*args)
    types = tuple(map(jax.typeof, call.slots.arrays))
    key = fn, call.slots.structure, types, call.axes, jax.dtypes.canonicalize_dtype(float)
    found = _find(key, call)
    run = found.run if found else _jit(fn, call.slots.structure)
    warned = status.count_gradient_warnings()
    result = _run(run, call)
    _keep(found, run, key, call, _era(call, warned))
    return result


def _jit(fn: Callable[..., Any], structure: Any) -> Callable[..., Any]:
    def run(arrays: list[Any], constants: list[Any]) -> Any:
        call = current.get()
        assert call is not None
        with call.passing(constants):
            result = fn(*call.slots.join(arrays, structure, run_stand_in))
        results, layout = call.slots.split(result)
        return jax.tree.unflatten(layout, results)

    run.__name__ = OWN_PREFIX + fn.__name__
    return jax.jit(run)


_plain_program = functools.lru_cache(maxsize=_MAX_PROGRAMS)(_jit)


def _run(run: Callable[..., Any], call: Call) -> Any:
    with running(call), lenient(), status.explaining_solvers():
        arrays = varying.hide(call.slots.arrays, call.axes)
        while True:  # each pass adds a use, of which a program has few
            with contextlib.suppress(NewConstants):
                results, layout = jax.tree.flatten(run(arrays, call.constants))
                return call.slots.join(varying.reveal(results, call.axes), layout)


def _era(call: Call, warned: int) -> int | None:
    """JAX keeps the derivatives of a program, and would not repeat a warning that they gave."""
    return warned if is_traced((call.slots.arrays, call.constants)) else None


def _trace_of(call: Call, use: Use) -> tuple[Signature, Any] | None:
    try:
        recording = call.record(use)
    except Exception:  # it will fail again in the program, which explains the error
        return None
    return recording.signature, recording.results


def _find(key: Any, call: Call) -> _Program | None:
    key_hash = hash(key)
    for program in _programs.copy():
        if (
            program.key_hash == key_hash
            and program.key == key
            and all(_trace_of(call, use) == trace for use, trace in program.traces.items())
            and program.era == _era(call, status.count_gradient_warnings())
        ):
            return program
    return None


def _keep(
    found: _Program | None, run: Callable[..., Any], key: Any, call: Call, era: int | None
) -> None:
    traces = {use: (x.signature, x.results) for use, x in call.recordings.items()}
    is_safe = (
        call.is_described
        and (found is not None or call.has_traced_all)
        and not any(x.has_tracer for x, _ in traces.values())
    )
    with _lock:
        kept = [_Program(run, hash(key), key, traces, era)] if is_safe else []
        room = _MAX_BYTES
        for program in _programs:
            is_live = program.era in (None, status.count_gradient_warnings())
            if program is not found and is_live and program.size <= room:
                kept.append(program)
                room -= program.size
        _programs[:] = kept[:_MAX_PROGRAMS]
