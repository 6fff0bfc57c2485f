"""Parts of a call that run in another way than what surrounds them."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import set_current_trace, take_current_trace

from jaxmc._core.arrays import is_tracing
from jaxmc._core.runtime.compile.call import Call, NotBare, current, run_stand_in
from jaxmc._core.runtime.compile.phases import _enter, _run_driver, needs_devices
from jaxmc._core.runtime.compile.programs import Request, _jit
from jaxmc._core.trees import is_traced

T = TypeVar("T")


def traced_once(fn: Callable[..., T]) -> Callable[..., T]:
    """Mark a function that a call traces in several places, which then share its jaxpr.

    JAX keeps its derivatives with that. Its arguments are like those of a phase.
    """

    @functools.wraps(fn)
    def entry(*args: Any) -> T:
        if (call := current.get()) is None or call.passed is None:
            return fn(*args)
        arrays, structure = call.slots.split(args)
        if call.slots.met_stranger:
            return fn(*args)
        request = Request(fn, structure)
        run = call.programs.setdefault(request, _jit(request))
        uses = [use for use in call.uses_by(structure) if use in call.passed]
        constants = call.constants_of(uses, call.passed)
        return call.slots.join(*jax.tree.flatten(run(arrays, constants)), run_stand_in)

    return entry


def at_values(fn: Callable[..., T], *args: Any) -> tuple[T, list[Array]] | None:
    """Under an eager derivative, run the driver `fn` bare, at the values of all that it reads.

    Return its result, which has no derivative, and the tracers whose values it took. Return None if
    one has no single value, as under `jit` or `vmap`, if the user's code holds a callback, or if
    `fn` raises `NotBare`.
    """
    if not is_tracing() or is_traced(lax.stop_gradient(np.float32(0))):  # which `jit` would trace
        return None
    tracers: list[Array] = []

    def value_of(x: Any) -> Any:
        if not is_traced(x):
            return x
        tracers.append(x)
        with set_current_trace(outer):
            value = lax.stop_gradient(x)
        if is_traced(value):
            raise NotBare
        return jax.device_put(value)

    def run(fn: Callable[..., T], call: Call) -> T:
        call.value_of, call.slots.arrays = value_of, list(map(value_of, call.slots.arrays))
        if needs_devices(call.slots):
            raise NotBare
        return _run_driver(fn, call)

    try:
        with take_current_trace() as outer, jax.core.eval_context():
            return _enter(run, fn, args), tracers
    except (NotBare, jax.errors.UnexpectedTracerError):  # from an object that no trace describes
        return None
