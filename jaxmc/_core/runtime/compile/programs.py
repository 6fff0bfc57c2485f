"""The cache of compiled programs.

A program is found by the structure of its arguments, and by tracing the user's code again in each
way that the program used it. So no value that the code reads can go stale.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmc._core.arrays import host_mode
from jaxmc._core.jaxpr.equations import OWN_PREFIX
from jaxmc._core.jaxpr.signature import Signature
from jaxmc._core.runtime.compile.arguments import objects_in
from jaxmc._core.runtime.compile.batches import as_problem
from jaxmc._core.runtime.compile.call import (
    Call,
    Constants,
    NewConstants,
    Use,
    current,
    run_stand_in,
)
from jaxmc._core.runtime.progress import run_interruptibly
from jaxmc._core.trees import PyTree

_MAX_PROGRAMS = 256
# Of the data that could not become arguments, such as that of a function under the user's own jit.
_MAX_BYTES = 2**26


class Request(NamedTuple):
    """What to compile."""

    fn: Callable[..., PyTree]
    structure: Any  # of the arguments
    options: tuple[tuple[str, Any], ...] = ()  # of the compiler
    is_problem: bool = False  # whether a `vmap` of it runs in pieces


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    run: Any
    key_hash: int
    key: Any
    traces: dict[Use, tuple[Signature, Any]]

    @functools.cached_property
    def size(self) -> int:
        return sum(signature.size for signature, _ in self.traces.values())


_programs: list[_Program] = []  # the latest first
_lock = threading.Lock()


def execute(
    request: Request, arrays: list[Any], call: Call, is_abstract: bool = False
) -> tuple[list[Any], Any]:
    """Run the program for `request`, or only trace it. Return its result's leaves and structure."""
    with host_mode(False):
        if call.slots.is_plain and call.is_described:
            return _run(_plain_program(request, call.is_value_only), is_abstract, arrays, call, [])
        types = tuple(map(_type_of, arrays))
        key = request, types, call.axes, call.is_value_only, jax.dtypes.canonicalize_dtype(float)
        if (known := call.programs.get(key)) is not None:
            return _run(known.run, is_abstract, arrays, call, list(known.traces))
        found = _find(key, call)
        run = found.run if found else _jit(request)
        uses = list(found.traces) if found else call.uses_by(request.structure)
        result = _run(run, is_abstract, arrays, call, uses)
        # Uses with constants were added as they were met. The others left no such sign.
        uses += [x for x in call.uses_by(request.structure) if not call.recordings[x].constants]
        traces: dict[Use, Any] = {use: _trace_of(call, use) for use in uses}
        program = _Program(run, hash(key), key, traces)
        call.programs[key] = program
        _keep(program, found is not None, call)
        return result


def _type_of(x: Any) -> Any:
    """Like `jax.typeof`, which is slow for NumPy's arrays."""
    return _plain_type(x.shape, x.dtype) if type(x) is np.ndarray else jax.typeof(x)


@functools.lru_cache(maxsize=1024)
def _plain_type(shape: tuple[int, ...], dtype: np.dtype) -> Any:
    return jax.core.ShapedArray(shape, dtype)


def _jit(request: Request) -> Any:
    def solve(arrays: list[Any], constants: Constants) -> Any:
        call = current.get()
        assert call is not None
        with call.passing(constants):
            result = request.fn(*call.slots.join(arrays, request.structure, run_stand_in))
        results, layout = call.slots.split(result)
        return jax.tree.unflatten(layout, results)

    def run(*args: Any) -> Any:
        return as_problem(lambda: solve(*args)) if request.is_problem else solve(*args)

    run.__name__ = OWN_PREFIX + request.fn.__name__
    return jax.jit(run, compiler_options=dict(request.options) or None)


@functools.lru_cache(maxsize=_MAX_PROGRAMS)
def _plain_program(request: Request, _is_value_only: bool) -> Any:
    return _jit(request)


def _run(run: Any, is_abstract: bool, arrays: list[Any], call: Call, uses: list[Use]) -> Any:
    if is_abstract:
        run = run.eval_shape
    elif not call.is_value_only:  # a bare driver hears Ctrl-C between its programs
        run = functools.partial(run_interruptibly, run)
    while True:  # each pass adds a use, of which a program has few
        try:
            return jax.tree.flatten(run(arrays, call.constants_of(uses)))
        except NewConstants as new:
            uses += new.args


def _trace_of(call: Call, use: Use) -> tuple[Signature, Any] | None:
    with contextlib.suppress(Exception):  # it will fail again in the program, which explains why
        recording = call.record(use)
        return recording.signature, recording.results
    return None


def _find(key: Any, call: Call) -> _Program | None:
    key_hash = hash(key)
    for program in _programs.copy():
        if (
            program.key_hash == key_hash
            and program.key == key
            and all(_trace_of(call, use) == trace for use, trace in program.traces.items())
        ):
            return program
    return None


def _keep(program: _Program, is_known: bool, call: Call) -> None:
    # The program could depend, unseen, on an object that is in none of its traces.
    unseen = objects_in(program.key[0].structure).difference(
        *(objects_in(use.structure) for use in program.traces)
    )
    is_safe = (
        call.is_described
        and (is_known or not unseen)
        and not any(signature.has_tracer for signature, _ in program.traces.values())
    )
    with _lock:
        kept, room = [program] if is_safe else [], _MAX_BYTES
        for other in _programs:
            if other.run is not program.run and other.size <= room:
                kept.append(other)
                room -= other.size
        _programs[:] = kept[:_MAX_PROGRAMS]
