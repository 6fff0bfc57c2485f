"""Telling one run from another, by its settings and the fingerprint of its functions.

A function is known by its program: its operations and its constants, compared exactly. Its values
decide only where that cannot be done: for code on the host, for data that another device has
rounded differently, and for a program that other software traces differently.
"""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxmc._core.strictness import lenient
from jaxmc._core.trees import PyTree, is_own, ravel, take
from jaxmc.checkpoint import _evaluations as evaluations
from jaxmc.checkpoint._codec import Arrays, encode
from jaxmc.checkpoint._constants import has_replaced_array, is_close, is_equal, records
from jaxmc.checkpoint._errors import another_model
from jaxmc.checkpoint._evaluations import IMMATERIAL, OTHER_DEVICE, SAME_DEVICE, Function, Tolerance
from jaxmc.checkpoint._files import digest
from jaxmc.checkpoint._program import trace
from jaxmc.checkpoint._system import Changes, changes, describe_system
from jaxmc.mcmc._kernel import Clock, Kernel, Target, over_chains
from jaxmc.mcmc._state import ChainState

_FAILURES = TypeError, ValueError, LookupError, AttributeError  # of a function on other positions
_OTHER_DATA = "has other constants or data"


def describe_setting(value: PyTree) -> dict[str, Any]:
    """Record a start, a kernel or an option, as JSON data."""
    arrays: Arrays = []
    layout = encode(jax.tree.map(lambda x: x, value), arrays)  # which sorts the keys of dicts
    return {"layout": digest(layout, []), "constants": records(arrays)}


def check_settings(path: Path, old: dict[str, Any], new: dict[str, Any], saved: Any) -> None:
    """Raise unless the settings agree. Another device may round a computed start or bound."""
    changed = changes(saved["system"])
    for name, setting in new.items():
        is_alike = name in old and old[name]["layout"] == setting["layout"]
        if not (is_alike and _has_same_constants(old[name], setting, changed.rounding)):
            raise another_model(path, f"{name} differs")


class Identity:
    """The user's functions, and any of the user's code in the kernel."""

    def __init__(self, functions: dict[str, Function], kernel: Any = None) -> None:
        self.functions, self.kernel = functions, kernel
        self._programs: dict[str, Any] = {}

    @lenient()
    def fingerprint(self, state: ChainState) -> dict[str, Any]:
        """Make what a checkpoint holds of them: their programs, and their values around `state`."""
        values = self._examine(state)
        plan = evaluations.plan_probes(state, values)
        functions = {
            name: {
                "program": self._programs[name],
                "at_chains": values[name],
                "at_probes": evaluations.at_probes(fn, state, plan),
            }
            for name, fn in self.functions.items()
        }
        step = self._programs.get("kernel")
        return {"system": self._system, "probes": plan, "functions": functions, "kernel": step}

    @lenient()
    def check(self, path: Path, saved: dict[str, Any], state: ChainState) -> None:
        """Raise unless the `saved` fingerprint is that of these functions."""
        try:
            self._examine(state)
        except _FAILURES as error:
            names = " or ".join(self.functions)
            raise another_model(path, f"{names} fails at its positions ({error!s:.200})") from error
        changed = changes(saved["system"])
        for name, fn in self.functions.items():
            by_values = functools.partial(evaluations.difference, name, fn, state, saved)
            old, new = saved["functions"][name], self._programs[name]
            if reason := _difference(old, new, changed, by_values):
                raise another_model(path, f"{name} {reason}")
        old, new = saved["kernel"], self._programs.get("kernel")
        if old and new and not changed.software:  # a step is mostly the code of libraries
            is_alike = old["operations"] == new["operations"]
            if not (is_alike and _has_same_constants(old, new, changed.rounding)):
                raise another_model(path, "kernel holds another function, or other data")

    def _examine(self, state: ChainState) -> dict[str, Any]:
        """Evaluate the functions, and trace them once. A black box learns its shapes by running."""
        values = {name: evaluations.at_chains(fn, state) for name, fn in self.functions.items()}
        if not self._programs:
            point = point_shapes(state)
            self._programs = {name: _describe(fn, point) for name, fn in self.functions.items()}
            if _has_users_code(self.kernel):
                with contextlib.suppress(*_FAILURES):  # a kernel may insist on the real target
                    self._programs["kernel"] = _describe_step(self.kernel, state)
            self._system = describe_system()
        return values


def point_shapes(state: ChainState) -> PyTree:
    """Find the shapes of one position, as the user's functions get it."""
    position = state.current.position
    return jax.eval_shape(lambda z: state.transform.constrain(take(z, (..., 0)))[0], position)


def _difference(
    saved: Any, new: Any, changed: Changes, by_values: Callable[[Tolerance], str | None]
) -> str | None:
    """Say how the function whose program is `new` differs from the `saved` one."""
    if (old := saved["program"]) is None:
        return by_values(Tolerance(*saved["tolerance"]))
    if old["outputs"] != new["outputs"]:
        return "has other outputs"
    if old["operations"] != new["operations"]:
        if not changed.software:
            return "has other operations"
        return by_values(OTHER_DEVICE) or _doubt(old, new, saved["at_chains"], changed)
    if not _has_same_constants(old, new, changed.rounding):
        return _OTHER_DATA
    if new["is_opaque"]:
        return by_values(OTHER_DEVICE if changed.rounding else SAME_DEVICE)
    # Beside a large offset, a constant may be within rounding and still matter.
    return None if _has_same_constants(old, new, False) else by_values(IMMATERIAL)


def _doubt(old: Any, new: Any, values: list[Any], changed: Changes) -> str | None:
    """Say why equal values do not show that two programs are one function, traced differently."""
    if has_replaced_array(old["constants"], new["constants"]):
        reason = _OTHER_DATA
    elif not evaluations.are_varied(values):
        reason = "has other operations, and too few distinct values to be known by them"
    else:
        return None
    return f"{reason}. If it is unchanged, go on with {', '.join(changed.software):.300}"


def _has_same_constants(old: Any, new: Any, may_round: bool) -> bool:
    return all(map(is_close if may_round else is_equal, old["constants"], new["constants"]))


def _describe(fn: Callable[..., PyTree], *arguments: PyTree) -> dict[str, Any]:
    program = trace(fn, *arguments)
    return {
        "outputs": program.outputs,
        "operations": program.operations,
        "constants": records(program.constants),
        "is_opaque": program.is_opaque,
    }


def _has_users_code(kernel: Any) -> bool:
    def is_users(node: Any) -> bool:
        return callable(node) or (isinstance(node, Kernel) and not is_own(node))

    return any(map(is_users, jax.tree.leaves(kernel, is_leaf=is_users)))


def _describe_step(kernel: Kernel, state: ChainState) -> dict[str, Any]:
    """Describe one step on a target of no interest. It calls every conditional and proposal."""
    constrain = over_chains(lambda z: state.transform.constrain(z)[0])
    target = Target(over_chains(lambda z: jnp.sum(ravel(z))), constrain)

    def step(key: jax.Array, position: PyTree, clock: Clock) -> PyTree:
        current = kernel.evaluate(target, position)
        moved = kernel.step(key, target, current, kernel.init(target, current), clock)
        return jax.tree.leaves(moved)  # without the names of a tuning's fields

    clock = Clock(state.step, state.num_warmup)
    return _describe(step, jax.random.key(0), state.current.position, clock)
