"""The outside values that a function reads, so that a cache does not miss a change of one."""

import dis
import functools
import inspect
import os
import site
from collections import defaultdict
from pathlib import Path
from types import CodeType, FunctionType, MemberDescriptorType, MethodType
from typing import Any

import jax
import numpy as np

_ATOMS = (int, float, str, type(None), np.ndarray, np.generic, jax.Array)
_ENTRY_POINTS = {"__call__", "sample", "log_prob"}  # what the library calls on a user's object
_OWN = f"{Path(__file__).parents[1]}{os.sep}"
_INSTALLED = (str(Path(os.__file__).parent), site.getusersitepackages(), *site.getsitepackages())
_USES = {
    "LOAD_GLOBAL": "read",
    "STORE_GLOBAL": "assigned",
    "STORE_DEREF": "assigned",
    "LOAD_ATTR": "attributes",
    "LOAD_METHOD": "attributes",
    "STORE_ATTR": "assigned attributes",
    "STORE_SUBSCR": "assigned items",
}


@functools.lru_cache(maxsize=1024)
def _names(code: CodeType) -> dict[str, set[str]]:
    """The names in `code` and in the functions that it defines, by their use."""
    names = defaultdict(set, read=set(code.co_freevars))
    for instruction in dis.get_instructions(code):
        if instruction.opname in _USES:
            names[_USES[instruction.opname]].add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            _merge(names, _names(constant))
    return names


def _merge(names: dict[str, set[str]], more: dict[str, set[str]]) -> None:
    for use, found in more.items():
        names[use] |= found


def _scope(fn: FunctionType) -> list[Any]:
    names = _names(fn.__code__)
    cells = dict(zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True))
    values = [*(fn.__defaults__ or ()), *(fn.__kwdefaults__ or {}).values()]
    for name in sorted(names["read"] - names["assigned"]):
        try:
            values.append(cells[name].cell_contents if name in cells else fn.__globals__[name])
        except (KeyError, ValueError):  # a builtin, or a name that is not bound yet
            continue
    return values


def _attribute(owner: Any, name: str) -> Any:
    """The stored value, or a property's function. No code of the user's runs."""
    value = inspect.getattr_static(owner, name, None)
    if isinstance(value, MemberDescriptorType):  # a slot
        return getattr(owner, name, None)
    return value.fget if isinstance(value, property) else value


def _parts(value: Any, names: dict[str, set[str]]) -> list[Any]:
    """What code with these `names` may read of `value`, less what it keeps count in."""
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list) and names["attributes"] & {"append", "extend"}:
        return []
    if isinstance(value, dict | list | tuple):
        entries = value.values() if isinstance(value, dict) else value
        return [x for x in entries if not (names["assigned items"] and isinstance(x, int))]
    wanted = (names["attributes"] | _ENTRY_POINTS) - names["assigned attributes"]
    return [_attribute(value, name) for name in sorted(wanted)]


def _walk(root: Any, names: dict[str, set[str]]) -> list[Any]:
    """All that `root` leads to. The `names` in its functions are added on the way."""
    values, seen, home = [root], set(), None
    for value in values:  # which grows
        if isinstance(value, _ATOMS) or id(value) in seen:
            continue
        seen.add(id(value))
        if not isinstance(value, FunctionType):
            values += _parts(value, names)
        elif (file := value.__code__.co_filename).startswith(_OWN):
            values += [cell.cell_contents for cell in value.__closure__ or ()]
        elif file == (home := home or file) or not file.startswith(_INSTALLED):
            _merge(names, _names(value.__code__))
            values += _scope(value)
    return values


def captured_values(root: Any) -> list[Any]:
    """What a function, a method or an object reads besides its arguments.

    That is globals, closure variables, attributes and the entries of containers, also through the
    functions that it calls. Those of installed packages are followed only within its own module.
    """
    if isinstance(root, _ATOMS):
        return []
    names: dict[str, set[str]] = defaultdict(set)
    while True:  # an attribute may lead to a method, and that to more attributes
        known = sum(map(len, names.values()))
        values = _walk(root, names)
        if sum(map(len, names.values())) == known:
            return values[1:]
