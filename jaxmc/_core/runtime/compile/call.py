"""The user's code in one call, traced once for each way in which the library uses it."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
from jax.extend.core import Jaxpr

from jaxmc._core.jaxpr.recording import copied, recorded
from jaxmc._core.jaxpr.signature import Signature
from jaxmc._core.jaxpr.structure import has_callback, refuse_unfinished_flags, shape_of
from jaxmc._core.runtime.compile import varying
from jaxmc._core.runtime.compile.arguments import Slots, slots_in
from jaxmc._core.strictness import Rules, full_precision
from jaxmc._core.trees import PyTree, strongly_typed

T = TypeVar("T")


class Use(NamedTuple):
    """`action(*arguments)`, in a form that a later call can trace with its own objects."""

    action: Callable[..., PyTree]
    structure: Any
    shapes: tuple[jax.ShapeDtypeStruct, ...]
    is_replayed: bool  # else the program runs the user's code itself, and holds its constants


class Recording(NamedTuple):
    jaxpr: Jaxpr
    constants: list[Any]  # those that the program takes as arguments
    results: Any  # their structure
    signature: Signature


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constants:
    arrays: list[list[Any]]
    uses: tuple[Use, ...] = dataclasses.field(metadata={"static": True})


class NewConstants(Exception):
    """The program has to be traced again, with the constants of this use as arguments."""


class NewAxes(BaseException):
    """The user's code gave each device of a `shard_map` its own result, over these axes too.

    It must pass the handlers of errors in that code.
    """


class NotBare(BaseException):
    """A driver cannot run `at_values`. Like `NewAxes`, it must pass the handlers of errors."""


class Call:
    """One call of a compiled function. It alone holds the user's objects, and soon ends.

    Attributes:
        recordings: In the order of their first use.
        is_described: Whether they tell all that its programs depend on.
        is_value_only: Whether it is that of a bare driver, so that no derivative can be taken.
        programs: Those that it has found so far, by their keys.
        axes: Those of the user's `shard_map` along which devices run different problems.
        passed: While a program is traced, its arguments that stand for recorded constants.
        value_of: Takes the derivative off a constant, in a driver that runs `at_values`.
    """

    def __init__(self, arguments: tuple[Any, ...], axes: varying.Axes) -> None:
        refuse_unfinished_flags()
        self.slots = Slots(arguments)
        self.axes = axes | varying.axes_of(self.slots.data) if varying.is_possible() else axes
        self.recordings: dict[Use, Recording] = {}
        self.is_described, self.is_value_only = True, False
        self.programs: dict[Any, Any] = {}
        self._users_rules = Rules.current()
        self.passed: dict[Use, list[Any]] | None = None
        self.value_of: Callable[[Any], Any] | None = None

    def uses_by(self, structure: Any) -> list[Use]:
        """List the recorded uses that a program with arguments of this `structure` may hold."""
        given = slots_in(structure)
        return [use for use in self.recordings if slots_in(use.structure) <= given]

    def constants_of(self, uses: list[Use], passed: Any = None) -> Constants:
        arrays = {use: passed[use] if passed else self.recordings[use].constants for use in uses}
        return Constants([x for x in arrays.values() if x], tuple(x for x in arrays if arrays[x]))

    def record(self, use: Use) -> Recording:
        if use not in self.recordings:
            self.recordings[use] = self._trace(use)
        return self.recordings[use]

    def _trace(self, use: Use) -> Recording:
        structures = []

        def flat(*arrays: Any) -> list[Any]:  # a new function, so that JAX has no trace of it
            arguments = self.slots.join(varying.reveal(list(arrays), self.axes), use.structure)
            results, structure = self.slots.split(use.action(*arguments))
            structures.append(structure)
            if more := varying.axes_of(results) - self.axes:
                raise NewAxes(self.axes | more)
            return varying.hide(results, self.axes)

        with running(None), full_precision():
            with self._users_rules.applied() if use.action is _call else contextlib.nullcontext():
                closed = jax.make_jaxpr(flat)(*use.shapes)
            signature = Signature(closed.jaxpr, () if use.is_replayed else closed.consts)
        constants = [copied(x) for x in closed.consts if use.is_replayed]
        if self.value_of:
            # A callback may be costly or random, and must not be called again for the derivative.
            if signature.has_tracer or has_callback(closed.jaxpr):
                raise NotBare
            constants = list(map(self.value_of, constants))
        return Recording(recorded(closed.jaxpr), constants, structures[0], signature)

    @contextlib.contextmanager
    def passing(self, constants: Constants) -> Iterator[None]:
        """While a program is traced, let these arguments of it stand for the recorded constants."""
        outer = self.passed  # a closure that is `traced_once` may read these too
        self.passed = (outer or {}) | dict(zip(constants.uses, constants.arrays, strict=True))
        try:
            yield
        finally:
            self.passed = outer

    def use(
        self, action: Callable[..., PyTree], arguments: PyTree, is_replayed: bool
    ) -> tuple[Use | None, list[Any]]:
        """The use and its arrays. There is none for objects that the call did not bring."""
        arrays, structure = self.slots.split(arguments)
        if self.slots.met_stranger:
            self.is_described = False
            return None, arrays
        shapes = tuple(shape_of(jax.typeof(x)) for x in arrays)
        return Use(action, structure, shapes, is_replayed), arrays

    def replay(self, action: Callable[..., T], arguments: tuple[PyTree, ...]) -> T:
        use, arrays = self.use(action, arguments, is_replayed=True)
        if use is None:
            arguments = self.slots.join(*self.slots.split(arguments))
            with running(None):
                return action(*arguments)
        recording = self.record(use)
        constants = recording.constants
        if constants and self.passed is not None:
            if use not in self.passed:
                raise NewConstants(use)
            constants = self.passed[use]
        results = jax.core.eval_jaxpr(recording.jaxpr, constants, *arrays)
        return self.slots.join(results, recording.results)


current: contextvars.ContextVar[Call | None] = contextvars.ContextVar("call", default=None)


@contextlib.contextmanager
def running(call: Call | None) -> Iterator[None]:
    token = current.set(call)
    try:
        yield
    finally:
        current.reset(token)


def is_value_only() -> bool:
    """Tell whether a bare driver runs, so that the terms of derivatives need not be traced."""
    return (call := current.get()) is not None and call.is_value_only


def hoisted(action: Callable[..., T]) -> Callable[..., T]:
    """Marks a function that runs the user's code on arrays and returns arrays.

    Every call traces it, and the arrays that the code reads become arguments of the program. A
    user's function needs this only where it returns an object, or where errors are caught.
    """

    @functools.wraps(action)
    def replayed(*arguments: PyTree) -> T:
        call = current.get()
        return action(*arguments) if call is None else call.replay(action, arguments)

    return replayed


def _call(fn: Callable[..., T], *arguments: PyTree) -> T:
    return fn(*arguments)


def run_stand_in(fn: Callable[..., T], *arguments: PyTree) -> T:
    """A point is the same point whether or not its type is weak, so one trace serves both."""
    if current.get() is None:
        raise RuntimeError("a user's function was called after its program had been traced")
    return hoisted(_call)(fn, *jax.tree.map(_without_weak_type, arguments))


def _without_weak_type(x: Any) -> Any:
    return strongly_typed(x) if jax.typeof(x).weak_type else x


def watch(rehearsal: Callable[..., PyTree], *arguments: PyTree) -> None:
    """Make the program depend on what `rehearsal(*arguments)` traces to, its constants included.

    This is for objects that the library hands functions to, so that their traces
    cannot be replayed: users' kernels and optimisers.
    """
    if (call := current.get()) is None:
        return
    use, _ = call.use(rehearsal, arguments, is_replayed=False)
    try:
        if use is not None:
            call.record(use)
    except Exception:  # if the real use fails too, it reports the cause
        call.is_described = False
