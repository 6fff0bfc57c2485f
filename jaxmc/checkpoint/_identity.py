"""Telling one model from another.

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
from jaxmc.checkpoint._constants import has_replaced_array, is_close, is_equal, records
from jaxmc.checkpoint._errors import another_model
from jaxmc.checkpoint._evaluations import ELSEWHERE, HERE, IMMATERIAL, Function, Slack
from jaxmc.checkpoint._program import trace
from jaxmc.checkpoint._system import Changes, changes, describe_system
from jaxmc.mcmc._kernel import Clock, Kernel, Target, over_chains
from jaxmc.mcmc._loop.state import ChainState

_FAILURES = TypeError, ValueError, LookupError, AttributeError  # of a function on other positions
_OTHER_DATA = "has other constants or data"


class Identity:
    """The user's functions, and any of the user's code in the kernel."""

    def __init__(self, functions: dict[str, Function], kernel: Any = None) -> None:
        self.functions, self.kernel = functions, kernel
        self._content: dict[str, Any] = {}

    @lenient()
    def describe(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Any]]:
        """Make what a checkpoint holds of them: JSON data, and their values at `state`."""
        values = self._examine(state)[0]
        plan = evaluations.plan_probes(state, values)
        marks = {
            name: {"probed": evaluations.at_probes(fn, state, **plan)}
            for name, fn in self.functions.items()
        }
        return self._content, values | {"marks": marks, "probes": plan}

    @lenient()
    def check(self, path: Path, content: Any, saved: dict[str, Any], state: ChainState) -> None:
        """Raise unless `content` and the `saved` values describe these functions."""
        try:
            programs = self._examine(state)[1]
        except _FAILURES as error:
            names = " or ".join(self.functions)
            raise another_model(path, f"{names} fails at its positions ({error!s:.200})") from error
        for name, new in programs.items():
            by_values = functools.partial(self._by_values, name, saved, state)
            if "programs" not in content:  # of jaxmc 0.2 or before, which knew values alone
                # On an accelerator it also rounded the operands of products.
                is_precise = saved.get("system", "cpu").endswith("cpu")
                reason = by_values(ELSEWHERE if is_precise else IMMATERIAL)
            else:
                old, changed = content["programs"].get(name), changes(content["system"])
                if name == "kernel":
                    reason = _step_difference(old, new, changed)
                else:
                    reason = _difference(old, new, changed, by_values, saved[name])
            if reason:
                raise another_model(path, f"{name} {reason}")

    def _by_values(self, name: str, saved: Any, state: ChainState, slack: Slack) -> str | None:
        if name not in self.functions:
            return None
        return evaluations.difference(name, self.functions[name], state, saved, slack)

    def _examine(self, state: ChainState) -> tuple[dict[str, Any], dict[str, Any]]:
        """Evaluate the functions, and trace them once. A black box learns its shapes by running."""
        values = {name: evaluations.at_chains(fn, state) for name, fn in self.functions.items()}
        if not self._content:
            point = jax.eval_shape(
                lambda z: state.transform.constrain(take(z, (..., 0)))[0], state.current.position
            )
            programs = {name: _describe(fn, point) for name, fn in self.functions.items()}
            if _has_users_code(self.kernel):
                with contextlib.suppress(*_FAILURES):  # a kernel may insist on the real target
                    programs["kernel"] = _describe_step(self.kernel, state)
            self._content = {"programs": programs, "system": describe_system()}
        return values, self._content["programs"]


def _difference(
    old: Any, new: Any, changed: Changes, by_values: Callable[[Slack], str | None], values: Any
) -> str | None:
    """Say how a function differs from the stored one."""
    if old["outputs"] != new["outputs"]:
        return "has other outputs"
    if old["operations"] != new["operations"]:
        if not changed.software:
            return "has other operations"
        return by_values(ELSEWHERE) or _doubt(old, new, values, changed)
    if not _is_same(old, new, is_close if changed.rounding else is_equal):
        return _OTHER_DATA
    if new["is_opaque"]:
        return by_values(ELSEWHERE if changed.rounding else HERE)
    # Beside a large offset, a constant may be within rounding and still matter.
    return None if _is_same(old, new, is_equal) else by_values(IMMATERIAL)


def _step_difference(old: Any, new: Any, changed: Changes) -> str | None:
    if old is None or changed.software:  # a step is mostly the code of libraries
        return None
    is_same = _is_same(old, new, is_close if changed.rounding else is_equal)
    return None if is_same else "holds another function, or other data"


def _doubt(old: Any, new: Any, values: list[Any], changed: Changes) -> str | None:
    """Say why equal values do not show that two programs are one function, traced differently."""
    if has_replaced_array(old["constants"], new["constants"]):
        reason = _OTHER_DATA
    elif not evaluations.are_telling(values):
        reason = "has other operations, and too few distinct values to be known by them"
    else:
        return None
    return f"{reason}. If it is unchanged, go on with {', '.join(changed.software):.300}"


def _is_same(old: Any, new: Any, is_alike: Callable[[Any, Any], bool]) -> bool:
    same_graph = old["operations"] == new["operations"]
    return same_graph and all(map(is_alike, old["constants"], new["constants"]))


def _describe(fn: Callable[..., PyTree], *arguments: PyTree) -> dict[str, Any]:
    program = trace(fn, *arguments)
    return program._asdict() | {"constants": records(program.constants)}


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
        return kernel.step(key, target, current, kernel.init(target, current), clock)

    clock = Clock(state.step, state.num_warmup)
    return _describe(step, jax.random.key(0), state.current.position, clock)
